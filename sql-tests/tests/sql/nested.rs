//! Nested and correlated subqueries, against DuckDB's recorded rows and the standard's.

use bonsai_sql_tests::{Mode, Session};
use serde_json::Value;

/// `python -m nested --queries 150 --record fixtures/nested.jsonl` writes it.
const RECORDED: &str = include_str!("../../fixtures/nested.jsonl");

/// Sorted rows, with a comma between values and nothing for NULL.
pub async fn sorted_rows(session: &Session, sql: &str) -> Vec<String> {
    let rows = session.run(sql).await.rows();
    let mut rows = Vec::from_iter(rows.iter().map(|row| row.join(",").replace("NULL", "")));
    rows.sort();
    rows
}

/// Each case is a query and its sorted rows, with `;` between them.
pub async fn assert_answers(session: &Session, cases: &[(&str, &str)]) {
    for mode in [Mode::Auto, Mode::Interpreted] {
        session.set_mode(mode);
        for (sql, expected) in cases {
            assert_eq!(sorted_rows(session, sql).await.join(";"), *expected, "{mode:?}: {sql}");
        }
    }
}

/// Each case is a statement and a part of its error, which must be short.
pub async fn assert_refusals(session: &Session, cases: &[(&str, &str)]) {
    for (sql, cause) in cases {
        let error = session.try_run(sql).await.err().expect(sql).strip_backtrace();
        assert!(error.contains(cause) && error.len() < 300, "{sql}\n{error}");
    }
}

