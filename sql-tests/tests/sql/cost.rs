//! Where a tree will not pay, stock runs.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{pair, square};
use crate::explain::details;
use crate::joins::JOINS;

async fn assert_declined(session: &Session, sql: &str, reason: &str) {
    assert!(session.agree(Mode::Auto, sql).await.operators().is_empty(), "{sql}");
    let details = details(session, sql).await;
    assert!(details.contains("Declined") && details.contains(reason), "{sql}\n{details}");
}

#[tokio::test]
async fn a_scan_is_kept_where_an_index_would_not_help() {
    let session = pair(&square(20_000, 1000.0, 1), &square(100, 1000.0, 2));
    session.run("CREATE INDEX i ON a (x)").await;
    assert_declined(&session, "SELECT id FROM b WHERE x < 5", "the table has no index").await;
    assert_declined(&session, "SELECT id FROM a WHERE y < -990", "a scan is cheaper").await;
    assert_declined(&session, "SELECT id FROM a WHERE x < 900", "a scan is cheaper").await;
    session.check(Mode::Auto, "SELECT count(*) FROM a WHERE x < 900").await;
    // Every subtree spans a period, so each row would be tested, and at more cost than in a scan.
    assert_declined(&session, "SELECT count(*) FROM a WHERE x % 0.01 > 0", "a scan is cheaper").await;
    session.check(Mode::Auto, "SELECT count(*) FROM a WHERE x % 500 > 400").await;
}

