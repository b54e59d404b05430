"""The queries, each with the peers that finish it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from . import frames, libraries, tables
from .engines import datafusion, duckdb, polars, sedonadb
from .measure import Bench, Peer, Shell, Timing
from .tables import MILLION, Table, square


@dataclass(frozen=True)
class Case:
    title: str
    tables: Mapping[str, Table]
    sql: str
    peers: Sequence[Peer]
    setup: Sequence[str] = ()
    tolerance: float = 1e-9

    def race(self, bench: Bench) -> dict[str, Timing]:
        return bench.race(self.title, self.tables, [Shell(self.sql, self.setup), *self.peers], self.tolerance)


def short(rows: int) -> str:
    return f"{rows // MILLION}M" if rows >= MILLION else f"{rows // 1000}k" if rows >= 1000 else str(rows)


def rewritten(sql: str) -> Peer:
    """What an expert writes once the plain join has failed to finish."""
    return duckdb(sql, "DuckDB, rewritten")


def of_index(title: str, sql: str, keys: str = "x, y", rows: int = 20 * MILLION) -> Case:
    index = [f"CREATE INDEX i ON t ({keys}) INCLUDE (v)"]
    return Case(f"{title}, {short(rows)}", {"t": square(rows, 0)}, sql, [duckdb(sql), datafusion(sql)], index)


def of_filter(predicate: str, rows: int = 20 * MILLION) -> Case:
    sql = f"SELECT count(*), coalesce(sum(v), 0) FROM t WHERE {predicate}"
    return of_index(f"`{predicate}`", sql, "x, y" if "y" in predicate else "x", rows)


def two_squares(rows: int) -> dict[str, Table]:
    return {"a": square(rows, 1), "b": square(rows, 2)}


CIRCLE = "x*x + y*y < 10"
DISTANCE = "sqrt((a.x-b.x)*(a.x-b.x) + (a.y-b.y)*(a.y-b.y))"
IN_BOX = "a.x BETWEEN b.x - 2 AND b.x + 2 AND a.y BETWEEN b.y - 2 AND b.y + 2"
ON_GRID = f"""a JOIN (SELECT *, floor((x-2)/4)::INT + i AS gx, floor((y-2)/4)::INT + j AS gy
    FROM b, range(2) u(i), range(2) w(j)) b ON floor(a.x/4)::INT = gx AND floor(a.y/4)::INT = gy AND {IN_BOX}"""
SALARY = "SELECT count(*) FROM e r JOIN e s ON r.salary < s.salary AND r.tax > s.tax"
TORUS = f"SELECT count(*) FROM a JOIN b ON {DISTANCE} BETWEEN 10 AND 20"
HAVERSINE = """12742 * asin(sqrt(least(1.0, power(sin(radians(a.lat - b.lat) / 2), 2)
    + cos(radians(a.lat)) * cos(radians(b.lat)) * power(sin(radians(a.lon - b.lon) / 2), 2))))"""


def box(title: str, results: str, *peers: Peer) -> Case:
    sql, on_grid = f"SELECT {results} FROM a JOIN b ON {IN_BOX}", f"SELECT {results} FROM {ON_GRID}"
    return Case(f"{title}, 1M × 1M", two_squares(MILLION), sql, [rewritten(on_grid), *peers])


def torus(rows: int, radius: int, *peers: Peer) -> Case:
    discs = {"a": tables.disc(rows, radius, 1), "b": tables.disc(rows, radius, 2)}
    title = f"Torus join in a disc of radius {radius:,}, {short(rows)} × {short(rows)}"
    return Case(title, discs, TORUS, [libraries.scipy_pairs(10, 20), *peers])


def addresses() -> Case:
    sql = """SELECT count(*), count(country), count(DISTINCT country)
        FROM r LEFT JOIN n ON r.ip BETWEEN n.low AND n.high"""
    as_of = """SELECT count(*), count(c), count(DISTINCT c)
        FROM (SELECT CASE WHEN ip <= high THEN country END AS c FROM r ASOF LEFT JOIN n ON r.ip >= n.low)"""
    sides = {"r": tables.requests(5 * MILLION), "n": tables.networks(175_000)}
    return Case("Addresses in IP ranges, 5M × 175k", sides, sql, [rewritten(as_of), frames.addresses])


def overlaps() -> Case:
    results = "SELECT count(*), sum(least(a.hi, b.hi) - greatest(a.lo, b.lo))"
    sql = f"{results} FROM a JOIN b ON a.chrom = b.chrom AND a.lo < b.hi AND b.lo < a.hi"
    a, b = (f"(SELECT *, unnest(range(lo // 8192, hi // 8192 + 1)) AS bin FROM {t}) {t}" for t in "ab")
    in_bins = f"""{results} FROM {a} JOIN {b} USING (chrom, bin)
        WHERE a.lo < b.hi AND b.lo < a.hi AND bin = greatest(a.lo, b.lo) // 8192"""
    sides = {"a": tables.intervals(MILLION, 1), "b": tables.intervals(MILLION, 2)}
    return Case("Interval overlap with a key, 1M × 1M", sides, sql, [rewritten(in_bins)])