async fn tables() -> Session {
    let session = Session::default();
    session.run("CREATE TABLE a (x INT, y INT) AS VALUES (1, 1), (2, NULL), (3, 2), (3, 2), (NULL, 4)").await;
    session.run("CREATE TABLE b (x INT, y INT) AS VALUES (1, 1), (1, 5), (3, NULL), (4, 4)").await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn generated_queries_give_the_recorded_rows() {
    let (mut session, mut traversed) = (Session::default(), 0);
    for (number, line) in RECORDED.lines().enumerate() {
        let record: Value = serde_json::from_str(line).unwrap();
        let texts = |key: &str| serde_json::from_value::<Vec<String>>(record[key].clone()).unwrap();
        let Some(sql) = record["sql"].as_str() else {
            session = Session::default();
            for statement in texts("setup") {
                session.run(&statement).await;
            }
            continue;
        };
        session.set_mode([Mode::Auto, Mode::Interpreted][number % 2]);
        let outcome = session.run(sql).await;
        let mut rows = Vec::from_iter(outcome.rows().iter().map(|row| row.join(",").replace("NULL", "")));
        rows.sort();
        assert_eq!(rows, texts("rows"), "{sql}");
        traversed += usize::from(outcome.traversed());
    }
    assert!(traversed > 20, "{traversed}");
}

#[tokio::test]
async fn in_any_and_all_have_three_values() {
    let cases = [
        (
            "SELECT y > ANY (SELECT count(*) FROM b HAVING max(x) > a.x + 2) FROM a",
            "false;false;false;false;false",
        ),
        (
            "SELECT (SELECT b.y FROM b JOIN b c ON b.x = c.x ORDER BY y DESC NULLS LAST LIMIT 1) FROM a WHERE x = 1",
            "5",
        ),
        ("SELECT x, y IN (SELECT y FROM b) FROM a", ",true;1,true;2,;3,;3,"),
        ("SELECT x FROM a WHERE y NOT IN (SELECT y FROM b WHERE b.x = a.x)", ";2"),
        ("SELECT x FROM a WHERE x >= ALL (SELECT x FROM a WHERE x IS NOT NULL)", "3;3"),
        ("SELECT x FROM a WHERE (x, y) NOT IN (SELECT x, y FROM b WHERE x < 4)", "2"),
        ("SELECT x, (x, y) IN (SELECT * FROM b) FROM a", ",;1,true;2,false;3,;3,"),
        ("SELECT x FROM a WHERE (x, y) > ALL (SELECT x, y FROM b WHERE x = 1)", "2;3;3"),
    ];
    assert_answers(&tables().await, &cases).await;
}

#[tokio::test]
async fn a_subquery_may_hold_lists_series_and_outer_aggregates() {
    let cases = [
        (
            "SELECT DISTINCT ARRAY(SELECT y FROM b WHERE b.x = a.x ORDER BY y DESC) FROM a WHERE x < 3",
            "[5, 1];[]",
        ),
        ("SELECT x, n FROM a, LATERAL generate_series(2, a.y) g(n) WHERE x > 0", "3,2;3,2"),
        ("SELECT x, (SELECT max(a.y)) FROM a GROUP BY x", ",4;1,1;2,;3,2"),
        ("SELECT (SELECT 1 FROM b WHERE x > 9) IS NULL, (SELECT 2 FROM b WHERE x > 9)", "true,"),
        ("SELECT x FROM a GROUP BY x HAVING EXISTS (SELECT 1 FROM b WHERE b.x = sum(a.y))", ";1;3"),
        ("SELECT y FROM a WHERE x > 0 ORDER BY (SELECT count(*) FROM b WHERE b.x > a.x) DESC LIMIT 2", ";1"),
        (
            "SELECT a.x, b.x FROM a FULL JOIN b ON a.x = b.x AND EXISTS (SELECT 1 FROM b c WHERE c.y = a.y + b.y - 1)",
            ",;,3;,4;1,1;1,1;2,;3,;3,",
        ),
    ];
    assert_answers(&tables().await, &cases).await;
}

#[tokio::test]
async fn two_rows_are_an_error_only_where_they_are_reached() {
    let session = tables().await;
    let cases = [
        ("SELECT (SELECT y FROM b WHERE b.x = a.x + 1) FROM a", ";;;4;4"),
        ("SELECT CASE WHEN x > 1 THEN (SELECT b.x FROM b WHERE b.x = a.x) END FROM a", ";;;3;3"),
        ("SELECT CASE WHEN x <> 3 THEN (SELECT min(b.x / (a.x - 3)) FROM b) END FROM a", ";;;-2;-4"),
    ];
    assert_answers(&session, &cases).await;
    assert_refusals(&session, &[("SELECT (SELECT y FROM b WHERE b.x = a.x) FROM a", "more than one row")])
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn outer_rows_that_vary_are_computed_once() {
    let session = tables().await;
    let sql = "SELECT count(*) FROM (SELECT random() AS r FROM range(500)) o
        WHERE r = (SELECT max(v) FROM (SELECT DISTINCT o.r AS v FROM b) s)";
    assert_answers(&session, &[(sql, "500")]).await;
}

#[tokio::test]
async fn subqueries_read_the_rows_of_a_recursive_query() {
    let walk = |step: &str| {
        format!("WITH RECURSIVE r(n) AS (SELECT min(x) FROM a UNION ALL {step}) SELECT * FROM r")
    };
    let next = walk("SELECT (SELECT min(x) FROM b WHERE x > n) FROM r WHERE n < 4");
    let grouped = walk("SELECT n + s.x FROM r, LATERAL (SELECT x, count(*) FROM b WHERE x = n GROUP BY x) s");
    assert_answers(&tables().await, &[(&next, "1;3;4"), (&grouped, "1;2")]).await;
}

#[tokio::test]
async fn a_result_may_have_the_name_of_its_key() {
    let session = tables().await;
    let sql = |name| format!("SELECT x, (SELECT max(b.y) AS {name} FROM b WHERE b.x = a.x) AS top FROM a");
    session.set_mode(Mode::Off);
    let expected = sorted_rows(&session, &sql("other")).await.join(";");
    assert_answers(&session, &[(&sql("x"), &expected)]).await;
}

#[tokio::test]
async fn rows_are_sorted_by_every_key_above_a_window_on_groups() {
    let session = Session::default();
    session
        .run("CREATE TABLE t AS SELECT value AS k, value % 3 AS x, value * 7 % 10 AS y FROM range(9)")
        .await;
    for rows in [
        "SELECT min(y) AS y, min(x) AS x FROM t GROUP BY k",
        "SELECT y, x FROM t WHERE (SELECT count(u.y + t.k) FROM t u WHERE u.k <= t.k) > x",
    ] {
        let sql =
            format!("SELECT DISTINCT rank() OVER (ORDER BY x) AS r, y FROM ({rows}) ORDER BY r, y DESC");
        assert_eq!(session.run(&sql).await.text().replace('\n', ";"), "1 2;1 1;1 0;4 9;4 8;4 7;7 6;7 5;7 4");
    }
}

#[tokio::test]
async fn anti_joins_that_are_handed_back_give_the_right_columns() {
    let session = Session::default();
    let rows = "(1, 3, 0), (0, 1, 1), (1, 1, NULL), (1, 1, 1), (0, 0, 1), (NULL, NULL, NULL), (3, 1, NULL), (1, 3, 0)";
    session.run(&format!("CREATE TABLE b (x BIGINT, y BIGINT, z BIGINT) AS VALUES {rows}")).await;
    let rows =
        "(1, NULL, 2), (2, 1, NULL), (1, NULL, 0), (1, 1, 1), (1, 3, 3), (1, 3, 0), (3, 1, 1), (1, NULL, 2)";
    session.run(&format!("CREATE TABLE a (x BIGINT, y BIGINT, z BIGINT) AS VALUES {rows}")).await;
    let sql = "SELECT x FROM b t1 WHERE x < (SELECT max(t2.z) FROM a t2 WHERE coalesce(t2.y, 2) NOT IN \
               (SELECT t1.z FROM b t3 JOIN b t4 ON t3.y <= t4.y OR t3.x <= t1.x WHERE t3.x <= t2.x))";
    assert_answers(&session, &[(sql, "0;0;1;1;1")]).await;
}

#[tokio::test]
async fn what_cannot_be_planned_is_named_in_a_sentence() {
    let session = tables().await;
    let cases = [
        (
            "SELECT * FROM a, LATERAL (SELECT count(*) FROM b WHERE b.x < a.x GROUP BY ROLLUP (b.y)) s",
            "ROLLUP",
        ),
        ("DELETE FROM a WHERE x IN (SELECT x FROM b)", "a subquery in the DELETE of a"),
        (
            "UPDATE a SET y = 0 WHERE EXISTS (SELECT 1 FROM b WHERE b.x = a.x)",
            "a subquery in the UPDATE of a",
        ),
    ];
    assert_refusals(&session, &cases).await;
    assert_answers(&session, &[("SELECT count(*), sum(y) FROM a", "5,9")]).await;
}

#[tokio::test]
async fn a_change_that_names_no_row_changes_none() {
    let session = tables().await;
    assert_refusals(&session, &[("DELETE FROM a WHERE x > 0 LIMIT 1", "a LIMIT in the DELETE of a")]).await;
    let cases = [
        ("DELETE FROM a WHERE false", "0"),
        ("DELETE FROM a WHERE x = NULL", "0"),
        ("UPDATE a SET y = 0 WHERE 1 = 2", "0"),
        ("SELECT count(*), sum(y) FROM a", "5,9"),
    ];
    assert_answers(&session, &cases).await;
}
