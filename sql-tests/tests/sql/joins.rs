//! Every join type, strategy, batch size, partition count and shape of input, against stock.

use bonsai_sql_tests::Mode;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::data::{Shape, pair, table};

/// Each holds `?` in place of the condition.
pub const JOINS: [&str; 10] = [
    "SELECT a.id, b.id, a.x, b.k FROM a JOIN b ON ?",
    "SELECT a.id, b.id, b.x FROM a LEFT JOIN b ON ?",
    "SELECT a.k, a.id, b.id FROM a RIGHT JOIN b ON ?",
    "SELECT * FROM a FULL JOIN b ON ?",
    "SELECT id, x FROM a WHERE EXISTS (SELECT 1 FROM b WHERE ?)",
    "SELECT id, k FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE ?)",
    "SELECT id FROM a WHERE id % 5 = 0 OR EXISTS (SELECT 1 FROM b WHERE ?)",
    "SELECT b.id FROM a RIGHT SEMI JOIN b ON ?",
    "SELECT b.id FROM a RIGHT ANTI JOIN b ON ?",
    "SELECT 1 FROM a JOIN b ON ?",
];

const CONDITIONS: [&str; 12] = [
    "a.x < b.x",
    "a.x BETWEEN b.x - 1 AND b.x + 1 AND a.y > b.y",
    "(a.x - b.x) * (a.x - b.x) + (a.y - b.y) * (a.y - b.y) <= abs(b.n)",
    "abs(a.x - b.x) < a.y",
    "(a.x > b.x + 15 OR a.y < b.y - 15)",
    "a.n + b.n > 30",
    "a.x * b.y < -30 AND a.n > 0 AND b.k <> 'key 1'",
    "a.k = b.k AND a.x < b.y",
    "a.k = b.k AND a.n / 20 = b.n / 20 AND a.x <> b.x",
    "(a.k IS NOT DISTINCT FROM b.k) AND a.n >= b.n",
    "a.x = b.x AND a.id < b.id",
    "a.x < b.x AND (a.id + b.id) % 4 = 0",
];

