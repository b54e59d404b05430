"""The files of GIS programs, as GDAL writes and reads them."""

import datetime
import random
import re
import shutil
import struct
import warnings
from pathlib import Path

import geopandas
import pandas
import pyarrow as pa
import pyogrio
import pytest
import shapely

import bonsai_sql

ENDINGS = ["shp", "fgb", "gpkg", "geojson"]
HOLED = "((0 0,0 9,9 9,9 0,0 0),(1 1,8 1,8 8,1 8,1 1))"
SHAPES = {
    "points": ["POINT(1 2)", "POINT(0.1 1e-7)", "POINT(5 5)"],
    "heights": ["LINESTRING Z(0 0 1,1 1 2)", "LINESTRING Z(5 5 0,6 6 0,7 5 -1)", "LINESTRING Z(3 3 3,4 4 4)"],
    "roads": ["LINESTRING(0 0,1 1)", "MULTILINESTRING((0 0,1 1),(5 5,6 6))", "LINESTRING(3 3,4 4)"],
    "islands": [
        f"POLYGON{HOLED}",
        f"MULTIPOLYGON({HOLED},((2 2,2 7,7 7,7 2,2 2),(3 3,4 3,4 4,3 3)))",
        "POLYGON((0 0,0 1,1 1,0 0))",
    ],
}
NAMES = ["Zürich", None, 'Łódź "east"']


def frame(shapes="points", crs=27700):
    columns = {"n": [1, 2, 3], "name": NAMES, "big": [2**53 + 1, -5, 0], "share": [0.1, None, 123456.789012]}
    return geopandas.GeoDataFrame(columns, geometry=shapely.from_wkt(SHAPES[shapes]), crs=crs)


def save(table, path, **options):
    with warnings.catch_warnings(action="ignore"):
        table.to_file(path, promote_to_multi=False, **options)
    return path


def opened(db, path):
    return geopandas.GeoDataFrame.from_arrow(db.sql(f"SELECT * FROM '{path}' ORDER BY n"))


@pytest.mark.parametrize("ending", ENDINGS)
@pytest.mark.parametrize("shapes", SHAPES)
def test_a_file_opens_by_its_path_with_nothing_changed(db, tmp_path, ending, shapes):
    given = frame(shapes)
    path = save(given, tmp_path / f"a.{ending}")
    expected = list(zip(NAMES, given["big"], [0.1, None, 123456.789012], strict=True))
    assert db.sql(f"SELECT name, big, share FROM '{path}' ORDER BY n").fetchall() == expected
    read = opened(db, path)
    assert read.crs.to_epsg() == 27700
    assert shapely.equals_identical(read.geometry.normalize().values, given.geometry.normalize().values).all()


@pytest.mark.parametrize(
    "code", [4326, 4269, 3857, 3035, 32633, 25832, 2263, 2154, 28992, 2056, 5070, 31467, 2193]
)
def test_the_system_of_a_shapefile_is_known_by_its_definition(db, tmp_path, code):
    path = save(frame(crs=code), tmp_path / "a.shp")
    sql = f"SELECT ST_SRID(geometry) FROM '{path}' WHERE ST_Equals(geometry, ST_Point(1, 2, {code}))"
    assert db.sql(sql).fetchall() == [(code,)]


@pytest.mark.parametrize("ending", ["shp", "fgb", "gpkg"])
def test_a_system_with_no_code_is_kept_and_none_stays_none(db, tmp_path, ending):
    custom = "+proj=laea +lat_0=10 +lon_0=20 +datum=WGS84"
    path = save(frame(crs=custom).rename_geometry("g"), tmp_path / f"a.{ending}")
    shape = "geom" if ending == "gpkg" else "geometry"
    assert (
        db.sql(f"SELECT round(ST_X(ST_Transform({shape}, 4326)), 3) FROM '{path}'").fetchall() == [(20,)] * 3
    )
    assert opened(db, save(frame(crs=None), tmp_path / f"b.{ending}")).crs is None