#[tokio::test]
async fn a_join_is_declined_where_statistics_or_the_condition_say_so() {
    let session = pair(&square(3, 1000.0, 1), &square(1000, 1000.0, 2));
    assert_declined(&session, "SELECT a.id, b.id FROM a JOIN b ON a.x < b.x", "one side has at most 3 rows")
        .await;
    assert_declined(&session, "SELECT count(*) FROM b a JOIN b ON gcd(a.v * b.v, 8) = 8", "no bound rule")
        .await;
    let terms: Vec<String> = (0..150).map(|n| format!("a.x < b.x - {n}")).collect();
    assert_declined(
        &session,
        &format!("SELECT count(*) FROM a JOIN b ON {}", terms.join(" OR ")),
        "too large",
    )
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_falls_back_when_its_samples_say_so() {
    let session = pair(&square(600, 1000.0, 1), &square(300_000, 1000.0, 2));
    let cases = [
        // A side turns out tiny, which no statistic foretold.
        (
            "(SELECT *, 'k' AS k FROM a WHERE id % 200 = 0)",
            "(SELECT *, 'k' AS k FROM b WHERE id < 3000)",
            "abs(a.x - b.x) < 100",
        ),
        (
            "(SELECT *, 'k' AS k FROM a)",
            "(SELECT *, 'k' AS k FROM b WHERE id < 3000)",
            "a.id = b.id AND a.x < b.x",
        ),
        (
            "(SELECT *, 'k' AS k FROM a)",
            "(SELECT *, 'k' AS k FROM b WHERE id < 600)",
            "a.x < b.x + 1900 AND gcd((a.v * b.v) & 511, 0) = 1",
        ),
    ];
    for (join, (a, b, condition)) in JOINS.iter().flat_map(|join| cases.map(|case| (join, case))) {
        let outcome = session
            .agree(Mode::Auto, &format!("WITH a AS {a}, b AS {b} {}", join.replace('?', condition)))
            .await;
        assert_eq!(
            [outcome.counter("fell_back"), outcome.counter("trees_built")],
            [1, 0],
            "{join}: {condition}"
        );
    }
    // Most of `b` is still unread, and an aggregate has been fused.
    let outcome = session.agree(Mode::Auto, "SELECT a.v % 3, count(*), sum(b.v) FROM a LEFT JOIN b ON a.id * 400 = b.id AND a.x < b.x GROUP BY 1").await;
    assert_eq!(outcome.counter("fell_back"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_prunes_little_gets_no_splits() {
    let session = pair(&square(60_000, 60_000.0, 1), &square(60_000, 60_000.0, 2));
    let work = async |extra: &str| {
        session
            .run(&format!("SELECT count(*) FROM a JOIN b ON abs(a.x - b.x) < 2 {extra}"))
            .await
            .counter("rows_tested")
    };
    let (plain, with_extra) = (work("").await, work("AND a.id < b.id AND a.v <> b.v").await);
    assert!(plain > 0 && with_extra <= plain, "{with_extra} against {plain}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_prunes_much_keeps_its_splits_among_nulls() {
    let (rows, session) = (60_000, Session::default());
    for (name, first) in [("a", 0), ("b", 2)] {
        let [x, y] = [first, first + 1].map(|at| {
            let value = format!("(value * value * {} + value * {}) % 100003", 31 + 6 * at, 7919 + 1000 * at);
            format!("CASE WHEN (value * value + value * {}) % 1009 % 100 >= 35 THEN {value} END", 7 + 2 * at)
        });
        session.run(&format!("CREATE TABLE {name} AS SELECT {x} AS x, {y} AS y FROM range({rows})")).await;
    }
    let outcome =
        session.run("SELECT count(*) FROM a JOIN b ON abs(a.x - b.x) < 200 AND abs(a.y - b.y) < 200").await;
    let tested = outcome.counter("rows_tested");
    assert!(outcome.traversed() && tested < 16 * rows, "{tested}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nulls_that_match_nothing_cost_no_visits() {
    let session = Session::default();
    let numbers = "SELECT value AS id, value * 7 % 1009 AS x, value * 11 % 1013 AS y FROM range(1000)";
    let nulls = "SELECT value, CASE WHEN value % 2 = 0 THEN value % 1009 END, NULL FROM range(1000, 1500)";
    session.run(&format!("CREATE TABLE whole AS {numbers}")).await;
    session.run(&format!("CREATE TABLE holed AS {numbers} UNION ALL {nulls}")).await;
    session.run("SET bonsai.join_strategy = 'dual'").await;
    let visited = async |table: &str, on: &str| {
        let sql =
            format!("SELECT a.id, b.id FROM {table} a FULL JOIN {table} b ON abs(a.x - b.x) < 9 AND {on}");
        session.check(Mode::Compiled, &sql).await.counter("nodes_visited")
    };
    let (strict, lenient) = ("abs(a.y - b.y) < 9", "(abs(a.y - b.y) < 9) IS NOT FALSE");
    assert_eq!(visited("holed", strict).await, visited("whole", strict).await);
    assert!(visited("holed", lenient).await > visited("whole", lenient).await);
}

#[tokio::test]
async fn a_few_rows_still_search_a_declared_index() {
    let session = pair(&square(3, 1000.0, 1), &square(100_000, 1000.0, 2));
    session.run("CREATE INDEX i ON b (x)").await;
    let outcome = session.check(Mode::Auto, "SELECT a.id, b.id FROM a JOIN b ON abs(a.x - b.x) < 1").await;
    assert!(outcome.counter("rows_tested") <= 3 * 64);
}

#[tokio::test]
async fn a_declared_index_serves_a_join_only_if_it_fits() {
    let session = pair(&square(500, 1000.0, 1), &square(5000, 1000.0, 2));
    session.run("CREATE INDEX i ON b (x, y)").await;
    for (condition, uses_index) in [
        ("abs(a.x - b.x) + abs(a.y - b.y) < 9", true),
        ("abs(a.x - b.x) < 1 AND b.y > 0", true),
        ("abs(a.x - b.x) < 1", false),
        ("abs(a.v - b.v) < 1", false),
    ] {
        let outcome =
            session.check(Mode::Auto, &format!("SELECT a.id, b.id FROM a JOIN b ON {condition}")).await;
        assert_eq!(outcome.explain().contains("_index=i"), uses_index, "{condition}");
    }
}
