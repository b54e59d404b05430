//! Other engines' joins and functions, against DataFusion's own spellings of them or DuckDB's rows.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, square, table};
use crate::nested::{assert_answers, assert_refusals};
use crate::subqueries::assert_same;

async fn market() -> Session {
    let session = Session::default();
    session.run("CREATE TABLE t (sym TEXT, ts INT) AS VALUES ('A', 5), ('A', 20), ('B', 25), (NULL, 9), ('A', NULL)").await;
    session.run("CREATE TABLE q (sym TEXT, ts INT, bid INT) AS VALUES ('A', 10, 1), ('A', 20, 2), ('B', 24, 3), (NULL, 1, 4)").await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn as_of_joins_match_the_window_form() {
    let session = pair(&table(Shape::NullHeavy(60), 1), &table(Shape::NullHeavy(90), 2));
    for (op, direction) in [(">=", "DESC"), (">", "DESC"), ("<=", "ASC"), ("<", "ASC")] {
        for key in ["a.k = b.k", "a.k IS NOT DISTINCT FROM b.k"] {
            let order = format!("a.n {op} b.n");
            for (ours, theirs) in [
                (format!("ASOF JOIN b ON {key} AND {order}"), "JOIN"),
                (format!("ASOF LEFT JOIN b ON {order} AND {key}"), "LEFT JOIN"),
                (format!("ASOF JOIN b MATCH_CONDITION ({order}) ON {key}"), "LEFT JOIN"),
            ] {
                let stock = format!(
                    "SELECT a.id, b.n FROM a {theirs} b ON ({key}) AND {order}
                     QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY b.n {direction}) = 1"
                );
                let ours = format!("SELECT a.id, b.n FROM a {ours}");
                assert!(assert_same(&session, Mode::Compiled, &ours, &stock).await.traversed(), "{ours}");
            }
        }
    }
}

