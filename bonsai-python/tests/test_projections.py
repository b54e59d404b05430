"""ST_Transform against PROJ, and measures on the sphere against its geodesics."""

import random

import pyarrow as pa
import pyproj
import pytest
import shapely

import bonsai_sql

RADIUS = 6_371_008.771415059
# The last five shift the datum.
CODES = [
    3857,
    3395,
    32633,
    32756,
    2154,
    3035,
    5070,
    2263,
    3413,
    3031,
    8857,
    25832,
    2193,
    3067,
    4269,
    28355,
    7855,
    4547,
    27700,
    28992,
    2056,
    31467,
    31370,
]


def places(code, count=30):
    """In the middle of the system's area."""
    rng, (west, south, east, north) = random.Random(code), pyproj.CRS(code).area_of_use.bounds
    east += 360 * (east < west)
    shares = [(rng.uniform(0.4, 0.6), rng.uniform(0.4, 0.6)) for _ in range(count)]
    return [((west + a * (east - west) + 180) % 360 - 180, south + b * (north - south)) for a, b in shares]


def moved(points, expression):
    db = bonsai_sql.connect()
    db.register(
        "t", pa.table({"id": range(len(points)), "x": [x for x, _ in points], "y": [y for _, y in points]})
    )
    rows = db.sql(
        f"SELECT ST_X(g), ST_Y(g) FROM (SELECT id, {expression} AS g FROM t) ORDER BY id"
    ).fetchall()
    return [number for row in rows for number in row]


def by_proj(points, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return [transformer.transform(*point) for point in points]


def flat(points):
    return [number for point in points for number in point]


@pytest.mark.parametrize("code", CODES)
def test_a_transform_is_that_of_proj_both_ways(code):
    there = by_proj(places(code), 4326, code)
    within = 1e-7 if pyproj.CRS(code).is_geographic else 0.01
    assert moved(places(code), f"ST_Transform(ST_Point(x, y, 4326), {code})") == pytest.approx(
        flat(there), abs=within, rel=0
    )
    back = moved(there, f"ST_Transform(ST_Point(x, y), 'EPSG:{code}', 'OGC:CRS84')")
    assert back == pytest.approx(flat(by_proj(there, code, 4326)), abs=1e-7, rel=0)


@pytest.mark.parametrize(("source", "target"), [(2263, 32618), (28992, 3857), (25832, 31467)])
def test_two_projections_go_through_their_datums(source, target):
    points = by_proj(places(target if source == 25832 else source), 4326, source)
    ours = moved(points, f"ST_Transform(ST_Point(x, y, {source}), {target})")
    assert ours == pytest.approx(flat(by_proj(points, source, target)), abs=0.01, rel=0)


def test_a_shift_that_needs_a_grid_gives_way_to_two_good_ones():
    points = by_proj(places(27700), 4326, 27700)
    expected = flat(by_proj(by_proj(points, 27700, 4326), 4326, 3035))
    assert moved(points, "ST_Transform(ST_Point(x, y, 27700), 3035)") == pytest.approx(
        expected, abs=0.01, rel=0
    )


@pytest.mark.parametrize("code", [3035, 32633, 2263, 5070])
def test_a_definition_serves_as_its_code_does_with_x_first(code):
    crs, expected = pyproj.CRS(code), flat(by_proj(places(code), 4326, code))
    for text in [crs.to_wkt("WKT1_ESRI"), crs.to_wkt("WKT1_GDAL"), crs.to_wkt(), crs.to_json()]:
        quoted = text.replace("'", "''")
        assert moved(places(code), f"ST_Transform(ST_Point(x, y, 4326), '{quoted}')") == pytest.approx(
            expected, abs=0.01, rel=0
        )


@pytest.mark.parametrize("code", [3857, 3395, 8857])
def test_the_edges_of_the_world_stay_on_their_sides(code):
    edges = [
        (-180.0, 10.0),
        (180.0, 10.0),
        (180.00000000000006, -60.0),
        (-180.00000000000006, 0.0),
        (0.0, -89.0),
    ]
    there = by_proj(edges, 4326, code)
    assert moved(edges, f"ST_Transform(ST_Point(x, y, 4326), {code})") == pytest.approx(
        flat(there), abs=0.01, rel=0
    )
    assert moved(there, f"ST_Transform(ST_Point(x, y, {code}), 4326)") == pytest.approx(
        flat(edges), abs=1e-7, rel=0
    )


def test_a_declared_shift_is_applied():
    text = "+proj=longlat +ellps=clrk66 +towgs84=-8,160,176"
    ours = moved([(-100, 40)], f"ST_Transform(ST_Point(x, y), '{text}', 4326)")
    assert ours == pytest.approx(flat(by_proj([(-100, 40)], text, 4326)), abs=1e-8, rel=0)


@pytest.mark.parametrize(
    ("expression", "cause"),
    [
        ("ST_Transform(ST_Point(x, y, 4267), 4269)", "grid"),
        ("ST_Transform(ST_Point(x, y, 4267), 4326)", "grid"),
        ("ST_Transform(ST_Point(x, y), 3857)", "ST_SetSRID"),
        ("ST_Transform(ST_Point(x, y, 4326), 999999)", "EPSG:999999"),
        ("ST_Transform(ST_Point(y, x, 4326), 3857)", r"\(40 -100\)"),
    ],
)
def test_a_transform_that_cannot_be_made_says_why(expression, cause):
    with pytest.raises(bonsai_sql.Error, match=cause):
        moved([(-100.0, 40.0)], expression)


def test_measures_on_the_sphere_are_those_of_its_geodesics():
    rng, sphere, db = random.Random(3), pyproj.Geod(a=RADIUS, b=RADIUS), bonsai_sql.connect()
    for size in [0.001, 1, 30] * 5:
        x, y = rng.uniform(-180, 180), rng.uniform(-50, 50)
        corners = shapely.MultiPoint(
            [(x + rng.uniform(-size, size), y + rng.uniform(-size, size)) for _ in range(9)]
        )
        ring = corners.convex_hull.exterior
        outside = (x + 2 * size, y + rng.uniform(-size, size))
        wrapped = shapely.transform(
            shapely.Polygon(ring), lambda xy: (xy + [180, 90]) % [360, 1000] - [180, 90]
        )
        sql = "SELECT ST_Area(g), ST_Perimeter(g), g <-> ST_Point($2, $3) FROM (SELECT $1::geography AS g)"
        area, perimeter, distance = db.sql(sql, [wrapped.wkt, *outside]).fetchone()
        theirs = sphere.polygon_area_perimeter(*ring.xy)
        assert (area, perimeter) == pytest.approx((abs(theirs[0]), theirs[1]), rel=1e-6)
        edges = zip(ring.coords, ring.coords[1:], strict=False)
        along = [point for start, end in edges for point in [start, *sphere.npts(*start, *end, 500)]]
        assert distance == pytest.approx(min(sphere.inv(*outside, *point)[2] for point in along), rel=1e-5)
