//! What can be a join's key: any type that compares, and any expression of one side.

use bonsai_sql_tests::{Mode, Session};

/// `a` and `b`, with a column `v` that is `value` in terms of a number `n`.
async fn tables(value: &str) -> Session {
    let session = Session::default();
    for (name, rows, step) in [("a", 300, 37), ("b", 400, 53)] {
        let numbers = format!("SELECT value AS id, nullif(value * {step} % 500, 74) AS n FROM range({rows})");
        session.run(&format!("CREATE TABLE {name} AS SELECT id, n, {value} AS v FROM ({numbers})")).await;
    }
    session
}

async fn assert_prunes(session: &Session, condition: &str) {
    for (mode, strategy) in [(Mode::Interpreted, "dual"), (Mode::Compiled, "single")] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        let outcome =
            session.check(mode, &format!("SELECT a.id, a.v, b.id, b.v FROM a JOIN b ON {condition}")).await;
        assert!(!outcome.rows().is_empty(), "{condition}");
        assert!(
            outcome.counter("rows_undecided") == 0 && outcome.counter("rows_tested") < 300 * 400 / 3,
            "{condition}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test]
async fn dates_and_times_prune() {
    // These hours span the start of summer time, and the end of a month.
    let zoned =
        "arrow_cast((1711000000 + n * 7200) * 1000000, 'Timestamp(Microsecond, Some(\"Europe/Paris\"))')";
    for (value, window) in [
        (zoned, "INTERVAL '1 day'"),
        (zoned, "INTERVAL '90 minutes'"),
        ("CAST(CAST(19700 + n AS INT) AS DATE)", "INTERVAL '1 month'"),
    ] {
        assert_prunes(&tables(value).await, &format!("b.v > a.v - {window} AND b.v <= a.v")).await;
    }
    for value in ["arrow_cast(n, 'Duration(Second)')", "arrow_cast(n * 1000, 'Time64(Microsecond)')"] {
        assert_prunes(&tables(value).await, "a.v < b.v").await;
    }
}

#[tokio::test]
async fn only_decimals_too_long_for_a_float_are_ranked() {
    for (digits, base, is_ranked) in [(15, "9999999999000", false), (19, "99999999999999000", true)] {
        let value = format!(
            "CAST(CAST('{base}' AS DECIMAL(17, 0)) + n * CAST(0.25 AS DECIMAL(2, 2)) AS DECIMAL({digits}, 2))"
        );
        let sql = "SELECT count(*) FROM a JOIN b ON a.v BETWEEN b.v - 1 AND CAST(0.5 AS DECIMAL(1, 1)) + b.v";
        let outcome = tables(&value).await.check(Mode::Compiled, sql).await;
        assert_eq!((outcome.explain().contains("rank("), outcome.counter("rows_undecided")), (is_ranked, 0));
    }
}

#[tokio::test]
async fn decimals_intervals_and_strings_prune() {
    let session = tables("CAST(n AS DECIMAL(10, 2)) / 8").await;
    assert_prunes(&session, "a.v BETWEEN b.v - CAST(0.25 AS DECIMAL(3, 2)) AND b.v + 1").await;
    for value in [
        "CAST(n - 250 AS DECIMAL(10, 0)) * CAST('1000000000000000000000' AS DECIMAL(22, 0))",
        "CAST((n % 5) || ' months ' || (n % 41) || ' days' AS INTERVAL)",
        "repeat('long prefix ', 3) || n",
        "arrow_cast('é' || n, 'Dictionary(Int32, Utf8)')",
        "CAST('b' || n AS BYTEA)",
    ] {
        let session = tables(value).await;
        for condition in ["a.v < b.v", "a.v >= b.v", "NOT (a.v <> b.v) OR a.n = 3 AND b.n = 6"] {
            assert_prunes(&session, condition).await;
        }
    }
}

#[tokio::test]
async fn expressions_without_a_rule_prune_as_keys() {
    let session = tables("repeat('x', n % 90)").await;
    for condition in [
        "abs(length(a.v) - length(b.v)) < 2",
        "sin(a.n) > cos(b.n) + 1.5",
        "CASE WHEN a.n > 100 THEN a.n ELSE -a.id END > b.n + b.id",
        "a.n > b.n + (SELECT max(id) FROM b)",
        "a.id < b.id AND a.n > b.n + (SELECT max(id) FROM b)",
        "a.id % 2 = b.id % 2 AND b.n - a.n > (SELECT max(id) FROM b)",
        "(a.v LIKE 'xxx%' AND a.n < b.n - 400) OR (b.v = '' AND a.n > b.n)",
    ] {
        assert_prunes(&session, condition).await;
    }
}

#[tokio::test]
async fn a_key_that_fails_on_a_guarded_row_has_no_rule() {
    let session = tables("CASE WHEN id = 0 THEN 'none' ELSE CAST(n AS VARCHAR) END").await;
    let sql = "SELECT a.id, b.id FROM a JOIN b ON a.id < b.id AND a.id > b.id - 3 AND CAST(b.v AS INT) > a.n";
    let expected = session.check(Mode::Compiled, &sql.replace("CAST", "TRY_CAST")).await;
    let outcome = session.run(sql).await;
    outcome.assert_rows(&expected, sql);
    assert!(outcome.counter("rows_undecided") > 0 && outcome.counter("nodes_pruned") > 0);
}

#[tokio::test]
async fn equality_keys_of_any_type_make_a_tree_each() {
    for value in [
        "n % 7",
        "'key ' || (n % 7)",
        "arrow_cast('key ' || (n % 7), 'Dictionary(Int32, Utf8)')",
        "(n % 7 - 3) * CASE WHEN id % 2 = 0 THEN 1.0 ELSE -1.0 END",
        "CAST(n % 7 AS DECIMAL(9, 2))",
    ] {
        let session = tables(value).await;
        assert_prunes(&session, "a.v = b.v AND abs(a.n - b.n) < 30").await;
        assert_prunes(&session, "a.v = b.v AND a.id % 2 = b.id % 2 AND a.n < b.n").await;
    }
}

#[tokio::test]
async fn short_strings_as_equality_keys_equal_only_themselves() {
    let short = "['', 'a', 'a' || chr(0), chr(0), 'abcdefg', 'abcdef', 'é', NULL]";
    let longer = "['', 'a', 'abcdefg', 'abcdefgh', 'abcdefg' || chr(1), 'abcdefg and much more', 'é', NULL]";
    for (left, right) in [(short, short), (short, longer), (longer, short)] {
        let session = Session::default();
        for (name, keys) in [("a", left), ("b", right)] {
            let key = format!("arrow_cast({keys}[value % 8 + 1], 'Utf8View')");
            session
                .run(&format!("CREATE TABLE {name} AS SELECT value AS id, {key} AS k FROM range(80)"))
                .await;
        }
        for equals in ["=", "IS NOT DISTINCT FROM"] {
            let sql = format!("SELECT a.id, b.id FROM a JOIN b ON (a.k {equals} b.k) AND a.id < b.id");
            assert!(session.check(Mode::Compiled, &sql).await.rows().len() > 100, "{sql}");
        }
    }
}

#[tokio::test]
async fn only_sides_with_the_same_values_share_a_computed_key() {
    let session = tables("n * 0.5").await;
    session.run("CREATE TABLE c AS SELECT id, n, CASE WHEN id = 299 THEN 7 ELSE v END AS v FROM a").await;
    for (other, key) in [("a", "b.v * 3"), ("a", "b.v * 2"), ("a", "b.n * 3"), ("c", "b.v * 3")] {
        let sql = format!("SELECT a.id, b.id FROM a JOIN {other} b ON abs(a.v * 3 - {key}) < 2");
        assert!(!session.check(Mode::Compiled, &sql).await.rows().is_empty(), "{sql}");
    }
}
