//! Filters of an indexed table: the rows, and the work done.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, square, table};

const PAPER_PREDICATES: [&str; 11] = [
    "x BETWEEN -10 AND 10",
    "x = 42",
    "abs(x) <= 10",
    "power(x, 2) <= 100",
    "round(x) = 10",
    "x*x - 4*x + 3 <= 0",
    "sqrt(abs(x)) < sqrt(10)",
    "abs(x - 1.5) > 990",
    "abs(x - y) < 1",
    "abs(x) + abs(y) < 1",
    "x*x + y*y < 10",
];

#[tokio::test]
async fn the_papers_predicates_prune() {
    let session = Session::default();
    session.register("t", &square(200_000, 1000.0, 1));
    session.run("CREATE INDEX by_x ON t (x)").await;
    session.run("CREATE INDEX by_xy ON t (x, y)").await;
    for predicate in PAPER_PREDICATES {
        let outcome = session.check(Mode::Auto, &format!("SELECT id FROM t WHERE {predicate}")).await;
        let (index, most) = if predicate.contains('y') { ("by_xy", 10_000) } else { ("by_x", 400) };
        assert!(outcome.explain().contains(&format!("index={index},")), "{}", outcome.explain());
        assert!(outcome.counter("rows_tested") < most && outcome.counter("nodes_pruned") > 0, "{predicate}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counts_work_grows_with_the_logarithm_of_the_table() {
    let mut visited = Vec::new();
    for rows in [2_000_000, 20_000_000] {
        let session = Session::default();
        session.run(&format!("CREATE TABLE t AS SELECT value * 7919 % {rows} AS x FROM range({rows})")).await;
        session.run("CREATE INDEX i ON t (x)").await;
        let outcome = session
            .run(&format!("SELECT count(*) FROM t WHERE x > {} AND x <= {}", rows / 10, rows / 2))
            .await;
        assert_eq!(outcome.text(), (rows / 10 * 4).to_string());
        assert!(outcome.counter("rows_tested") <= 64);
        visited.push(outcome.counter("nodes_visited"));
    }
    // Ten times the rows add at most one level, with a node's children at each end of the range.
    assert!(visited[0] > 0 && visited[1] <= visited[0] + 32, "{visited:?}");
}

#[tokio::test]
async fn awkward_values_give_stock_rows() {
    let predicates = [
        "x < y",
        "x <= 2.5",
        "x = 0",
        "x <> y",
        "NOT (x > 1)",
        "x IS NULL OR y IS NOT NULL AND n > 5",
        "x + y > 3",
        "x - y = 0",
        "x * y < -4",
        "x * x > 9",
        "1 / x < -1",
        "x / y >= 1",
        "-x > 2",
        "abs(x) > 3",
        "sqrt(abs(x)) <= 2",
        "round(x) = -3",
        "round(y, 1) > 2.25",
        "round(x, -1) = 10",
        "floor(x) = ceil(y)",
        "power(x, 2) <= 6.25",
        "power(x, 3) > 8",
        "power(y, 0.5) < 2",
        "n + n < 0",
        "n * n < 100",
        "n - 5 > n",
        "-n > 7",
        "abs(n) < 9",
        "n / 3 = -2",
        "n < x",
        "CAST(x AS FLOAT) > 1e30",
        "(x > 1) IS NULL",
        "(x > 1) IS NOT TRUE",
        "(x < y) IS FALSE",
        "(n > 0) IS UNKNOWN",
        "x IS DISTINCT FROM y",
        "n IS NOT DISTINCT FROM 0",
        "x > 0 AND k = 'key 1'",
        "x < -5 OR sin(y) > 0.5",
        "NOT (n > 3 AND k LIKE '%2')",
    ];
    for (seed, leaf_size) in [(1, 1), (2, 7), (3, 64)] {
        let session = Session::default();
        session.register("t", &table(Shape::Awkward(600), seed));
        session.run(&format!("CREATE INDEX i ON t (x, n) INCLUDE (y) WITH (leaf_size = {leaf_size})")).await;
        for (predicate, mode) in predicates
            .iter()
            .flat_map(|predicate| [(predicate, Mode::Interpreted), (predicate, Mode::Compiled)])
        {
            session.check(mode, &format!("SELECT id, x, n, k FROM t WHERE {predicate}")).await;
        }
    }
}

#[tokio::test]
async fn every_numeric_type_is_a_key() {
    for ty in [
        "Int8", "Int16", "Int32", "Int64", "UInt8", "UInt16", "UInt32", "UInt64", "Float16", "Float32",
        "Float64",
    ] {
        let session = Session::default();
        session.run(&format!("CREATE TABLE t AS SELECT value AS id, arrow_cast(nullif(value * 37 % 120, 5), '{ty}') AS x FROM range(2000)")).await;
        session.run("CREATE INDEX i ON t (x)").await;
        let c = |number: i32| format!("arrow_cast({number}, '{ty}')");
        let plain =
            [format!("x > {}", c(110)), "CAST(x AS DOUBLE) * 0.5 < 3".to_owned(), "x IS NULL".to_owned()];
        let arithmetic = [
            format!("x + {} < {}", c(100), c(105)),
            format!("x * x < {}", c(50)),
            format!("x / {} = {}", c(7), c(3)),
            format!("x - {} > {}", c(3), c(110)),
        ];
        for (index, predicate) in plain.iter().chain(&arithmetic).enumerate() {
            for mode in [Mode::Interpreted, Mode::Compiled] {
                let outcome = session.check(mode, &format!("SELECT id, x FROM t WHERE {predicate}")).await;
                let has_rule = ty != "Float16" || index < plain.len();
                assert_eq!(
                    outcome.counter("nodes_pruned") > 0 && outcome.counter("rows_undecided") == 0,
                    has_rule,
                    "{ty}: {predicate}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_limit_stops_the_traversal() {
    let session = Session::default();
    session.register("t", &square(400_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x, y) WITH (leaf_size = 4)").await;
    session.set_mode(Mode::Compiled);
    let query = "SELECT id FROM t WHERE x*x + y*y < 900000";
    let (all, few) = (session.run(query).await, session.run(&format!("{query} LIMIT 7 OFFSET 2")).await);
    let ids = all.rows();
    assert!(few.rows().len() == 7 && few.rows().iter().all(|row| ids.contains(row)));
    assert!(few.traversed() && few.counter("nodes_visited") * 4 < all.counter("nodes_visited"));
    assert!(all.batches.iter().all(|batch| batch.num_rows() <= 8192));
}

#[tokio::test]
async fn an_expression_key_serves_queries_that_use_it() {
    let session = Session::default();
    session.register("t", &square(20_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (sin(x) + 1, (v % 100))").await;
    let outcome = session.check(Mode::Auto, "SELECT id FROM t WHERE sin(x) + 1 > 1.9 AND v % 100 < 10").await;
    assert!(outcome.counter("rows_undecided") == 0 && outcome.counter("rows_tested") < 2000);
}

#[tokio::test]
async fn kernels_are_compiled_only_when_that_repays() {
    let session = Session::default();
    session.register("t", &square(400_000, 1000.0, 1));
    session.run("CREATE INDEX i ON t (x, y) WITH (leaf_size = 1)").await;
    let compiled = async |predicate: &str| {
        session
            .check(Mode::Auto, &format!("SELECT count(*) FROM t WHERE {predicate}"))
            .await
            .counter("kernels_compiled")
    };
    assert_eq!(compiled("x*x + y*y < 10").await, 0);
    assert!(
        compiled("abs(abs(abs(x) - 500) - abs(abs(y) - 500)) < 90 AND abs(x * y - 9 * round(x * y / 9)) < 9")
            .await
            > 0
    );
}

#[tokio::test]
async fn a_large_gather_reads_the_table_in_its_own_order_and_keeps_rows_whole() {
    let session = Session::default();
    session.register("t", &crate::data::square(20_000, 100.0, 0));
    session.run("SET datafusion.execution.target_partitions = 1").await;
    session.run("CREATE INDEX i ON t (x)").await;
    let outcome = session.check(Mode::Compiled, "SELECT id, x, v FROM t WHERE x > 0").await;
    let ids: Vec<i64> = outcome.rows().iter().map(|row| row[0].parse().unwrap()).collect();
    assert!(ids.windows(2).filter(|pair| pair[0].abs_diff(pair[1]) < 50).count() > ids.len() * 9 / 10);
}