#[tokio::test(flavor = "multi_thread")]
async fn every_join_matches_stock() {
    use Shape::*;
    let sides = [
        [Plain(0), Plain(30)],
        [Plain(30), Plain(0)],
        [Plain(1), Plain(60)],
        [NullHeavy(400), Plain(1)],
        [AllEqual(40), AllEqual(35)],
        [NullHeavy(70), NullHeavy(90)],
        [Plain(90), Plain(60)],
        [Plain(12), Awkward(350)],
        [Awkward(70), Awkward(60)],
    ];
    let mut rng = StdRng::seed_from_u64(5);
    for (seed, [a, b]) in (0..).zip(sides) {
        let session = pair(&table(a, seed), &table(b, seed + 50));
        for (join, strategy) in
            JOINS.iter().flat_map(|join| ["single", "dual", "auto"].map(|strategy| (join, strategy)))
        {
            for batch_size in [1, 3, 8192] {
                let partitions = if rng.random_bool(0.5) { 1 } else { 4 };
                session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
                session.run(&format!("SET datafusion.execution.batch_size = {batch_size}")).await;
                session.run(&format!("SET datafusion.execution.target_partitions = {partitions}")).await;
                let mode = if rng.random_bool(0.25) { Mode::Compiled } else { Mode::Interpreted };
                let outcome =
                    session.check(mode, &join.replace('?', CONDITIONS.choose(&mut rng).unwrap())).await;
                let joined = join.contains("JOIN");
                assert!(!joined || outcome.batches.iter().all(|batch| batch.num_rows() <= batch_size));
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn declared_indexes_serve_every_join() {
    let session = pair(&table(Shape::Awkward(150), 1), &table(Shape::Awkward(120), 2));
    let conditions =
        ["a.x < b.x - 12", "abs(a.x - b.x) < 2 AND abs(a.y - b.y) < 2", "a.x < b.y AND (a.x + b.x) % 2 = 0"];
    for indexed in ["a", "b"] {
        session
            .run(&format!("CREATE INDEX {indexed}_tree ON {indexed} (x, y) INCLUDE (n) WITH (leaf_size = 5)"))
            .await;
        for (turn, (join, condition)) in
            JOINS.iter().flat_map(|join| conditions.map(|condition| (join, condition))).enumerate()
        {
            session.run(&format!("SET bonsai.join_strategy = '{}'", ["single", "dual"][turn % 2])).await;
            let filtered = "WITH a AS (SELECT id + 1 AS id, x, y, k FROM a WHERE n < 20 AND x * y < 50), b AS (SELECT * FROM b WHERE y > -5) ";
            for views in ["", filtered] {
                let outcome =
                    session.check(Mode::Compiled, &format!("{views}{}", join.replace('?', condition))).await;
                assert!(
                    outcome.explain().contains(&format!("_index={indexed}_tree")),
                    "{}",
                    outcome.explain()
                );
                assert!(outcome.counter("trees_built") <= usize::from(indexed == "a"));
            }
        }
    }
}

#[tokio::test]
async fn subqueries_of_every_spelling_are_joins() {
    for (rows_a, rows_b) in [(200, 5), (5, 200)] {
        let session = pair(&table(Shape::NullHeavy(rows_a), 3), &table(Shape::Plain(rows_b), 4));
        for predicate in [
            "k IN (SELECT k FROM b WHERE b.x > a.x)",
            "id NOT IN (SELECT id FROM b WHERE b.x > a.x)",
            "x > ALL (SELECT y FROM b)",
            "x < ANY (SELECT y FROM b)",
            "n > 0 OR NOT EXISTS (SELECT 1 FROM b WHERE b.k = a.k AND b.x > a.x)",
        ] {
            session.check(Mode::Compiled, &format!("SELECT id FROM a WHERE {predicate}")).await;
        }
        // Stock's NOT IN forgets the correlation when it looks for NULLs.
        let (ours, standard) = (
            "SELECT id FROM a WHERE n NOT IN (SELECT n FROM b WHERE b.x > a.x)",
            "SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.x > a.x AND (b.n = a.n) IS NOT FALSE)",
        );
        assert!(crate::subqueries::assert_same(&session, Mode::Compiled, ours, standard).await.traversed());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_chain_and_recur() {
    let session = pair(&table(Shape::NullHeavy(120), 1), &table(Shape::Plain(100), 2));
    let chain = "SELECT a.id, b.id, c.id FROM a JOIN b ON abs(a.x - b.x) < 0.5 LEFT JOIN a c ON c.k = b.k AND c.y BETWEEN b.y AND a.y
        WHERE NOT EXISTS (SELECT 1 FROM b d WHERE d.n > a.n + 60)";
    assert_eq!(session.check(Mode::Compiled, chain).await.operators().len(), 3);

    let recursive = "WITH RECURSIVE hop AS (SELECT 0 AS depth, -10.0 AS x UNION ALL
        SELECT depth + 1, b.x FROM hop JOIN b ON b.x > hop.x AND b.x <= hop.x + 0.75 WHERE depth < 5) SELECT * FROM hop";
    for strategy in ["single", "dual"] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        assert!(session.check(Mode::Compiled, recursive).await.rows().iter().any(|row| row[0] == "5"));
    }
}

#[tokio::test]
async fn a_plan_can_run_twice_and_partition_by_partition() {
    let session = pair(&table(Shape::Plain(300), 1), &table(Shape::Plain(200), 2));
    let mut outcome =
        session.check(Mode::Compiled, "SELECT a.id, b.id FROM a LEFT JOIN b ON a.x > b.x + 15").await;
    let first = bonsai_sql_tests::Outcome {
        batches: std::mem::take(&mut outcome.batches),
        plan: outcome.plan.clone(),
    };
    for partition in 0..outcome.plan.properties().partitioning.partition_count() {
        let stream = outcome.plan.execute(partition, session.ctx.task_ctx()).unwrap();
        outcome.batches.extend(datafusion::physical_plan::common::collect(stream).await.unwrap());
    }
    outcome.assert_rows(&first, "the second run");
}
