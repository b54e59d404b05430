//! Aggregates that are fused into a filter or a join.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, square, table};

fn all_of(column: &str) -> String {
    ["count", "sum", "avg", "min", "max"].map(|function| format!("{function}({column})")).join(", ")
}

#[tokio::test]
async fn aggregates_of_a_filter_match_stock() {
    for (seed, shape) in (0..).zip([
        Shape::Plain(9),
        Shape::Plain(3000),
        Shape::NullHeavy(3000),
        Shape::AllEqual(100),
        Shape::Awkward(3000),
    ]) {
        let session = Session::default();
        session.register("t", &table(shape, seed));
        session.run("CREATE INDEX i ON t (x) INCLUDE (y, n) WITH (leaf_size = 4)").await;
        // Sums of huge floats depend on their order.
        let of_floats = if matches!(shape, Shape::Awkward(_)) {
            "count(y), min(y), max(y)".to_owned()
        } else {
            all_of("y")
        };
        for list in [
            format!("count(*), {}, {of_floats}", all_of("n")),
            "min(n), max(y)".to_owned(),
            "min(x)".to_owned(),
        ] {
            for predicate in [
                "abs(x) < 7",
                "x > 1000 AND x < 2000",
                "x = 0 AND y = 0",
                "x < 5 AND k <> 'key 1'",
                "y IS NULL",
            ] {
                for mode in [Mode::Interpreted, Mode::Compiled] {
                    let outcome =
                        session.check(mode, &format!("SELECT {list} FROM t WHERE {predicate}")).await;
                    assert_eq!(outcome.operators(), ["BonsaiAggregateExec"]);
                }
            }
        }
    }
}

