import pytest

from potec.errors import InvalidInputError
from potec.store.database import connect
from potec.store.database.urls import parse_url, redacted


@pytest.mark.parametrize(
    ("hosts", "host", "port"),
    [
        ("h1:5432,h2:5433", "h1,h2", "5432,5433"),
        ("h1,h2:5433", "h1,h2", "5432,5433"),
        ("h1:5433,h2", "h1,h2", "5433,5432"),
        ("h1,h2", "h1,h2", None),
        ("[::1]:5433,127.0.0.1:5434", "::1,127.0.0.1", "5433,5434"),
    ],
)
@pytest.mark.parametrize("user", ["", "me@", "me:a,b:1,c/d@"])
def test_each_host_of_a_list_has_its_own_port(user, hosts, host, port):
    with connect(f"postgres://{user}{hosts}/shop?sslmode=require") as db:  # it connects only when it is used
        _, given = db.engine.dialect.create_connect_args(db.engine.url)
    assert (given["host"], given.get("port"), given["dbname"], given["sslmode"]) == (host, port, "shop", "require")
    assert given.get("password") == ("a,b:1,c/d" if ":" in user else None)


def test_a_list_of_hosts_is_shown_without_the_password():
    assert (
        redacted(parse_url("postgresql://me:hunter2@h1:1,h2:2/shop", "--from-sql")) == "postgresql://me:***@h1,h2/shop"
    )


@pytest.mark.parametrize(
    "rest", ["@h1:x,h2:5432/shop", "@h1:5432,/shop", "@x,y/z@h1/shop", "@h1/shop?host=a,b&port=1,2,3"]
)
def test_a_broken_list_of_hosts_is_refused(rest):
    with pytest.raises(InvalidInputError, match="POTEC_DATABASE_URL") as caught:
        connect(f"postgresql://me:hunter2{rest}")
    assert "hunter2" not in str(caught.value)
