"""The calls that DuckDB's users and PEP 249's know."""

import subprocess
import sys

import pandas
import pyarrow as pa
import pyarrow.parquet
import pytest

import bonsai_sql


def test_question_marks_are_numbered_as_they_are_written(db, checked):
    db.sql("CREATE INDEX ON t (x)")
    query = "WITH c AS (SELECT ? AS k) SELECT id + k, '?' FROM t, c WHERE x = ? ORDER BY id OFFSET ? LIMIT ?"
    assert checked(query, [1000, 7, 2, 1]) == [(1207, "?")]
    with pytest.raises(bonsai_sql.Error, match="either all"):
        db.sql("SELECT ?, $1", [1])


def test_a_parameter_that_is_written_gets_its_columns_type(db):
    db.execute("CREATE TABLE u (i INT, f DOUBLE, d DATE, s TEXT)")
    db.executemany("INSERT INTO u VALUES (?, ?, ?, ?)", [[1, 2, "2024-01-31", "a"], [2, None, None, None]])
    db.execute("UPDATE u SET f = ?, d = ?, s = ? WHERE i = ?", [3, "2024-02-01", "b", 2])
    rows = db.execute(
        "SELECT i, f / 4 FROM u WHERE i > 0 AND d > '2024-01-01' AND s > '' ORDER BY i"
    ).fetchall()
    assert rows == [(1, 0.5), (2, 0.75)]
    with pytest.raises(bonsai_sql.Error, match="Int32"):
        db.execute("INSERT INTO u (i) VALUES (?)", [2**40])


def test_a_cursor_gives_each_row_once(db):
    cursor = db.cursor()
    assert cursor.description is None
    cursor.executemany("INSERT INTO t VALUES (?, 0, 0)", [[-2], [-1]])
    cursor.execute("SELECT id FROM t ORDER BY id")
    assert [cursor.description[0][0], cursor.fetchone(), cursor.fetchmany(2)] == ["id", (-2,), [(-1,), (0,)]]
    assert (len(cursor.fetchall()), cursor.fetchall(), cursor.fetchone()) == (9999, [], None)
    cursor.close()
    lazy = db.sql("SELECT id FROM t WHERE id < 0 ORDER BY id")
    assert list(lazy) == list(lazy) == lazy.fetchall() == lazy.fetchall() == [(-2,), (-1,)]


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_reads_from_a_connection(db):
    query = "SELECT id, y FROM t WHERE id < ? ORDER BY id"
    assert pandas.read_sql(query, db, params=[2]).to_dict("list") == {"id": [0, 1], "y": [0, 0]}
    assert [len(part) for part in pandas.read_sql(query, db, params=[5], chunksize=3)] == [3, 2]


def test_closing_a_connection_closes_its_cursors():
    with bonsai_sql.connect(":memory:") as db:
        cursor = db.cursor()
    for closed in (db, cursor):
        with pytest.raises(bonsai_sql.Error, match="closed"):
            closed.sql("SELECT 1")


def test_a_memory_limit_holds():
    with pytest.raises(bonsai_sql.Error, match="exhausted"):
        bonsai_sql.connect(memory_limit="1 MB").execute("SELECT array_agg(value) FROM range(1000000)")
    with pytest.raises(ValueError, match="512m"):
        bonsai_sql.connect(memory_limit="lots")


def test_a_result_is_written_to_one_file(db, tmp_path):
    query = "SELECT a.id, b.id, ST_Point(a.x, 1) AS g FROM t a JOIN t b ON a.id + 1 = b.id WHERE a.id < ?"
    kept = db.execute(query, [1])
    db.sql(query, [1]).to_parquet(tmp_path / "lazy", compression="zstd")
    db.sql("DELETE FROM t")
    kept.to_parquet(tmp_path / "kept.parquet")
    for name in ("lazy", "kept.parquet"):
        table = pyarrow.parquet.read_table(tmp_path / name)
        assert (
            table.select(["id", "id_1"]).to_pylist() == [{"id": 0, "id_1": 1}]
            and b"geo" in table.schema.metadata
        )
    db.sql("SELECT 1 AS a, 'x;y' AS b").to_csv(tmp_path / "a.csv", sep=";")
    assert db.sql("FROM read_csv(?)", [str(tmp_path / "a.csv")]).fetchall() == [(1, "x;y")]


def test_an_endless_result_gives_its_first_rows(db):
    endless = "SELECT value FROM range(1000000000000)"
    assert db.execute(endless).fetchmany(2) == [(0,), (1,)]
    assert next(iter(db.sql(endless))) == (0,)
    assert len(db.sql(endless).to_arrow_reader(5).read_next_batch()) == 5
    assert pa.RecordBatchReader.from_stream(db.sql(endless)).read_next_batch()[0][0].as_py() == 0


def test_a_late_error_does_not_pass_for_the_end(db):
    db.sql("SET datafusion.execution.target_partitions = 1")
    result = db.sql("SELECT 1 / (value - 3000000) AS x FROM range(4000000)")
    with pytest.raises(bonsai_sql.Error, match="Divide by zero"):
        result.to_arrow_reader().read_all()
    with pytest.raises(Exception, match="Divide by zero"):
        pa.table(result)
    started = db.execute("SELECT repeat('x', 100), 1 / (value - 300000) FROM range(400000)")
    for cause in ("Divide by zero", "rows are lost"):
        with pytest.raises(bonsai_sql.Error, match=cause):
            started.fetchall()


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_streaming_holds_a_small_part_of_a_result():
    program = """
import bonsai_sql, pyarrow as pa
peak = lambda: int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) // 1024
db = bonsai_sql.connect()
db.execute("FROM range(9)").to_arrow()
result, before = db.sql("FROM range(40000000)"), peak()
for reader in (result.to_arrow_reader(), pa.RecordBatchReader.from_stream(result)):
    assert sum(map(len, reader)) == 40_000_000
print(peak() - before)"""
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 100


def test_an_error_shows_its_place(db):
    with pytest.raises(bonsai_sql.Error, match=r"LINE 1: SELECT z FROM t\n {15}\^$"):
        db.sql("SELECT z FROM t")
