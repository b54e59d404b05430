import duckdb
import geopandas
import pandas
import polars
import pyarrow as pa
import pyarrow.parquet
import pytest
import shapely

import bonsai_sql

SPANS = {"name": ["a", "b", None], "low": [1, 98, 500], "high": [2, 200, 600]}
JOIN = "SELECT name, count(*) FROM t JOIN spans ON x BETWEEN low AND high GROUP BY name"


@pytest.mark.parametrize(
    "make",
    [
        pa.table,
        pandas.DataFrame,
        polars.DataFrame,
        lambda columns: pa.table(columns).to_reader(max_chunksize=1),
        lambda columns: duckdb.from_arrow(pa.table(columns)),
    ],
)
def test_anything_with_an_arrow_stream_is_a_table(db, checked, make):
    db.register("spans", make(SPANS))
    assert checked(JOIN) == [("a", 200), ("b", 200)]


def test_a_file_or_a_folder_is_a_table(db, checked, tmp_path):
    (tmp_path / "parts").mkdir()
    pyarrow.parquet.write_table(pa.table(SPANS), tmp_path / "parts" / "0.parquet")
    (tmp_path / "it's [1].CSV").write_text("name;low;high\r\na;0,5;2\r\nb;98;200\r\n", encoding="utf-16")
    for path in ("parts", "parts/0.parquet", "parts/*.parquet", "it's [1].CSV"):
        db.register("spans", tmp_path / path)
        assert checked(JOIN) == [("a", 200), ("b", 200)]


def test_a_surprise_in_a_file_is_a_warning(db, tmp_path):
    (tmp_path / "u.csv").write_text("x,y\n1,1\n2,2\nlost,3\n")
    with pytest.warns(UserWarning, match="column x is read as text, because row 3"):
        db.register("u", str(tmp_path / "u.csv"))


def test_geometry_comes_and_goes_with_its_reference_system(db, checked):
    db.register("plots", geopandas.GeoDataFrame({"n": [7]}, geometry=[shapely.box(0, 0, 3, 2)], crs=3857))
    assert checked("SELECT n, id FROM plots JOIN t ON ST_Contains(geometry, ST_Point(x, y))") == [
        (7, 101),
        (7, 102),
    ]
    back = geopandas.GeoDataFrame.from_arrow(db.sql("SELECT * FROM plots"))
    assert (back.crs.to_epsg(), list(back.area)) == (3857, [6])


def test_arrow_data_is_not_copied(db):
    table = pa.table({"x": range(100)})
    db.register("u", table)
    returned = db.sql("SELECT x FROM u").to_arrow()
    assert returned["x"].chunk(0).buffers()[1].address == table["x"].chunk(0).buffers()[1].address


def test_an_index_follows_registration_and_no_other_change_to_a_frame(db, checked):
    frame, query = pandas.DataFrame({"x": [float(x) for x in range(100)]}), "SELECT x FROM u WHERE x*x > 9800"
    db.register("u", frame)
    db.sql("CREATE INDEX ON u (x)")
    frame.loc[0, "x"] = 500.0
    assert checked(query) == [(99,)]
    db.register("u", frame)
    assert checked(query) == [(99,), (500,)]


def test_what_is_no_table_is_refused_and_the_old_table_stays(db, tmp_path):
    def broken():
        yield pa.record_batch({"x": [1]})
        raise RuntimeError("the source broke")

    (tmp_path / "notes.docx").write_text("text")
    for data, error, cause in [
        ([1, 2], TypeError, "list does not"),
        (tmp_path / "missing.csv", FileNotFoundError, "missing.csv"),
        (tmp_path / "notes.docx", bonsai_sql.Error, "notes.docx"),
        (
            pa.RecordBatchReader.from_batches(pa.schema({"x": pa.int64()}), broken()),
            bonsai_sql.Error,
            "broke",
        ),
    ]:
        with pytest.raises(error, match=cause):
            db.register("t", data)
    assert db.sql("SELECT * FROM t").to_arrow().num_rows == 10_000


def nested_columns():
    points = pa.array([None if x == 3 else {"x": x, "name": str(x)} for x in range(12)])
    inside = pa.StructArray.from_arrays([points], ["point"])
    return {
        "struct": inside,
        "deeper": pa.StructArray.from_arrays([inside], ["inside"]),
        "of_slice": pa.StructArray.from_arrays([inside.slice(2)], ["inside"]),
        "pairs": pa.FixedSizeListArray.from_arrays(inside, 2),
        "lists": pa.ListArray.from_arrays([0, 1, 3, 3, 6, 8, 9], inside.slice(3)),
        "map": pa.MapArray.from_arrays([0, 1, 2, 4, 5, 7, 9], pa.array(range(9)), inside.slice(3)),
        "union": pa.UnionArray.from_sparse(pa.array([0, 1] * 6, pa.int8()), [inside, pa.array(range(12))]),
        "dictionary": pa.DictionaryArray.from_arrays([4, 3, 2, 1, 0, 0], inside.slice(1)),
    }


@pytest.mark.parametrize("column", nested_columns().values(), ids=nested_columns().keys())
def test_a_slice_of_a_nested_column_has_its_own_rows(db, column):
    for start, length in [(0, 3), (1, 1), (2, 3), (5, 0)]:
        table = pa.table({"c": column}).slice(start, length)
        db.register("u", table)
        assert db.sql("SELECT * FROM u").to_arrow().to_pylist() == table.to_pylist()


def test_a_table_is_replaced_in_any_schema(db):
    db.sql("CREATE SCHEMA s")
    for name in ("u", "s.u"):
        for x in (1, 2):
            db.register(name, pa.table({"x": [x]}))
        assert db.sql(f"SELECT x FROM {name}").to_arrow().to_pylist() == [{"x": 2}]
    with pytest.raises(bonsai_sql.Error, match="already exists"):
        db.sql("CREATE TABLE u AS SELECT 3")


@pytest.mark.parametrize("code", [3857, 27700, 2263, 4269, 7405])
def test_proj_reads_a_written_reference_system(db, tmp_path, code):
    db.sql(f"COPY (SELECT ST_Point(1, 2, {code}) AS geometry) TO '{tmp_path}/a.parquet'")
    assert geopandas.read_parquet(tmp_path / "a.parquet").crs.equals(f"EPSG:{code}")
