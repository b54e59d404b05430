//! Aggregates of a join that no tree stores: of any type and argument, under filters, and by groups of both sides.

use bonsai_sql_tests::{Mode, Outcome, Session};

use crate::explain::details;

/// Ledgers `a` and `b`, with NULLs in most columns. Their floats are in quarters, so that sums are exact.
pub async fn ledgers(rows: [usize; 2]) -> Session {
    let session = Session::default();
    create_ledgers(&session, rows).await;
    session
}

pub async fn create_ledgers(session: &Session, sizes: [usize; 2]) {
    for ((name, step), rows) in [("a", 7919), ("b", 104_729)].into_iter().zip(sizes) {
        let span = sizes[0].max(sizes[1]).max(1);
        let mixed = |modulus: usize| format!("nullif(value * {step} % {modulus}, 5)");
        let columns = [
            format!("value AS id, {} % 3 AS k, {} AS t", mixed(1009), mixed(span)),
            format!("{} + nullif(value % 40, 0) AS until, CAST({} - 9 AS INT) AS n", mixed(span), mixed(23)),
            format!("CAST({} / 100.0 AS DECIMAL(12, 2)) AS amount, {} / 4.0 AS x", mixed(9973), mixed(101)),
            format!("'kind ' || {} AS kind, {} > 2 AS flag", mixed(7), mixed(13)),
            format!(
                "CAST(CAST({} AS INT) AS DATE) AS day, to_timestamp_seconds({}) AS at",
                mixed(365),
                mixed(997)
            ),
        ];
        session
            .run(&format!("CREATE TABLE {name} AS SELECT {} FROM range({rows})", columns.join(", ")))
            .await;
    }
}

pub fn assert_fused(outcome: &Outcome, sql: &str) {
    let plan = outcome.explain();
    let is_fused = plan.lines().any(|line| line.contains("BonsaiJoinExec") && line.contains("aggr=["));
    assert!(is_fused && outcome.traversed(), "{sql}\n{plan}");
}

/// Rounds the last bits of each call away, at a place where no simple fraction lies.
pub fn rounded(calls: &[&str]) -> String {
    Vec::from_iter(calls.iter().map(|call| format!("round({call} + 0.00000123, 4) + 0.0"))).join(", ")
}

