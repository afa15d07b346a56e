import copy

from potec.namespaces import merge_namespaces


def test_a_name_used_twice_keeps_all_its_values():
    objects = [{"tags": ["a"], "user": {"age": 3}}, {"tags": "b", "user": {"age": 4, "new": True}}, {"tags": ["c"]}]
    before = copy.deepcopy(objects)

    assert merge_namespaces(objects) == {"tags": ["a", "b", "c"], "user": {"age": [3, 4], "new": True}}
    assert objects == before


def test_names_that_start_with_an_underscore_go_at_any_depth():
    assert merge_namespaces([{"_a": 1, "b": [{"_c": 2, "d_": "_e"}]}]) == {"b": [{"d_": "_e"}]}
