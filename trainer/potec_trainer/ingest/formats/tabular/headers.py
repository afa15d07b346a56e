"""Finds the table in a sheet or a text file: its header, and the rows that belong to it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns import cells, names
from potec_trainer.ingest.formats.rows import BadRow, CellRow, Kind, ReadOptions, ReadReport

TOP = 60  # rows among which the header is looked for
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe:?|gesamt(?:ergebnis)?:?|合計|合计", re.IGNORECASE)
_RULE = re.compile(rb"(?=.*---)[-+|:,;\s]+")  # under the header, in Markdown and from database clients
_TOTALS = BadRow("looks like a row of totals, not a record; delete it")
_UNITS = BadRow("looks like a row of units or a second header, not a record; delete it")


def roles_named(values: Sequence[Any], kind: Kind, options: ReadOptions) -> set[str]:
    """The fields that a row would name, were it the header."""
    found = {names.key(value) for value in values if type(value) is str and len(value) < 200}
    usual = {field for field, tiers in names.NAMES[kind].items() if found & names.keys(tiers)}
    return usual | {field for field, name in names.flagged(kind, options).items() if names.key(name) in found}


def filled(rows: Iterable[CellRow]) -> Iterator[CellRow]:
    return (row for row in rows if isinstance(row[2], BadRow) or not all(map(_is_blank, row[2])))


def under_header(
    rows: Iterator[CellRow], kind: Kind, options: ReadOptions, report: ReadReport, *, ragged: bool
) -> tuple[list[str], Iterator[CellRow]]:
    """The columns' names and their rows. Unless `ragged`, a row with too few cells has been cut off."""
    rows = filled(row for row in rows if row[0] >= (options.header_line or 0))
    top = list(islice(rows, TOP))
    if not top:
        return [], rows
    grid = [() if isinstance(values, BadRow) else values for _, _, values in top]
    if options.column_names is not None:
        given = _given_header(options.column_names, grid, ragged=ragged)
        if options.header_line:
            top, grid = top[1:], grid[1:]
        top, grid = [(0, b"", given), *top], [given, *grid]
    is_placed = bool(options.header_line) or options.column_names is not None
    place = 0 if is_placed else _header_place(grid, kind, options)
    line, _, header = top[place]
    if isinstance(header, BadRow):
        raise InvalidInputError(f"{report.unit} {line}, the header, {header.cause}")
    if not is_placed and _is_record(header, grid[place + 1 :], kind, options):
        raise InvalidInputError(
            f"seems to have no header: {report.unit} {line} holds values, not names. Name its {len(header)} "
            "columns in order with --column-names, as in --column-names country,action,reward; "
            f"or if it is the header, pass --header-line {line}"
        )
    if place:
        report.note(f"the header is {report.unit} {line}; what is above it was skipped")
    if len(top) > place + 1 and _RULE.fullmatch(top[place + 1][1]):
        place += 1
    body = grid[place + 1 :]
    if not ragged and _has_row_names(header, body):
        header = ["", *header]
    width = max(map(len, [header, *body])) if ragged else len(header)
    columns = [_name(cell) or f"column {n}" for n, cell in enumerate([*header, *[""] * (width - len(header))], 1)]
    report.columns = columns
    rows = _fitted(chain(top[place + 1 :], rows), header, width, 0 if ragged else _span(header), report)
    return columns, _with_margins_marked(rows, body)


def _is_blank(value: Any) -> bool:
    return value is None or (type(value) is str and not value.strip(" \t\xa0\x1a\0"))


def _span(values: Sequence[Any]) -> int:
    return max((place for place, value in enumerate(values, 1) if not _is_blank(value)), default=0)


def _name(cell: Any) -> str:
    return "" if cell is None else " ".join(cells.tidy(str(cells.plain(cell))).split())


def _header_place(grid: list[Sequence[Any]], kind: Kind, options: ReadOptions) -> int:
    """The row that names most roles. One name alone may be a chance value, and then the shape decides."""
    named = [len(roles_named(values, kind, options)) for values in grid]
    spans = [_span(values) for values in grid]
    best = max(range(len(grid)), key=lambda place: (named[place], spans[place]))
    if named[best] > 1 or not grid[0]:
        return best if named[best] else 0
    usual = Counter(spans).most_common(1)[0][0]
    least = max(usual, spans[best] if named[best] else 0)
    for place, values in enumerate(grid):
        words = [value for value in values if not _is_blank(value)]
        is_full = spans[place] >= least and len(words) > least / 2
        if (is_full and not all(map(_is_numeral, words))) or (place == best and named[best]):
            return place
        if is_full:
            break
    return 0


