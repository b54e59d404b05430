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
    (tmp_path / "u.csv").write_text("x,y\n1,1\n2,2\nn/a,3\n")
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
