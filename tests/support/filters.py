"""A plain reference for filters, one record at a time, and a catalogue whose stock changes."""

import operator
from datetime import UTC, datetime

from potec.checking import check_filter
from potec.records import Action, Eligibility

COMPARISONS = {"$lt": operator.lt, "$lte": operator.le, "$gt": operator.gt, "$gte": operator.ge}


def having(record, **others):
    return Eligibility(filter=check_filter(record), **others)


def passes(record, features):
    return all(_entry_holds(key, value, features) for key, value in record.items())


def stocked(count=40):
    """The catalogue of `small_model`, in which every third action is sold out."""
    return [
        Action(f"a{n}", {"kind": f"k{n % 5}", "price": 1.5 * (n % 17), "in_stock": n % 3 > 0}) for n in range(count)
    ]


def _entry_holds(key, value, features):
    if key in ("$and", "$or"):
        return (all if key == "$and" else any)(passes(each, features) for each in value)
    if key == "$not":
        return not passes(value, features)
    found = _values_at(features, key.split("."))
    return all(_holds(*each, found) for each in (value if isinstance(value, dict) else {"$eq": value}).items())


def _values_at(value, keys):
    if isinstance(value, list) and value:
        return [found for member in value for found in _values_at(member, keys)]
    if not keys:
        return [value]
    return _values_at(value[keys[0]], keys[1:]) if isinstance(value, dict) and keys[0] in value else []


def _holds(name, operand, found):
    if name == "$exists":
        return bool(found) == operand
    if name == "$not":
        return not all(_holds(*each, found) for each in operand.items())
    if name in ("$ne", "$nin"):
        return not _holds("$eq" if name == "$ne" else "$in", operand, found)
    if name == "$in":
        return any(_holds("$eq", each, found) for each in operand)
    kind, wanted = _typed(operand)
    if operand is None and not found:
        return True
    compare = COMPARISONS.get(name, operator.eq)
    return any(each == kind and compare(value, wanted) for each, value in map(_typed, found))


def _typed(value):
    if str(value).lower() in ("true", "false"):
        return "truth", str(value).lower()
    if value is None or isinstance(value, (list, dict)):
        return type(value), None
    try:
        return "number", float(value)
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(value)
    except ValueError:
        return "text", value
    return "time", moment if moment.tzinfo else moment.replace(tzinfo=UTC)
