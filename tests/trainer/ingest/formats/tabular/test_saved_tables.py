"""One table, saved in the ways that people save tables. Each must give the same records."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata
import zipfile
from datetime import date, datetime

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard
from openpyxl.utils.datetime import CALENDAR_MAC_1904

HEADER = ["item_id", "timestamp", "click", "pscore", "country", "city", "spend", "member", "joined"]
TYPED = [
    ["007", datetime(2024, 3, 1, 9, 30), 1, 0.25, "NA", "Zürich", 1234.5, True, date(2023, 1, 15)],
    ["42", datetime(2024, 3, 13, 14, 5, 10), 0, 0.125, "FR", 'São Paulo, "SP"', -3.25, False, date(2022, 11, 3)],
    ["sku-9", datetime(2024, 3, 25), 0, 0.5, "DE", "Köln", None, True, date(2021, 7, 28)],
]
RECORDS = [
    {
        "action": action,
        "time": f"{time.isoformat()}Z",
        "reward": reward,
        "propensity": propensity,
        "context": {"country": country, "city": city, "member": member, "joined": str(joined)}
        | ({} if spend is None else {"spend": spend}),
    }
    for action, time, reward, propensity, country, city, spend, member, joined in TYPED
]


def grid(header=HEADER, **spellings):
    """The table as text, with the values of some types spelled another way."""

    def spell(value):
        return "" if value is None else spellings.get(type(value).__name__, str)(value)

    return [header, *([spell(value) for value in row] for row in TYPED)]


def text(rows=None, **dialect):
    out = io.StringIO()
    csv.writer(out, **{"lineterminator": "\n"} | dialect).writerows(rows or grid())
    return out.getvalue()


def dated(day, clock=" %H:%M:%S"):
    return grid(date=lambda value: value.strftime(day), datetime=lambda value: value.strftime(day + clock))


def gapped(gap):
    return [[cell or gap for cell in row] for row in grid()]


def zipped(content, *names):
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return out.getvalue()


def workbook(*sheets, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    book.remove(book.active)
    for number, rows in enumerate(sheets, 1):
        sheet = book.create_sheet(f"Tab {number}")
        for row in rows:
            sheet.append(row)
    book.save(out := io.BytesIO())
    return out.getvalue()


def parquet(table):
    pq.write_table(table, out := io.BytesIO())
    return out.getvalue()


def european(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


def sheet_days(value):
    return f"{(value - datetime(1899, 12, 30)).total_seconds() / 86400:.10f}"


CLEAN = text()
ARROW = pa.Table.from_pylist([dict(zip(HEADER, row, strict=True)) for row in TYPED])
ROWS = {
    "clean": grid(),
    "a title above the header": [["Weekly report"], [], *grid()],
    "export details above the header": [["Date", "2024-04-01"], ["Rows", "3"], ["# Source: shop"], *grid()],
    "group names above the header": [["Decision", "", "Outcome", "", "Visitor", "", "", "", ""], *grid()],
    "empty rows": [[], *grid()[:2], [], ["  "], [""] * 9, *grid()[2:], [""] * 9],
    "padded headers": grid([f" {name}\xa0" for name in HEADER]),
    "roles named in words": grid(["Item ID", "TimeStamp", "CLICK", "Propensity Score", *HEADER[4:]]),
    "padded cells": grid(str=lambda value: f" {value}  ", float=lambda value: f" {value} "),
    "row numbers": [[number or "", *row] for number, row in enumerate(grid())],
    "row numbers saved twice": [[n or "Unnamed: 0", n or "", *row] for n, row in enumerate(grid())],
    "row numbers with a name": [[number or "No.", *row] for number, row in enumerate(grid())],
    "an empty last column": [[*row, ""] for row in grid()],
    "columns in another order": [row[::-1] for row in grid()],
    "two files joined": [*grid()[:2], HEADER, *grid()[2:]],
    "truth as the reward": grid(int=lambda value: ["FALSE", "TRUE"][value], bool=lambda value: str(value).upper()),
    "yes and no as the reward": grid(int=lambda value: ["no", "Yes"][value]),
    "whole numbers with a point": grid(int="{:.1f}".format),
    "exponents": grid(float="{:.6E}".format),
    "thousands commas": grid(float="{:,}".format),
    "Swiss thousands": grid(float=lambda value: f"{value:,}".replace(",", "'")),
    "percentages": grid(float=lambda value: f"{value:.1%}" if 0 < value < 1 else value),
    "currency": grid(float=lambda value: value if 0 < value < 1 else f"${value:,.2f}"),
    "negatives in brackets": grid(float=lambda value: f"({-value})" if value < 0 else value),
    "a trailing minus": grid(float=lambda value: f"{-value}-" if value < 0 else value),
    "a typographic minus": grid(float=lambda value: str(value).replace("-", "\u2212")),
    "full-width digits": grid(int=lambda value: chr(0xFF10 + value)),
    "NaN for a gap": gapped("NaN"),
    "an error for a gap": gapped("#N/A"),
    "accents stored apart": grid(str=lambda value: unicodedata.normalize("NFD", value)),
    "day first": dated("%d/%m/%Y"),
    "month first, with AM and PM": dated("%m/%d/%Y", " %I:%M:%S %p"),
    "dotted dates": dated("%d.%m.%Y"),
    "year first with slashes": dated("%Y/%m/%d"),
    "short month names": dated("%d-%b-%Y"),
    "long month names": dated("%A, %B %d, %Y"),
    "spreadsheet day numbers": grid(datetime=sheet_days),
    "milliseconds since 1970": grid(datetime=lambda value: int((value - datetime(1970, 1, 1)).total_seconds() * 1e3)),
}
FILES = {
    "a byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": text(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "Windows line ends": text(lineterminator="\r\n"),
    "old Mac line ends": text(lineterminator="\r"),
    "doubled carriage returns": text(lineterminator="\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "a code fence": f"```csv\n{CLEAN}```\n",
    "tabs": text(delimiter="\t"),
    "bars": text(delimiter="|"),
    "Markdown": "".join(f"| {' | '.join(row)} |\n" for row in [HEADER, ["---"] * 9, *grid()[1:]]),
    "semicolons": text(delimiter=";"),
    "a declared separator": "sep=;\n" + text(delimiter=";"),
    "a title over semicolons": "Report, week 9\nRows;3\n" + text(delimiter=";"),
    "decimal commas": text(grid(float=lambda value: str(value).replace(".", ",")), delimiter=";"),
    "decimal commas in quotes": text(grid(float=european)),
    "thousands points": text(grid(float=european), delimiter=";"),
    "thousands spaces": text(grid(float=lambda value: european(value).replace(".", "\u202f")), delimiter=";"),
    "every cell quoted": text(quoting=csv.QUOTE_ALL),
    "spaces around quotes": text(quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "ids kept as text for Excel": CLEAN.replace("007", '="007"'),
    "R's row names": text([HEADER, *([n, *row] for n, row in enumerate(gapped("NA")[1:], 1))], delimiter=" "),
    "gzip": gzip.compress(CLEAN.encode()),
    "two gzip members": gzip.compress(CLEAN.encode()[:50]) + gzip.compress(CLEAN.encode()[50:]),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": zstandard.compress(CLEAN.encode()[:50]) + zstandard.compress(CLEAN.encode()[50:]),
    "zip": zipped(CLEAN, "logs.csv", "__MACOSX/._logs.csv"),
    "xlsx": workbook([HEADER, *TYPED]),
    "xlsx from an old Mac": workbook([HEADER, *TYPED], epoch=CALENDAR_MAC_1904),
    "xlsx between notes": workbook([["Read me"], ["By", "sales"]], [HEADER, *TYPED], [["The end"]]),
    "xlsx with a margin": workbook([[], *([None, *row] for row in [HEADER, *TYPED])]),
    "xlsx in a zip": zipped(workbook([HEADER, *TYPED]), "logs.xlsx"),
    "Parquet": parquet(ARROW),
    "Parquet with an index": parquet(ARROW.append_column("__index_level_0__", [[8, 2, 5]])),
    "Parquet in nanoseconds": parquet(ARROW.set_column(1, "timestamp", ARROW[1].cast(pa.timestamp("ns", "UTC")))),
    "Parquet in gzip": gzip.compress(parquet(ARROW)),
}


@pytest.mark.parametrize("way", ROWS)
@pytest.mark.parametrize("save", [text, workbook])
def test_a_table_means_the_same_however_it_is_laid_out(files, save, way):
    assert files.records(save(ROWS[way])) == RECORDS


@pytest.mark.parametrize("way", FILES)
def test_a_table_means_the_same_however_it_is_saved(files, way):
    assert files.records(FILES[way]) == RECORDS


@pytest.mark.parametrize("save", [text, workbook])
@pytest.mark.parametrize(
    ("rows", "line", "cause"),
    [
        ([*grid(), ["Total", "", 1, 0.875, "", "", 1231.25, "", ""]], 5, "totals"),
        ([HEADER, ["", "", "0/1", "%", "", "", "EUR", "", ""], *grid()[1:]], 2, "units"),
    ],
)
def test_totals_and_units_are_named_and_not_taken_for_records(files, save, rows, line, cause):
    [(found, fault)] = files.faults(save(rows))
    assert found == line
    assert cause in fault.cause


def test_the_fallback_to_windows_1252_is_said(files):
    files.records(CLEAN.encode("cp1252"))
    assert "read as Windows-1252" in files.account


@pytest.mark.parametrize(
    ("word", "encoding"), [("Москва", "cp1251"), ("北京市", "gbk"), ("東京タワー", "cp932"), ("서울시", "cp949")]
)
def test_another_script_needs_its_code_page(files, word, encoding):
    content = f"action,city\na,{word}\n".encode(encoding)
    assert "--encoding" in files.refusal(content, "actions")
    assert files.records(content, "actions", encoding=encoding)[0]["features"] == {"city": word}


def test_a_stray_byte_spoils_its_own_row_alone(files):
    rows = files.rows(CLEAN.encode().replace("ö".encode(), b"\xf6"))
    assert [record for _, record in rows[:2]] == RECORDS[:2]
    assert "UTF-8" in rows[2][1].cause


def test_a_code_page_is_noticed_far_into_a_file(files):
    content = b"action,city\n" + (b"a," + b"x" * 1000 + b"\n") * 1500 + "b,Köln\n".encode("cp1252")
    assert files.records(content, "actions")[-1]["features"] == {"city": "Köln"}


def test_a_workbook_with_two_tables_asks_which(files):
    content = workbook([HEADER, *TYPED[:1]], [HEADER, *TYPED[1:]])
    assert "--sheet" in files.refusal(content)
    assert files.records(content, sheet="tab 2") == RECORDS[1:]
    assert "'Tab 1', 'Tab 2'" in files.refusal(content, sheet="March")


def test_a_number_shown_with_leading_zeros_keeps_them(files):
    book = openpyxl.Workbook()
    book.active.append(["sku"])
    book.active.append([7])
    book.active["A2"].number_format = "000"
    book.save(out := io.BytesIO())
    assert files.records(out.getvalue(), "actions") == [{"action": "007", "features": {}}]


@pytest.mark.parametrize("way", ["gzip", "bzip2", "xz", "zstd", "zip", "xlsx", "Parquet"])
def test_a_cut_off_file_is_refused(files, way):
    assert "damaged" in files.refusal(FILES[way][:-9])


def test_an_archive_of_several_files_is_refused(files):
    assert "2 files" in files.refusal(zipped(CLEAN, "a.csv", "b.csv"))
