"""Other SQL engines. Each is imported only in the process that times it."""

import os
import sqlite3
from collections.abc import Mapping
from typing import Any

from .measure import Call, Peer, Row


def first_row(table: Any) -> Row:
    return [column[0].as_py() for column in table.columns]


def duckdb(sql: str, label: str = "DuckDB") -> Peer:
    def prepare(tables: Mapping[str, Any]) -> Call:
        import duckdb

        db: Any = duckdb.connect()
        db.execute("SET enable_progress_bar = false")
        for name, table in tables.items():
            db.from_arrow(table).create(name)
        return lambda: db.execute(sql).fetchone()

    return Peer(label, prepare)


def datafusion(sql: str) -> Peer:
    def prepare(tables: Mapping[str, Any]) -> Call:
        import datafusion

        ctx, cores = datafusion.SessionContext(), os.cpu_count() or 1
        for name, table in tables.items():
            batches = table.to_batches(8192)
            ctx.register_record_batches(name, [batches[core::cores] for core in range(cores)][: len(batches)])
        return lambda: first_row(ctx.sql(sql).collect()[0])

    return Peer("DataFusion", prepare)


def polars(sql: str) -> Peer:
    def prepare(tables: Mapping[str, Any]) -> Call:
        import polars

        ctx = polars.SQLContext({name: polars.DataFrame(table) for name, table in tables.items()})
        return lambda: ctx.execute(sql, eager=True).row(0)

    return Peer("Polars", prepare)


def sedonadb(sql: str) -> Peer:
    def prepare(tables: Mapping[str, Any]) -> Call:
        import sedonadb

        db = sedonadb.connect()
        for name, table in tables.items():
            db.create_data_frame(table.to_reader(8192)).to_memtable().to_view(name)
        return lambda: first_row(db.sql(sql).to_arrow_table())

    return Peer("SedonaDB", prepare)


def sqlite(sql: str, index: str) -> Peer:
    def prepare(tables: Mapping[str, Any]) -> Call:
        db = sqlite3.connect(":memory:")
        for name, table in tables.items():
            db.execute(f"CREATE TABLE {name} ({', '.join(table.column_names)})")
            rows = zip(*table.to_pydict().values(), strict=True)
            db.executemany(f"INSERT INTO {name} VALUES ({', '.join('?' * table.num_columns)})", rows)
        db.execute(index)
        db.execute("ANALYZE")
        return lambda: db.execute(sql).fetchone()

    return Peer("SQLite, indexed", prepare)