@pytest.mark.parametrize("ending", ["shp", "fgb", "gpkg"])
def test_dates_flags_and_missing_shapes_keep_their_types(db, tmp_path, ending):
    columns = {"n": [1, 2], "day": [datetime.date(1999, 12, 31), None], "open": [True, False]}
    table = pa.table({**columns, "geometry": [None, shapely.Point(1, 2).wkb]})
    options = {"SPATIAL_INDEX": "NO"} if ending == "fgb" else {}
    path = tmp_path / f"a.{ending}"
    with warnings.catch_warnings(action="ignore"):
        pyogrio.write_arrow(
            table, path, geometry_name="geometry", geometry_type="Point", layer_options=options
        )
    shape = "geom" if ending == "gpkg" else "geometry"
    rows = db.sql(f"SELECT day, open, ST_AsText({shape}) FROM '{path}' ORDER BY n").fetchall()
    # FlatGeobuf has no type for a day alone.
    day = (datetime.datetime if ending == "fgb" else datetime.date)(1999, 12, 31)
    assert rows == [(day, True, None), (None, False, "POINT(1 2)")]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("UTF-8", "東京都"),
        ("CP1251", "Москва и область"),
        ("CP932", "東京都の地図"),
        ("ISO-8859-1", "Besançon"),
    ],
)
@pytest.mark.parametrize("has_cpg", [True, False])
def test_the_text_of_a_shapefile_is_decoded(db, tmp_path, encoding, name, has_cpg):
    path = save(frame().assign(name=name), tmp_path / "a.shp", encoding=encoding)
    if not has_cpg:
        (tmp_path / "a.cpg").unlink()
    with warnings.catch_warnings(action="ignore"):
        assert db.sql(f"SELECT DISTINCT name FROM '{path}'").fetchall() == [(name,)]


def test_a_deleted_record_takes_its_shape_with_it(db, tmp_path):
    path, attributes = save(frame(), tmp_path / "a.shp"), tmp_path / "a.dbf"
    edited = bytearray(attributes.read_bytes())
    edited[struct.unpack_from("<H", edited, 8)[0]] = ord("*")
    attributes.write_bytes(edited)
    assert db.sql(f"SELECT n, ST_X(geometry) FROM '{path}' ORDER BY n").fetchall() == [(2, 0.1), (3, 5)]


def test_a_zip_archive_and_names_in_capitals_open(db, tmp_path):
    (tmp_path / "in" / "data").mkdir(parents=True)
    save(frame(), tmp_path / "in" / "data" / "a.shp")
    for file in list((tmp_path / "in" / "data").iterdir()):
        file.rename(file.with_name(file.name.upper()))
    for path in [
        tmp_path / "in" / "data" / "A.SHP",
        shutil.make_archive(tmp_path / "a", "zip", tmp_path / "in"),
    ]:
        read = opened(db, path)
        assert (list(read["n"]), read.crs.to_epsg()) == ([1, 2, 3], 27700)


def test_one_of_several_layers_must_be_chosen(db, tmp_path):
    path = save(frame(), tmp_path / "a.gpkg", layer="wells")
    save(frame("islands"), path, layer='the "plots"')
    with pytest.raises(bonsai_sql.Error, match="wells"):
        db.sql(f"SELECT * FROM '{path}'")
    assert db.sql(
        f"""SELECT ST_Area(geom) FROM ST_Read('{path}', 'the "plots"') WHERE n = 1"""
    ).fetchall() == [(32,)]


@pytest.mark.parametrize("damaged", ["a.shp", "a.dbf", "a.fgb", "a.gpkg"])
def test_a_damaged_file_gives_an_error_that_names_it_or_some_rows(db, tmp_path, damaged):
    path = save(frame("islands"), tmp_path / damaged.replace("dbf", "shp"))
    whole, rng = (tmp_path / damaged).read_bytes(), random.Random(damaged)
    (tmp_path / damaged).write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(bonsai_sql.Error, match=path.name):
        db.sql(f"SELECT * FROM '{path}'").fetchall()
    for _ in range(150):
        changed = bytearray(whole)
        changed[rng.randrange(len(whole))] = rng.choice([0, 1, 0x7F, 0xFF])
        (tmp_path / damaged).write_bytes(changed)
        try:
            assert db.sql(f"SELECT count(*) FROM '{path}'").fetchone()[0] <= 4
        except bonsai_sql.Error as error:
            assert f"cannot read {path}" in str(error)


