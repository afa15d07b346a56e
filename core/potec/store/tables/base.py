"""What all tables share. Times are seconds since 1970, UTC; JSON is kept as text, which every value survives."""

from sqlalchemy import BigInteger, Connection, Integer, MetaData, Table, func, select

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "ck": "ck_%(table_name)s_%(constraint_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)

# SQLite numbers rows by itself only for a key of type INTEGER, which has 64 bits there.
Key = BigInteger().with_variant(Integer, "sqlite")


def last_key(connection: Connection, table: Table) -> int:
    """The key of the table's newest row, or 0 if it has none."""
    return connection.scalar(select(func.max(table.c.key))) or 0