fn lists() -> Vec<String> {
    let exact = [
        "sum(b.amount), avg(b.amount), sum(a.amount), avg(a.amount), count(b.kind)",
        "sum(b.at - TIMESTAMP '1970-01-01'), avg(b.at - TIMESTAMP '1970-01-01'), sum(CAST(b.amount AS DECIMAL(60, 9)))",
        "min(b.kind), max(b.kind), max(a.kind), min(b.amount), max(b.flag), min(b.x), max([b.n, b.k]), count(*)",
        "sum(coalesce(b.n, 1)), sum(CASE WHEN b.kind = 'kind 2' THEN -b.amount ELSE b.amount END), max(upper(b.kind))",
        "count(*) FILTER (WHERE b.flag), sum(b.n) FILTER (WHERE a.flag), sum(a.n) FILTER (WHERE a.flag AND b.n > 0)",
        "sum(b.n) FILTER (WHERE b.t > a.t - 9), sum(CASE WHEN b.t > a.t - 30 THEN b.amount ELSE 0 END), count(*)",
        "sum(CASE WHEN a.x < b.x THEN a.n WHEN b.flag THEN b.n END), sum(CAST(a.n < b.n AS INT)), bool_or(a.x = b.x)",
        "bool_and(b.flag), bool_or(a.flag), bit_and(b.n), bit_or(b.n), bit_xor(b.n), bit_xor(a.n)",
        "sum(b.amount * a.amount), avg(a.day - b.day), sum((a.n - b.n) * (a.n - b.n) + a.id), sum(a.at - b.at)",
        "sum((b.x - a.x) * b.n), avg(b.amount - a.amount * 2), count(a.x / b.x), sum(b.x * a.n) FILTER (WHERE b.flag)",
        "count(DISTINCT b.kind)",
        "count(DISTINCT b.x), sum(b.amount), max(a.n)",
        "count(DISTINCT b.t) FILTER (WHERE b.t > a.t - 20), count(DISTINCT a.kind), sum(DISTINCT b.n), count(*)",
        "arg_max(b.kind, b.id), first_value(a.kind ORDER BY a.id), sum(b.amount)",
    ];
    let moments = [
        rounded(&["stddev(b.x)", "var_pop(b.n)", "var(a.x)", "stddev_pop(b.amount) FILTER (WHERE b.flag)"]),
        rounded(&["covar(b.x, b.n)", "corr(b.x, b.id)", "regr_slope(b.x, b.id)", "regr_count(b.x, b.n)"]),
        rounded(&["covar_pop(a.x, b.n)", "regr_sxy(b.x, a.n)", "regr_avgx(b.x, a.n)", "corr(a.id, b.x)"]),
    ];
    exact.map(str::to_owned).into_iter().chain(moments).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn every_aggregate_fuses_in_every_join_under_any_groups() {
    let joins = ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"];
    let conditions = [
        "b.t <= a.t",
        "a.k = b.k AND b.t < a.t AND b.t >= a.t - 60",
        "a.t >= b.t AND (b.until IS NULL OR a.t < b.until)",
        "a.x < b.x AND a.n > b.n AND (a.id + b.id) % 3 > 0",
        "a.kind = b.kind AND a.t < b.t AND a.kind || b.kind <> 'kind 1kind 1'",
    ];
    let groups = ["a.id", "()", "a.kind", "a.id, b.kind", "b.id", "a.n - b.k, b.flag", "a.id, b.id"];
    let (mut turn, mut merged_rounds) = (0, 0);
    for rows in [[90, 110], [12, 300]] {
        let session = ledgers(rows).await;
        for (list, group) in lists().iter().flat_map(|list| groups.map(|group| (list, group))) {
            turn += 1;
            let (join, condition) = (joins[turn % 4], conditions[turn % 5]);
            let (keys, by) = match group {
                "()" => (String::new(), String::new()),
                _ => (format!("{group}, "), format!("GROUP BY {group} HAVING count(*) <> 3")),
            };
            let sql = format!("SELECT {keys}{list} FROM a {join} b ON {condition} {by}");
            session
                .run(&format!("SET bonsai.join_strategy = '{}'", ["single", "dual", "merge"][turn % 3]))
                .await;
            let outcome = session.check(Mode::Interpreted, &sql).await;
            assert_fused(&outcome, &sql);
            merged_rounds += outcome.counter("merged_rounds");
        }
    }
    assert!(merged_rounds > 10, "{merged_rounds}");
}

fn work(outcome: &Outcome) -> usize {
    ["nodes_visited", "rows_tested", "rows_folded", "states_merged"]
        .map(|name| outcome.counter(name))
        .iter()
        .sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn work_grows_as_n_log_n() {
    let (small, large) = (ledgers([1500; 2]).await, ledgers([12_000; 2]).await);
    let history = "FROM a LEFT JOIN b ON a.k = b.k AND b.t <= a.t GROUP BY a.id";
    let lists = [
        "sum(b.amount), max(b.kind), stddev(b.x), bool_or(b.flag)",
        "sum(CASE WHEN b.flag THEN 1 ELSE 0 END), sum(coalesce(b.n, 1))",
        "count(*) FILTER (WHERE b.flag), sum(b.amount) FILTER (WHERE b.t > a.t / 2), sum(1000 / b.n) FILTER (WHERE b.n > 0)",
        "sum(b.amount * a.x), avg(a.day - b.day), corr(a.x, b.x)",
        "count(DISTINCT b.kind)",
    ];
    let others = [
        "SELECT count(*) FROM a JOIN b ON b.t <= a.t GROUP BY a.id, b.kind",
        "SELECT count(*) FILTER (WHERE b.t < a.t) FROM a JOIN b USING (k) GROUP BY a.id",
        "SELECT sum(b.amount) FROM a FULL JOIN b ON b.t <= a.t GROUP BY a.id",
        "SELECT var(b.x) FROM a JOIN b ON b.t < a.t + (SELECT min(id) + 1 FROM b WHERE flag) GROUP BY a.id",
        "SELECT bit_xor(DISTINCT b.n), count(*) FROM a JOIN b ON b.t <= a.t",
        "SELECT (SELECT sum(b.amount) FROM b WHERE b.t <= a.t) FROM a",
    ];
    for sql in
        lists.map(|list| format!("SELECT {list} {history}")).into_iter().chain(others.map(str::to_owned))
    {
        let (few, many) = (small.run(&sql).await, large.run(&sql).await);
        assert_fused(&many, &sql);
        // Pairs grow 64 times.
        assert!(work(&few) > 0 && work(&many) < 20 * work(&few), "{} and {}: {sql}", work(&few), work(&many));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn windows_share_one_tree_or_one_sorted_list() {
    let session = ledgers([700, 700]).await;
    let sql = "SELECT a.id, sum(b.amount), sum(b.amount) FILTER (WHERE b.t > a.t - 7), \
               sum(CASE WHEN b.t > a.t - 30 THEN b.n ELSE 0 END) FROM a LEFT JOIN b ON a.k = b.k AND b.t < a.t GROUP BY a.id";
    let outcome = session.check(Mode::Auto, sql).await;
    assert_eq!([outcome.counter("trees_built"), outcome.counter("merged_rounds")], [1, 1]);
    let outcome = session.check(Mode::Auto, &sql.replace("b.t > a.t - 7", "b.x > a.x")).await;
    assert_eq!([outcome.counter("trees_built"), outcome.counter("single_rounds")], [1, 1]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_side_is_streamed_into_the_cells_of_a_short_one() {
    let session = ledgers([40, 30_000]).await;
    for (list, group) in
        [("count(*), sum(b.n)", "a.id"), ("sum(b.amount), max(b.x), sum(a.n)", "a.id, b.kind")]
    {
        let sql = format!(
            "SELECT {group}, {list} FROM a LEFT JOIN b ON a.t >= b.t AND (b.until IS NULL OR a.t < b.until + 9000) GROUP BY {group}"
        );
        let outcome = session.check(Mode::Auto, &sql).await;
        // Any run of the short side is two cells.
        assert!(
            outcome.counter("merged_rounds") == 1 && (1..=60_000).contains(&outcome.counter("rows_folded")),
            "{sql}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sparse_join_lists_its_pairs_unless_some_rows_have_many() {
    let session = ledgers([3000, 3000]).await;
    let sql = |reach: &str| {
        format!("SELECT a.id, sum(b.amount) FROM a JOIN b ON b.t BETWEEN a.t AND a.t + {reach} GROUP BY a.id")
    };
    let outcome = session.check(Mode::Auto, &sql("1")).await;
    assert!(outcome.counter("rows_folded") > 0 && outcome.counter("states_merged") == 0);
    let outcome = session.check(Mode::Auto, &sql("CASE WHEN a.id % 200 = 7 THEN 9999 ELSE 1 END")).await;
    assert!(outcome.counter("states_merged") > 0 && outcome.counter("rows_folded") < 9000);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_can_fail_is_computed_only_for_rows_that_match() {
    let session = ledgers([80, 90]).await;
    for sql in [
        "SELECT a.id, sum(100 / b.n) FROM a JOIN b ON b.n > abs(a.n) GROUP BY a.id",
        "SELECT a.id, sum(100 / a.n), stddev(100 / b.n) > 3 FROM a JOIN b ON a.n * b.n > 0 GROUP BY a.id",
        "SELECT a.id, sum(CASE WHEN b.n > abs(a.n) THEN 100 / b.n END) FROM a JOIN b ON a.t < b.t GROUP BY a.id",
        "SELECT a.id, sum(CASE WHEN a.n > 99 THEN b.id / 0 ELSE b.n END) FROM a JOIN b ON a.t < b.t GROUP BY a.id",
        "SELECT sum(CASE WHEN b.n = 0 THEN 0 WHEN a.id / b.n > 3 THEN b.amount END) FROM a JOIN b ON a.t < b.t",
        "SELECT sum(CASE nullif(b.k, 0) WHEN 4 / b.k THEN a.t ELSE 0 END) FROM a JOIN b ON b.t < a.t",
        "SELECT a.k, 100 / b.n, count(*) FROM a JOIN b ON b.n > abs(a.n) GROUP BY 1, 2",
    ] {
        assert_fused(&session.check(Mode::Compiled, sql).await, sql);
    }
    let failing = session.try_run("SELECT sum(100 / b.n) FROM a JOIN b ON a.t < b.t GROUP BY a.id").await;
    assert!(failing.err().is_some_and(|error| error.to_string().contains("Divide by zero")));
}

#[tokio::test(flavor = "multi_thread")]
async fn decimal_sums_wrap_and_averages_overflow_as_in_datafusion() {
    let session = ledgers([60, 60]).await;
    let huge =
        "CAST(b.n + 10 AS DECIMAL(2, 0)) * CAST('4000000000000000000000000000000000000' AS DECIMAL(37, 0))";
    let sql =
        format!("SELECT a.id, sum({huge}) > 0, sum({huge}) % 1009 FROM a JOIN b ON a.t < b.t GROUP BY a.id");
    assert_fused(&session.check(Mode::Compiled, &sql).await, &sql);
    for mode in [Mode::Off, Mode::Compiled] {
        session.set_mode(mode);
        let average =
            session.try_run(&format!("SELECT avg({huge}) FROM a JOIN b ON a.t < b.t GROUP BY a.id")).await;
        assert!(average.err().is_some_and(|error| error.to_string().contains("verflow")));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn products_are_taken_pair_by_pair_where_a_step_could_wrap() {
    let session = ledgers([70, 70]).await;
    for (product, is_exact) in [
        ("a.n * b.n", true),
        ("CAST(a.t AS DECIMAL(40, 2)) * b.n", true),
        ("(a.n * CAST(99999 AS INT)) * (b.n * CAST(99999 AS INT))", false),
        ("arrow_cast(a.id, 'UInt64') - arrow_cast(b.id, 'UInt64')", false),
        ("(a.x + 1e15) - (b.x + 1e15)", true),
        ("(a.id + 1) * CASE b.id WHEN 9 THEN CAST('inf' AS DOUBLE) ELSE b.x END", false),
    ] {
        let sql = format!("SELECT a.id, sum({product}) FROM a JOIN b ON a.t < b.t GROUP BY a.id");
        assert_eq!(
            session.check(Mode::Compiled, &sql).await.counter("states_merged") > 0,
            is_exact,
            "{product}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn moments_stay_accurate_when_the_mean_is_large() {
    let session = ledgers([300, 900]).await;
    let sql = |shift: &str| {
        let calls = ["stddev(?)", "covar(?, b.id)", "corr(?, b.id)", "regr_slope(b.id, ?)"];
        let list = rounded(&calls).replace('?', &format!("b.x + {shift}")).replace(", 4)", ", 2)");
        format!("SELECT a.k, {list} FROM a JOIN b ON a.t < b.t GROUP BY a.k")
    };
    session.set_mode(Mode::Off);
    let expected = session.run(&sql("0")).await;
    session.set_mode(Mode::Auto);
    let outcome = session.run(&sql("1e10")).await;
    assert_fused(&outcome, "shifted");
    outcome.assert_rows(&expected, "shifted");
    let equal = "SELECT var(b.k * 0 + 0.1), corr(b.k * 0 + 0.1, b.x), regr_slope(b.x, a.k * 0 + 0.1) FROM a JOIN b ON a.t < b.t";
    assert_eq!(session.run(equal).await.text(), "0.0 NULL NULL");
}

#[tokio::test(flavor = "multi_thread")]
async fn distinct_floats_are_those_that_datafusion_tells_apart() {
    use crate::data::{Shape, pair, table};
    let session = pair(&table(Shape::Plain(60), 1), &table(Shape::Awkward(200), 2));
    for list in ["count(DISTINCT b.y)", "count(DISTINCT b.y), count(*)"] {
        for by in ["", "GROUP BY a.id", "GROUP BY a.k", "GROUP BY b.y"] {
            let sql = format!("SELECT {list} FROM a LEFT JOIN b ON a.n < b.n {by}");
            session.check(Mode::Compiled, &sql).await;
        }
    }
    let sql = "SELECT min(b.y), max(b.y), max(b.k) FROM a JOIN b ON a.n < b.n";
    assert_fused(&session.check(Mode::Compiled, sql).await, sql);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_left_takes_the_pairs_and_explain_says_why() {
    let session = ledgers([600, 600]).await;
    for (call, reason) in [
        ("median(b.n)", "median(b.n) cannot be fused: its state may grow"),
        ("array_length(array_agg(b.n ORDER BY b.id))", "it depends on the order of its rows"),
        ("sum(a.n % (b.id + 1))", "is not a sum of products"),
        ("max(a.kind || b.kind)", "an argument reads both sides"),
        ("count(*) FILTER (WHERE gcd(a.id, b.id) = 2)", "no bound rule limits"),
    ] {
        let sql = format!("SELECT a.id, count(*), {call} FROM a JOIN b ON abs(a.t - b.t) < 9 GROUP BY a.id");
        let plan = session.check(Mode::Auto, &sql).await.explain();
        assert!(
            plan.contains("mode=Partial") && plan.contains("not_fused=[") && plan.contains(reason),
            "{plan}"
        );
        assert!(details(&session, &sql).await.contains(reason));
    }
}

#[tokio::test]
async fn a_side_that_would_fail_is_not_needed_where_the_other_is_empty() {
    let session = ledgers([0, 30]).await;
    let sql =
        "SELECT count(DISTINCT b.n), count(*) FROM a JOIN b ON a.k = 9 / b.k AND a.t < b.t GROUP BY a.id";
    assert_fused(&session.check(Mode::Interpreted, sql).await, sql);
}
