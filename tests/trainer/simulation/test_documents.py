import gzip
import lzma

import pytest

from potec.errors import InvalidInputError
from potec_trainer.simulation.documents import Document, read_documents

FILLER = "".join(f"{n % 7} {n % 7}:1 {7 + n % 5}:0.5\n" for n in range(200))


def test_the_extreme_classification_format_is_read(tmp_path):
    (tmp_path / "train.txt").write_text("203 50 20\n3,17 0:0.5 42:1.25\r\n 5:1e-2\n4\n" + FILLER)
    (tmp_path / "test.txt.gz").write_bytes(gzip.compress(b"1 50 20\n9 1:1\n"))
    documents = read_documents([tmp_path / "train.txt", tmp_path / "test.txt.gz"])
    assert documents[:3] == [Document({"0": 0.5, "42": 1.25}, ["3", "17"]), Document({"5": 0.01}, []), ({}, ["4"])]
    assert documents[-1] == Document({"1": 1.0}, ["9"])
    assert len(documents) == 204


def test_json_lines_keep_every_key_but_the_labels_as_the_context(tmp_path):
    lines = "".join(f'{{"words": ["w{n}"], "labels": ["a", {n % 3}]}}\n' for n in range(200))
    (tmp_path / "data.jsonl.xz").write_bytes(lzma.compress(lines.encode()))
    assert read_documents([tmp_path / "data.jsonl.xz"])[1] == Document({"words": ["w1"]}, ["a", "1"])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.txt", "201 50 20\n" + FILLER, "has 200 documents, and its first line says 201"),
        ("a.txt", "1 2:nan\n", "line 1: feature 2: must be a finite number"),
        ("a.txt", "1 2:1\nid,label\n", "line 2: expected labels and features"),
        ("a.txt", '{"words": []}\n', 'line 1: "labels" must be a list'),
        ("a.txt", '{"words": [\n', "line 1: "),
        ("a.txt", "1 2:1\n", "An experiment needs 200 documents"),
        ("a.xz", "1 2:1\n", "is damaged"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(InvalidInputError, match=message):
        read_documents([tmp_path / name])
