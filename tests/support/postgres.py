"""A throwaway PostgreSQL cluster on loopback."""

import itertools
import os
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

import psycopg

from potec.store.database import connect, schema

PASSWORD = "s3cret%word"
_QUOTED_PASSWORD = "s3cret%25word"


def find_binaries():
    """The folder that holds initdb and pg_ctl, or None."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).resolve().parent if found else None


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Postgres:
    def __init__(self, binaries):
        self._binaries = binaries
        self._user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root
        self._folder = Path(tempfile.mkdtemp(prefix="potec-postgres-"))
        self._numbers = itertools.count()
        self._has_template = False
        (self._folder / "password").write_text(PASSWORD)
        if self._user:
            shutil.chown(self._folder, self._user)
            shutil.chown(self._folder / "password", self._user)
        self.port = free_port()
        self._run("initdb", "-U", "potec", "-A", "password", "--pwfile=password", "-E", "UTF8", "--no-locale", "-N")

    def _run(self, program, *arguments, check=True):
        command = [self._binaries / program, "-D", "data", *arguments]
        done = subprocess.run(command, cwd=self._folder, user=self._user, capture_output=True, text=True)
        assert not (check and done.returncode), f"{program} failed: {done.stdout}{done.stderr}"

    def start(self, durable=False):
        """Without `durable`, commits survive a crash of PostgreSQL but not one of the machine."""
        options = f"-p {self.port} -h 127.0.0.1 -k {self._folder} -c fsync={'on' if durable else 'off'}"
        self._run("pg_ctl", "start", "-w", "-l", "log", "-o", options)

    def stop(self, mode="fast"):
        """The mode "immediate" is a crash."""
        self._run("pg_ctl", "stop", "-w", "-m", mode)

    def destroy(self):
        self._run("pg_ctl", "stop", "-w", "-m", "immediate", check=False)
        shutil.rmtree(self._folder)

    def url(self, name):
        return f"postgresql://potec:{_QUOTED_PASSWORD}@127.0.0.1:{self.port}/{name}"

    def _execute(self, statement):
        with psycopg.connect(self.url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def new_database(self, migrated=True, encoding="UTF8"):
        """The URL of a fresh database."""
        if migrated and not self._has_template:
            self._execute("CREATE DATABASE migrated")
            with connect(self.url("migrated")) as db:
                schema.migrate(db)
            self._has_template = True
        name = f"test_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name} TEMPLATE {'migrated' if migrated else 'template0'} ENCODING {encoding}")
        return self.url(name)

    def drop_database(self, url):
        self._execute(f"DROP DATABASE {url.rpartition('/')[2]} WITH (FORCE)")
