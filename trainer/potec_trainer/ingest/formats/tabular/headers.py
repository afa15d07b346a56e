"""Finds the table in a sheet or a text file: its header, and the rows that belong to it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from statistics import mode
from typing import Any

from potec.errors import InvalidInputError
from potec.features.values import tidy
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.columns.cells import is_numeric_cell, json_value, mostly
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, CellRow, Kind

HEADER_SEARCH_ROWS = 60  # The header is among this many first rows.
_TOTAL = re.compile(r"(?:grand |sub)?totals?:?|sum:?|summe:?|gesamt(?:ergebnis)?:?|合計|合计", re.IGNORECASE)
_UNDERLINE = re.compile(rb"(?=.*---)[-+|:,;\s]+")  # under the header, in Markdown and from database clients
_TOTALS = BadRow("looks like a row of totals, not a record; delete it")
_UNITS = BadRow("looks like a row of units or a second header, not a record; delete it")

Grid = list[Sequence[Any]]  # the cells of some rows


def roles_named(values: Sequence[Any], kind: Kind, options: ReadOptions) -> set[str]:
    """The fields that a row would name, were it the header."""
    keys = {names.key(value) for value in values if type(value) is str and len(value) < 200}
    usual = {field for field, tiers in names.USUAL_NAMES[kind].items() if keys & names.keys(tiers)}
    flagged = {field for field, name in names.flagged_columns(kind, options).items() if names.key(name) in keys}
    return usual | flagged


def non_blank(rows: Iterable[CellRow]) -> Iterator[CellRow]:
    return (row for row in rows if isinstance(row[2], BadRow) or not all(map(_is_blank, row[2])))


def readable_cells(rows: Iterable[CellRow]) -> Grid:
    return [values for _, _, values in rows if not isinstance(values, BadRow)]


def split_header(
    rows: Iterator[CellRow], kind: Kind, options: ReadOptions, report: ReadReport, *, ragged: bool
) -> tuple[list[str], Iterator[CellRow]]:
    """The columns' names and their rows. Unless `ragged`, a row with too few cells has been cut off."""
    rows = non_blank(row for row in rows if row[0] >= (options.header_line or 0))
    top = list(islice(rows, HEADER_SEARCH_ROWS))
    if not top:
        return [], rows
    if options.column_names is not None:
        given = _given_header(options.column_names, _grid(top), ragged=ragged)
        if options.header_line:
            del top[0]
        top.insert(0, (0, b"", given))

    must_guess = not options.header_line and options.column_names is None
    index = _header_index(_grid(top), kind, options) if must_guess else 0
    line, _, header = top[index]
    below = top[index + 1 :]
    if isinstance(header, BadRow):
        raise InvalidInputError(f"{report.unit} {line}, the header, {header.cause}")
    if must_guess and _is_record(header, _grid(below), kind, options):
        example = "user_id,item_id,rating,timestamp" if kind == "events" else "country,action,reward"
        raise InvalidInputError(
            f"seems to have no header: {report.unit} {line} holds values, not names. Name its {len(header)} "
            f"columns in order with --column-names, as in --column-names {example}; "
            f"or if it is the header, pass --header-line {line}"
        )
    if index:
        report.note(f"the header is {report.unit} {line}; what is above it was skipped")
    if below and _UNDERLINE.fullmatch(below[0][1]):
        del below[0]

    body = _grid(below)
    if not ragged and _has_row_names(header, body):
        header = ["", *header]
    width = max(map(len, [header, *body])) if ragged else len(header)
    report.columns = [_name(cell) or f"column {n}" for n, cell in enumerate(_resized(header, width), 1)]
    min_width = 0 if ragged else _used_width(header)
    rows = _fit_to_header(chain(below, rows), header, width, min_width, report)
    return report.columns, _reject_units_and_totals(rows, body)


def _grid(rows: list[CellRow]) -> Grid:
    """A bad row has no cells, so that the others keep their indexes."""
    return [() if isinstance(values, BadRow) else values for _, _, values in rows]


def _column(grid: Grid, index: int) -> list[Any]:
    return [values[index] for values in grid if index < len(values)]


def _is_blank(value: Any) -> bool:
    return value is None or (type(value) is str and not value.strip(" \t\xa0\x1a\0"))


def _used_width(values: Sequence[Any]) -> int:
    """The number of cells up to the last that is not blank."""
    return max((number for number, value in enumerate(values, 1) if not _is_blank(value)), default=0)


def _resized(values: Sequence[Any], width: int) -> list[Any]:
    return [*values[:width], *[""] * (width - len(values))]


def _name(cell: Any) -> str:
    return "" if cell is None else " ".join(tidy(str(json_value(cell))).split())


