"""What repeating a query gains: building an index, exploring with none declared, and prepared lookups."""

import importlib.util
import random
import re
import sqlite3
import statistics
import time
from collections.abc import Callable, Sequence
from typing import Any

from .document import Blocks, figure, ms, table
from .measure import Bench
from .tables import MILLION, square

ROWS = 20 * MILLION
KEYS = {
    "Even": "x, y",
    "Skewed": "exp(x / 70) AS x, exp(y / 70) AS y",
    "Sorted": "id / 1e4 AS x, id / 1e4 + y / 100 AS y",
    "Ten values each": "floor(x / 200) AS x, floor(y / 200) AS y",
}
CIRCLE = "(x - $1)*(x - $1) + (y - $2)*(y - $2)"
CALLS = 2000


def places(count: int) -> list[tuple[float, float]]:
    draw = random.Random(1).uniform
    return [(round(draw(-900, 900), 1), round(draw(-900, 900), 1)) for _ in range(count)]


def circles(count: int) -> list[str]:
    spelled = (CIRCLE.replace("$1", f"({x})").replace("$2", f"({y})") for x, y in places(count))
    return [f"SELECT count(*), sum(v) FROM t WHERE {distance} < 2000" for distance in spelled]


def build(bench: Bench, name: str) -> list[str]:
    with bench.session({"t": square(ROWS, 0)}) as session:
        session.run(f"CREATE OR REPLACE TABLE t AS SELECT v, {KEYS[name]} FROM t")
        scan = statistics.median(session.run(*circles(5)))
        runs = []
        for _ in range(5):
            seconds, _ = session.run("CREATE INDEX i ON t (x, y)", "SELECT build_time FROM bonsai_indexes()")
            runs.append((seconds, re.findall(r"\d+", session.last_row()[0])))
            session.run("DROP INDEX i")
    seconds, phases = sorted(runs)[len(runs) // 2]
    return [name, *phases, ms(seconds), figure(seconds / scan)]


def explore(bench: Bench, count: int) -> list[str]:
    def times(setting: str) -> list[float]:
        with bench.session({"t": square(ROWS, 0)}) as session:
            session.run(setting)
            return [session.run(query)[0] for query in circles(count)]

    stock, ours = times("SET bonsai.enabled = false"), times("SET bonsai.auto_index = true")
    return [str(count), ms(sum(stock)), ms(sum(ours)), figure(max(ours) / statistics.median(stock))]


def microseconds(call: Callable[[Sequence[float]], Any]) -> str:
    times = []
    for place in places(CALLS):
        start = time.perf_counter()
        call(place)
        times.append(time.perf_counter() - start)
    return figure(statistics.median(times) * 1e6)


def lookups(bench: Bench) -> list[list[str]]:
    ours, lite = importlib.import_module("bonsai_sql").connect(), sqlite3.connect(":memory:")
    ours.register("file", bench.file(square(MILLION, 0)))
    ours.sql("CREATE TABLE t AS SELECT id, x, y FROM file")
    ours.sql("CREATE INDEX ON t (x, y)")
    lite.execute("CREATE TABLE t (id INTEGER PRIMARY KEY, x, y)")
    lite.executemany("INSERT INTO t VALUES (?, ?, ?)", ours.sql("SELECT * FROM t").fetchall())
    lite.execute("CREATE VIRTUAL TABLE box USING rtree(id, x0, x1, y0, y1)")
    lite.execute("INSERT INTO box SELECT id, x, x, y, y FROM t")

    def row(title: str, query: str, reach: int) -> list[str]:
        sides = f"x0 <= $1 + {reach} AND x1 >= $1 - {reach} AND y0 <= $2 + {reach} AND y1 >= $2 - {reach}"
        boxed = query.replace("FROM t", f"FROM box JOIN t ON t.id = box.id AND {sides}").replace("$", "?")
        return [
            title,
            microseconds(lambda place: ours.sql(query, place).fetchall()),
            microseconds(lambda place: lite.execute(boxed, place).fetchall()),
        ]

    return [
        row("Count in a circle", f"SELECT count(*) FROM t WHERE {CIRCLE} < 100", 10),
        row("5 nearest", f"SELECT t.id FROM t ORDER BY {CIRCLE} LIMIT 5", 6),
    ]


def compare(bench: Bench) -> Blocks:
    phases = ["Keys", "Computing, ms", "Ordering, ms", "Nodes, ms", "In all, ms", "In stock scans"]
    series = ["Queries", "Stock, ms", "Bonsai, ms", "Its slowest, in stock scans"]
    blocks = {
        "phases": table(phases, bench.once("Phases", lambda: [build(bench, name) for name in KEYS])),
        "series": table(series, bench.once("Series", lambda: [explore(bench, n) for n in (2, 30, 300)])),
    }
    if importlib.util.find_spec("bonsai_sql"):
        rows = bench.once("Lookups", lambda: lookups(bench))
        blocks["lookups"] = table(["Query", "Bonsai, µs", "SQLite, µs"], rows)
    return blocks
