//! Bonsai adds no error, hides none on a row that it returns, and keeps volatile functions intact.

use bonsai_sql_tests::{Mode, Session};

/// `d` is 0 in one row, late in the table and first in the tree.
async fn one_bad_row() -> Session {
    let session = Session::default();
    session.run("SET datafusion.execution.target_partitions = 1").await;
    session.run("CREATE TABLE t AS SELECT value AS id, 39999 - value AS d, 'row ' || value AS s FROM range(40000)").await;
    session.run("CREATE INDEX i ON t (d)").await;
    session
}

#[tokio::test]
async fn a_guard_protects_what_follows_it() {
    let session = one_bad_row().await;
    // Few of the table's rows pass the guard, so stock short-circuits. Most of the survivors do.
    for predicate in [
        "d < 50 AND (d & 7) = 1 AND 100 / d > 1",
        "d < 9 AND (id & 15) < 15 AND 100 % d = 0",
        "d < 50 AND CAST(d AS TEXT) <> CAST(id - 39999 AS TEXT) AND 100 / d > 1",
    ] {
        for mode in [Mode::Interpreted, Mode::Compiled] {
            assert!(
                !session.check(mode, &format!("SELECT id FROM t WHERE {predicate}")).await.rows().is_empty()
            );
        }
    }
}

#[tokio::test]
async fn a_row_that_fails_is_not_returned() {
    let session = one_bad_row().await;
    for mode in [Mode::Off, Mode::Interpreted, Mode::Compiled] {
        session.set_mode(mode);
        for (query, message) in [
            ("SELECT id FROM t WHERE 100 / d >= 0", "Divide by zero"),
            ("SELECT id FROM t WHERE 100 / d < -5 LIMIT 3", "Divide by zero"),
            ("SELECT count(*) FROM t WHERE sqrt(d - 1) < 1000", "square root of a negative"),
            ("SELECT count(*) FROM t WHERE CAST(d AS SMALLINT) + d >= 0", "Can't cast"),
            ("SELECT count(*) FROM t WHERE power(d, -1) > -1", "zero raised to a negative power"),
            ("SELECT count(*) FROM t WHERE abs(d - 9223372036854775807 - 1) > 0", "overflow"),
            ("SELECT count(*) FROM t JOIN range(3) r ON (r.value + 1) / d >= 0", "Divide by zero"),
        ] {
            let error =
                session.try_run(query).await.err().unwrap_or_else(|| panic!("{query} succeeded in {mode:?}"));
            assert!(error.to_string().contains(message), "{query}: {error}");
        }
    }
}

#[tokio::test]
async fn a_limit_that_saves_stock_from_a_failing_row_saves_bonsai() {
    let session = one_bad_row().await;
    for mode in [Mode::Off, Mode::Compiled] {
        session.set_mode(mode);
        for query in [
            "SELECT id FROM t WHERE 100 % d >= 0 LIMIT 5",
            "SELECT t.id FROM range(2) r JOIN t ON t.d >= r.value AND (r.value + 1) % d >= 0 LIMIT 5",
            "SELECT q FROM range(2) r JOIN (SELECT 100 / d AS q FROM t) ON q <= r.value LIMIT 5",
        ] {
            let outcome = session.run(query).await;
            assert_eq!((outcome.rows().len(), outcome.traversed()), (5, mode != Mode::Off), "{query}");
        }
    }
}

#[tokio::test]
async fn a_volatile_condition_is_tested_once_for_a_row() {
    let session = one_bad_row().await;
    session.set_mode(Mode::Compiled);
    for query in [
        "SELECT count(*) FROM t WHERE random() < 0.5 AND d < 2000",
        "SELECT count(*) FROM t JOIN range(1) r ON d + r.value < 2000 AND random() < 0.5 + r.value * d",
    ] {
        let outcome = session.run(query).await;
        let row = &outcome.rows()[0];
        assert!(outcome.traversed() && (800..1200).contains(&row[0].parse().unwrap()), "{query}: {row:?}");
    }
}

#[tokio::test]
async fn an_ordered_table_is_sorted_again() {
    let session = Session::default();
    session
        .run("CREATE TABLE t AS SELECT value AS id, value * 7919 % 1000 AS x FROM range(1000) ORDER BY id")
        .await;
    session.run("CREATE INDEX i ON t (x)").await;
    for sql in [
        "SELECT id FROM t WHERE x < 100 ORDER BY id",
        "SELECT a.id, b.id FROM t a JOIN t b ON a.x > b.x + 990 ORDER BY 2, 1",
    ] {
        let ours = session.check(Mode::Compiled, sql).await.rows();
        session.set_mode(Mode::Off);
        assert_eq!(ours, session.run(sql).await.rows());
    }
}

#[tokio::test]
async fn a_join_condition_guards_the_filter_above_it() {
    let session = Session::default();
    session.run("CREATE TABLE a AS SELECT value AS x, nullif(value % 5, 0) AS n FROM range(600)").await;
    for (on, divisor) in
        [("a.x < b.x", "b.x - a.x"), ("a.x < b.x AND gcd(a.x + b.n, 2) < 3", "b.x % 5 + a.x - a.x")]
    {
        let sql = format!(
            "SELECT count(*) FROM a JOIN a b ON {on} WHERE 1000 / ({divisor}) > (SELECT min(x) FROM a)"
        );
        session.check(Mode::Compiled, &sql).await;
        session.agree(Mode::Auto, &sql).await;
        let of_pairs = sql.replace("count(*)", "count(*), max(a.x - b.x)");
        session.check(Mode::Compiled, &of_pairs).await;
        assert_eq!(session.agree(Mode::Auto, &of_pairs).await.counter("fell_back"), 1);
    }
}

#[tokio::test]
async fn a_filter_that_no_row_reaches_is_not_evaluated() {
    let session = one_bad_row().await;
    session
        .check(Mode::Compiled, "SELECT count(*) FILTER (WHERE d > 1 / (SELECT 0)) FROM t WHERE s = 'none'")
        .await;
}

#[tokio::test]
async fn reordered_joins_keep_every_key_and_its_treatment_of_nulls() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT value AS x, nullif(value % 3, 2) AS y FROM range(6)").await;
    let same = |a: &str, b: &str| format!("coalesce({a}, 9) = coalesce({b}, 9)");
    for (from, condition) in [
        (
            "t a CROSS JOIN t b JOIN t c ON a.x + b.x = c.x AND a.y = c.y",
            "a.x + b.x = c.x AND a.y = c.y".to_owned(),
        ),
        (
            "t c JOIN (t a CROSS JOIN t b) ON c.x + a.x = b.x AND c.x = a.x * b.y",
            "c.x + a.x = b.x AND c.x = a.x * b.y".to_owned(),
        ),
        (
            "t a JOIN t b ON a.y = b.y JOIN t c ON (b.y IS NOT DISTINCT FROM c.y)",
            format!("a.y = b.y AND {}", same("b.y", "c.y")),
        ),
        (
            "t a JOIN t b ON (a.y IS NOT DISTINCT FROM b.y) JOIN t c ON b.x = c.x",
            format!("{} AND b.x = c.x", same("a.y", "b.y")),
        ),
    ] {
        session.set_mode(Mode::Off);
        let expected =
            session.run(&format!("SELECT count(*) FILTER (WHERE {condition}) FROM t a, t b, t c")).await;
        session.set_mode(Mode::Auto);
        session.run(&format!("SELECT count(*) FROM {from}")).await.assert_rows(&expected, from);
    }
}