def _given_header(column_names: str, grid: list[Sequence[Any]], *, ragged: bool) -> list[str]:
    header = [name.strip() for name in column_names.split(",")]
    usual_width = Counter(map(len, grid)).most_common(1)[0][0]
    usual_span = Counter(map(_span, grid)).most_common(1)[0][0]
    if len(header) < usual_span or (len(header) > usual_width and not ragged):
        raise InvalidInputError(
            f"has {usual_width} columns, but --column-names gives {len(header)}; name each, with commas between"
        )
    return header


def _is_record(header: Sequence[Any], body: list[Sequence[Any]], kind: Kind, options: ReadOptions) -> bool:
    """Whether the likeliest header is only the first of the records."""
    if any(re.fullmatch(r"-?\d+[.,]\d+", str(cell).strip()) for cell in header):
        return True
    # A year or a number may well name a column, so weaker signs count only where the table cannot be read anyway.
    required = names.REQUIRED[kind]
    if not required or required[0] in roles_named(header, kind, options) or names.flagged(kind, options):
        return False
    numbered_by_pandas = [str(cell) for cell in header] == [str(place) for place in range(len(header))]
    if numbered_by_pandas:
        return False
    for place, cell in enumerate(header):
        below = [values[place] for values in body if place < len(values)]
        if not _is_blank(cell) and cell in below:
            return True
        if _is_numeral(cell) and (not below or cells.mostly(_is_numeral, below)):
            return True
    return False


def _has_row_names(header: Sequence[Any], body: list[Sequence[Any]]) -> bool:
    """R writes a number before each row, and nothing above those numbers."""
    numbered = all(len(values) == len(header) + 1 and values[0] == str(n) for n, values in enumerate(body, 1))
    return numbered and any(values[-1] for values in body)


def _fitted(
    rows: Iterable[CellRow], header: Sequence[Any], width: int, least: int, report: ReadReport
) -> Iterator[CellRow]:
    for row in rows:
        line, raw, values = row
        if isinstance(values, BadRow):
            yield row
        elif values[1:] == header[1:] and _name(values[0]) == _name(header[0]):
            report.skipped["repeats of the header"] += 1
        elif len(values) == width:
            yield row
        elif len(values) >= least and _span(values) <= width:
            yield line, raw, [*values[:width], *[""] * (width - len(values))]
        else:
            why = "it may be cut off" if len(values) < width else "a cell that holds the delimiter needs quotes"
            yield line, raw, BadRow(f"has {len(values)} cells where the header has {width}; {why}")


def _with_margins_marked(rows: Iterator[CellRow], body: list[Sequence[Any]]) -> Iterator[CellRow]:
    """Units under the header and totals at the foot could otherwise pass for records."""
    if (held := next(rows, None)) is None:
        return
    if _is_units(held[2], body[1:]):
        held = held[0], held[1], _UNITS
    for row in rows:
        yield held
        held = row
    yield (held[0], held[1], _TOTALS) if _is_totals(held[2], body[:-1]) else held


def _is_numeral(value: Any) -> bool:
    return cells.is_number(str(value).strip())


def _is_units(values: Sequence[Any] | BadRow, below: list[Sequence[Any]]) -> bool:
    """Whether a row has something other than a number above every column of numbers, and little else."""
    if isinstance(values, BadRow) or not below or any(map(_is_numeral, values)):
        return False
    numeric = [
        cells.mostly(_is_numeral, [row[place] for row in below if place < len(row)]) for place in range(len(values))
    ]
    others = [value for value, is_numeric in zip(values, numeric, strict=True) if not is_numeric]
    return any(numeric) and bool(others) and all(_is_blank(value) or value == "-" for value in others)


def _is_totals(values: Sequence[Any] | BadRow, above: list[Sequence[Any]]) -> bool:
    if isinstance(values, BadRow) or not above:
        return False
    label, *rest = (value for value in values if not _is_blank(value))
    is_new = not any(label in row for row in above)
    return bool(_TOTAL.fullmatch(str(label).strip()) and rest) and is_new and all(map(_is_numeral, rest))
