import re
import subprocess
import sys

import pytest
from alembic import command
from alembic.script import ScriptDirectory

from potec.errors import SchemaError
from potec.records import Action
from potec.store import catalogue
from potec.store.database import connect, open_database, schema


@pytest.fixture(params=["sqlite", "postgresql"])
def empty_url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/100%25.db"
    return request.getfixturevalue("postgres").new_database(migrated=False)


def test_the_migrations_build_exactly_the_tables(empty_url):
    with connect(empty_url) as db:
        assert schema.migrate(db) is None
        assert schema.migrate(db) == schema.REVISIONS[-1]
        with db.write() as connection:
            command.check(schema.alembic_config(connection))


def test_a_new_file_is_the_same_as_a_migrated_one(sqlite_url, tmp_path):
    def definitions(db):
        with db.read() as connection:
            rows = connection.exec_driver_sql("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL")
            # SQLite quotes the name of a table that a migration has copied.
            return {
                name: sorted(filter(None, map(str.strip, re.split("[,\n]", sql.replace('"', "").removesuffix(")")))))
                for name, sql in rows
            }

    with connect(sqlite_url) as created, connect(f"sqlite:///{tmp_path}/migrated.db") as migrated:
        schema.migrate(migrated)
        assert definitions(created) == definitions(migrated)


def test_the_listed_revisions_are_those_in_the_folder():
    scripts = ScriptDirectory.from_config(schema.alembic_config(None))
    assert tuple(script.revision for script in scripts.walk_revisions())[::-1] == schema.REVISIONS


def test_a_newer_schema_is_refused_by_migrate_too(db, database_url):
    with db.write() as connection:
        connection.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SchemaError, match=r"newer than this release.*Upgrade potec"):
        open_database(database_url)
    with pytest.raises(SchemaError, match="newer"):
        schema.migrate(db)


def test_an_older_schema_asks_for_a_migration(database_url, monkeypatch):
    monkeypatch.setattr(schema, "REVISIONS", (*schema.REVISIONS, "next"))
    with pytest.raises(SchemaError, match=r"older than this release.*potec migrate"):
        open_database(database_url)


@pytest.mark.parametrize("table", ["actions", "alembic_version"])
def test_another_programs_tables_are_left_alone(empty_url, table):
    with connect(empty_url) as db:
        with db.write() as connection:
            connection.exec_driver_sql(f"CREATE TABLE {table} AS SELECT 'theirs' AS version_num")
        for attempt in (schema.migrate, schema.ensure):
            with pytest.raises(SchemaError, match="another program"):
                attempt(db)


def test_postgresql_needs_the_migrate_command_first(postgres, potec):
    env = {"POTEC_DATABASE_URL": postgres.new_database(migrated=False)}
    refused = potec("export", "logs", env=env, check=False)
    assert refused.returncode == 1
    assert "potec migrate" in refused.stderr
    potec("migrate", env=env)
    open_database(env["POTEC_DATABASE_URL"]).close()


def test_a_server_without_a_locale_keeps_text_too(postgres):
    with connect(postgres.new_database(migrated=False, encoding="SQL_ASCII")) as db:
        schema.migrate(db)
        catalogue.put(db, [Action("日本", {"é": "ü"})])
        assert list(catalogue.read(db)) == [Action("日本", {"é": "ü"})]


def test_alembic_is_imported_before_the_write_lock_is_taken(tmp_path):
    script = """
import sys
from potec.store import database
from potec.store.database import schema
db = database.connect("sqlite:///a.db")
write = db.write
db.write = lambda: print("alembic.command" in sys.modules) or write()
schema.migrate(db)
"""
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"True"


def test_opening_a_database_does_not_import_alembic(tmp_path):
    script = "import sys, potec.store.database as d; d.open_database('sqlite:///a.db'); print('alembic' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"False"