@pytest.mark.parametrize("code", [4326, 27700])
def test_copy_writes_geojson_that_gdal_reads(db, tmp_path, code):
    given = frame("islands", code)
    given.loc[1, "geometry"] = None
    db.register("given", given)
    db.sql(f"COPY (SELECT *, ST_Centroid(geometry) AS centre FROM given) TO '{tmp_path}/a.geojson'")
    read = geopandas.read_file(tmp_path / "a.geojson")
    assert (read.crs.to_epsg(), read["centre"][0]) == (code, "POINT(4.5 4.5)")
    pandas.testing.assert_frame_equal(read[given.columns], given, check_dtype=False)
    db.sql(f"COPY (SELECT geometry FROM given WHERE n < 0) TO '{tmp_path}/none.geojson'")
    assert len(geopandas.read_file(tmp_path / "none.geojson")) == 0


def test_a_copy_that_fails_leaves_the_old_file(db, tmp_path):
    (tmp_path / "a.geojson").write_text("old")
    for select, cause in [
        ("ST_Point(1 / (x - 99), y) AS g", "zero"),
        ("ST_Point('NaN'::double, y) AS g", "finite"),
        ("x", "geometry"),
    ]:
        with pytest.raises(bonsai_sql.Error, match=cause):
            db.sql(f"COPY (SELECT {select} FROM t) TO '{tmp_path}/a.geojson'")
        assert (tmp_path / "a.geojson").read_text() == "old"


def test_a_column_of_boxes_is_geometry(db, checked):
    inf, sides = (
        float("inf"),
        pa.struct([pa.field(side, pa.float64(), False) for side in ["xmin", "ymin", "xmax", "ymax"]]),
    )
    boxes = pa.array([(0, 0, 2, 1), (inf, inf, -inf, -inf), None, (170, 5, -170, 5.5)], sides)
    field = pa.field("box", sides, metadata={"ARROW:extension:name": "geoarrow.box"})
    db.register("boxes", pa.table([boxes], pa.schema([field])))
    assert db.sql("SELECT ST_Area(box) FROM boxes").fetchall() == [(2,), (0,), (None,), (10,)]
    assert checked("SELECT count(*) FROM boxes JOIN t ON ST_Covers(box, ST_Point(x, y))") == [(6,)]


def test_the_analysis_in_the_manual_runs(tmp_path, monkeypatch, capsys):
    countries = {"NAME": ["Near", "Far", "Elsewhere"], "CONTINENT": ["Europe", "Europe", "Asia"]}
    borders = [shapely.box(0, 45, 1, 46), shapely.box(10, 45, 14, 49), shapely.box(20, 45, 30, 55)]
    layers = {
        "ne_50m_admin_0_countries": geopandas.GeoDataFrame(countries, geometry=borders, crs=4326),
        "ne_10m_airports": geopandas.GeoDataFrame(geometry=[shapely.Point(0.5, 45.5)], crs=4326),
    }
    for name, layer in layers.items():
        (tmp_path / name).mkdir()
        save(layer, tmp_path / name / f"{name}.shp")
        shutil.make_archive(tmp_path / name, "zip", tmp_path / name)
    page = (Path(__file__).parents[2] / "docs" / "spatial.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], {})  # noqa: S102
    assert capsys.readouterr().out == "[('Far', 100.0), ('Near', 0.0)]\n"
    assert geopandas.read_file("remote.geojson").total_bounds == pytest.approx([10, 45, 14, 49])
    assert (tmp_path / "remote.png").read_bytes().startswith(b"\x89PNG")
