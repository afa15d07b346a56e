"""The very text of a training file means in a request what it meant to the importer."""

import csv
import io

import pytest

from potec.features.schema_inference import infer_encoder
from tests.core.features.test_encoder import encoding


def features(files, *cells):
    content = "id,x\n" + "".join(f"a{n},{cell}\n" for n, cell in enumerate(cells))
    return [record["features"].get("x") for record in files.records(content, "actions")]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["59.90 EUR", "12.00 EUR"], [59.9, 12.0]),
        (["USD 5", "$7.50", "-3USD"], [5, 7.5, -3]),
        (["5 EUR", "7 USD"], ["5 EUR", "7 USD"]),
        (["5 EUR", "£7"], ["5 EUR", "£7"]),
        (["12 PCS", "6 PCS"], ["12 PCS", "6 PCS"]),
        (["EUR50", "EUR20"], ["EUR50", "EUR20"]),
        (["t", "f", "\\N"], [True, False, None]),
        (["f", "f"], ["f", "f"]),
        (["f", "m", "t"], ["f", "m", "t"]),
    ],
)
def test_currency_codes_and_postgresqls_truth_values(files, cells, expected):
    read = features(files, *cells)
    assert read == expected and list(map(type, read)) == list(map(type, expected))


def test_a_rows_own_text_encodes_as_its_imported_context(files):
    content = "action;reward;Member;paid;since;rating;spend;country\n" + "".join(
        f"a;1;{('TRUE', 'FALSE')[n % 2]};{'tf'[n % 3 == 0]};{13 + n % 5}/01/2026;{n % 5},5;1.{n:03},90 EUR; C{n % 4} \n"
        for n in range(60)
    )
    contexts = [record["context"] for record in files.records(content)]
    encoder = infer_encoder(contexts)
    assert len(encoder.by_path) == 6
    for row, context in zip(csv.DictReader(io.StringIO(content), delimiter=";"), contexts, strict=True):
        assert encoding(row, encoder) == encoding(context, encoder)
