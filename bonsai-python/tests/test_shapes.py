"""Functions of geometry against GEOS, through shapely, on seeded shapes: empty, invalid and mixed ones too."""

import json
import os
import random

import pyarrow as pa
import pytest
import shapely

import bonsai_sql

COUNT = int(os.environ.get("BONSAI_SHAPES", "200"))
EMPTIES = ["POINT", "LINESTRING", "POLYGON", "MULTIPOINT", "MULTIPOLYGON", "GEOMETRYCOLLECTION"]


def draw(rng, vertex, nests=True):
    def path(least, most):
        return [vertex() for _ in range(rng.randint(least, most))]

    def polygon():
        match rng.randrange(5):
            case 0:
                return shapely.Polygon(path(3, 5))
            case 1:
                return shapely.box(*vertex(), *vertex())
            case 2:
                return shapely.Polygon(
                    shapely.box(0, 0, 6, 6).exterior, [path(3, 3) for _ in range(rng.randint(1, 2))]
                )
        hull = shapely.MultiPoint(path(3, 7)).convex_hull
        return hull if hull.geom_type == "Polygon" else shapely.box(1, 1, 3, 4)

    match rng.randrange(13 if nests else 11):
        case 0:
            return shapely.Point(vertex())
        case 1:
            return shapely.MultiPoint(path(1, 4))
        case 2 | 3:
            return shapely.LineString(path(2, 5))
        case 4:
            return shapely.MultiLineString([path(2, 3), path(2, 3)])
        case 5 | 6 | 7 | 8:
            return polygon()
        case 9:
            return shapely.MultiPolygon([polygon(), polygon()])
        case 10:
            return shapely.from_wkt(f"{rng.choice(EMPTIES)} EMPTY")
    return shapely.GeometryCollection([draw(rng, vertex, False) for _ in range(rng.randint(1, 3))])


@pytest.fixture(scope="module", params=["touching", "apart"])
def pairs(request):
    """On a small grid, shapes touch and line up all the time. Off it, every crossing is rounded."""
    rng = random.Random(request.param)
    number = (lambda: rng.randint(0, 6)) if request.param == "touching" else (lambda: rng.uniform(0, 6))
    return [tuple(draw(rng, lambda: (number(), number())) for _ in "ab") for _ in range(COUNT)]


def computed(expression, pairs):
    """Each pair with the expression's value."""
    db = bonsai_sql.connect()
    columns = {
        name: shapely.to_wkb(shapes).tolist()
        for name, shapes in zip("ab", zip(*pairs, strict=True), strict=True)
    }
    db.register("t", pa.table({"id": range(len(pairs)), **columns}))
    values = db.sql(f"SELECT {expression} AS v FROM t ORDER BY id").to_arrow()["v"].to_pylist()
    values = [shapely.from_wkb(value) if isinstance(value, bytes) else value for value in values]
    return [(*pair, value) for pair, value in zip(pairs, values, strict=True)]


def assert_all(expression, pairs, is_right):
    rows = computed(expression, pairs)
    wrong = [tuple(map(str, row)) for row in rows if not is_right(*row)]
    assert len(rows) > COUNT / 5
    assert not wrong, f"{len(wrong)} of {len(rows)}, such as {min(wrong, key=lambda row: len(str(row)))}"


def valid(pairs):
    return [(a, b) for a, b in pairs if a.is_valid and b.is_valid]


def singles(shape):
    if not hasattr(shape, "geoms"):
        return [] if shape.is_empty else [shape]
    return [single for member in shape.geoms for single in singles(member)]


def of_dimension(shape, dimension):
    return shapely.union_all(
        [single for single in singles(shape) if shapely.get_dimensions(single) == dimension]
    )


