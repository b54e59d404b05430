//! Joins on one ordered key, which run as merges.

use bonsai_sql_tests::{Mode, Outcome, Session};

/// `x` has ties and NULLs, and `b`'s ranges from `lo` to `hi` do not overlap. `k` has a NULL, and values that one side lacks.
async fn session_of(typed: &str) -> Session {
    let session = Session::default();
    let of = |number: &str| typed.replace('?', &format!("({number})"));
    for (name, rows, step, keys) in [("a", 300, 37, 5), ("b", 200, 53, 4)] {
        let (x, place) =
            (of(&format!("nullif(value * {step} % 120, 7) - 60")), format!("value * {step} % {rows}"));
        let (lo, hi) =
            (of(&format!("{place} * 3 - 99")), of(&format!("nullif({place}, 30) * 3 - 99 + value % 3")));
        let columns =
            format!("value AS id, nullif(value % {keys}, 1) AS k, {x} AS x, {lo} AS lo, {hi} AS hi");
        session.run(&format!("CREATE TABLE {name} AS SELECT {columns} FROM range({rows})")).await;
    }
    session.run("SET bonsai.join_strategy = 'merge'").await;
    session
}

async fn merged(session: &Session, mode: Mode, sql: &str) -> Outcome {
    let outcome = session.check(mode, sql).await;
    assert!(
        outcome.counter("merged_rounds") > 0 && outcome.counter("nodes_visited") == 0,
        "{sql}\n{}",
        outcome.explain()
    );
    outcome
}