#[tokio::test]
async fn as_of_joins_have_every_type_and_work_in_any_statement() {
    let session = market().await;
    session.run("CREATE VIEW v AS SELECT t.ts, bid FROM t ASOF JOIN q USING (sym, ts)").await;
    session
        .run("CREATE TABLE c AS WITH w AS (SELECT bid FROM t ASOF JOIN q USING (ts)) SELECT * FROM w")
        .await;
    let cases = [
        ("SELECT * FROM v", "20,2;25,3"),
        ("SELECT * FROM c", "2;3;4;4"),
        ("SELECT * FROM t ASOF JOIN q USING (sym, ts)", "A,20,2;B,25,3"),
        ("SELECT t.ts, bid FROM t ASOF RIGHT JOIN q USING (sym, ts)", ",1;,4;20,2;25,3"),
        ("SELECT t.ts, bid FROM t ASOF FULL JOIN q USING (sym, ts)", ",;,1;,4;20,2;25,3;5,;9,"),
        ("SELECT * FROM t ASOF SEMI JOIN q USING (sym, ts)", "A,20;B,25"),
        ("SELECT * FROM t ASOF ANTI JOIN q USING (sym, ts)", ",9;A,;A,5"),
        ("SELECT 'ASOF JOIN', bid FROM t ASOF JOIN q USING (ts) WHERE bid = 2", "ASOF JOIN,2"),
    ];
    assert_answers(&session, &cases).await;
    let refusals = [
        ("SELECT * FROM t ASOF JOIN q ON t.sym = q.sym", "needs one comparison"),
        ("SELECT * FROM t JOIN q NEAREST 0 BY DISTANCE abs(t.ts - q.ts)", "whole number of rows from 1"),
    ];
    assert_refusals(&session, &refusals).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn other_joins_match_their_plain_spellings_and_list_no_product() {
    let session = pair(&square(1000, 1000.0, 1), &square(1000, 1000.0, 2));
    let gap = "abs(a.x - b.x) + abs(a.y - b.y)";
    let best = |count: usize| {
        format!(
            "SELECT a.id, b.id FROM a JOIN b ON {gap} < 200 QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {gap}) <= {count}"
        )
    };
    let near = |join: &str| format!("SELECT a.id FROM a {join} JOIN b ON {gap} < 20");
    let pairs = |on: &str| format!("SELECT count(*) FROM a JOIN b ON {on}");
    for (ours, stock) in [
        (format!("SELECT a.id, b.id FROM a JOIN b EXACT NEAREST 3 BY DISTANCE {gap}"), best(3)),
        (format!("SELECT a.id, b.id FROM a LEFT JOIN b NEAREST BY SIMILARITY -({gap})"), best(1)),
        (
            format!("SELECT a.id, n.id FROM a CROSS APPLY (SELECT id FROM b ORDER BY {gap} LIMIT 2) n"),
            best(2),
        ),
        (
            format!("SELECT a.id, n.id FROM a OUTER APPLY (SELECT id FROM b ORDER BY {gap} LIMIT 1) n"),
            best(1),
        ),
        (format!("SELECT a.id, arg_min(b.id, {gap}) FROM a, b GROUP BY a.id"), best(1)),
        (near("SEMI"), near("LEFT SEMI")),
        (near("ANTI"), near("LEFT ANTI")),
        (pairs("(a.x, a.y) < (b.x, b.y)"), pairs("a.x < b.x OR a.x = b.x AND a.y < b.y")),
        (pairs("(a.x, a.x + 3) OVERLAPS (b.x + 5, b.x)"), pairs("a.x < b.x + 5 AND b.x < a.x + 3")),
    ] {
        let outcome = assert_same(&session, Mode::Compiled, &ours, &stock).await;
        assert!(
            outcome.traversed() && outcome.counter("rows_tested") < 250_000,
            "{ours}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test]
async fn functions_and_small_forms_give_duckdbs_rows() {
    let cases = [
        (
            "SELECT date_diff('month', DATE '2024-01-31', DATE '2024-02-01'), datediff('day', DATE '2024-03-01', DATE '2024-02-01')",
            "1,-29",
        ),
        ("SELECT date_diff('hour', TIMESTAMP '1969-12-31 23:59:00', TIMESTAMP '1970-01-01 00:01:00')", "1"),
        (
            "SELECT arg_max(bid, ts), min_by(bid, ts), arg_min(sym, ts), max_by(bid, nullif(ts, 24)) FROM q",
            "3,4,A,2",
        ),
        (
            "SELECT round(jaro_similarity('martha', 'marhta'), 4), round(jaro_winkler_similarity('martha', 'marhta'), 4)",
            "0.9444,0.9611",
        ),
        (
            "SELECT abs(to_timestamp(ts) - to_timestamp(30)) < INTERVAL '7 seconds' FROM q",
            "false;false;false;true",
        ),
        (
            "SELECT coalesce(CAST(nullif(bid, 1) AS DATE), '9999-12-31') FROM q WHERE bid < 3",
            "1970-01-03;9999-12-31",
        ),
        (
            "SELECT false AND 1 IS DISTINCT FROM 2 AND false OR true, NOT 1 IS DISTINCT FROM 1 AND false",
            "true,false",
        ),
        ("SELECT ts, ts, 1 AS n, 2 AS n FROM q WHERE bid = 1", "10,10,1,2"),
        ("SELECT (1, NULL) = (1, 2), (1, NULL) < (2, 0), (1, 2) IN ((1, 2), (3, NULL))", ",true,true"),
        (
            "SELECT (1, 5) OVERLAPS (5, 9), (5, 5) OVERLAPS (5, 9), (6, NULL) OVERLAPS (5, 9), (1, NULL) OVERLAPS (5, 9)",
            "false,true,true,",
        ),
    ];
    assert_answers(&market().await, &cases).await;
}

#[tokio::test]
async fn in_unnest_has_the_three_values_of_in() {
    let cases = [
        ("SELECT ts FROM t WHERE ts IN UNNEST([5, 9, NULL])", "5;9"),
        ("SELECT ts FROM t WHERE ts NOT IN UNNEST([5, 9])", "20;25"),
        ("SELECT count(*) FROM t WHERE ts NOT IN UNNEST([5, 9, NULL])", "0"),
        ("SELECT bid, 20 IN UNNEST([ts, nullif(bid, 1)]) FROM q", "1,;2,true;3,false;4,false"),
        ("SELECT t.ts, bid FROM t JOIN q ON t.ts - 4 IN UNNEST([q.ts, bid + 2])", "5,4;9,3"),
        ("SELECT sym, 2 IN UNNEST(array_agg(bid)) FROM q GROUP BY sym", ",false;A,true;B,false"),
    ];
    let session = market().await;
    assert_answers(&session, &cases).await;
    let refusals = [
        ("SELECT bid IN UNNEST([row_number() OVER (ORDER BY ts)]) FROM q", "cannot compute row_number"),
        ("SELECT 2 IN UNNEST([count(*)]) FROM q GROUP BY sym", "cannot compute count"),
    ];
    assert_refusals(&session, &refusals).await;
}

#[tokio::test]
async fn a_rounded_decimal_is_compared_by_its_value() {
    let session = Session::default();
    session
        .run("CREATE TABLE d (id INT, p DECIMAL(10, 4)) AS VALUES (1, 0.1429), (2, 0.2857), (3, 0.43)")
        .await;
    for places in ["2", "1 + 1", "CAST(2 AS BIGINT)"] {
        let cases = [
            ("SELECT id FROM d WHERE round(p, _) = p", "3"),
            ("SELECT id FROM d WHERE p BETWEEN round(p, _) AND 1", "1;3"),
            ("SELECT id FROM (SELECT *, round(p, _) AS r FROM d) WHERE r > p", "2"),
            ("SELECT id FROM d WHERE p IN (SELECT round(p, _) FROM d)", "3"),
            ("SELECT a.id, b.id FROM d a JOIN d b ON round(a.p, _) > b.p", "2,1;2,2;3,1;3,2"),
            ("SELECT id FROM d WHERE greatest(round(p, _), p) IN (p, 1)", "1;3"),
            ("SELECT CASE WHEN id = 0 THEN p ELSE round(p, _) END FROM d", "0.1400;0.2900;0.4300"),
            ("SELECT sum(CASE WHEN id = 0 THEN p ELSE round(p, _) END) FROM d", "0.8600"),
            ("SELECT CASE round(p, _) WHEN p THEN id END FROM d", ";;3"),
            ("SELECT round(p, _) FROM d INTERSECT SELECT p FROM d", "0.43"),
            ("SELECT id FROM d WHERE round(p, _) IN (p, p, p, p, p)", "3"),
            ("SELECT id FROM d WHERE coalesce(round(nullif(p, p), _), p) = p", "1;2;3"),
            ("SELECT id FROM d WHERE p < (SELECT max(round(p, _)) FROM d)", "1;2"),
            ("SELECT id, (SELECT count(*) FROM d e WHERE round(d.p, _) > e.p) FROM d", "1,0;2,2;3,2"),
            ("SELECT CASE WHEN id > 1 THEN round(p, _) ELSE NULL END FROM d", ";0.29;0.43"),
            ("SELECT CASE WHEN id > 2 THEN round(p, _) ELSE 0 END FROM d", "0.0000;0.0000;0.4300"),
            ("SELECT round(p, _), sum(round(p, _)) FROM d GROUP BY 1", "0.14,0.14;0.29,0.29;0.43,0.43"),
            (
                "SELECT round(p, _) AS r, count(*) FROM d GROUP BY ROLLUP (round(p, _)) HAVING r > 0.3",
                "0.43,1",
            ),
            ("SELECT grouping(round(p, _)), count(*) FROM d GROUP BY CUBE (round(p, _))", "0,1;0,1;0,1;1,3"),
        ]
        .map(|(sql, rows)| (sql.replace('_', places), rows));
        assert_answers(&session, &cases.each_ref().map(|(sql, rows)| (sql.as_str(), *rows))).await;
    }
    // Stock's batch takes both branches, and what pruning leaves of it only one.
    session.run("CREATE INDEX ON d (id)").await;
    let mixed = "SELECT id FROM d WHERE id > 0 AND CASE WHEN id = 1 THEN p ELSE round(p, -1) END < p";
    assert_eq!(session.check(Mode::Interpreted, mixed).await.rows().len(), 2);
}

#[tokio::test]
async fn a_rewritten_key_of_a_grouping_set_keeps_its_name() {
    let late = "to_timestamp(ts * 60) > '1970-01-01 00:10'";
    let sql = format!("SELECT {late}, count(*) FROM q GROUP BY ROLLUP ({late})");
    assert_answers(&market().await, &[(&sql, ",4;false,2;true,2")]).await;
}