def time_windows() -> Case:
    sql = """SELECT max(n), sum(n) FROM (SELECT a.id, count(b.id) AS n FROM f a LEFT JOIN f b
        ON a.origin = b.origin AND b.ts < a.ts AND b.ts >= a.ts - INTERVAL '30 minutes' GROUP BY a.id)"""
    window = """SELECT max(n), sum(n) FROM (SELECT count(*) OVER (PARTITION BY origin ORDER BY ts
        RANGE BETWEEN INTERVAL '30 minutes' PRECEDING AND INTERVAL '1 microsecond' PRECEDING) AS n FROM f)"""
    return Case(
        "Flights in a time window, 337k", {"f": tables.FLIGHTS}, sql, [rewritten(window), frames.flights]
    )


def latest_readings() -> Case:
    sql = """SELECT count(b.level), sum(b.level)
        FROM a ASOF LEFT JOIN b ON a.device = b.device AND a.ts >= b.ts"""
    sides = {"a": tables.readings(2 * MILLION, 1), "b": tables.readings(10 * MILLION, 2)}
    return Case("As-of join with a key, 2M × 10M", sides, sql, [duckdb(sql), frames.latest])


def features() -> Case:
    sql = """SELECT sum(faults), sum(level), sum(peak) FROM (SELECT count(*) FILTER (WHERE b.is_fault) AS faults,
            avg(b.level) AS level, max(b.level) FILTER (WHERE b.ts >= a.ts - INTERVAL '1 day') AS peak
        FROM a LEFT JOIN b ON a.device = b.device AND b.ts < a.ts AND b.ts >= a.ts - INTERVAL '30 days'
        GROUP BY a.id)"""
    day, month = (
        f"""OVER (PARTITION BY device ORDER BY ts
            RANGE BETWEEN INTERVAL '{days} days' PRECEDING AND INTERVAL '1 microsecond' PRECEDING)"""
        for days in (1, 30)
    )
    windows = f"""SELECT sum(faults), sum(mean), sum(peak) FROM (SELECT level IS NULL AS is_asked,
            count(*) FILTER (WHERE is_fault) {month} AS faults, avg(level) {month} AS mean, max(level) {day} AS peak
        FROM (SELECT device, ts, level, is_fault FROM b UNION ALL SELECT device, ts, NULL, NULL FROM a))
        WHERE is_asked"""
    sides = {"a": tables.readings(200_000, 1), "b": tables.readings(2 * MILLION, 2)}
    return Case("Three features of past events, 200k × 2M", sides, sql, [rewritten(windows), frames.features])


def typos() -> Case:
    sql = "SELECT count(*) FROM a JOIN b ON levenshtein(a.name, b.name) <= 2"
    sides = {"a": tables.place_names(20_000, 2), "b": tables.place_names(100_000, 0)}
    return Case(
        "Names within 2 edits, 20k × 100k", sides, sql, [Peer("RapidFuzz", libraries.rapidfuzz_pairs)]
    )