def _header_index(grid: Grid, kind: Kind, options: ReadOptions) -> int:
    """The row that names most roles. One name alone may be a chance value, and then the first full row is taken."""
    role_counts = [len(roles_named(values, kind, options)) for values in grid]
    widths = [_used_width(values) for values in grid]
    best = max(range(len(grid)), key=lambda index: (role_counts[index], widths[index]))
    if role_counts[best] > 1 or not grid[0]:
        return best if role_counts[best] else 0
    full_width = max(mode(widths), widths[best] if role_counts[best] else 0)
    for index, values in enumerate(grid):
        if index == best and role_counts[best]:
            return index
        filled = [value for value in values if not _is_blank(value)]
        if widths[index] >= full_width and len(filled) > full_width / 2:
            return 0 if all(map(is_numeric_cell, filled)) else index
    return 0


def _given_header(column_names: str, grid: Grid, *, ragged: bool) -> list[str]:
    header = [name.strip() for name in column_names.split(",")]
    usual_width = mode(map(len, grid))
    too_few = len(header) < mode(map(_used_width, grid))
    if too_few or (len(header) > usual_width and not ragged):
        raise InvalidInputError(
            f"has {usual_width} columns, but --column-names gives {len(header)}; name each, with commas between"
        )
    return header


def _is_record(header: Sequence[Any], body: Grid, kind: Kind, options: ReadOptions) -> bool:
    """Whether the likeliest header is only the first of the records."""
    if any(re.fullmatch(r"-?\d+[.,]\d+", str(cell).strip()) for cell in header):
        return True
    # A year or a number may well name a column, so weaker signs count only where the table cannot be read anyway.
    required = names.REQUIRED_FIELDS[kind]
    if not required or required[0] in roles_named(header, kind, options) or names.flagged_columns(kind, options):
        return False
    if all(str(cell) == str(index) for index, cell in enumerate(header)):  # pandas names columns 0, 1, 2 and so on.
        return False
    for index, cell in enumerate(header):
        below = _column(body, index)
        if not _is_blank(cell) and cell in below:
            return True
        if is_numeric_cell(cell) and (not below or mostly(is_numeric_cell, below)):
            return True
    return False


def _has_row_names(header: Sequence[Any], body: Grid) -> bool:
    """R writes a number before each row, and nothing above those numbers."""
    numbered = all(len(values) == len(header) + 1 and values[0] == str(n) for n, values in enumerate(body, 1))
    return numbered and any(values[-1] for values in body)


def _fit_to_header(
    rows: Iterable[CellRow], header: Sequence[Any], width: int, min_width: int, report: ReadReport
) -> Iterator[CellRow]:
    """Gives every row `width` cells, where that takes only adding or dropping blank ones."""
    for row in rows:
        line, raw, values = row
        if isinstance(values, BadRow):
            yield row
        elif values[1:] == header[1:] and _name(values[0]) == _name(header[0]):
            report.skipped["repeats of the header"] += 1
        elif len(values) == width:
            yield row
        elif len(values) >= min_width and _used_width(values) <= width:
            yield line, raw, _resized(values, width)
        else:
            why = "it may be cut off" if len(values) < width else "a cell that holds the delimiter needs quotes"
            yield line, raw, BadRow(f"has {len(values)} cells where the header has {width}; {why}")


def _reject_units_and_totals(rows: Iterator[CellRow], body: Grid) -> Iterator[CellRow]:
    """Units under the header and totals at the foot could otherwise pass for records."""
    previous = next(rows, None)
    if previous is None:
        return
    line, raw, values = previous
    if _is_units(values, body[1:]):
        previous = line, raw, _UNITS
    for row in rows:
        yield previous
        previous = row
    line, raw, values = previous
    yield line, raw, _TOTALS if _is_totals(values, body[:-1]) else values


def _is_units(values: Sequence[Any] | BadRow, below: Grid) -> bool:
    """Whether a row has no number, and is blank except above the columns of numbers."""
    if isinstance(values, BadRow) or not below or any(map(is_numeric_cell, values)):
        return False
    others = [value for index, value in enumerate(values) if not mostly(is_numeric_cell, _column(below, index))]
    return 0 < len(others) < len(values) and all(_is_blank(value) or value == "-" for value in others)


def _is_totals(values: Sequence[Any] | BadRow, above: Grid) -> bool:
    """Whether a row has only numbers after a label such as "Total", which no row above has as a value."""
    if isinstance(values, BadRow) or not above:
        return False
    label, *rest = (value for value in values if not _is_blank(value))
    is_new = not any(label in row for row in above)
    return bool(_TOTAL.fullmatch(str(label).strip()) and rest) and is_new and all(map(is_numeric_cell, rest))
