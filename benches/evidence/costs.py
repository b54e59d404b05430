"""What an index costs: when it has paid for itself, keeping it up, and keeping it on disk. And a join's memory."""

import math
import statistics
from dataclasses import replace

from . import cases
from .cases import CIRCLE, Case, short
from .document import Blocks, figure, ms, table
from .engines import duckdb
from .growth import BOTH_INDEXES
from .measure import Bench, Shell, peak_bytes
from .tables import MILLION, square

INSERTS = 1000
OFF = "SET bonsai.enabled = false"


def payback(bench: Bench, case: Case) -> list[str]:
    contenders = [Shell(case.sql, case.setup), Shell(case.sql, label="Bonsai, no index")]
    indexed, plain = bench.race(case.title, case.tables, contenders, case.tolerance).values()
    saved = plain.seconds - indexed.seconds
    queries = f"{math.ceil(indexed.setup_seconds / saved):,}" if saved > 0 else "**Never**"
    return [case.title, ms(indexed.setup_seconds), ms(plain.seconds), ms(indexed.seconds), queries]


def inserts(bench: Bench, *setup: str) -> float:
    with bench.session({"t": square(10 * MILLION, 0)}) as session:
        session.run(*setup)
        insert = "INSERT INTO t SELECT value, {} * 0.37 % 9, value AS y, value AS v FROM range(10)"
        query = f"SELECT count(*), sum(v) FROM t WHERE {CIRCLE}"
        return sum(sum(session.run(insert.format(number), query)) for number in range(INSERTS))


def export(bench: Bench) -> list[list[str]]:
    path = bench.scratch.resolve() / "exported.parquet"
    with bench.session({"t": square(20 * MILLION, 0)}) as session:
        _, written = session.run("CREATE INDEX i ON t (x, y)", f"CALL bonsai_export('i', '{path.name}')")
        session.run("SELECT bytes / CAST(rows AS DOUBLE) FROM bonsai_indexes()")
        bytes_per_row = float(session.last_row()[0])

    def first_query(*setup: str) -> float:
        with bench.session({}) as session:
            return session.run(*setup, f"SELECT count(*) FROM '{path.name}' WHERE {CIRCLE}")[-1]

    on, off = (statistics.median(first_query(*setup) for _ in range(9)) for setup in ([], [OFF]))
    quoted = str(path).replace("'", "''")
    peer = bench.race("Exported", {}, [duckdb(f"SELECT count(*) FROM '{quoted}' WHERE {CIRCLE}")])["DuckDB"]
    size = figure(path.stat().st_size / 1e6)
    return [
        [f"Export, from {bytes_per_row:.1f} bytes a row in memory to a file of {size} MB", ms(written)],
        ["A new shell's first count in the file", ms(on)],
        ["The same with Bonsai off", ms(off)],
        ["The same count in DuckDB, warm", ms(peer.seconds)],
    ]


def band_join(bench: Bench, rows: int, limit: str) -> list[str]:
    a, b = (f"(SELECT value * {prime} % {rows} AS x FROM range({rows}))" for prime in (7919, 104729))
    with bench.session({}, *(["--memory-limit", limit] if limit else [])) as session:
        (seconds,) = session.run(f"SELECT count(*) FROM {a} a JOIN {b} b ON a.x BETWEEN b.x - 1 AND b.x + 1")
        peak = figure(peak_bytes(session.process.pid) / 1e6)
        return [short(rows), f"`{limit}`" if limit else "None", ms(seconds), peak]


def compare(bench: Bench) -> Blocks:
    indexed = [
        *(cases.of_filter(CIRCLE, rows) for rows in (10_000, MILLION, 20 * MILLION)),
        cases.of_filter("abs(x) <= 10"),
        cases.LISTED_ROWS,
        cases.TOP_TEN,
        replace(cases.BOX, title="Box join, both sides indexed, 1M × 1M", setup=BOTH_INDEXES),
    ]
    header = ["Query and rows", "Index, ms", "Without it, ms", "With it, ms", "Queries to repay it"]
    index = "CREATE INDEX ON t (x, y) INCLUDE (v)"
    rounds = bench.once("Inserts", lambda: [inserts(bench, index), inserts(bench, OFF)])
    joins = [(MILLION, ""), (5 * MILLION, ""), (5 * MILLION, "100m"), (50 * MILLION, "100m")]
    memory = bench.once("Memory", lambda: [band_join(bench, *join) for join in joins])
    return {
        "payback": table(header, [payback(bench, case) for case in indexed]),
        "inserts": table(["Indexed, s", "Stock, s"], [[figure(seconds) for seconds in rounds]]),
        "export": table(["Step", "ms"], bench.once("Export", lambda: export(bench))),
        "memory": table(["Rows on each side", "`--memory-limit`", "ms", "Peak MB"], memory),
    }
