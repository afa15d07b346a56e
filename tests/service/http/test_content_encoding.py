import codecs
import gzip
import json
import random

import pytest

from potec_service.http.bodies import MAX_BODY_BYTES, MAX_BUFFERED_BYTES
from potec_service.http.content_encoding import MAX_GZIP_MEMBERS, gunzip
from tests.support.in_process import problem, service_client
from tests.support.traffic import stock

GZIP = {"Content-Encoding": "gzip"}
CONTEXT = {"city": "Jyväskylä 🌲"}
TEXT = json.dumps({"context": CONTEXT}, ensure_ascii=False)
BODY = TEXT.encode()
PACKED = gzip.compress(BODY)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    url = f"sqlite:///{tmp_path_factory.mktemp('encoding') / 'potec.db'}"
    stock(url, 0)
    with service_client(url) as client:
        yield client


READABLE = {
    "gzip": (PACKED, "gzip"),
    "gzip by its old name": (PACKED, "X-GZIP"),
    "gzip in two members": (gzip.compress(BODY[:9]) + gzip.compress(BODY[9:]), "gzip"),
    "gzip around a byte-order mark": (gzip.compress(codecs.BOM_UTF8 + BODY), "identity, gzip"),
    "a character set in the wrong header": (BODY, "UTF-8"),
    "a byte-order mark": (codecs.BOM_UTF8 + BODY, "identity"),
    "UTF-16, little-endian": (codecs.BOM_UTF16_LE + TEXT.encode("utf-16-le"), ""),
    "UTF-16, big-endian": (codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be"), ""),
}


@pytest.mark.parametrize(("body", "encoding"), READABLE.values(), ids=READABLE)
def test_the_context_is_logged_as_it_was_meant(client, body, encoding):
    decision = client.post("/v1/decisions", content=body, headers={"Content-Encoding": encoding}).json()

    assert client.get(f"/v1/decisions/{decision['decision_id']}").json()["context"] == CONTEXT


def test_the_other_routes_read_such_bodies_too(client):
    def send(method, path, body):
        packed = gzip.compress(json.dumps(body).encode("utf-8-sig"))
        return client.request(method, path, content=packed, headers=GZIP).status_code

    assert send("PUT", "/v1/actions", {"actions": [{"action": "new"}]}) == 200
    assert send("POST", "/personalizer/rank", {"actions": [{"id": "a"}], "eventId": "e"}) == 201
    assert client.post("/personalizer/events/e/activate", headers=GZIP).status_code == 204


REFUSED = {
    "not gzip": (BODY, "gzip", 400, "not gzip"),
    "cut off": (PACKED[:-1], "gzip", 400, "cut off"),
    "a wrong checksum": (PACKED[:-8] + bytes(4) + PACKED[-4:], "gzip", 400, "damaged"),
    "something after the end": (PACKED + b"more", "gzip", 400, "damaged"),
    "gzip, unannounced": (PACKED, "", 400, "Content-Encoding: gzip"),
    "too many members": (gzip.compress(b"") * MAX_GZIP_MEMBERS + PACKED, "gzip", 413, "1,000 gzip members"),
    "gzip twice": (gzip.compress(PACKED), "gzip, gzip", 415, "gzip, or uncompressed"),
    "Brotli": (BODY, "br", 415, "gzip, or uncompressed"),
    "half a character of UTF-16": (TEXT.encode("utf-16")[:-1], "", 400, "not valid JSON"),
}


@pytest.mark.parametrize(("body", "encoding", "status", "cause"), REFUSED.values(), ids=REFUSED)
def test_what_cannot_be_read_is_refused_with_its_cause(client, body, encoding, status, cause):
    assert cause in problem(client.post("/v1/decisions", content=body, headers={"Content-Encoding": encoding}), status)


@pytest.mark.parametrize("path", ["/v1/decisions", "/personalizer/rank"])
def test_the_refusal_of_an_encoding_names_the_one_that_is_read(client, path):
    answer = client.post(path, content=BODY, headers={"Content-Encoding": "zstd"})

    assert (answer.status_code, answer.headers["Accept-Encoding"]) == (415, "gzip")


def test_the_limit_is_on_what_a_body_expands_to_and_its_room_is_freed(client):
    largest = gzip.compress(BODY.ljust(MAX_BODY_BYTES), 1)
    gigabyte = largest * 64
    for _ in range(MAX_BUFFERED_BYTES // MAX_BODY_BYTES + 1):
        assert "16 MiB, uncompressed" in problem(client.post("/v1/decisions", content=gigabyte, headers=GZIP), 413)
        assert client.post("/v1/decisions", content=largest, headers=GZIP).status_code == 200


@pytest.mark.parametrize("size", [0, 2**17 - 1, 2**17, 2**17 + 1, 2**20])
def test_content_comes_out_whole_and_in_small_parts(size):
    for content in (bytes(size), random.Random(0).randbytes(size)):
        parts = list(gunzip(gzip.compress(content) * 2))

        assert b"".join(parts) == content * 2
        assert max(map(len, parts)) <= 2**17
