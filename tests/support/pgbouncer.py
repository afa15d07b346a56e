"""A throwaway PgBouncer on loopback, in transaction mode."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.support.postgres import PASSWORD, free_port
from tests.support.server import wait_for

# With `server_round_robin`, a client's next transaction seldom gets the same connection, so that anything which leans
# on the state of a session fails soon.
_SETTINGS = """
[databases]
* = host=127.0.0.1 port={server_port}

[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = plain
auth_file = users.txt
pool_mode = transaction
default_pool_size = 10
server_round_robin = {round_robin:d}
"""


def find_pgbouncer():
    """Debian puts it in a folder that is on root's PATH alone."""
    return shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")


@contextmanager
def pgbouncer_before(postgres, program, round_robin=True):
    """Gives a function that turns a URL of the cluster into one of the pooler."""
    port = free_port()
    user = "nobody" if os.geteuid() == 0 else None  # PgBouncer refuses to run as root
    with tempfile.TemporaryDirectory(prefix="potec-pgbouncer-") as name, (Path(name) / "log").open("w") as log:
        folder = Path(name)
        settings = _SETTINGS.format(server_port=postgres.port, port=port, round_robin=round_robin)
        (folder / "pgbouncer.ini").write_text(settings)
        (folder / "users.txt").write_text(f'"potec" "{PASSWORD}"\n')
        if user:
            for path in (folder, *folder.iterdir()):
                shutil.chown(path, user)
        process = subprocess.Popen([program, "pgbouncer.ini"], cwd=folder, user=user, stdout=log, stderr=log)

        def listens():
            assert process.poll() is None, (folder / "log").read_text()
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_for(listens)
            yield lambda url: url.replace(f":{postgres.port}/", f":{port}/")
        finally:
            process.kill()
            process.wait()
