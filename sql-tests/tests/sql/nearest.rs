//! Searches in joins: the best for each row of another table, and the best pairs.

use bonsai_sql_tests::{Mode, Session};
use rand::SeedableRng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

use crate::best::DIRECTIONS;
use crate::data::{Shape, pair, square, table};

const METRICS: [&str; 5] = [
    "abs(a.x - b.x) + abs(a.y - b.y)",
    "a.x * b.y",
    "b.n - a.n",
    "length(b.k) + b.x - a.y",
    "power(a.x - b.x, 2)",
];
const SOURCES: [&str; 6] = [
    "a CROSS JOIN b",
    "a JOIN b ON a.id <> b.id",
    "a JOIN b ON a.k = b.k",
    "a LEFT JOIN b ON a.k = b.k AND b.y < a.y",
    "b RIGHT JOIN a ON b.n > a.n + 50",
    "a JOIN b ON (a.id + b.id) % 3 = 0 AND b.x > -5",
];
const DISTANCE: &str = "(a.x-b.x)*(a.x-b.x) + (a.y-b.y)*(a.y-b.y)";
const SIDES: [[Shape; 2]; 5] = {
    use Shape::*;
    [
        [Awkward(60), Awkward(150)],
        [NullHeavy(120), NullHeavy(40)],
        [AllEqual(20), AllEqual(50)],
        [Plain(50), Plain(600)],
        [Plain(9), Plain(1)],
    ]
};

