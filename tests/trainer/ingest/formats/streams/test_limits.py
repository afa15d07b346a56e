import bz2
import gzip
import io
import zipfile

import pytest
import zstandard

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.reading import read_records

MB = 2**20
ROW = b'{"action": "a"}\n'


@pytest.mark.parametrize("start", ['{"action": "a"}\n{"a": "', 'sku,x\na,"', '[\n{"a": "', "\nshared | "])
@pytest.mark.parametrize("end", ["", "\n"])
def test_a_long_line_is_refused_by_its_number(files, start, end):
    refusal = files.refusal(start + "x" * (2 * MB) + end, "actions", max_line_mb=1)
    assert "line 2 " in refusal
    assert "--max-line-mb" in refusal


def test_a_long_cell_is_read(files):
    assert len(files.records(f'sku,x\na,"{"x" * MB}"', "actions")[0]["features"]["x"]) == MB


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, zstandard.compress])
def test_a_file_that_expands_beyond_reason_is_refused_before_its_first_row(tmp_path, compress):
    (path := tmp_path / "input").write_bytes(compress(ROW * 2**16) * 10_000)  # 10 GB
    with pytest.raises(InvalidInputError, match="--max-size-mb"):
        next(iter(read_records(path, "actions")))


@pytest.mark.parametrize("names", [["a.jsonl"], ["[Content_Types].xml", "xl/sharedStrings.xml"]])
def test_the_limit_on_size_covers_archives_and_workbooks(files, names):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, ROW * 2**17)
    assert "more than 1 MB" in files.refusal(out.getvalue(), "actions", max_size_mb=1)


def test_a_small_file_may_shrink_to_any_degree(files):
    assert len(files.records(zstandard.compress(ROW * 100_000), "actions")) == 100_000


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ".xlsx"),
        (b"SQLite format 3\0", "--from-sql"),
        (b"<!DOCTYPE html>\n<p>Sign in", "web page"),
        (bytes(range(256)) * 9, "binary"),
        (b"a.csv".ljust(257, b"\0") + b"ustar\0", "tar archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_kinds_of_file_are_named(files, content, words):
    assert words in files.refusal(content)


@pytest.mark.parametrize("content", [b"", b"\n \n", b"\xef\xbb\xbf", gzip.compress(b"", mtime=0)])
def test_an_empty_file_has_no_rows(files, content):
    assert files.rows(content) == []
    assert files.report.format == "empty"


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(InvalidInputError, match="absent: cannot be opened"):
        list(read_records(tmp_path / "absent", "logs"))
    with pytest.raises(InvalidInputError, match="is a folder without Parquet files"):
        list(read_records(tmp_path, "logs"))
