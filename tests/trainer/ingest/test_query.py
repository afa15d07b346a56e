import pytest
from sqlalchemy import NullPool, create_engine

from potec.errors import InvalidInputError
from potec.store.database import open_database
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.query import QuerySource
from tests.support.storing import stored

QUERY = "SELECT * FROM shown WHERE country NOT LIKE '%:x%' -- no colon is a parameter"


@pytest.fixture
def db(sqlite_url):
    with open_database(sqlite_url) as database:
        yield database


@pytest.fixture(params=["sqlite", "postgresql"])
def shop_url(request, tmp_path):
    return f"sqlite:///{tmp_path}/shop.db" if request.param == "sqlite" else request.getfixturevalue("postgres_url")


def execute(url, statement):
    with create_engine(url, poolclass=NullPool).begin() as connection:
        connection.exec_driver_sql(statement)


def create(url, cursor_type="INTEGER"):
    execute(
        url, f'CREATE TABLE shown ("Batch" {cursor_type}, country TEXT, item_id TEXT, click INTEGER, pscore NUMERIC)'
    )


def add(url, *rows):
    values = ", ".join(f"({cursor}, '{country}', '007', 1, 0.25)" for cursor, country in rows)
    execute(url, f"INSERT INTO shown VALUES {values}")


def run(db, url, query=QUERY, cursor=None):
    counts = import_logs(db, [QuerySource(url, query, cursor, "logs", ReadOptions())])
    return counts.imported, counts.duplicates


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("INTEGER", (8, 9, 10)),
        ("TEXT", ("'a'", "'b'", "'c'")),
        ("TIMESTAMPTZ", [f"'2024-05-01 10:00:00.00000{n}+02'" for n in (1, 2, 3)]),
    ],
)
def test_a_cursor_takes_the_new_rows_alone_even_those_that_tie_with_it(db, shop_url, kind, values):
    low, middle, high = values
    create(shop_url, kind)
    add(shop_url, (middle, "NA"), (low, "FI"), (low, "FI"), ("NULL", "SE"))
    assert run(db, shop_url, cursor="batch") == (4, 0)
    add(shop_url, (high, "DE"), (middle, "NA"), ("NULL", "JP"))
    assert run(db, shop_url, cursor="batch") == (3, 2)
    assert run(db, shop_url, cursor="batch") == (0, 3)
    assert sorted(row.context.pop("country") for row in stored(db)) == ["DE", "FI", "FI", "JP", "NA", "NA", "SE"]
    assert {(row.action, row.reward, row.propensity, len(row.context)) for row in stored(db)} == {("007", 1, 0.25, 1)}


def test_without_a_cursor_the_new_rows_are_found_in_any_order(db, shop_url):
    create(shop_url)
    add(shop_url, (5, "FI"), (5, "FI"), (7, "DE"))
    assert run(db, shop_url, "SELECT * FROM shown ORDER BY 1;") == (3, 0)
    add(shop_url, (1, "JP"), (5, "FI"))
    assert run(db, shop_url, "SELECT * FROM shown ORDER BY 1;") == (2, 3)


def test_a_failed_import_does_not_move_the_cursor(db, shop_url):
    create(shop_url)
    add(shop_url, (1, "FI"), (2, "DE"))
    execute(shop_url, "UPDATE shown SET pscore = 0 WHERE country = 'FI'")
    with pytest.raises(InvalidInputError, match=r"row 1: propensity \(column 'pscore'\)"):
        run(db, shop_url, cursor="Batch")
    execute(shop_url, "UPDATE shown SET pscore = 1")
    assert run(db, shop_url, cursor="Batch") == (2, 0)


def test_a_wrong_query_is_explained_and_changes_nothing(db, shop_url):
    create(shop_url)
    add(shop_url, (1, "FI"))
    for query, cursor, cause in (
        ("SELECT * FROM nowhere", None, "nowhere"),
        ("DELETE FROM shown RETURNING *", None, "Check --from-sql and --query"),
        (QUERY, "other", "not among the query's"),
    ):
        with pytest.raises(InvalidInputError, match=cause) as caught:
            run(db, shop_url, query, cursor)
        assert "s3cret" not in str(caught.value)
    assert run(db, shop_url) == (1, 0)


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("postgres://potec:hunter2@127.0.0.1:{port}/postgres", "authentication failed"),
        ("nosuchdatabase://potec:hunter2@127.0.0.1:{port}/shop", "no driver"),
        ("hunter2", "not a database URL"),
        ("sqlite:///no-such.db", "not a file"),
    ],
)
def test_a_source_that_cannot_be_reached_is_explained_without_its_password(db, postgres, url, cause):
    with pytest.raises(InvalidInputError, match=cause) as caught:
        run(db, url.format(port=postgres.port))
    assert "hunter2" not in str(caught.value)