#[tokio::test(flavor = "multi_thread")]
async fn windows_match_stock() {
    let rng = &mut StdRng::seed_from_u64(1);
    for (seed, [a, b]) in (0..).zip(SIDES) {
        let session = pair(&table(a, seed), &table(b, seed + 9));
        // Each source meets each k on every other pair of sides.
        let limits = [[0, 4], [1, 1000]][seed as usize % 2];
        for (source, k) in SOURCES.iter().flat_map(|source| limits.map(|k| (source, k))) {
            for (function, ties, partition) in [
                ("row_number", ", b.id, a.id", "a.id"),
                ("rank", "", "a.id"),
                ("row_number", ", a.id DESC, b.id", "a.k"),
                ("rank", ", b.k", "a.n / 9, a.k"),
            ] {
                let order =
                    format!("{} {}{ties}", METRICS.choose(rng).unwrap(), DIRECTIONS.choose(rng).unwrap());
                let ranked = format!(
                    "SELECT a.id, b.id AS found, b.k, {function}() OVER (PARTITION BY {partition} ORDER BY {order}) AS r FROM {source}"
                );
                let sql = format!(
                    "SELECT * FROM ({ranked}) WHERE r <= {k} {}",
                    ["", "AND found > 5", "AND r > 1"].choose(rng).unwrap()
                );
                let outcome =
                    session.check(*[Mode::Interpreted, Mode::Compiled].choose(rng).unwrap(), &sql).await;
                assert!(outcome.explain().contains("best=["), "{sql}\n{}", outcome.explain());
                assert!(
                    partition.contains(',') || (outcome.counter("regrouped") > 0) == (partition == "a.k"),
                    "{sql}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn aggregates_and_distinct_on_match_stock() {
    let rng = &mut StdRng::seed_from_u64(2);
    for (seed, [a, b]) in (0..).zip(SIDES) {
        let session = pair(&table(a, seed), &table(b, seed + 9));
        for (source, group) in SOURCES.iter().flat_map(|source| ["a.id", "a.k"].map(|group| (source, group)))
        {
            let last = if group == "a.id" { "" } else { ", a.id" };
            let order =
                format!("{} {}, b.id{last}", METRICS.choose(rng).unwrap(), DIRECTIONS.choose(rng).unwrap());
            for sql in [
                // Stock's own grouped extremes of floats depend on row order once there is a NaN.
                format!("SELECT {group}, min(a.n * b.n), max(a.n) FROM {source} GROUP BY {group}"),
                format!("SELECT {group}, max(a.n - b.n) FROM {source} GROUP BY {group}"),
                format!("SELECT {group}, first_value(b.id ORDER BY {order}) FROM {source} GROUP BY {group}"),
                format!(
                    "SELECT DISTINCT ON ({group}) a.id, b.id, b.k FROM {source} ORDER BY {group}, {order}"
                ),
            ] {
                assert!(session.check(Mode::Compiled, &sql).await.explain().contains("best=["), "{sql}");
            }
        }
        // Filters above and below, and joins that keep the rows of the side that is searched.
        for sql in [
            "SELECT a.id, min(a.n - b.n) FROM a FULL JOIN b ON a.x < b.x GROUP BY a.id",
            "SELECT a.id, max(a.n - b.n) FROM a RIGHT JOIN b ON a.x < b.x GROUP BY a.id",
            "SELECT a.id, min(a.n - b.n) FROM a LEFT JOIN b ON a.x < b.x WHERE coalesce(b.y, 0) <= 0 GROUP BY a.id",
            "SELECT a.id, min(a.n - b.n) FROM a, b WHERE b.y > 2 AND a.y < 5 GROUP BY a.id HAVING min(a.n - b.n) < -20",
        ] {
            session.check(Mode::Interpreted, sql).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_best_pairs_match_stock() {
    let rng = &mut StdRng::seed_from_u64(3);
    for (seed, [a, b]) in (0..).zip(SIDES) {
        let session = pair(&table(a, seed), &table(b, seed + 9));
        for (source, strategy) in SOURCES
            .iter()
            .filter(|source| !source.contains("T JOIN"))
            .flat_map(|source| ["single", "dual"].map(|strategy| (source, strategy)))
        {
            session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
            let (metric, direction) = (METRICS.choose(rng).unwrap(), DIRECTIONS.choose(rng).unwrap());
            for sql in [
                format!(
                    "SELECT a.id, b.id FROM {source} ORDER BY {metric} {direction}, a.id, b.id LIMIT 9 OFFSET 2"
                ),
                format!("SELECT {metric} AS m FROM {source} ORDER BY m {direction} LIMIT 300"),
                format!("SELECT min({metric}) FROM {source}"),
            ] {
                assert!(session.check(Mode::Compiled, &sql).await.explain().contains("best=["), "{sql}");
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_reads_few_rows_and_keeps_k() {
    let session = pair(&square(500, 1000.0, 1), &square(3000, 1000.0, 2));
    for (sql, k) in [
        (format!("SELECT a.id, min({DISTANCE}) FROM a, b GROUP BY a.id"), 1),
        (format!("SELECT a.id, b.id FROM a, b QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {DISTANCE}) <= 5"), 5),
        (format!("SELECT DISTINCT ON (a.id) a.id, b.id FROM a JOIN b ON a.v % 2 = b.v % 2 ORDER BY a.id, {DISTANCE}"), 1),
        ("SELECT a.id, first_value(b.v ORDER BY b.x DESC) FROM a LEFT JOIN b ON b.x <= a.x GROUP BY a.id".to_owned(), 1),
        // Every row ties, so the first leaf will do.
        ("SELECT a.id, min(abs(floor((a.x + 1000) / 9999) - floor((b.x + 1000) / 9999))) FROM a, b GROUP BY a.id".to_owned(), 16),
    ] {
        let outcome = session.check(Mode::Auto, &sql).await;
        assert!(outcome.counter("rows_tested") < 500 * 80 && outcome.counter("output_rows") <= 500 * k, "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_closest_pairs_come_from_a_dual_traversal() {
    let session = pair(&square(40_000, 1000.0, 1), &square(40_000, 1000.0, 2));
    let outcome = session.run(&format!("SELECT a.id, b.id FROM a, b ORDER BY {DISTANCE} LIMIT 10")).await;
    let near = session
        .run(&format!(
            "SELECT a.id, b.id FROM a JOIN b ON {DISTANCE} < 1 ORDER BY {DISTANCE} + 0 * (a.id % 2) LIMIT 10"
        ))
        .await;
    assert_eq!((outcome.rows().len(), outcome.rows()), (10, near.rows()));
    assert!(outcome.counter("dual_rounds") == 1 && outcome.counter("rows_tested") < 40_000 * 30);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_declared_index_is_searched_beneath_a_filter() {
    let session = pair(&square(300, 1000.0, 1), &square(3000, 1000.0, 2));
    session.run("CREATE INDEX i ON b (x, y) INCLUDE (v)").await;
    for partition in ["a.id", "a.v % 5"] {
        let sql = format!(
            "SELECT a.id, b.id FROM a, b WHERE b.v < 500 QUALIFY rank() OVER (PARTITION BY {partition} ORDER BY {DISTANCE}) <= 2"
        );
        let outcome = session.check(Mode::Auto, &sql).await;
        assert!(
            outcome.explain().contains("_index=i")
                && outcome.counter("trees_built") == 0
                && outcome.counter("rows_tested") > 0
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn ties_that_later_keys_break_are_not_all_held() {
    let session = pair(&table(Shape::AllEqual(40), 1), &table(Shape::AllEqual(9000), 2));
    session.run("SET datafusion.execution.target_partitions = 1").await;
    session.set_mode(Mode::Compiled);
    let sql = "SELECT sum(id) FROM (SELECT b.id FROM a, b QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY a.x - b.x, b.id DESC) <= 2)";
    let outcome = session.run(sql).await;
    assert_eq!((outcome.text(), outcome.counter("output_rows")), ((40 * (8999 + 8998)).to_string(), 80));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_square_root_can_be_a_sort_key() {
    let session = pair(&square(300, 1000.0, 1), &square(1000, 1000.0, 2));
    for query in [
        "SELECT a.id, b.id FROM a, b ORDER BY ? LIMIT 5",
        "SELECT a.id, b.id FROM a, b QUALIFY rank() OVER (PARTITION BY a.id ORDER BY ?) <= 2",
        "SELECT a.id, b.id FROM a, b QUALIFY row_number() OVER (PARTITION BY a.v % 9 ORDER BY ?) <= 2",
    ] {
        let rooted = query.replace('?', &format!("sqrt({DISTANCE})"));
        let expected = session.check(Mode::Auto, &query.replace('?', DISTANCE)).await;
        let outcome = session.run(&rooted).await;
        outcome.assert_rows(&expected, &rooted);
        assert!(outcome.traversed() && outcome.counter("rows_tested") < 300 * 100);
        session.set_mode(Mode::Off);
        assert!(
            session.try_run(&rooted).await.is_err(),
            "DataFusion no longer needs the rewrite of sort keys"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn null_identifiers_are_one_partition() {
    let session = pair(&square(40, 1000.0, 1), &square(100, 1000.0, 2));
    for (nulls, regrouped) in [(1, 0), (2, 1)] {
        let partition = format!("CASE WHEN a.id >= {nulls} THEN a.id END");
        let sql = format!(
            "SELECT a.id, b.id FROM a, b QUALIFY rank() OVER (PARTITION BY {partition} ORDER BY {DISTANCE}) <= 2"
        );
        assert_eq!(session.check(Mode::Compiled, &sql).await.counter("regrouped"), regrouped);
    }
}

#[tokio::test]
async fn of_many_rows_that_tie_only_k_come_back() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT value AS id, value % 4 AS x FROM range(256)").await;
    let outcome =
        session.check(Mode::Compiled, "SELECT a.id, min(abs(a.x - b.x)) FROM t a, t b GROUP BY a.id").await;
    assert_eq!(outcome.counter("output_rows"), 256);
}