#[tokio::test]
async fn subtrees_that_always_match_are_not_read() {
    let session = Session::default();
    session.register("t", &square(100_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x) INCLUDE (v)").await;
    let outcome =
        session.check(Mode::Auto, &format!("SELECT {} FROM t WHERE abs(x) < 700", all_of("v"))).await;
    assert_eq!(outcome.operators(), ["BonsaiAggregateExec"]);
    assert!(outcome.counter("nodes_included") > 0 && outcome.counter("rows_tested") <= 64);
}

#[tokio::test]
async fn other_aggregates_read_a_pruned_scan() {
    let session = Session::default();
    session.register("t", &square(20_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x) INCLUDE (v)").await;
    for list in ["sum(id)", "sum(v % 7)", "count(DISTINCT v)", "sum(id) FILTER (WHERE v > 500)", "median(v)"]
    {
        let outcome = session.check(Mode::Auto, &format!("SELECT {list} FROM t WHERE abs(x) < 10")).await;
        assert_eq!(outcome.operators(), ["BonsaiScanExec"], "{list}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_of_a_join_match_stock() {
    let lists = [
        "count(*)".to_owned(),
        format!("count(*), count(b.k), {}, {}", all_of("a.n"), all_of("b.y")),
        format!("sum(1), sum(b.n + 1), {}, {}", all_of("b.n"), all_of("a.y")),
    ];
    let conditions = ["abs(a.x - b.x) < 4", "a.k = b.k AND a.x < b.x", "a.x < b.x AND (a.id + b.id) % 3 = 0"];
    let mut turn = 0;
    for shapes in [
        [Shape::Plain(150), Shape::NullHeavy(400)],
        [Shape::NullHeavy(300), Shape::Plain(40)],
        [Shape::Plain(9), Shape::Plain(0)],
    ] {
        let session = pair(&table(shapes[0], 1), &table(shapes[1], 2));
        for (join, group) in ["JOIN", "LEFT JOIN", "RIGHT JOIN", "FULL JOIN"]
            .iter()
            .flat_map(|join| ["", "a.id", "b.k, b.n % 2"].map(|group| (join, group)))
        {
            for (list, condition) in
                lists.iter().flat_map(|list| conditions.map(|condition| (list, condition)))
            {
                turn += 1;
                session.run(&format!("SET bonsai.join_strategy = '{}'", ["single", "dual"][turn % 2])).await;
                let (keys, by) = if group.is_empty() {
                    (String::new(), String::new())
                } else {
                    (format!("{group}, "), format!("GROUP BY {group}"))
                };
                let sql = format!("SELECT {keys}{list} FROM a {join} b ON {condition} {by}");
                let outcome = session.check([Mode::Interpreted, Mode::Compiled][turn / 2 % 2], &sql).await;
                assert!(!outcome.explain().contains("mode=Partial"), "{sql}\n{}", outcome.explain());
            }
        }
    }
}

#[tokio::test]
async fn a_fused_join_lists_no_pairs() {
    let session = pair(&square(2000, 1000.0, 1), &square(2000, 1000.0, 2));
    let outcome = session
        .check(
            Mode::Auto,
            "SELECT a.id, count(b.id), sum(b.v), min(a.v) FROM a LEFT JOIN b ON a.x < b.x GROUP BY a.id",
        )
        .await;
    assert_eq!(outcome.counter("output_rows"), 2000);
    assert!(outcome.counter("rows_tested") <= 2000 * 32);
}

#[tokio::test]
async fn what_cannot_be_fused_is_aggregated_from_pairs() {
    let session = pair(&table(Shape::NullHeavy(200), 1), &table(Shape::NullHeavy(200), 2));
    let queries = [
        "SELECT sum(a.n * b.n % 7) FROM a JOIN b ON a.x < b.x",
        "SELECT a.k, b.k, median(b.n) FROM a JOIN b ON a.x < b.x GROUP BY a.k, b.k",
        "SELECT a.id, min(a.k || b.k) FROM a LEFT JOIN b ON a.x < b.x GROUP BY a.id",
        "SELECT a.id, sum(a.n / b.n) FROM a JOIN b ON b.n > abs(a.n) GROUP BY a.id",
    ];
    for sql in queries {
        assert!(session.check(Mode::Compiled, sql).await.explain().contains("mode=Partial"), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn grouping_sets_come_from_the_states_of_their_finest_groups() {
    let session = pair(&table(Shape::NullHeavy(200), 1), &table(Shape::NullHeavy(200), 2));
    let sets = ["ROLLUP (a.k, b.k)", "CUBE (b.k, a.k)", "GROUPING SETS ((a.k), (b.k), (a.k), (), ())"];
    let calls =
        ["count(*), sum(b.n), grouping(a.k)", "count(DISTINCT b.n), avg(a.id)", "min(abs(a.x - b.x))"];
    for (sets, calls) in sets.into_iter().flat_map(|sets| calls.map(|calls| (sets, calls))) {
        for join in ["JOIN b ON a.x < b.x", "LEFT JOIN b ON a.x < b.x - 15", "JOIN b ON a.x < b.x - 99"] {
            let sql = format!("SELECT a.k, b.k, {calls} FROM a {join} GROUP BY {sets}");
            let outcome = session.check(Mode::Compiled, &sql).await;
            assert!(
                !outcome.rows().is_empty() && outcome.explain().contains("GroupingSetsExec"),
                "{sql}\n{}",
                outcome.explain()
            );
        }
    }
    let session = pair(&square(2000, 100.0, 1), &square(2000, 100.0, 2));
    let sql = "SELECT a.v % 9 AS own, count(*) FROM a JOIN b ON a.x < b.x GROUP BY ROLLUP (a.v % 9, b.v % 2)";
    assert!(session.check(Mode::Auto, sql).await.counter("output_rows") <= 2 * 2000);
}

#[tokio::test]
async fn groups_take_stored_aggregates_from_subtrees_that_lie_in_one() {
    let session = Session::default();
    session.register("t", &square(100_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x) INCLUDE (v)").await;
    let outcome = session
        .check(Mode::Auto, &format!("SELECT floor(x / 100), {} FROM t WHERE x > 100 GROUP BY 1", all_of("v")))
        .await;
    assert!(outcome.operators() == ["BonsaiAggregateExec"] && outcome.counter("rows_tested") <= 10 * 32);
    assert_eq!(
        session.check(Mode::Auto, "SELECT v, count(*) FROM t WHERE x > 900 GROUP BY v").await.operators(),
        ["BonsaiScanExec"]
    );

    session.register("t", &table(Shape::Awkward(2000), 1));
    session.run("CREATE INDEX j ON t (n, x) INCLUDE (y) WITH (leaf_size = 2)").await;
    for group in ["n", "x", "n / 9, x > 0", "round(x / 8), n IS NULL"] {
        for (predicate, mode) in [
            ("y < 5", Mode::Compiled),
            ("n <> 3 AND k <> 'key 0'", Mode::Interpreted),
            ("true", Mode::Compiled),
        ] {
            let outcome = session
                .check(
                    mode,
                    &format!(
                        "SELECT count(*), count(y), {} FROM t WHERE {predicate} GROUP BY {group}",
                        all_of("n")
                    ),
                )
                .await;
            assert_eq!(outcome.operators(), ["BonsaiAggregateExec"]);
        }
    }
}
