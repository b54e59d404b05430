//! The work that joins do.

use bonsai_sql_tests::{Mode, Outcome, Session};

use crate::data::{pair, square};

const NEAR: &str = "abs(a.x - b.x) < 5 AND abs(a.y - b.y) < 5";

async fn with_strategy(session: &Session, strategy: &str, sql: &str) -> Outcome {
    session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
    session.check(Mode::Auto, sql).await
}

#[tokio::test(flavor = "multi_thread")]
async fn both_strategies_prune_and_dual_includes_pairs_of_subtrees() {
    let session = pair(&square(3000, 1000.0, 1), &square(3000, 1000.0, 2));
    let sql = "SELECT count(*) FROM a JOIN b ON a.x < b.x";
    let (single, dual) =
        (with_strategy(&session, "single", sql).await, with_strategy(&session, "dual", sql).await);
    assert_eq!(
        [single.counter("single_rounds"), single.counter("dual_rounds"), dual.counter("dual_rounds")],
        [1, 0, 1]
    );
    assert!(single.counter("rows_tested") <= 3000 * 32 && single.counter("trees_built") == 2);
    assert!(dual.counter("nodes_included") * 4 < single.counter("nodes_included"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_self_join_builds_one_tree() {
    let session = pair(&square(3000, 1000.0, 1), &square(3000, 1000.0, 2));
    for key in ["", "a.v % 2 = b.v % 2 AND "] {
        let sql = |other: &str| format!("SELECT a.id, b.v FROM a JOIN {other} b ON {key}{NEAR}");
        assert_eq!(with_strategy(&session, "dual", &sql("a")).await.counter("trees_built"), 1);
        assert_eq!(with_strategy(&session, "dual", &sql("b")).await.counter("trees_built"), 2);
    }
}

#[tokio::test]
async fn a_join_that_the_roots_rule_out_builds_no_tree() {
    let session = pair(&square(1000, 1.0, 1), &square(1000, 1.0, 2));
    let outcome = session
        .check(
            Mode::Auto,
            "SELECT a.id, b.id FROM a LEFT JOIN b ON sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2)) > 10",
        )
        .await;
    assert_eq!(
        [outcome.rows().len(), outcome.counter("trees_built"), outcome.counter("nodes_visited")],
        [1000, 0, 0]
    );
}

#[tokio::test]
async fn semi_and_anti_joins_stop_at_the_first_witness() {
    let session = pair(&square(1000, 1000.0, 1), &square(4000, 1000.0, 2));
    let ring = "sqrt((a.x-b.x)*(a.x-b.x) + (a.y-b.y)*(a.y-b.y)) BETWEEN 500 AND 520";
    let all = with_strategy(
        &session,
        "single",
        &format!("SELECT a.id, count(*) FROM a JOIN b ON {ring} GROUP BY a.id"),
    )
    .await;
    for quantifier in ["EXISTS", "NOT EXISTS"] {
        let first = with_strategy(
            &session,
            "single",
            &format!("SELECT id FROM a WHERE {quantifier} (SELECT 1 FROM b WHERE {ring})"),
        )
        .await;
        assert!(first.counter("rows_tested") * 5 < all.counter("rows_tested"), "{quantifier}");
    }
}

#[tokio::test]
async fn a_comparison_with_all_prunes() {
    let session = pair(&square(2000, 1001.0, 1), &square(2000, 990.0, 2));
    let outcome = with_strategy(&session, "single", "SELECT id FROM a WHERE x > ALL (SELECT y FROM b)").await;
    assert!(!outcome.rows().is_empty() && outcome.counter("rows_tested") < 2000);
}

#[tokio::test]
async fn a_small_side_of_a_semi_join_is_the_one_indexed() {
    let session = pair(&square(40, 1000.0, 1), &square(20_000, 1000.0, 2));
    let outcome = session
        .check(Mode::Auto, &format!("SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {NEAR})"))
        .await;
    // Each of `b`'s rows meets the three leaves of `a`.
    assert_eq!(outcome.counter("nodes_visited"), 20_000 * 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_skewed_key_costs_no_more_than_an_even_one() {
    let session = pair(&square(3000, 1000.0, 1), &square(3000, 1000.0, 2));
    for key in ["?.v % 4", "greatest(?.v, 950)"] {
        let sql = format!(
            "SELECT a.id, b.id FROM a JOIN b ON {} = {} AND {NEAR}",
            key.replace('?', "a"),
            key.replace('?', "b")
        );
        assert!(session.check(Mode::Auto, &sql).await.counter("rows_tested") < 3000 * 24, "{key}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_stops_the_work() {
    let session = pair(&square(2000, 1000.0, 1), &square(1_000_000, 1000.0, 2));
    let outcome = session.run("SELECT a.x, b.x FROM a JOIN b ON a.x > b.x AND a.x < b.x + 50 LIMIT 10").await;
    let is_match = |row: &Vec<String>| {
        (0.0..50.0).contains(&(row[0].parse::<f64>().unwrap() - row[1].parse::<f64>().unwrap()))
    };
    assert!(outcome.traversed() && outcome.rows().iter().filter(|row| is_match(row)).count() == 10);
    assert!(
        outcome.counter("nodes_visited") < 1_000_000
            && ["single_rounds", "dual_rounds", "merged_rounds"]
                .map(|name| outcome.counter(name))
                .iter()
                .sum::<usize>()
                <= 2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_side_is_streamed_past_one_tree() {
    let session = Session::default();
    // The values keep growing, so that later chunks break the facts of the first.
    let long = "SELECT value AS id, CASE WHEN value < 250000 OR value % 9 > 0 THEN value * value END AS x FROM range(400000)";
    let sql = format!(
        "SELECT count(*), count(a.id), count(b.id), sum(abs(a.id * b.id)) FROM (SELECT value AS id, value * 5000000000 AS x FROM range(40)) a FULL JOIN ({long}) b ON b.x - a.x BETWEEN 0 AND 9000000"
    );
    let outcome = session.check(Mode::Auto, &sql).await;
    assert!(outcome.counter("single_rounds") >= 3 && outcome.counter("trees_built") == 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn work_grows_little_faster_than_the_inputs() {
    let mut work = Vec::new();
    for rows in [30_000, 300_000] {
        let session = pair(&square(rows, rows as f64, 1), &square(rows, rows as f64, 2));
        let outcome = session.run("SELECT count(*) FROM a JOIN b ON abs(a.x - b.x) < 5").await;
        work.push(outcome.counter("nodes_visited") + outcome.counter("rows_tested"));
    }
    assert!(work[0] > 0 && work[1] < 13 * work[0], "{work:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_null_or_nan_in_one_chunk_does_not_upset_the_next() {
    let session = Session::default();
    for odd in ["NULL", "CAST('NaN' AS DOUBLE)"] {
        let long =
            format!("(SELECT CASE WHEN value = 5 THEN {odd} ELSE value * 1.0 END AS y FROM range(300000))");
        for (strategy, group) in [("single", ""), ("dual", ""), ("dual", "GROUP BY a.value")] {
            let sql = format!("SELECT count(*) FROM range(20) a JOIN {long} b ON b.y > a.value {group}");
            let outcome = with_strategy(&session, strategy, &sql).await;
            assert!(outcome.counter("single_rounds") + outcome.counter("dual_rounds") > 1);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn equality_keys_still_let_parquet_skip_row_groups() {
    let (session, folder) = (Session::default(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet").display().to_string();
    // Reading the last row group is an error.
    let rows = "SELECT value / 100 AS k, value AS x, CASE WHEN value = 39000 THEN 'oops' ELSE '1' END AS s FROM range(40000) ORDER BY 2";
    session.run(&format!("COPY ({rows}) TO '{path}' OPTIONS ('format.max_row_group_size' 10000)")).await;
    session.run(&format!("CREATE EXTERNAL TABLE p STORED AS PARQUET LOCATION '{path}'")).await;
    session.run("CREATE TABLE few AS SELECT value % 7 AS k, value AS x FROM range(700)").await;
    let sql = "SELECT count(*) FROM few JOIN (SELECT k, x + CAST(s AS BIGINT) AS x FROM p) p ON few.k = p.k AND few.x > p.x";
    session.check(Mode::Auto, sql).await;
    session
        .check(Mode::Compiled, &sql.replace("few JOIN", "few RIGHT JOIN").replace("CAST", "TRY_CAST"))
        .await;
}

#[tokio::test]
async fn a_join_uses_an_index_on_its_expression_or_on_the_column() {
    let session = Session::default();
    session
        .run("CREATE TABLE u AS SELECT value AS n, to_timestamp_seconds(value * 60) AS ts FROM range(600)")
        .await;
    session.run("CREATE TABLE t AS SELECT * FROM u").await;
    for (moved, column, width) in
        [("ts + INTERVAL '1 hour'", "ts", "INTERVAL '2 minutes'"), ("n + 60", "n", "2")]
    {
        for key in [moved, column] {
            session.run(&format!("CREATE INDEX i ON t (({key}))")).await;
            let sql = format!(
                "SELECT count(*) FROM u a JOIN t b ON b.{moved} BETWEEN a.{column} AND a.{column} + {width}"
            );
            let plan = session.check(Mode::Auto, &sql).await.explain();
            assert!(plan.contains("_index=i"), "{key}: {plan}");
            session.run("DROP INDEX i").await;
        }
    }
}

#[tokio::test]
async fn a_one_sided_test_whose_rule_has_doubts_is_computed_as_a_key() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT value AS y, CAST(value % 2 AS DOUBLE) AS f FROM range(600)").await;
    let sql =
        "SELECT count(*) FROM t a LEFT JOIN t b ON abs(a.y - b.y) < 2 AND a.f IN (0.0, 2.0, 3.0, 4.0, 5.0)";
    assert_eq!(session.check(Mode::Auto, sql).await.counter("rows_undecided"), 0);
}
