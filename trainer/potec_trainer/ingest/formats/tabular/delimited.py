"""Reads CSV and its kin, whatever stands between the cells."""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from itertools import chain, islice

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.rows import MB, BadRow, CellRow, Kind, ReadOptions, ReadReport, Table
from potec_trainer.ingest.formats.streams.decoding import NOT_UTF8, is_utf8, lines, too_long
from potec_trainer.ingest.formats.tabular.headers import TOP, filled, roles_named, under_header

MAX_LINES = 10_000  # of one row; beyond that, a quote was never closed
_DELIMITERS = {",": "commas", "\t": "tabs", ";": "semicolons", "|": "bars", " ": "spaces"}
_BAD_QUOTES = BadRow('has a quote that is not closed, or text after a closing one; write a " inside quotes as ""')


def delimited_table(chunks: Iterable[bytes], kind: Kind, options: ReadOptions, report: ReadReport) -> Table:
    csv.field_size_limit(2**31 - 1)  # the limit on lines takes its place
    numbered: Iterator[tuple[int, bytes]] = enumerate(lines(chunks, options, keep_ends=True), 1)
    top = list(islice(numbered, 3 * TOP + (options.header_line or 0)))
    declared = re.fullmatch(rb'"?sep=([ -~\t])"?\s*', top[0][1], re.IGNORECASE) if top else None
    top = top[bool(declared) :]
    delimiter = _given(options) or (declared[1].decode() if declared else _likeliest(top, kind, options))
    report.format = "TSV" if delimiter == "\t" else "CSV"
    if delimiter not in ",\t":
        report.note(f"cells are separated by {_DELIMITERS.get(delimiter, repr(delimiter))}")
    rows = split_rows(chain(top, numbered), delimiter, options)
    return Table(*under_header(rows, kind, options, report, ragged=False), "text", delimiter)


def _given(options: ReadOptions) -> str | None:
    if options.delimiter is None:
        return "\t" if options.format == "tsv" else None
    delimiter = "\t" if options.delimiter.casefold() in ("tab", "\\t") else options.delimiter
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InvalidInputError(f"--delimiter must be one character or 'tab', not {options.delimiter!r}")
    return delimiter


def _likeliest(top: list[tuple[int, bytes]], kind: Kind, options: ReadOptions) -> str:
    """The delimiter that shows most roles in one row, and then the one that gives most rows one width."""

    def merit(delimiter: str) -> tuple[int, bool, int, int]:
        rows = filled(split_rows(iter(top), delimiter, options))
        grid = [values for _, _, values in rows if not isinstance(values, BadRow)]
        named = max((len(roles_named(values, kind, options)) for values in grid[:TOP]), default=0)
        width, count = max(Counter(map(len, grid)).items(), key=lambda pair: pair[::-1], default=(1, 0))
        if options.column_names is not None and width == options.column_names.count(",") + 1:
            named = width  # the given names stand for a header
        if width == 1 or (delimiter == " " and (named < 2 or count < len(grid) - 1)):
            return named if width == 1 else 0, False, 0, 0
        return named, delimiter != " ", count, width

    return max(_DELIMITERS, key=merit)


def split_rows(numbered: Iterator[tuple[int, bytes]], delimiter: str, options: ReadOptions) -> Iterator[CellRow]:
    feed = _Feed(numbered, options)
    quoted = csv.reader(feed, delimiter=delimiter, skipinitialspace=True, strict=True)
    while taken := feed.take():
        number, line = taken
        raw = line.rstrip(b"\r\n")
        values: list[str] | BadRow
        if b'"' in raw:
            feed.begin(taken)
            try:
                values = next(quoted)
                raw = b"".join(line for _, line in feed.row).rstrip(b"\r\n")
            except csv.Error:
                feed.give_back()
                values = _badly_quoted(raw.decode(errors="surrogateescape"), delimiter)
        elif raw.startswith(b"```"):
            continue
        else:
            values = raw.decode(errors="surrogateescape").split(None if delimiter == " " else delimiter)
        yield number, raw, values if raw.isascii() or is_utf8(raw) else NOT_UTF8


def _badly_quoted(text: str, delimiter: str) -> list[str] | BadRow:
    if delimiter == "\t":  # many writers of TSV never quote, so a quote is only a character
        return text.split(delimiter)
    unpadded = re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', text)
    try:
        return next(csv.reader([unpadded], delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return _BAD_QUOTES


class _Feed:
    """Lines for the csv module. Those that an unclosed quote swallowed are given back, to be rows of their own."""

    def __init__(self, numbered: Iterator[tuple[int, bytes]], options: ReadOptions) -> None:
        self._numbered = numbered
        self._options = options
        self._returned: deque[tuple[int, bytes]] = deque()
        self._size = 0
        self.row: list[tuple[int, bytes]] = []

    def take(self) -> tuple[int, bytes] | None:
        return self._returned.popleft() if self._returned else next(self._numbered, None)

    def begin(self, first: tuple[int, bytes]) -> None:
        self._returned.appendleft(first)
        self.row, self._size = [], 0

    def give_back(self) -> None:
        self._returned.extendleft(reversed(self.row[1:]))

    def __iter__(self) -> "_Feed":
        return self

    def __next__(self) -> str:
        if len(self.row) >= MAX_LINES or (taken := self.take()) is None:
            raise StopIteration
        self.row.append(taken)
        self._size += len(taken[1])
        if self._size > self._options.max_line_mb * MB:
            raise too_long(self.row[0][0], self._options)
        return taken[1].decode(errors="surrogateescape")