def vectors(size: int) -> Case:
    sql = "SELECT count(*), sum(d) FROM a, LATERAL (SELECT array_distance(a.v, b.v) AS d FROM b ORDER BY d LIMIT 5)"
    sides = {"a": tables.embeddings(20_000, size, 1), "b": tables.embeddings(200_000, size, 2)}
    peers = [Peer("Faiss", libraries.faiss_nearest)]
    # On longer ones, a k-d tree takes minutes.
    peers += [Peer("pykdtree", libraries.pykdtree_nearest)] if size <= 16 else []
    return Case(f"5 nearest vectors of {size} numbers, 20k × 200k", sides, sql, peers, tolerance=1e-3)


def great_circles() -> Case:
    sql = f"SELECT count(*) FROM c a JOIN c b ON {HAVERSINE} <= 10"
    return Case("Towns within 10 km, 235k", {"c": tables.TOWNS}, sql, [Peer("SciPy", libraries.scipy_globe)])


def nearest_towns() -> Case:
    sql = f"""SELECT count(*), sum(d)
        FROM (SELECT min({HAVERSINE}) AS d FROM c a JOIN c b ON a.id <> b.id GROUP BY a.id)"""
    peers = [Peer("pykdtree", libraries.pykdtree_globe)]
    return Case("Each town's nearest, 235k", {"c": tables.TOWNS}, sql, peers, tolerance=1e-6)


def nearest() -> Case:
    sql = f"SELECT count(*), sum(d) FROM a, LATERAL (SELECT {DISTANCE} AS d FROM b ORDER BY d LIMIT 5)"
    knn = f"""SELECT count(*), sum({DISTANCE})
        FROM a JOIN b ON ST_KNN(ST_Point(a.x, a.y), ST_Point(b.x, b.y), 5, false)"""
    peers = [
        Peer("SciPy", libraries.scipy_nearest),
        Peer("pykdtree", libraries.pykdtree_nearest),
        sedonadb(knn),
    ]
    return Case("5 nearest neighbours, 1M × 1M", two_squares(MILLION), sql, peers)


def in_polygons() -> Case:
    sql = "SELECT count(*), sum(z.id) FROM z JOIN p ON ST_Contains(ST_GeomFromWKB(z.wkb), ST_Point(p.x, p.y))"
    peers = [sedonadb(sql), Peer("Shapely", libraries.shapely_contains)]
    return Case("Points in polygons, 2M × 240", {"z": tables.ZONES, "p": square(2 * MILLION, 3)}, sql, peers)


def overlapping_polygons() -> Case:
    sql = "SELECT count(*) FROM a JOIN b ON ST_Intersects(ST_GeomFromWKB(a.wkb), ST_GeomFromWKB(b.wkb))"
    sides = {"a": tables.fields(500_000, 1), "b": tables.fields(500_000, 2)}
    peers = [sedonadb(sql), Peer("Shapely", libraries.shapely_intersects)]
    return Case("Polygons that meet, 500k × 500k", sides, sql, peers)


def within_distance() -> Case:
    sql = "SELECT count(*) FROM a JOIN b ON ST_DWithin(ST_Point(a.x, a.y), ST_Point(b.x, b.y), 2)"
    return Case("`ST_DWithin`, 1M × 1M", two_squares(MILLION), sql, [libraries.scipy_pairs(2), sedonadb(sql)])


def indexed_mesh(name: str) -> list[str]:
    face = "triangle(point3(px, py, pz), point3(qx, qy, qz), point3(rx, ry, rz))"
    return [f"CREATE TABLE {name}3 AS SELECT {face} AS t FROM {name}", f"CREATE INDEX ON {name}3 (t)"]


