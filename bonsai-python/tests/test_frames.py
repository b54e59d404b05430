import numpy
import pandas
import polars
import pyarrow as pa
import pytest

import bonsai_sql

SIZES = ["small", "medium", "large", "huge"]


def test_a_pandas_frame_comes_back_as_it_went(db):
    frame = pandas.DataFrame(
        {
            "big": pandas.array([2**53 + 1, None, -1], "Int64"),
            "small": pandas.array([1, 2, 3], "UInt8"),
            "flag": pandas.array([True, None, False], "boolean"),
            "plain": [1, 2, 3],
            "size": pandas.Categorical(["large", None, "small"], SIZES, ordered=True),
            "grade": pandas.Categorical([1, 3, 2], [3, 2, 1], ordered=True),
            "band": pandas.cut([1, 5, 50], [0, 2, 10, 20]),
            "text": ["a", None, "c"],
            "at": pandas.to_datetime(["2024-01-31", None, "2024-02-01"]).tz_localize("Europe/Oslo"),
            "month": pandas.period_range("2024-01", periods=3, freq="M"),
        }
    )
    db.register("u", frame)
    result = db.sql("SELECT * FROM u ORDER BY plain")
    for back in (result.to_pandas(), result.df(), db.sql("FROM frame").df()):
        pandas.testing.assert_frame_equal(back, frame)


def test_integers_beside_nulls_are_never_rounded(db):
    result = db.sql(
        "SELECT *, [big, NULL] AS l FROM (VALUES (1, 9007199254740993), (NULL, NULL)) v(small, big)"
    )
    frame = result.to_pandas()
    assert (frame.small.dtype, int(frame.big[0]), int(frame.l[0][0])) == (numpy.float64, 2**53 + 1, 2**53 + 1)
    assert str(result.df().small.dtype) == "Int64"


@pytest.mark.parametrize(
    "make",
    [
        lambda values: pandas.DataFrame({"size": pandas.Categorical(values, SIZES, ordered=True)}),
        lambda values: polars.DataFrame({"size": values}, schema={"size": polars.Enum(SIZES)}),
    ],
)
def test_ordered_categories_are_in_their_own_order_everywhere(db, checked, make):
    db.register("u", make(["large", "small", None, "medium"]))

    def column(query, params=None):
        return [value for value, *_ in db.sql(query, params).fetchall()]

    assert column("SELECT size AS s FROM u ORDER BY s DESC NULLS LAST LIMIT 2") == ["large", "medium"]
    assert column("SELECT size, count(*) FROM u GROUP BY size ORDER BY 1") == [*SIZES[:3], None]
    assert column("SELECT size FROM u ORDER BY size::text LIMIT 1") == ["large"]
    assert db.sql("SELECT min(size), max(size), min(greatest(size, 'medium')) FROM u").fetchone() == (
        "small",
        "large",
        "medium",
    )
    assert (
        column("SELECT max(size) OVER (ORDER BY size) AS m FROM u WHERE size <= 'medium' ORDER BY m")
        == SIZES[:2]
    )
    assert column("SELECT array_agg(size::text ORDER BY size) FROM u") == [[*SIZES[:3], None]]
    grouped = "SELECT max(size) AS m FROM u GROUP BY size HAVING min(size) > 'small' ORDER BY m"
    assert column(grouped) == column(f"FROM ({grouped}) g ORDER BY g.m") == ["medium", "large"]
    for _ in range(3):
        assert sorted(column("SELECT size FROM u WHERE size BETWEEN ? AND 'huge'", ["medium"])) == [
            "large",
            "medium",
        ]
    assert checked("SELECT a.size, count(*) FROM u a JOIN u b ON a.size > b.size GROUP BY 1") == [
        ("large", 2),
        ("medium", 1),
    ]
    with pytest.raises(bonsai_sql.Error, match="'tiny' has no place"):
        column("FROM u WHERE size > 'tiny'")
    sorted_again = db.sql("SELECT size FROM u ORDER BY size DESC")
    assert list(sorted_again.df()["size"].cat.categories) == SIZES
    assert sorted_again.to_polars().schema["size"] == polars.Enum(SIZES)


def test_an_index_is_a_column_unless_it_only_numbers_the_rows(db):
    frame = pandas.DataFrame({"a": [5, 6, 7], "b": ["p", "q", "r"], "x": [1, 9, 2]})
    for data, columns in [
        (frame[frame.x < 5].sort_values("x", ascending=False), ["a", "b", "x"]),
        (frame.rename_axis("row"), ["a", "b", "x", "row"]),
        (frame.set_index(["a", "b"]), ["x", "a", "b"]),
        (frame.set_index("a", drop=False), ["a", "b", "x"]),
        (frame.set_index("b").rename_axis(None), ["a", "x", "__index_level_0__"]),
    ]:
        db.register("u", data)
        assert db.sql("FROM u").columns == columns


def test_odd_columns_and_names_go_both_ways(db):
    for make in (pandas.DataFrame, polars.DataFrame, polars.LazyFrame):
        db.register("Odd", make({"id": [1, 2], "none": [None, None]}))
        assert db.sql('SELECT count(o.none), max(o.none), sum(o.id) FROM "Odd" o, odd').fetchall() == [
            (0, None, 6)
        ]
    twice = db.sql("SELECT a.id, b.id, 3 AS id_1 FROM odd a JOIN odd b ON a.id < b.id")
    assert twice.to_polars().columns == list(twice.df()) == ["id", "id_2", "id_1"]
    assert list(twice.to_pandas()) == ["id", "id", "id_1"]


ORDERS = pa.table({"x": [1, 2]})


def test_a_variable_is_a_table_for_one_statement(db, checked):
    t = spans = polars.DataFrame({"low": [98]})
    assert len(t) == 1 and db.sql("SELECT count(*) FROM t JOIN spans ON x > low + ?", [0]).fetchall() == [
        (100,)
    ]
    spans = pandas.DataFrame({"low": [97]})
    db.sql("CREATE TABLE kept AS SELECT * FROM spans, ORDERS")
    assert db.sql("SELECT sum(low + x) FROM kept").fetchall() == [(2 * spans.low[0] + 3,)]
    assert bonsai_sql.sql("WITH spans AS (SELECT 1 AS one) FROM spans, ORDERS").columns == ["one", "x"]
    for statement in (
        "INSERT INTO spans FROM spans",
        "DELETE FROM spans",
        "FROM checked",
        "DROP TABLE spans",
    ):
        with pytest.raises(bonsai_sql.Error, match="spans|checked"):
            db.sql(statement)
