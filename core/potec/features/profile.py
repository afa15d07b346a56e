"""What training saw of one field, and the reading of a request's values that follows from it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

from potec.features.fields import Category, Field, Number, RareNumber, Terms, Vector
from potec.features.spelling import MAX_RESPELLED_LENGTH, Spelling, by_folded
from potec.features.values import MAX_TERMS, as_category
from potec.records import Json


@dataclass(frozen=True, slots=True)
class FieldProfile:
    """A model keeps one for every field that training met, even if it learned nothing from it."""

    spelling: Spelling
    present_share: float  # of the records
    unknown_share: float  # of its values: those in the newest records that the earlier records did not have

    def to_json(self) -> Json:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        return cls(Spelling(**stored["spelling"]), stored["present_share"], stored["unknown_share"])


class ValueReader:
    """Puts a value into the spelling that one path's fields know, where just one fits."""

    __slots__ = ("_other_cases", "_spelling", "_terms", "exact_types")

    def __init__(self, spelling: Spelling, fields: Sequence[Field]) -> None:
        self._spelling = spelling
        self._terms = whole_terms(fields)
        # A term that is its own folded form is found among the terms, so most vocabularies need nothing here.
        cased = [(folded, term) for term in self._terms if (folded := term.casefold()) != term]
        only = by_folded(cased)
        self._other_cases = {folded: None if folded in self._terms else only.get(folded) for folded, _ in cased}
        self.exact_types: set[type] = set()  # values of these types never need another spelling
        if any(isinstance(field, Number | RareNumber) for field in fields):
            self.exact_types = {int, float}
        elif spelling.kind == "truth":
            self.exact_types = {bool}
        elif any(isinstance(field, Vector) for field in fields):
            self.exact_types = {list}

    def read(self, value: Any) -> Any:
        if type(value) is str and value in self._terms:
            return value if self._spelling.kind != "number" else self._spelling.normalise(value)
        if type(value) is not list:
            return self._known_case(self._spelling.normalise(value))
        members = value[:MAX_TERMS]
        if self._terms.keys() >= set(members):
            return value
        return [member if self._is_exact(member) else self.read(member) for member in members] + value[MAX_TERMS:]

    def _is_exact(self, member: Any) -> bool:
        return member in self._terms if type(member) is str else self._spelling.kind != "truth"

    def _known_case(self, value: Any) -> Any:
        if self._spelling.kind != "text" or value is None:
            return value
        text = as_category(value)
        if text in self._terms or len(text) > MAX_RESPELLED_LENGTH:
            return value
        folded = text.casefold()
        if folded in self._other_cases:
            return self._other_cases[folded] or value
        return folded if folded in self._terms else value


def whole_terms(fields: Sequence[Field]) -> dict[str, int]:
    """The categories or list members that one path's fields know. The words of a text are not among them."""
    for field in fields:
        if isinstance(field, Category) or (isinstance(field, Terms) and not field.split):
            return field.tokens
    return {}
