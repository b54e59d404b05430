import datetime
import decimal
import os
import signal

import pyarrow as pa
import pytest

import bonsai_sql

NEAR = "SELECT id FROM t WHERE abs(x - $1) + abs(y - $2) < 1"


def uses(db):
    return db.sql("SELECT sum(uses) FROM bonsai_indexes()").fetchone()[0]


def test_a_repeated_lookup_follows_its_table(db, checked):
    db.sql("CREATE INDEX ON t (x, y)")
    assert [db.sql(NEAR, (x, 2)).fetchall() for x in range(5)] == [[(200 + x,)] for x in range(5)]
    assert uses(db) == 5
    waiting = db.sql(NEAR, [1, 2])
    db.sql("INSERT INTO t VALUES (-1, 1, 2)")
    assert sorted(waiting.fetchall()) == checked(NEAR, [1, 2]) == [(-1,), (201,)]
    db.register("t", pa.table({"id": ["new"], "x": [1.0], "y": [2.0]}))
    assert db.sql(NEAR, [1, 2]).fetchall() == [("new",)]
    db.sql("DROP TABLE t")
    with pytest.raises(bonsai_sql.Error, match="not found"):
        db.sql(NEAR, [1, 2])


def test_a_repeated_filter_gets_an_index_unless_that_is_switched_off():
    for settings, expected in [
        (["SET bonsai.auto_index = false"], []),
        (["RESET bonsai.auto_index"], [("x",)]),
    ]:
        db = bonsai_sql.connect()
        db.register("t", pa.table({"x": range(50_000)}))
        for statement in settings:
            db.sql(statement)
        assert [db.execute("SELECT x FROM t WHERE x = $x", {"x": x}).fetchone() for x in range(4)][-1] == (3,)
        assert db.sql("SELECT keys FROM bonsai_indexes() WHERE automatic").fetchall() == expected


@pytest.mark.parametrize(
    "value",
    [
        7,
        -(2**63),
        2**63,
        0.5,
        True,
        "é",
        b"\0",
        None,
        datetime.date(2020, 1, 2),
        decimal.Decimal("1.50"),
        [1, 2],
    ],
)
def test_values_come_back_as_pyarrow_has_them(db, value):
    expected = pa.array([value], pa.uint64() if value == 2**63 else None)
    for _ in range(3):
        result = db.sql("SELECT $1 AS v FROM t WHERE id = 0", [value])
        assert result.to_arrow().column("v").type == expected.type
        assert result.fetchall() == [(value,)]


def test_execute_runs_at_once_and_rows_are_fetched_in_turn(db):
    result = db.execute("SELECT id FROM t WHERE id < $1 ORDER BY id", [3])
    db.execute("DELETE FROM t")
    assert repr(result).endswith("3 rows")
    assert (result.fetchone(), result.fetchall(), result.fetchone()) == ((0,), [(1,), (2,)], None)
    with pytest.raises(bonsai_sql.Error, match="Divide by zero"):
        db.execute("SELECT 1 / $1", [0])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_lookup_needs_none_of_the_threads_that_a_long_query_may_hold(db):
    db.sql("CREATE INDEX ON t (x, y)")
    for _ in range(2):
        db.sql(NEAR, [0, 0]).fetchall()
    # A forked process has no thread but this one.
    if (child := os.fork()) == 0:
        signal.alarm(60)
        try:
            os._exit(0 if db.sql(NEAR, [3, 4]).fetchall() == [(403,)] else 1)
        finally:
            os._exit(2)
    assert os.waitpid(child, 0)[1] == 0