def is_same_set(ours, theirs, within=1e-9):
    """Each lies within a hair of the other, and has as much of each dimension."""
    ours, theirs = ([of_dimension(shape, dimension) for dimension in range(3)] for shape in (ours, theirs))

    def is_near(parts, others):
        around = shapely.union_all([shapely.buffer(other, 1000 * within) for other in others])
        return all(part.is_empty or shapely.difference(part, around).is_empty for part in parts)

    return (
        shapely.symmetric_difference(ours[2], theirs[2]).area <= 100 * within
        and is_near(ours, theirs)
        and is_near(theirs, ours)
    )


def is_identical(ours, theirs):
    return ours is theirs is None or (None not in (ours, theirs) and shapely.equals_identical(ours, theirs))


def nth(parts, number):
    return parts[number - 1] if len(parts) >= number else None


def members(shape):
    return list(shape.geoms) if hasattr(shape, "geoms") else [] if shape.is_empty else [shape]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("ST_IsValid(a)", lambda a: a.is_valid),
        ("ST_IsValidReason(a) = 'Valid Geometry'", lambda a: a.is_valid),
        ("ST_IsEmpty(a)", lambda a: a.is_empty),
        ("ST_NPoints(a)", shapely.get_num_coordinates),
        ("ST_NumGeometries(a)", lambda a: 0 if a.is_empty else len(members(a))),
        ("ST_Area(a)", lambda a: sum(abs(single.area) for single in singles(a))),
        ("ST_Length(a)", lambda a: sum(one.length for one in singles(a) if one.geom_type == "LineString")),
        ("ST_Perimeter(a)", lambda a: sum(one.length for one in singles(a) if one.geom_type == "Polygon")),
        ("ST_XMin(a)", lambda a: None if a.is_empty else a.bounds[0]),
        ("ST_YMax(a)", lambda a: None if a.is_empty else a.bounds[3]),
    ],
)
def test_a_measure_is_that_of_geos(pairs, expression, expected):
    assert_all(expression, pairs, lambda a, _, value: value == pytest.approx(expected(a), abs=1e-12))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("ST_GeometryN(a, 1)", lambda a, _: nth(members(a), 1)),
        ("ST_GeometryN(a, 2)", lambda a, _: nth(members(a), 2)),
        (
            "ST_ExteriorRing(a)",
            lambda a, _: shapely.LineString(a.exterior) if a.geom_type == "Polygon" else None,
        ),
        (
            "ST_InteriorRingN(a, 2)",
            lambda a, _: nth([*map(shapely.LineString, getattr(a, "interiors", []))], 2),
        ),
        ("ST_PointN(a, -2)", lambda a, _: shapely.get_point(a, -2)),
        ("ST_FlipCoordinates(a)", lambda a, _: shapely.transform(a, lambda xy: xy[:, ::-1])),
        ("ST_GeomFromGeoJSON(ST_AsGeoJSON(a, 30))", lambda a, _: a),
        ("ST_AsText(a)::geometry", lambda a, _: a),
    ],
)
def test_a_part_is_that_of_geos(pairs, expression, expected):
    assert_all(expression, pairs, lambda a, b, value: is_identical(value, expected(a, b)))


def test_geojson_is_read_by_geos(pairs):
    assert_all("ST_AsGeoJSON(a, 30)", pairs, lambda a, _, text: is_identical(shapely.from_geojson(text), a))
    assert json.loads(computed("ST_AsGeoJSON('POINT(0.12345678951 -1e-12)')", pairs)[0][2])[
        "coordinates"
    ] == [0.12345679, 0]


def test_a_collection_has_both_and_a_dump_has_every_single(pairs):
    def has_both(a, b, both):
        is_multi = a.geom_type == b.geom_type and not hasattr(a, "geoms")
        kind = f"Multi{a.geom_type}" if is_multi else "GeometryCollection"
        return both.geom_type == kind and all(map(is_identical, both.geoms, (a, b)))

    def is_dumped(a, _, parts):
        found = [shapely.from_wkb(part["geom"]) for part in parts]
        return [part.wkb for part in found if not part.is_empty] == [single.wkb for single in singles(a)]

    assert_all("ST_Collect(a, b)", pairs, has_both)
    assert_all("ST_Dump(a)", pairs, is_dumped)