def closest_points(rows: int) -> Case:
    sql = """SELECT count(*), sum(d)
        FROM (SELECT p.id, min(ST_3DDistance(point3(x, y, z), t)) AS d FROM p, m3 GROUP BY p.id)"""
    sides, peers = (
        {"m": tables.ring(100_000, 0.5), "p": tables.cube(rows)},
        [Peer("FCPW", libraries.fcpw_closest)],
    )
    return Case(f"Closest points on a mesh, {short(rows)} × 100k", sides, sql, peers, indexed_mesh("m"), 1e-4)


def rays(rows: int) -> Case:
    ray = "ray(point3(x, y, z), point3(dx, dy, dz))"
    sql = f"""SELECT count(*), sum(d) FROM (SELECT r.id, min(ray_hit({ray}, t)) AS d
        FROM r JOIN m3 ON ST_3DIntersects({ray}, t) GROUP BY r.id)"""
    sides = {"m": tables.ring(100_000, 0.5), "r": tables.camera(rows)}
    peers = [Peer("Embree", libraries.embree_rays), Peer("FCPW", libraries.fcpw_rays)]
    return Case(f"Rays on a mesh, {short(rows)} × 100k", sides, sql, peers, indexed_mesh("m"), 1e-3)


def collisions(triangles: int) -> Case:
    sql = "SELECT count(*) FROM a3 JOIN b3 ON ST_3DIntersects(a3.t, b3.t)"
    sides = {"a": tables.ring(triangles, 0.5), "b": tables.ring(triangles, 1.3)}
    title, peers = (
        f"Colliding triangles, {short(triangles)} × {short(triangles)}",
        [Peer("FCL", libraries.fcl_collisions)],
    )
    return Case(title, sides, sql, peers, indexed_mesh("a") + indexed_mesh("b"), 1e-3)


PREDICATES = [
    "x BETWEEN -10 AND 10",
    "x = 42",
    "abs(x) <= 10",
    "x*x <= 100",
    "round(x) = 10",
    "x*x - 4*x + 3 <= 0",
    "sqrt(abs(x)) < sqrt(10)",
    "abs(x - 1.5) > 990",
    "abs(x - y) < 1",
    "abs(x) + abs(y) < 1",
    CIRCLE,
    "x*x + y*y < 640000",
]
TOP_TEN = of_index(
    "10 nearest to a point",
    "SELECT sum(id) FROM (SELECT id FROM t ORDER BY (x-3)*(x-3) + (y+5)*(y+5) LIMIT 10)",
)
LISTED_ROWS = of_index(
    "157k rows of a column outside the index", "SELECT sum(id % 7) FROM t WHERE x*x + y*y < 10000"
)
BOX = box("Box join, counted", "count(*)", libraries.scipy_pairs(2, norm=np.inf))
INEQUALITIES = Case(
    "Two inequalities, 2M", {"e": tables.staff(2 * MILLION)}, SALARY, [duckdb(SALARY), polars(SALARY)]
)

# One for each kind of work.
HEADLINES = [
    of_filter(CIRCLE),
    BOX,
    INEQUALITIES,
    addresses(),
    latest_readings(),
    features(),
    nearest(),
    typos(),
    vectors(64),
    in_polygons(),
    rays(MILLION),
]
ALL = [
    *map(of_filter, PREDICATES),
    of_filter(CIRCLE, 100),
    LISTED_ROWS,
    of_index("Least distance under a filter", "SELECT min(abs(x - 3) + abs(y + 5)) FROM t WHERE x > y"),
    TOP_TEN,
    BOX,
    box("Box join, 4M pairs listed", "count(*), sum((a.v * b.v) % 7)"),
    INEQUALITIES,
    torus(MILLION, 1),
    torus(100_000, 100),
    torus(MILLION, 100_000),
    torus(20_000, 1000, duckdb(TORUS)),
    addresses(),
    overlaps(),
    time_windows(),
    latest_readings(),
    features(),
    great_circles(),
    nearest(),
    nearest_towns(),
    typos(),
    vectors(12),
    vectors(64),
    in_polygons(),
    overlapping_polygons(),
    within_distance(),
    closest_points(200_000),
    rays(MILLION),
    collisions(100_000),
]
