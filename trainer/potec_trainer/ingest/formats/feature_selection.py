"""Applies --ignore and --categories to the features of records, at any depth."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

from potec.checking import MAX_DEPTH
from potec.features.values import as_category
from potec.records import Json
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, Row


def select_features(rows: Iterator[Row], field: str, options: ReadOptions, report: ReadReport) -> Iterator[Row]:
    """Changes each record's `field`. After the last row, it notes the patterns that matched nothing."""
    used_patterns: set[str] = set()

    @lru_cache(maxsize=2**16)
    def match(path: str) -> tuple[list[str], list[str]]:
        ignoring = names.matching(path, options.ignore)
        categorising = names.matching(path, options.categories)
        used_patterns.update(ignoring, categorising)
        return ignoring, categorising

    def select(features: Json, prefix: str, depth: int) -> Json:
        kept: Json = {}
        for name, value in features.items():
            ignored, categorical = match(prefix + name)
            if ignored:
                continue
            if type(value) is dict and depth < MAX_DEPTH:
                kept[name] = select(value, f"{prefix}{name}.", depth + 1)
            else:
                kept[name] = _as_categories(value) if categorical and value is not None else value
        return kept

    for line, raw, record in rows:
        if not isinstance(record, BadRow) and type(record.get(field)) is dict:
            record[field] = select(record[field], "", 0)
        yield line, raw, record
    for column in (*report.ignored, *report.roles.values()):
        match(column)
    for pattern in (*options.ignore, *options.categories):
        if pattern not in used_patterns:
            report.note(f"nothing is named {pattern!r}; check --ignore and --categories")


def _as_categories(value: Any) -> list[str]:
    """The encoder reads "42" as a number, but a list of texts as categories, which a request's plain 42 matches."""
    members = value if type(value) is list else [value]
    return [as_category(member) for member in members if member is not None]
