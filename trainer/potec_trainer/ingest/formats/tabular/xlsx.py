"""Reads the table in an xlsx workbook."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import IO, Any

import openpyxl

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.columns.names import REQUIRED, key
from potec_trainer.ingest.formats.rows import BadRow, CellRow, Kind, ReadOptions, ReadReport, Table, some_of
from potec_trainer.ingest.formats.streams.compression import check_expansion
from potec_trainer.ingest.formats.tabular.headers import TOP, filled, roles_named, under_header
from potec_trainer.ingest.formats.tabular.records import row_bytes

_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|005F)_")  # how the format stores control characters


def workbook_table(file: IO[bytes], kind: Kind, options: ReadOptions, report: ReadReport) -> Table:
    with _as_damage():
        parts = zipfile.ZipFile(file).infolist()
        check_expansion(sum(part.compress_size for part in parts), sum(part.file_size for part in parts), options)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            sheets = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets
    sheet = _named(sheets, options.sheet) if options.sheet else _with_table(sheets, kind, options)
    if len(sheets) > 1:
        report.note(f"sheet {sheet.title!r} of {len(sheets)}; --sheet takes another")
    return Table(*under_header(_rows(sheet), kind, options, report, ragged=True), "sheet")


@contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise InvalidInputError(f"is damaged, or is not an xlsx workbook ({error}); save it again") from None


def _named(sheets: list[Any], name: str) -> Any:
    for sheet in sorted(sheets, key=lambda sheet: sheet.title != name):
        if key(sheet.title) == key(name):
            return sheet
    raise InvalidInputError(f"has no sheet {name!r}; it has {some_of([sheet.title for sheet in sheets])}")


def _with_table(sheets: list[Any], kind: Kind, options: ReadOptions) -> Any:
    """Taking the first of several tables would silently drop the others."""
    merits = {sheet: _merit(sheet, kind, options) for sheet in sheets if sheet.sheet_state == "visible"}
    if not merits:
        raise InvalidInputError("has no visible sheet; name one with --sheet")
    best = [sheet for sheet, merit in merits.items() if merit == max(merits.values())]
    if len(best) > 1 and any(merits[best[0]]):
        raise InvalidInputError(f"has tables in sheets {some_of([sheet.title for sheet in best])}; choose with --sheet")
    return best[0]


def _merit(sheet: Any, kind: Kind, options: ReadOptions) -> tuple[int, bool, bool]:
    grid = [values for _, _, values in islice(filled(_rows(sheet)), TOP) if not isinstance(values, BadRow)]
    required = max((len(roles_named(values, kind, options) & set(REQUIRED[kind])) for values in grid), default=0)
    wide = [values for values in grid if sum(value is not None for value in values) > 1]
    return required, len(wide) > 1, bool(grid)


def _rows(sheet: Any) -> Iterator[CellRow]:
    sheet.reset_dimensions()  # some writers declare a smaller sheet than they fill
    rows = enumerate(sheet.iter_rows(), 1)
    with _as_damage():
        while block := _next_block(rows):
            yield from block


def _next_block(rows: Iterator[tuple[int, Any]]) -> list[CellRow]:
    block: list[CellRow] = []
    with warnings.catch_warnings(action="ignore"):
        for number, row in islice(rows, 100):
            values = [_value(cell) for cell in row]
            while values and values[-1] is None:
                values.pop()
            block.append((number, row_bytes(values), values))
    return block


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is str:
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value)
    if type(value) is int and value >= 0 and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # 7, shown as 007
    return value
