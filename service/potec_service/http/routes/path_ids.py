"""Lets a route's path hold any id."""

from starlette.convertors import PathConvertor, register_url_convertor

ID = "id"  # the convertor's name, as in /v1/actions/{action:id}


class _IdConvertor(PathConvertor):
    regex = r"[\s\S]+"  # slashes and line breaks too


register_url_convertor(ID, _IdConvertor())
