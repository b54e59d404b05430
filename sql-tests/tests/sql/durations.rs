//! The seconds between two timestamps.

use bonsai_sql_tests::{Mode, Session};

#[tokio::test]
async fn epochs_match_stock_where_it_drops_the_fraction_and_where_it_gives_null() {
    let session = Session::default();
    for (unit, per_second) in [("s", 1_i64), ("ms", 1000), ("µs", 1_000_000), ("ns", 1_000_000_000)] {
        let edges = [0, per_second, 60 * per_second, (1 << 31) * per_second, ((1 << 31) + 1) * per_second];
        let edges =
            edges.into_iter().chain([((1 << 31) - 1) * per_second, (1 << 31) * per_second / 1_000_000_000]);
        let rows = edges.flat_map(|edge| [-1, 0, 1].map(|step| format!("({0}), (-({0}))", edge + step)));
        let rows = rows.collect::<Vec<_>>().join(", ");
        session
            .run(&format!(
                "CREATE OR REPLACE TABLE t AS SELECT column1 AS n, arrow_cast(column1, 'Duration({unit})') AS d \
                 FROM (VALUES {rows}, (NULL))"
            ))
            .await;
        session.run("CREATE INDEX i ON t (d) WITH (leaf_size = 2)").await;
        let values = session.run("SELECT DISTINCT date_part('epoch', d) FROM t").await.rows().concat();
        assert!(values.iter().any(|value| value == "NULL") && values.iter().any(|value| value == "60.0"));
        for test in values
            .iter()
            .map(|value| format!("IS NOT DISTINCT FROM CAST({value} AS DOUBLE)"))
            .chain(["> 2".to_owned()])
        {
            session
                .check(Mode::Compiled, &format!("SELECT n FROM t WHERE date_part('epoch', d) {test}"))
                .await;
        }
    }
}

#[tokio::test]
async fn a_join_on_the_epoch_of_a_difference_prunes() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT to_timestamp_nanos(value * 7919 % 1000 * 7300000000) AS ts FROM range(1000)").await;
    let sql = "SELECT count(*) FROM t a JOIN t b ON abs(extract(epoch FROM a.ts - b.ts)) < 30";
    let outcome = session.check(Mode::Auto, sql).await;
    assert_eq!([outcome.text(), outcome.counter("rows_undecided").to_string()], ["8980", "0"]);
    assert!(outcome.counter("rows_tested") < 1000 * 48);
}

#[tokio::test]
async fn a_window_of_fixed_length_needs_only_the_timestamp_as_a_key() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT to_timestamp_seconds(value * 7919 % 1000 * 7200) AS ts FROM range(1000)").await;
    let sql = "SELECT count(*) FROM t a JOIN t b ON a.ts BETWEEN b.ts - INTERVAL '1 day' AND b.ts + INTERVAL '3 hours'";
    let outcome = session.check(Mode::Auto, sql).await;
    let plan = outcome.explain();
    let conditions = plan.split_once("always=").unwrap().1.lines().next().unwrap();
    assert!(
        !conditions.to_lowercase().contains("interval") && outcome.counter("rows_undecided") == 0,
        "{plan}"
    );
}