def test_relations_and_distances_are_those_of_geos(pairs):
    # GEOS rounds where lines cross, and may then miss that three meet in one point.
    simple = [
        pair
        for pair in valid(pairs)
        if all(shape.is_simple and shape.geom_type != "GeometryCollection" for shape in pair)
    ]
    assert_all("ST_Relate(a, b)", simple, lambda a, b, matrix: matrix == a.relate(b))
    assert_all("ST_Relate(a, b, 't*F**F***')", simple, lambda a, b, fits: fits == a.within(b))
    for name in ["intersects", "contains", "covers", "touches", "crosses", "overlaps", "equals"]:
        assert_all(
            f"ST_{name}(a, b)", simple, lambda a, b, holds, name=name: holds == getattr(shapely, name)(a, b)
        )
    assert_all(
        "a && b",
        pairs,
        lambda a, b, meet: (
            meet
            == shapely.MultiPoint(shapely.get_coordinates(a)).envelope.intersects(
                shapely.MultiPoint(shapely.get_coordinates(b)).envelope
            )
        ),
    )
    assert_all(
        "a <-> b",
        valid(pairs),
        lambda a, b, apart: apart == (None if a.is_empty or b.is_empty else pytest.approx(a.distance(b))),
    )


@pytest.mark.parametrize(
    ("name", "operation"),
    [
        ("Intersection", shapely.intersection),
        ("Union", shapely.union),
        ("Difference", shapely.difference),
        ("SymDifference", shapely.symmetric_difference),
    ],
)
def test_an_overlay_is_that_of_geos(pairs, name, operation):
    def is_right(a, b, made):
        theirs = operation(a, b)
        is_plain = not any(shape.is_empty or shape.geom_type == "GeometryCollection" for shape in (a, b))
        return (
            made.is_valid and is_same_set(made, theirs) and (not is_plain or made.is_empty == theirs.is_empty)
        )

    # GEOS takes a collection's members one at a time, which rounds more than once.
    plain = [pair for pair in valid(pairs) if all(shape.geom_type != "GeometryCollection" for shape in pair)]
    assert_all(f"ST_{name}(a, b)", plain, is_right)
    assert_all(
        f"ST_{name}(a, b)",
        valid(pairs),
        lambda a, b, made: (
            made.area == pytest.approx(operation(of_dimension(a, 2), of_dimension(b, 2)).area, abs=1e-9)
        ),
    )
    assert_all(f"ST_{name}(a, b)", pairs, lambda _, __, made: made.is_valid)


def test_a_union_of_members_or_of_rows_is_that_of_geos(pairs):
    assert_all(
        "ST_UnaryUnion(a)", valid(pairs), lambda a, _, made: is_same_set(made, shapely.union_all(singles(a)))
    )
    rows = valid(pairs)
    for a, _, made in computed("ST_Union(a) OVER ()", rows)[:1]:
        assert made.is_valid, a
        assert is_same_set(made, shapely.union_all([single for a, _ in rows for single in singles(a)]))


