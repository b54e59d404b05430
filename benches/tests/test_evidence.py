import os
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from evidence import cases, growth, suites, tables
from evidence.document import PROJECT, figure, fill, table
from evidence.measure import Bench, Failure, Peer, Shell

SHELL = Path(os.environ.get("CARGO_TARGET_DIR", PROJECT / "target")) / "debug/bonsai"


@pytest.fixture
def bench(tmp_path):
    return Bench(SHELL, tmp_path / "it's here")


def test_every_strategy_and_peer_finds_the_same_pairs(bench, monkeypatch):
    monkeypatch.setattr("evidence.measure.RUNS", 1)
    series = growth.grow(bench, [600], growth.range_join)
    assert len(series) == 7
    assert all(points[600].row[0] > 0 and points[600].peak_bytes > 0 for points in series.values())


def test_a_wrong_answer_or_an_error_stops_the_run(bench):
    with pytest.raises(Failure, match="differ"):
        bench.race("sum", {}, [Shell("SELECT 1 + 1"), Peer("wrong", lambda _: lambda: [3])])
    with pytest.raises(Failure, match="not found"):
        bench.race("error", {}, [Shell("SELECT * FROM missing", ["SELECT 1"])])


def test_a_suite_is_read_from_files_and_its_answers_are_compared(bench, monkeypatch):
    monkeypatch.setattr("evidence.measure.RUNS", 1)
    pq.write_table(pa.table({"n": [1, 2, 4], "s": ["a", "b", "b"]}), bench.scratch / "t.parquet")
    (bench.scratch / "q10.sql").write_text("SELECT s FROM t")
    script = "create view v as select * from t; -- a; comment\nselect s, avg(n), count(*) from v group by s;\ndrop view v;"
    (bench.scratch / "q2.sql").write_text(script)
    files, queries = suites.tables_in(bench.scratch), suites.read_queries(bench.scratch)
    assert [query.name for query in queries] == ["Q2", "Q10"]
    for query, row in zip(queries, [[2, 4, 3], [3]], strict=True):
        assert suites.time_shell(bench, files, query).row == row
        assert suites.time_engine(suites.duckdb, files, query).row == row


def test_resuming_keeps_measurements(bench):
    assert bench.once("a", lambda: 1) == 1
    assert Bench(SHELL, bench.scratch, resume=True).once("a", lambda: 2) == 1
    assert Bench(SHELL, bench.scratch).once("a", lambda: 3) == 3


def test_cases_have_titles_of_their_own():
    titles = [case.title for case in cases.ALL]
    assert len(set(titles)) == len(titles)
    assert {case.title for case in cases.HEADLINES} <= set(titles)


def test_filling_changes_only_the_named_block(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("Top\n<!-- a -->\nold\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n")
    fill([page], {"a": table(["x"], [[r"a|\1"]])})
    filled = "Top\n<!-- a -->\n| x |\n| --- |\n| a\\|\\1 |\n<!-- end -->\n<!-- b -->\nkept\n<!-- end -->\n"
    assert page.read_text() == filled
    with pytest.raises(ValueError, match="no page has a place for c"):
        fill([page], {"b": "new", "c": ""})
    assert page.read_text() == filled


def test_figures_have_two_digits():
    numbers = [0.01234, 0.996, 1.26, 9.96, 1234.5]
    assert [figure(number) for number in numbers] == ["0.012", "1.0", "1.3", "10", "1,234"]


@pytest.mark.parametrize("case", [cases.addresses(), cases.latest_readings(), cases.features()])
def test_the_experts_spellings_ask_the_same_question(bench, monkeypatch, case):
    monkeypatch.setattr("evidence.measure.RUNS", 1)
    small = {"r": tables.requests(900), "n": tables.networks(300)}
    small |= {"a": tables.readings(500, 1), "b": tables.readings(4000, 2)}
    timings = replace(case, tables={name: small[name] for name in case.tables}).race(bench)
    assert len(timings) == 3 and all(timings["Polars"].row)
