//! Bitwise operators, which prune on the AND and the OR of a subtree's integers.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, table};

const ROWS: usize = 40_000;

/// Its `flags` are multiples of 4, so their intervals say nothing of the last two bits.
async fn flagged(ty: &str) -> Session {
    let session = Session::default();
    let flags = format!("arrow_cast(value * 7919 % 32 * 4, '{ty}') AS flags");
    session.run(&format!("CREATE TABLE t AS SELECT value AS id, {flags} FROM range({ROWS})")).await;
    session.run("CREATE INDEX i ON t (flags)").await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn a_test_of_flags_prunes_in_any_spelling_and_width() {
    for ty in ["Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32"] {
        let session = flagged(ty).await;
        for test in [
            "flags & 12 = 12",
            "12 = 12 & flags",
            "flags & 8 <> 0",
            "flags & 8 > 0",
            "NOT (flags & 12 < 12)",
            "flags | 12 = flags",
            "(flags >> 3) & 1 = 1",
            "(flags ^ 4) & 12 IN (8, 12)",
            "(flags << 1) & 16 = 16",
            "coalesce(flags, 0) & 12 = 12",
            "CAST(flags AS BIGINT) & (1 << 3) = 8",
            "flags & (SELECT 12) = 12",
        ] {
            let outcome =
                session.check(Mode::Compiled, &format!("SELECT count(*) FROM t WHERE {test}")).await;
            let tested = outcome.counter("rows_tested");
            assert!(outcome.text() != "0" && tested < ROWS / 20, "{ty}: {test}: {tested}");
        }
    }
}

#[tokio::test]
async fn bits_rule_out_what_no_interval_can() {
    let session = flagged("Int32").await;
    for (test, count) in [("flags & 2 = 2", 0), ("flags & 3 = 0", ROWS)] {
        let outcome = session.check(Mode::Compiled, &format!("SELECT count(*) FROM t WHERE {test}")).await;
        assert_eq!(outcome.text(), count.to_string());
        let settled = outcome.counter("nodes_pruned") + outcome.counter("nodes_included");
        assert_eq!(
            [outcome.counter("rows_tested"), outcome.counter("nodes_visited")],
            [0, settled],
            "{test}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_prunes_on_the_bits_of_either_side() {
    let session = Session::default();
    let hosts = "SELECT value AS id, value * 7919 % 65536 AS ip FROM range(3000)";
    let nets = "SELECT value AS id, value * 32 AS net, 65535 << (4 + value % 2) AS mask FROM range(2000)";
    session.run(&format!("CREATE TABLE hosts AS {hosts}")).await;
    session.run(&format!("CREATE TABLE nets AS {nets}")).await;
    for strategy in ["single", "dual"] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        for join in [
            "hosts a JOIN nets b ON a.ip & b.mask = b.net",
            "nets b LEFT JOIN hosts a ON (a.ip ^ b.net) & b.mask = 0",
            "hosts a JOIN hosts b ON a.ip ^ b.ip < 64",
        ] {
            let outcome = session.check(Mode::Compiled, &format!("SELECT a.id, b.id FROM {join}")).await;
            let tested = outcome.counter("rows_tested");
            assert!(outcome.rows().len() > 1000 && tested < 3000 * 200, "{strategy}: {join}: {tested}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn signs_nulls_and_long_shifts_are_as_in_stock() {
    let session = pair(&table(Shape::Awkward(700), 1), &table(Shape::Awkward(90), 2));
    session.run("CREATE INDEX i ON a (n)").await;
    for test in
        ["n & -8 < -16", "n | 3 = -1", "n ^ -1 > 20", "n >> 65 = -3", "n << 62 < 0", "n & NULL IS NULL"]
    {
        let sql = format!("SELECT id FROM a WHERE ({test}) AND n <> 7");
        assert!(!session.check(Mode::Compiled, &sql).await.rows().is_empty(), "{test}");
    }
    for on in ["a.n & b.n = b.n", "a.n | b.n < -9", "a.n << b.n > 9", "a.n >> b.n = -1"] {
        let sql = format!("SELECT a.id, b.id FROM a FULL JOIN b ON {on}");
        assert!(session.check(Mode::Compiled, &sql).await.rows().len() > 790, "{on}");
    }
}

#[tokio::test]
async fn bits_are_counted_in_the_width_of_their_type() {
    let sql =
        "SELECT bit_count(31), bit_count(-1), bit_count(CAST(-1 AS TINYINT)) AS narrow, bit_count(NULL)";
    assert_eq!(Session::default().run(sql).await.text(), "5 64 8 NULL");
}

#[tokio::test(flavor = "multi_thread")]
async fn hashes_that_differ_in_few_bits_are_found_without_a_full_loop() {
    let (rows, session) = (2000, Session::default());
    session
        .run(&format!(
            "CREATE TABLE a AS SELECT value AS id, value * -7046029254386353131 AS h FROM range({rows})"
        ))
        .await;
    session.run("CREATE TABLE b AS SELECT id, h ^ (5 << (id % 60)) AS h FROM a").await;
    for sql in [
        "SELECT a.id, b.id FROM a JOIN b ON bit_count(a.h ^ b.h) <= 2",
        "SELECT a.id, min(bit_count(b.h ^ a.h)) FROM a, b GROUP BY a.id",
    ] {
        let outcome = session.check(Mode::Compiled, sql).await;
        let work = ["rows_tested", "rows_undecided"].map(|name| outcome.counter(name));
        assert!(
            outcome.rows().len() == rows && work[0] < rows * rows * 2 / 3 && work[1] == 0,
            "{sql}: {work:?}"
        );
    }
}
