"""Reads CSV, TSV and other delimited text."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from statistics import multimode

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.options import MB, ReadOptions
from potec_trainer.ingest.formats.report import ReadReport
from potec_trainer.ingest.formats.rows import BadRow, CellRow, Kind, Table
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, split_lines, too_long_error
from potec_trainer.ingest.formats.tabular import headers

MAX_ROW_LINES = 10_000  # In a row of more lines, a quote was never closed.
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_DECLARED_DELIMITER = re.compile(rb'"?sep=([ -~\t])"?\s*', re.IGNORECASE)  # a first line that Excel understands
_BAD_QUOTES = BadRow('has a quote that is not closed, or text after a closing one; write a " inside quotes as ""')

NumberedLine = tuple[int, bytes]


def delimited_table(chunks: Iterable[bytes], kind: Kind, options: ReadOptions, report: ReadReport) -> Table:
    csv.field_size_limit(2**31 - 1)  # --max-line-mb is the limit instead.
    lines = enumerate(split_lines(chunks, options, keep_ends=True), 1)
    top = list(islice(lines, 3 * headers.HEADER_SEARCH_ROWS + (options.header_line or 0)))
    delimiter = _given_delimiter(options)
    if top and (declared := _DECLARED_DELIMITER.fullmatch(top[0][1])):
        delimiter = delimiter or declared[1].decode()
        del top[0]
    delimiter = delimiter or max(_DELIMITERS, key=lambda candidate: _delimiter_score(candidate, top, kind, options))
    report.format = "TSV" if delimiter == "\t" else "CSV"
    if delimiter not in ",\t":
        report.note(f"cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    rows = split_rows(chain(top, lines), delimiter, options)
    return Table(*headers.split_header(rows, kind, options, report, ragged=False), "text", delimiter)


def _given_delimiter(options: ReadOptions) -> str | None:
    if options.delimiter is None:
        return "\t" if options.format == "tsv" else None
    delimiter = "\t" if options.delimiter.casefold() in ("tab", "\\t") else options.delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InvalidInputError(f"--delimiter must be one character or 'tab', not {options.delimiter!r}")
    return delimiter


def _delimiter_score(delimiter: str, top: list[NumberedLine], kind: Kind, options: ReadOptions) -> tuple[int, ...]:
    """The best delimiter shows most roles in one row. Among equals, it gives most rows one width."""
    grid = headers.readable_cells(headers.non_blank(split_rows(iter(top), delimiter, options)))
    roles = max(
        (len(headers.roles_named(values, kind, options)) for values in grid[: headers.HEADER_SEARCH_ROWS]), default=0
    )
    rows_by_width = Counter(map(len, grid))
    width = max(multimode(map(len, grid)), default=1)
    if options.column_names is not None and width == options.column_names.count(",") + 1:
        roles = width  # The given names stand for a header.
    if width == 1:
        return roles, False, 0, 0
    # Any prose splits at spaces, so they need strong evidence.
    if delimiter == " " and (roles < 2 or rows_by_width[width] < len(grid) - 1):
        return 0, False, 0, 0
    return roles, delimiter != " ", rows_by_width[width], width


def split_rows(lines: Iterator[NumberedLine], delimiter: str, options: ReadOptions) -> Iterator[CellRow]:
    """A line without quotes is simply split. Only the others go through the csv module, and may span several lines."""
    buffer = _LineBuffer(lines, options)
    reader = csv.reader(buffer, delimiter=delimiter, skipinitialspace=True, strict=True)
    while first_line := buffer.take():
        number, line = first_line
        raw = line.rstrip(b"\r\n")
        values: list[str] | BadRow
        if b'"' in raw:
            buffer.start_row(first_line)
            try:
                values = next(reader)
                raw = b"".join(line for _, line in buffer.row).rstrip(b"\r\n")
            except csv.Error:
                buffer.push_back_later_lines()
                values = _split_badly_quoted(raw.decode(errors="surrogateescape"), delimiter)
        elif raw.startswith(b"```"):  # the fence of a copied code block
            continue
        else:
            values = raw.decode(errors="surrogateescape").split(None if delimiter == " " else delimiter)
        yield number, raw, values if raw.isascii() or is_utf8(raw) else NOT_UTF8


def _split_badly_quoted(text: str, delimiter: str) -> list[str] | BadRow:
    if delimiter == "\t":  # Many writers of TSV never quote, so a quote is only a character.
        return text.split(delimiter)
    unpadded = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text)
    try:
        return next(csv.reader([unpadded], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return _BAD_QUOTES


class _LineBuffer:
    """Lines for the csv module. Those that an unclosed quote swallowed are pushed back, to be rows of their own."""

    def __init__(self, lines: Iterator[NumberedLine], options: ReadOptions) -> None:
        self._lines = lines
        self._options = options
        self._pushed_back: deque[NumberedLine] = deque()
        self.row: list[NumberedLine] = []  # the lines that the csv module has taken for its current row
        self._row_bytes = 0

    def take(self) -> NumberedLine | None:
        return self._pushed_back.popleft() if self._pushed_back else next(self._lines, None)

    def start_row(self, first_line: NumberedLine) -> None:
        self._pushed_back.appendleft(first_line)
        self.row = []
        self._row_bytes = 0

    def push_back_later_lines(self) -> None:
        self._pushed_back.extendleft(reversed(self.row[1:]))

    def __iter__(self) -> "_LineBuffer":
        return self

    def __next__(self) -> str:
        line = self.take() if len(self.row) < MAX_ROW_LINES else None
        if line is None:
            raise StopIteration
        self.row.append(line)
        self._row_bytes += len(line[1])
        if self._row_bytes > self._options.max_line_mb * MB:
            raise too_long_error(self.row[0][0], self._options)
        return line[1].decode(errors="surrogateescape")
