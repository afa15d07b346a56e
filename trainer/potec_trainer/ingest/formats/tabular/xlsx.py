"""Reads the table in an xlsx workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import openpyxl

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns import names
from potec_trainer.ingest.formats.columns.cells import row_bytes
from potec_trainer.ingest.formats.options import FORMAT_TITLES, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport, name_list
from potec_trainer.ingest.formats.rows import CellRow, Kind, Table
from potec_trainer.ingest.formats.streams.compression import Content, check_expansion
from potec_trainer.ingest.formats.tabular import headers

_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F)_")  # how the format stores control characters


def workbook_table(content: Content, kind: Kind, options: ReadOptions, report: ReadReport) -> Table:
    report.format = FORMAT_TITLES["xlsx"]
    report.unit = "row"
    file = content.seekable()
    with _reading_workbook():
        parts = zipfile.ZipFile(file).infolist()
        check_expansion(sum(part.compress_size for part in parts), sum(part.file_size for part in parts), options)
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    sheet = _sheet_named(sheets, options.sheet) if options.sheet else _sheet_with_table(sheets, kind, options)
    if len(sheets) > 1:
        report.note(f"sheet {sheet.title!r} of {len(sheets)}; --sheet takes another")
    return Table(*headers.split_header(_rows(sheet), kind, options, report, ragged=True), "sheet")


@contextmanager
def _reading_workbook() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles and extensions, which hold no data.
            yield
    except InvalidInputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise.
        raise InvalidInputError(f"is damaged, or is not an xlsx workbook ({error}); save it again") from None


def _sheet_named(sheets: list[Any], name: str) -> Any:
    exact_first = sorted(sheets, key=lambda sheet: sheet.title != name)
    for sheet in exact_first:
        if names.key(sheet.title) == names.key(name):
            return sheet
    raise InvalidInputError(f"has no sheet {name!r}; it has {name_list([sheet.title for sheet in sheets])}")


def _sheet_with_table(sheets: list[Any], kind: Kind, options: ReadOptions) -> Any:
    """A tie is an error, because taking the first of several tables would silently drop the others."""
    scores = {sheet: _sheet_score(sheet, kind, options) for sheet in sheets if sheet.sheet_state == "visible"}
    if not scores:
        raise InvalidInputError("has no visible sheet; name one with --sheet")
    best_score = max(scores.values())
    best = [sheet for sheet, score in scores.items() if score == best_score]
    if len(best) > 1 and any(best_score):
        titles = name_list([sheet.title for sheet in best])
        raise InvalidInputError(f"has tables in sheets {titles}; choose with --sheet")
    return best[0]


def _sheet_score(sheet: Any, kind: Kind, options: ReadOptions) -> tuple[int, bool, bool]:
    """How many required fields the sheet names, whether it has the shape of a table, and whether it has any cell."""
    grid = headers.readable_cells(islice(headers.non_blank(_rows(sheet)), headers.HEADER_SEARCH_ROWS))
    required = set(names.REQUIRED_FIELDS[kind])
    named = max((len(headers.roles_named(values, kind, options) & required) for values in grid), default=0)
    wide_rows = [values for values in grid if sum(value is not None for value in values) > 1]
    return named, len(wide_rows) > 1, bool(grid)


def _rows(sheet: Any) -> Iterator[CellRow]:
    sheet.reset_dimensions()  # Some writers declare a smaller sheet than they fill.
    rows = enumerate(sheet.iter_rows(), 1)
    while True:
        # Rows are read a block at a time, so that warnings are not suppressed while the caller runs.
        with _reading_workbook():
            block = [_cell_row(number, row) for number, row in islice(rows, 100)]
        if not block:
            return
        yield from block


def _cell_row(number: int, row: Iterable[Any]) -> CellRow:
    values = [_value(cell) for cell in row]
    while values and values[-1] is None:
        values.pop()
    return number, row_bytes(values), values


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is str:
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # 7, shown as 007
    return value