@pytest.mark.parametrize(
    ("distance", "style", "options"),
    [
        (0.7, "8", {}),
        (9, "3", {"quad_segs": 3}),
        (-0.3, "''", {}),
        (0, "''", {}),
        (0.1, "'endcap=square join=mitre'", {"cap_style": "square", "join_style": "mitre"}),
        (0.1, "'endcap=flat join=bevel'", {"cap_style": "flat", "join_style": "bevel"}),
    ],
)
def test_a_buffer_is_that_of_geos(pairs, distance, style, options):
    def is_right(a, _, made):
        parts = [of_dimension(a, 2)] if distance <= 0 else singles(a)
        theirs = shapely.union_all(
            [shapely.buffer(part, distance, **{"quad_segs": 8, **options}) for part in parts]
        )
        # GEOS first simplifies a path by a hundredth of the distance, and cuts corners where edges are shorter than that.
        slack = 0.01 * abs(distance) * theirs.length + (0.1 if "cap_style" in options else 1e-9)
        return made.is_valid and shapely.symmetric_difference(made, theirs).area <= slack

    assert_all(f"ST_Buffer(a, {distance}, {style})", valid(pairs), is_right)
    assert_all(f"ST_Buffer(a, {distance}, {style})", pairs, lambda _, __, made: made.is_valid)


def test_the_buffer_of_a_convex_shape_has_the_vertices_of_geos(pairs):
    def is_right(a, _, made):
        return abs(made.area - shapely.buffer(a.convex_hull, 0.01, quad_segs=8).area) < 1e-6

    assert_all("ST_Buffer(ST_ConvexHull(a), 0.01)", valid(pairs), is_right)


def test_a_long_wavy_line_gets_a_buffer_with_no_cracks():
    rng = random.Random(1)
    line = shapely.LineString([(1e6 + step / 10, 4e6 + rng.uniform(0, 1)) for step in range(600)])
    [(*_, made)] = computed("ST_Buffer(a, 20)", [(line, line)])
    assert (made.geom_type, made.is_valid, len(made.interiors)) == ("Polygon", True, 0)
    assert made.exterior.distance(line) > 19.5
    assert made.area == pytest.approx(line.buffer(20).area, rel=0.005)


def test_a_valid_form_is_valid_and_that_of_geos(pairs):
    assert_all(
        "ST_MakeValid(a)", pairs, lambda a, _, made: is_identical(made, a) if a.is_valid else made.is_valid
    )

    def has_doubled_edge(shape):
        rings = [ring for one in singles(shape) for ring in shapely.get_rings(one)]
        return (
            sum(ring.length for ring in rings)
            > shapely.union_all([*map(shapely.LineString, rings)]).length + 1e-9
        )

    # Where rings share a stretch, GEOS counts it once, and no longer goes by odd and even.
    plain = [(a, b) for a, b in pairs if not has_doubled_edge(a)]
    assert_all("ST_MakeValid(a)", plain, lambda a, _, made: is_same_set(made, shapely.make_valid(a)))


def test_hulls_centres_and_simpler_lines_are_those_of_geos(pairs):
    present = [(a, b) for a, b in valid(pairs) if not a.is_empty]
    assert_all(
        "ST_ConvexHull(a)",
        present,
        lambda a, _, made: is_identical(made.normalize(), a.convex_hull.normalize()),
    )
    assert_all("ST_Envelope(a)", present, lambda a, _, made: made.bounds == a.bounds)
    assert_all(
        "ST_Expand(a, 1)",
        present,
        lambda a, _, made: made.bounds == tuple(map(sum, zip(a.bounds, (-1, -1, 1, 1), strict=True))),
    )
    assert_all("ST_Centroid(a)", present, lambda a, _, made: made.distance(a.centroid) < 1e-9)

    def is_as_good(a, _, made):
        # Of vertices that are equally near the centroid, rounding chooses.
        theirs, centre = shapely.GeometryCollection(singles(a)).point_on_surface(), a.centroid
        return made.distance(a) < 1e-9 and abs(made.distance(centre) - theirs.distance(centre)) < 1e-9

    assert_all("ST_PointOnSurface(a)", present, is_as_good)
    rng = random.Random(2)
    lines = [
        (shapely.LineString([(x, rng.uniform(0, 3)) for x in range(30)]),) * 2 for _ in range(COUNT // 4)
    ]
    assert_all(
        "ST_Simplify(a, 1)",
        lines,
        lambda a, _, made: is_identical(made, a.simplify(1, preserve_topology=False)),
    )