#[tokio::test(flavor = "multi_thread")]
async fn every_ordered_type_merges_under_every_comparison() {
    for typed in [
        "?",
        "CAST(? AS SMALLINT)",
        "arrow_cast(? + 200, 'UInt64') + arrow_cast('9223372036854775700', 'UInt64')",
        "CAST(? AS REAL) / 4",
        // Both zeros.
        "CAST(? AS DOUBLE) * (value % 2 * 2 - 1)",
        "CAST(? AS DECIMAL(10, 2))",
        "arrow_cast(1700000000000000000 + ?, 'Timestamp(Nanosecond, None)')",
        "CAST(CAST(? AS INT) AS DATE)",
        "CAST(? AS VARCHAR)",
    ] {
        let session = session_of(typed).await;
        for (op, key) in
            [("<", ""), ("<=", "a.k = b.k AND"), (">", "(a.k IS NOT DISTINCT FROM b.k) AND"), (">=", "")]
        {
            let sql = format!("SELECT sum(abs(a.id * b.id)), count(*) FROM a JOIN b ON {key} a.x {op} b.x");
            merged(&session, Mode::Interpreted, &sql).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ranges_and_windows_merge_in_every_kind_of_join() {
    let session = session_of("?").await;
    session.run("SET datafusion.execution.batch_size = 64").await;
    for condition in [
        "a.x BETWEEN b.lo AND b.hi",
        "a.k = b.k AND NOT (a.x < b.lo OR a.x >= b.hi)",
        "a.k = b.k AND b.x > a.x - 9 AND b.x <= a.x",
        "a.x BETWEEN b.x - 2 AND b.x + 2",
    ] {
        for query in [
            "SELECT a.id, b.id FROM a JOIN b ON ?",
            "SELECT a.id, b.id FROM a LEFT JOIN b ON ?",
            "SELECT a.id, b.id FROM a FULL JOIN b ON ?",
            "SELECT a.id, count(b.id), count(*) FROM a LEFT JOIN b ON ? GROUP BY a.id",
            "SELECT count(*), sum(a.id) FROM a JOIN b ON ?",
            "SELECT a.id, min(b.#), max(b.#) FROM a LEFT JOIN b ON ? GROUP BY a.id",
            "SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE ?)",
            "SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE ?)",
            "SELECT id FROM a WHERE id < 9 OR EXISTS (SELECT 1 FROM b WHERE ?)",
        ] {
            let ordered = if condition.contains("b.lo") { "lo" } else { "x" };
            merged(&session, Mode::Interpreted, &query.replace('?', condition).replace('#', ordered)).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_takes_an_end_of_the_matches_with_its_ties() {
    for typed in ["?", "CAST(? / 9 AS DOUBLE) * (value % 2 * 2 - 1)"] {
        let session = session_of(typed).await;
        for (op, direction) in [("<=", "DESC"), ("<", "ASC"), (">", "DESC"), (">=", "ASC")] {
            for (call, more) in [("row_number", ", b.id"), ("rank", "")] {
                let sql = format!(
                    "SELECT a.id, b.id FROM a LEFT JOIN b ON a.k = b.k AND b.x {op} a.x \
                     QUALIFY {call}() OVER (PARTITION BY a.id ORDER BY b.x {direction}{more}) <= 3"
                );
                merged(&session, Mode::Interpreted, &sql).await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_not_one_run_of_rows_goes_to_a_tree() {
    let session = session_of("CAST(? AS DOUBLE)").await;
    for query in [
        "SELECT a.id, b.id FROM a JOIN b ON a.x BETWEEN b.x AND b.hi",
        "SELECT a.id, b.id FROM a JOIN b ON a.x >= b.lo AND (a.x <= b.hi OR b.hi IS NULL)",
        "SELECT a.id, b.id FROM a JOIN b ON a.x < b.x AND a.id <> b.id",
        "SELECT a.id, b.id FROM a JOIN b ON a.x < coalesce(b.x, 'NaN')",
        "SELECT a.id, count(b.hi) FROM a JOIN b ON a.x < b.x GROUP BY a.id",
        "SELECT a.id, min(b.lo), count(*) FROM a JOIN b ON a.x < b.x GROUP BY a.id",
    ] {
        assert_eq!(session.check(Mode::Interpreted, query).await.counter("merged_rounds"), 0, "{query}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn one_nested_range_among_many_is_found() {
    let session = Session::default();
    let ranges = "SELECT value * 10 AS lo, value * 10 + CASE value WHEN 1234 THEN 900 ELSE 5 END AS hi FROM range(4000)";
    let sql =
        format!("SELECT a.value, lo FROM range(10000, 15000) a JOIN ({ranges}) ON a.value BETWEEN lo AND hi");
    assert_eq!(session.check(Mode::Auto, &sql).await.counter("merged_rounds"), 0);
    merged(&session, Mode::Auto, &sql.replace("900", "5")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_side_streams_past_one_sorted_list_until_a_nan_needs_a_tree() {
    let session = Session::default();
    let sql = |odd: &str| {
        let long = format!(
            "SELECT CASE WHEN value = 389000 THEN {odd} ELSE value * 1.0 END AS y FROM range(400000)"
        );
        format!(
            "SELECT count(*), sum(abs(a.value * 1.0 + y)) FROM range(0, 400000, 10000) a JOIN ({long}) ON y < a.value + 9.0 AND y >= a.value"
        )
    };
    let outcome = merged(&session, Mode::Auto, &sql("NULL")).await;
    assert!(outcome.counter("merged_rounds") >= 3 && outcome.counter("trees_built") == 1);
    let outcome = session.check(Mode::Auto, &sql("CAST('NaN' AS DOUBLE)")).await;
    assert!(outcome.counter("merged_rounds") > 0 && outcome.counter("nodes_visited") > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_as_of_join_of_many_rows_compares_a_few_for_each() {
    let session = Session::default();
    // Some keys first come late, some are too long for a view to hold, and the times are shuffled.
    let symbol = "CAST(repeat('S', value % 2 * 20) || CASE WHEN value > 66000 THEN value % 300 ELSE value % 100 END AS VARCHAR)";
    for (name, time) in [("t", "value * 2 + 1"), ("q", "value * 7919 % 70000 * 2")] {
        let columns = format!("value AS id, arrow_cast({symbol}, 'Utf8View') AS sym, {time} AS ts");
        session.run(&format!("CREATE TABLE {name} AS SELECT {columns} FROM range(70000)")).await;
    }
    session.set_mode(Mode::Off);
    let by_window = "SELECT id, latest FROM (SELECT id, max(CASE WHEN id IS NULL THEN ts END) OVER (PARTITION BY sym ORDER BY ts) AS latest \
                     FROM (SELECT * FROM t UNION ALL SELECT NULL, sym, ts FROM q)) WHERE id IS NOT NULL";
    let expected = session.run(by_window).await;
    session.set_mode(Mode::Auto);
    for sql in [
        "SELECT t.id, q.ts FROM t ASOF LEFT JOIN q ON t.sym = q.sym AND t.ts >= q.ts",
        "SELECT id, (SELECT q.ts FROM q WHERE q.sym = t.sym AND q.ts <= t.ts ORDER BY q.ts DESC LIMIT 1) FROM t",
        "SELECT id, (SELECT max(q.ts) FROM q WHERE q.sym = t.sym AND q.ts <= t.ts) FROM t",
    ] {
        let outcome = session.run(sql).await;
        outcome.assert_rows(&expected, sql);
        assert!(
            outcome.counter("merged_rounds") == 1 && outcome.counter("rows_tested") < 280_000,
            "{sql}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_goes_on_when_its_ties_just_fill_its_room() {
    let session = Session::default();
    session.run("SET datafusion.execution.target_partitions = 1").await;
    let sql = "SELECT a.id, b.value FROM (SELECT value AS id, CASE WHEN value < 512 THEN 1 ELSE -1 END AS x FROM range(16384)) a \
               JOIN (SELECT value, value / 512 AS x FROM range(512)) b ON b.x <= a.x \
               QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY b.x DESC, b.value) = 1";
    assert_eq!(merged(&session, Mode::Auto, sql).await.rows().len(), 512);
}
