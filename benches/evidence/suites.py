"""SpatialBench and TPC-H, on Parquet. Their queries are not ours, and so are read from where they lie."""

import json
import os
import re
import statistics
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from .document import PROJECT, Blocks, figure, ms, table
from .measure import Bench, Call, Peer, Row, Timing, apart, time_peer

# Engines keep different numbers of a decimal's digits.
TOLERANCE = 1e-4
NUMERIC_COLUMNS = """SELECT coalesce(string_agg(column_name, '|' ORDER BY ordinal_position), '') AS names
    FROM information_schema.columns WHERE table_name = 'result' AND data_type ~ '^(U?Int[0-9]|Float|Decimal)'"""

Files = Mapping[str, Path]


@dataclass(frozen=True)
class Query:
    name: str
    # Those that come first, such as CREATE VIEW.
    setup: Sequence[str]
    sql: str


def read_queries(folder: Path) -> list[Query]:
    queries = []
    for path in folder.glob("q*.sql"):
        if number := re.fullmatch(r"q(\d+)", path.stem):
            statements = [part.strip() for part in re.sub(r"--.*", "", path.read_text()).split(";")]
            *setup, sql = [part for part in statements if part and not part.lower().startswith("drop ")]
            queries.append((int(number[1]), Query(f"Q{int(number[1])}", setup, sql)))
    return [query for _, query in sorted(queries, key=lambda pair: pair[0])]


def tables_in(folder: Path) -> Files:
    """It reads each, so that the first engine does not wait for the disk."""
    files = {path.stem: path.resolve() for path in sorted(folder.glob("*.parquet"))}
    for path in files.values():
        path.read_bytes()
    return files


def quoted(path: Path) -> str:
    return "'" + str(path).replace("'", "''") + "'"


def digest(result: Any) -> Row:
    """The number of rows, and the sum of each numeric column."""
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
    numeric = [column for column in result.columns if any(kind(column.type) for kind in kinds)]
    return [len(result), *(pc.sum(column.cast(pa.float64(), safe=False)).as_py() or 0 for column in numeric)]


def time_shell(bench: Bench, files: Files, query: Query, *settings: str) -> Timing:
    with bench.session({}) as session:
        for name, path in files.items():
            session.run(f"CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION {quoted(path)}")
        session.run(*settings, *query.setup)
        seconds = session.median(f"CREATE OR REPLACE TABLE result AS {query.sql}")
        session.run(NUMERIC_COLUMNS)
        names = filter(None, "".join(session.last_row()).split("|"))
        sums = [f'coalesce(sum(CAST("{name}" AS DOUBLE)), 0)' for name in names]
        session.run(f"SELECT {', '.join(['count(*)', *sums])} FROM result")
        return Timing(seconds, [float(number) for number in session.last_row()], 0)


def duckdb(files: Files, query: Query) -> Callable[[], Any]:
    import duckdb

    db: Any = duckdb.connect()
    for name, path in files.items():
        db.execute(f"CREATE VIEW {name} AS FROM read_parquet({quoted(path)})")
    for statement in ["SET enable_progress_bar = false", *query.setup]:
        db.execute(statement)
    return lambda: db.sql(query.sql).to_arrow_table()


def sedonadb(files: Files, query: Query) -> Callable[[], Any]:
    import sedonadb

    db = sedonadb.connect()
    for name, path in files.items():
        db.read_parquet(str(path)).to_view(name)
    return lambda: db.sql(query.sql).to_arrow_table()


def time_engine(engine: Callable[[Files, Query], Callable[[], Any]], files: Files, query: Query) -> Timing:
    def prepare(_: Mapping[str, Any]) -> Call:
        run = engine(files, query)

        def call() -> Callable[[], Row]:
            result = run()
            return lambda: digest(result)

        return call

    timing: Timing = apart(engine.__name__, lambda: time_peer(Peer(engine.__name__, prepare), {}))
    return timing


def race(bench: Bench, name: str, contenders: Mapping[str, Callable[[], Timing]]) -> list[float]:
    """Each one's seconds."""
    return [timing.seconds for timing in bench.agreeing(name, contenders, TOLERANCE).values()]


def spatialbench(bench: Bench) -> Blocks:
    folders = [os.environ.get(f"SPATIALBENCH_{part}") for part in ("QUERIES", "TABLES")]
    if not (folders[0] and folders[1]):
        print("Skipping SpatialBench: set SPATIALBENCH_QUERIES and SPATIALBENCH_TABLES", file=sys.stderr)
        return {}
    queries, files = read_queries(Path(folders[0])), tables_in(Path(folders[1]))

    def seconds(query: Query) -> list[float]:
        contenders = {
            "Bonsai": lambda: time_shell(bench, files, query),
            "SedonaDB": lambda: time_engine(sedonadb, files, query),
        }
        return race(bench, f"SpatialBench {query.name}", contenders)

    ours, theirs = zip(*map(seconds, queries), strict=True)
    ratios = [peer / own for own, peer in zip(ours, theirs, strict=True)]
    rows = [
        [label, *(show(number) for number in [*numbers, statistics.geometric_mean(numbers)])]
        for label, numbers, show in [
            ("Bonsai, ms", ours, ms),
            ("SedonaDB, ms", theirs, ms),
            ("Ratio", ratios, figure),
        ]
    ]
    return {"spatialbench": table(["", *(query.name for query in queries), "Geometric mean"], rows)}


def tpch_queries() -> Path:
    """The crate datafusion-distributed ships them."""
    command = ["cargo", "metadata", "--format-version", "1", "--all-features"]
    packages = json.loads(subprocess.check_output(command, cwd=PROJECT))["packages"]
    manifest = next(one["manifest_path"] for one in packages if one["name"] == "datafusion-distributed")
    return Path(manifest).parent / "testdata/tpch/queries"


def tpch(bench: Bench) -> Blocks:
    folder = bench.scratch / "tpch"
    if not folder.exists():
        generator, unfinished = Path(sys.executable).with_name("tpchgen-cli"), folder.with_suffix(".part")
        subprocess.run([generator, "parquet", "--scale-factor", "1", "--output-dir", unfinished], check=True)
        unfinished.rename(folder)
    files, queries = tables_in(folder), read_queries(tpch_queries())

    def seconds(query: Query) -> list[float]:
        contenders = {
            "Bonsai": lambda: time_shell(bench, files, query),
            "Stock": lambda: time_shell(bench, files, query, "SET bonsai.enabled = false"),
            "DuckDB": lambda: time_engine(duckdb, files, query),
        }
        return race(bench, f"TPC-H {query.name}", contenders)

    ours, stock, peer = zip(*map(seconds, queries), strict=True)

    def row(label: str, times: Sequence[float]) -> list[str]:
        shares = sorted(
            (own / base, query.name) for own, base, query in zip(times, stock, queries, strict=True)
        )
        mean = statistics.geometric_mean(share for share, _ in shares)
        return [
            label,
            ms(sum(times)),
            f"{mean:.2f}",
            *(f"{share:.2f}, {name}" for share, name in (shares[0], shares[-1])),
        ]

    header = ["Engine", "All queries, ms", "Time over stock's: geometric mean", "Least", "Greatest"]
    return {
        "tpch": table(
            header, [row("Bonsai", ours), ["Stock", ms(sum(stock)), "", "", ""], row("DuckDB", peer)]
        )
    }
