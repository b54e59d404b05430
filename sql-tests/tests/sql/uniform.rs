//! Parameters and scalar subqueries prune as constants do, and expression keys are matched.

use bonsai_sql_tests::{Mode, Session};
use datafusion::common::ScalarValue;
use datafusion::physical_plan::collect;

use crate::data::{pair, square};

const ROWS: usize = 40_000;

async fn indexed() -> Session {
    let session = pair(&square(ROWS, 1000.0, 1), &square(50, 1000.0, 2));
    let columns = "id, power(x / 100, 7) AS x, y, 'k' || v AS s, to_timestamp_seconds(id * 3600) AS ts";
    session.run(&format!("CREATE TABLE t AS SELECT {columns} FROM a")).await;
    for column in ["x", "s", "ts"] {
        session.run(&format!("CREATE INDEX ON t ({column})")).await;
    }
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scalar_subquery_prunes() {
    let session = indexed().await;
    for sql in [
        "SELECT count(*) FROM t WHERE abs(x - (SELECT avg(x) FROM t)) > 3 * (SELECT stddev(x) FROM t)",
        "SELECT id FROM t WHERE x > (SELECT max(x) FROM t) * 0.99",
        "SELECT id FROM t WHERE s = (SELECT 'k' || max(v) FROM b)",
        "SELECT id FROM t WHERE ts > (SELECT max(ts) FROM t) - INTERVAL '2 days'",
        "SELECT id FROM t WHERE starts_with(s, (SELECT 'k9' || min(id) FROM b))",
        "SELECT id FROM t ORDER BY abs(x - (SELECT max(x) FROM b)), id LIMIT 3",
    ] {
        for mode in [Mode::Auto, Mode::Interpreted, Mode::Compiled] {
            let outcome = session.check(mode, sql).await;
            let (tested, undecided) = (outcome.counter("rows_tested"), outcome.counter("rows_undecided"));
            assert!(!outcome.rows().is_empty() && outcome.counter("nodes_pruned") > 0, "{sql}");
            assert!(tested < 500 && undecided == 0, "{sql}: {tested}, {undecided}\n{}", outcome.explain());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_that_gives_null_or_fails_changes_nothing() {
    let session = indexed().await;
    for condition in ["x > (SELECT x FROM b WHERE id < 0)", "x > 1e30 AND id > 1 / (SELECT min(id) FROM b)"] {
        assert_eq!(
            session.check(Mode::Compiled, &format!("SELECT count(*) FROM t WHERE {condition}")).await.text(),
            "0"
        );
    }
    let error =
        session.try_run("SELECT count(*) FROM t WHERE x > 1 / (SELECT min(id) FROM b)").await.err().unwrap();
    assert!(error.to_string().contains("Divide by zero"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_value_that_leaves_most_rows_gets_a_plain_scan() {
    let session = indexed().await;
    let filter = "FROM t WHERE x > (SELECT min(x) FROM t)";
    let outcome = session.agree(Mode::Auto, &format!("SELECT id, y {filter}")).await;
    assert_eq!((outcome.counter("fell_back"), outcome.rows().len()), (1, ROWS - 1));
    let limited = session.run(&format!("SELECT id, y {filter} LIMIT 7")).await;
    assert_eq!((limited.counter("fell_back"), limited.rows().len()), (1, 7));
    let grouped = session.agree(Mode::Auto, &format!("SELECT floor(x), count(*) {filter} GROUP BY 1")).await;
    assert_eq!(grouped.counter("fell_back"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subquery_in_a_join_condition_prunes() {
    let session = indexed().await;
    let sql = "WITH q AS (SELECT * FROM a WHERE id < 1000)
        SELECT q.id, r.id FROM q JOIN q r ON abs(q.x - r.x) < (SELECT max(x) FROM b) / 1000";
    assert!(session.check(Mode::Compiled, sql).await.counter("rows_tested") < 50_000);
}

#[tokio::test]
async fn a_parameter_prunes() {
    let session = indexed().await;
    session.run("PREPARE near(DOUBLE, DOUBLE) AS SELECT id FROM t WHERE abs(x - $1) < $2").await;
    for (centre, radius) in [(5000.0, 100.0), (-2e6, 3e4)] {
        let outcome = session.check(Mode::Auto, &format!("EXECUTE near({centre:?}, {radius:?})")).await;
        assert!(!outcome.rows().is_empty() && outcome.counter("rows_tested") < 200);

        let frame = session.ctx.sql("SELECT id FROM t WHERE abs(x - $1) < $2").await.unwrap();
        let bound = frame.with_param_values(vec![ScalarValue::from(centre), radius.into()]).unwrap();
        let plan = bound.create_physical_plan().await.unwrap();
        let batches = collect(plan.clone(), session.ctx.task_ctx()).await.unwrap();
        let through_frame = bonsai_sql_tests::Outcome { batches, plan };
        through_frame.assert_rows(&outcome, "a data frame");
        assert!(through_frame.traversed() && through_frame.counter("rows_tested") < 200);
    }
}

#[tokio::test]
async fn an_expression_key_is_matched_however_the_query_is_simplified() {
    let session = pair(&square(ROWS, 1000.0, 1), &square(20, 1000.0, 2));
    session
        .run("CREATE TABLE t AS SELECT *, 'K' || v AS s, to_timestamp_seconds(id * 36000) AS ts FROM a")
        .await;
    for (key, condition) in [
        ("x + y", "y + x > 1900"),
        ("x * y", "abs(x * y) < 10"),
        ("lower(s)", "lower(s) LIKE 'k99%'"),
        ("length(s)", "length(s) = 2"),
        ("v & 255", "(v & 255) = 7"),
        ("floor(x)", "floor(x) = 3"),
        ("date_part('year', ts)", "extract(year FROM ts) = 1980"),
        ("CAST(v AS DECIMAL(20, 0))", "CAST(v AS DECIMAL(20, 0)) < 5"),
        ("coalesce(nullif(v, 3), -1)", "coalesce(nullif(v, 3), -1) < 0"),
    ] {
        session.run(&format!("CREATE INDEX i ON t (({key}))")).await;
        let outcome = session.check(Mode::Auto, &format!("SELECT id FROM t WHERE {condition}")).await;
        assert!(!outcome.rows().is_empty() && outcome.counter("rows_tested") < ROWS / 20, "{condition}");
        session.run("DROP INDEX i").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_prune_through_expressions_of_both_sides() {
    let session = Session::default();
    let columns = "value AS id, CAST(value / 8.0 AS DECIMAL(38, 20)) AS d, 'p' || (value * 7) AS s,
        arrow_cast(1615000000 + value * 7200, 'Timestamp(s, \"America/New_York\")') AS ts, CAST((value % 5) || ' hours' AS INTERVAL) AS span,
        arrow_cast([value % 45, value / 45], 'FixedSizeList(2 x Float32)') AS v, named_struct('n', value) AS r";
    session.run(&format!("CREATE TABLE t AS SELECT {columns} FROM range(1000)")).await;
    for condition in [
        "abs(a.d - b.d) < 1",
        "starts_with(a.s, b.s)",
        "a.ts - b.ts BETWEEN arrow_cast(0, 'Duration(s)') AND arrow_cast(9000, 'Duration(s)')",
        "a.ts + b.span BETWEEN b.ts AND b.ts + INTERVAL '2 hours'",
        "array_distance(a.v, b.v) < 1.5",
        "greatest(a.r['n'], b.r['n']) - least(a.r['n'], b.r['n']) < 3",
        "CASE WHEN a.id < 500 THEN a.id - b.id ELSE b.id - a.id END IN (1, 2, 3, 5)",
    ] {
        let outcome = session
            .check(Mode::Compiled, &format!("SELECT a.id, b.id FROM t a JOIN t b ON {condition}"))
            .await;
        assert!(
            !outcome.rows().is_empty() && outcome.counter("rows_tested") < 200_000,
            "{condition}: {}",
            outcome.counter("rows_tested")
        );
    }
}
