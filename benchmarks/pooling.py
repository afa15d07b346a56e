"""Counts the acknowledged records that are lost behind PgBouncer in transaction mode. Needs it and PostgreSQL.

    python -m benchmarks.pooling [--requests 20000] [--workers 2] [--clients 8] [--round-robin]

It exits with 1 if a record is lost or a request is refused.
"""

import argparse
import sys

from tests.support.mixed_load import lost_records, send_mixed
from tests.support.pgbouncer import find_pgbouncer, pgbouncer_before
from tests.support.postgres import Postgres, find_binaries
from tests.support.server import serving
from tests.support.traffic import stock


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--requests", type=int, default=20_000)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--clients", type=int, default=8)
    parser.add_argument("--round-robin", action="store_true", help="Turn on PgBouncer's server_round_robin.")
    arguments = parser.parse_args()
    binaries, pgbouncer = find_binaries(), find_pgbouncer()
    if binaries is None or pgbouncer is None:
        sys.exit("Install PostgreSQL and PgBouncer first.")

    postgres = Postgres(binaries)
    try:
        postgres.start()
        url = postgres.new_database()
        stock(url, 0)
        with (
            pgbouncer_before(postgres, pgbouncer, arguments.round_robin) as pooled,
            serving(pooled(url), workers=arguments.workers) as server,
        ):
            acknowledged = send_mixed(server.port, arguments.requests, arguments.clients)
        lost = lost_records(url, acknowledged)
    finally:
        postgres.destroy()

    print(f"Answers by status: {dict(acknowledged.statuses)}")
    print(
        f"Acknowledged: {len(acknowledged.decisions):,} decisions ({len(acknowledged.excluding):,} with exclusions), "
        f"{len(acknowledged.rewards):,} rewards, {len(acknowledged.activations):,} activations"
    )
    print(f"Lost: {lost}")
    if any(lost.values()) or acknowledged.statuses.keys() - {200, 204}:
        sys.exit(1)


if __name__ == "__main__":
    main()
