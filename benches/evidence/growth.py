"""How time and memory grow with size: filters, and the paper's joins and graphics queries."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from . import cases, charts, tables
from .cases import Case, short
from .document import Blocks, ms, table
from .engines import duckdb, sqlite
from .measure import Bench, Peer, Shell, Timing
from .tables import MILLION

SIZES = [1000, 4000, 16_000, 64_000, 250_000, MILLION]
# A line ends before the size that is likely to take longer.
MOST_SECONDS = 5.0

Series = dict[str, dict[int, Timing]]
Entry = tuple[Case, Sequence[Shell | Peer]]


def is_too_slow(points: Mapping[int, Timing], size: int) -> bool:
    if len(points) < 2:
        return False
    *_, (_, before), (last_size, last) = points.items()
    return last.seconds * max(size / last_size, last.seconds / before.seconds) > MOST_SECONDS


def grow(bench: Bench, sizes: Sequence[int], entry: Callable[[int], Entry]) -> Series:
    series: Series = defaultdict(dict)
    for size in sizes:
        case, contenders = entry(size)
        remaining = [contender for contender in contenders if not is_too_slow(series[contender.label], size)]
        for label, timing in bench.race(case.title, case.tables, remaining, case.tolerance).items():
            series[label][size] = timing
    return series


def plain(case: Case) -> Entry:
    return case, [Shell(case.sql, case.setup), *case.peers]


def strategies(case: Case) -> Entry:
    """The case's set-up makes the indexes that spare a join its build."""

    def joins(strategy: str) -> list[Shell]:
        choose, label = f"SET bonsai.join_strategy = '{strategy}'", f"Bonsai, {strategy}"
        return [
            Shell(case.sql, [choose], label),
            Shell(case.sql, [choose, *case.setup], f"{label}, prebuilt"),
        ]

    nested = Shell(case.sql, ["SET bonsai.enabled = false"], "Stock, nested")
    return case, [*joins("single"), *joins("dual"), nested, *case.peers]


BOTH_INDEXES = ["CREATE INDEX ON a (x, y)", "CREATE INDEX ON b (x, y)"]


def range_join(rows: int) -> Entry:
    sql = f"SELECT count(*) FROM a JOIN b ON {cases.IN_BOX}"
    peers = [duckdb(sql), sqlite(sql, "CREATE INDEX i ON a (x, y)")]
    return strategies(Case(f"Range join, {rows}", cases.two_squares(rows), sql, peers, BOTH_INDEXES))


def salary_join(rows: int) -> Entry:
    peers = [duckdb(cases.SALARY), sqlite(cases.SALARY, "CREATE INDEX i ON e (salary, tax)")]
    index = ["CREATE INDEX ON e (salary, tax)"]
    return strategies(Case(f"Salary join, {rows}", {"e": tables.staff(rows)}, cases.SALARY, peers, index))


def torus_join(radius: int) -> Callable[[int], Entry]:
    return lambda rows: strategies(replace(cases.torus(rows, radius), peers=(), setup=BOTH_INDEXES))


def largest(panels: Mapping[tuple[str, str], Series]) -> str:
    """Where each line ends."""
    labels = list(dict.fromkeys(label for series in panels.values() for label in series))

    def cell(points: Mapping[int, Timing]) -> str:
        return f"{ms(points[max(points)].seconds)} at {short(max(points))}" if points else ""

    rows = [[label, *(cell(series.get(label, {})) for series in panels.values())] for label in labels]
    return table(["ms, at the largest size", *(title for title, _ in panels)], rows)


def draw(
    name: str, unit: str, panels: Mapping[tuple[str, str], Series], value: Callable[[Timing], float]
) -> None:
    def values(series: Series) -> charts.Lines:
        return {label: {size: value(at) for size, at in points.items()} for label, points in series.items()}

    charts.lines(name, unit, {panel: values(series) for panel, series in panels.items()})


def compare(bench: Bench) -> Blocks:
    table_sizes, each_side = [100, 10_000, 100_000, MILLION, 4 * MILLION, 20 * MILLION], "rows on each side"

    def filtered(predicate: str) -> Series:
        return grow(bench, table_sizes, lambda rows: plain(cases.of_filter(predicate, rows)))

    filters = {(predicate, "rows"): filtered(predicate) for predicate in ["abs(x) <= 10", cases.CIRCLE]}
    joins = {
        ("Range join", each_side): grow(bench, SIZES, range_join),
        ("Salary join", each_side): grow(bench, SIZES, salary_join),
    }
    tori = {
        (f"Disc of radius {radius:,}", each_side): grow(bench, SIZES, torus_join(radius))
        for radius in (1, 100, 100_000)
    }
    few = [1000, 10_000, 100_000, MILLION]
    graphics = {
        ("Closest points", "points"): grow(
            bench, [*few[:3], 200_000], lambda n: plain(cases.closest_points(n))
        ),
        ("Closest hits", "rays"): grow(bench, few, lambda n: plain(cases.rays(n))),
        ("Collisions", "triangles in each mesh"): grow(
            bench, [*few[:3], 400_000], lambda n: plain(cases.collisions(n))
        ),
    }
    for name, panels in {"filters": filters, "joins": joins, "torus": tori, "graphics": graphics}.items():
        draw(name, "ms", panels, lambda timing: timing.seconds * 1e3)
    circle = {(cases.CIRCLE, "rows"): filters[cases.CIRCLE, "rows"]}
    draw("memory", "peak MB", circle | joins, lambda timing: timing.peak_bytes / 1e6)
    return {"joins": largest(joins), "torus": largest(tori), "graphics": largest(graphics)}
