import datetime
import decimal
import re
import subprocess
import sys
from pathlib import Path

import duckdb
import polars
import pytest
import shapely

import bonsai_sql


def test_statements_run_at_once_and_only_once(db, checked):
    db.sql("CREATE INDEX i ON t (x, y)")
    inserted = db.sql("INSERT INTO t VALUES ($1, 0, $2)", [-1, 0])
    db.sql("DELETE FROM t WHERE id = $id", {"id": 1})
    assert [inserted.to_arrow().to_pylist() for _ in range(2)] == [[{"count": 1}]] * 2
    assert checked("SELECT id FROM t WHERE x*x + y*y < 2") == [(-1,), (0,), (100,)]


@pytest.mark.parametrize(
    "value",
    [
        None,
        True,
        -(2**63),
        2**64 - 1,
        0.1,
        "'; DROP TABLE t; -- $2",
        b"\x00\xff",
        decimal.Decimal("1.50"),
        datetime.date(2024, 2, 29),
        datetime.datetime(2024, 2, 29, 1, 2, 3, 4, datetime.timezone.utc),
        datetime.timedelta(seconds=90),
        [1, 2],
    ],
)
def test_a_parameter_comes_back_as_it_went(db, value):
    assert db.sql("SELECT $1 AS v", [value]).to_arrow()["v"].to_pylist() == [value]


def test_parameters_prune_and_are_not_rounded_to_a_column_type(db, checked):
    db.sql("CREATE INDEX ON t (x, y)")
    assert checked("SELECT count(*) FROM t WHERE x < $1 AND y < $1", (1.5,)) == [(4,)]
    assert checked("SELECT id FROM t ORDER BY abs(x - $x) + y LIMIT $k", {"x": 7.2, "k": 2}) == [(7,), (8,)]
    assert checked("SELECT id FROM t WHERE ST_Contains($1, ST_Point(x, y))", [shapely.box(0, 0, 2, 2)]) == [
        (101,)
    ]
    near = "SELECT id FROM t WHERE ST_3DDWithin(point3(x, y, 0), point3($1, $1, $2), $2)"
    assert checked(near, [2, 0.5]) == [(202,)]


@pytest.mark.parametrize(
    ("query", "params", "error", "cause"),
    [
        ("SELEC 1", None, bonsai_sql.Error, "SELEC"),
        ("SELECT z FROM t", None, bonsai_sql.Error, "No field named z"),
        ("SELECT 1 / x FROM t", None, bonsai_sql.Error, "Divide by zero"),
        ("SELECT $1, $2", [1], bonsai_sql.Error, "$2"),
        ("SELECT $1", None, bonsai_sql.Error, "$1"),
        ("SELECT $1", "text", TypeError, "not str"),
        ("SELECT $1", [object()], TypeError, "$1 has no SQL type"),
        ("CREATE INDEX ON t (x + $1)", [1], bonsai_sql.Error, "takes no parameters"),
    ],
)
def test_a_failure_is_an_exception_that_names_its_cause(db, query, params, error, cause):
    with pytest.raises(error, match=re.escape(cause)):
        db.sql(query, params).to_arrow()


def test_a_result_goes_to_every_library(db):
    result, columns = (
        db.sql("SELECT id, 'a' AS s FROM t ORDER BY id LIMIT 2"),
        {"id": [0, 1], "s": ["a", "a"]},
    )
    assert result.to_pandas().to_dict("list") == result.to_polars().to_dict(as_series=False) == columns
    assert polars.DataFrame(result).to_dict(as_series=False) == columns
    assert duckdb.sql("SELECT sum(id) FROM result").fetchall() == [(1,)]
    assert "output_rows=2" in result.explain(analyze=True)
    assert db.sql("SELECT id FROM t WHERE false").to_arrow().column_names == ["id"]


def test_a_result_is_readable_and_its_text_stays_text(db):
    result = db.sql('SELECT $1 AS "<i>", ST_Point(1, 2) AS g, NULL AS n', ["<b>\x1b"])
    assert repr(result).splitlines() == [
        "<i>      g           n",
        "-------  ----------  ----",
        r"<b>\x1b  POINT(1 2)  NULL",
        "1 row",
    ]
    assert "<th>&lt;i&gt;</th>" in result._repr_html_() and "<td>&lt;b&gt;" in result._repr_html_()
    assert repr(db.sql("SELECT * FROM range(1000000000000)")).endswith("The first 20 rows")
    assert repr(db.sql("SET bonsai.jit = false")) == "Done"


def test_the_manual_prints_what_it_says():
    page = (Path(__file__).parents[2] / "docs" / "python.md").read_text(encoding="utf-8")
    program, output = re.search(r"```python\n(.*?)```\s+```text\n(.*?)```", page, re.DOTALL).groups()
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == output
