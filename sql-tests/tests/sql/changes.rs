//! Indexes follow INSERT, UPDATE, DELETE and replacement, with work in proportion to the change.

use bonsai_datafusion::internal::progress_of;
use bonsai_sql_tests::{Mode, Session};
use datafusion::prelude::SessionContext;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::data::{Shape, square, table};

pub fn rows_sorted(session: &Session) -> usize {
    progress_of(&session.ctx).unwrap().rows_sorted()
}

const QUERIES: [&str; 14] = [
    "SELECT id, k FROM t WHERE x * x + y * y < 3",
    "SELECT count(*), sum(n), min(y), max(x) FROM t WHERE x < 4",
    "SELECT count(*) FROM t WHERE k > 'key 1' AND x > (SELECT min(x) + 5 FROM u)",
    "SELECT count(*) FROM t WHERE x > 7 AND gcd(id & 3, 0) = 1",
    "SELECT x > 0, count(*), sum(n) FROM t GROUP BY 1",
    "SELECT id FROM t ORDER BY x + y, id LIMIT 5",
    "SELECT count(*) FROM (SELECT id FROM t WHERE x > 9 LIMIT 500)",
    "SELECT t.id, u.id FROM t JOIN u ON abs(t.x - u.x) + abs(t.y - u.y) < 0.3",
    "SELECT count(*), count(t.id), count(u.id) FROM t FULL JOIN u ON t.x > u.x + 9 AND t.y < u.y",
    "SELECT u.id, count(t.n), sum(t.n) FROM u LEFT JOIN (SELECT * FROM t WHERE k < 'key 2') t ON t.x < u.x GROUP BY 1",
    "SELECT count(*), sum(id) FROM t WHERE NOT EXISTS (SELECT 1 FROM u WHERE u.x < t.x AND u.y < t.y)",
    "SELECT id FROM u WHERE EXISTS (SELECT 1 FROM t WHERE t.x = u.x + 0 * t.y AND t.y > u.y + 19)",
    "SELECT u.id, t.id FROM u, t QUALIFY row_number() OVER (PARTITION BY u.id ORDER BY abs(t.x - u.x) + abs(t.y - u.y), t.id) = 1",
    "SELECT count(*) FROM t a JOIN (SELECT * FROM t WHERE x > 9.9 AND y > 9) b ON a.x > b.x - 1 AND a.y > b.y",
];

fn change(step: usize, rng: &mut StdRng) -> String {
    let (id, rows) = (rng.random_range(0..12_000), *[1, 1, 30, 1500].choose(rng).unwrap());
    match rng.random_range(0..12) {
        0..4 => format!(
            "INSERT INTO t SELECT {step}00000 + value, value * 7 % 80 / 4.0 - 10, nullif(value % 9, 8), {step}, 'key {step}' FROM range({rows})"
        ),
        4 | 5 => format!("DELETE FROM t WHERE id BETWEEN {id} AND {id} + {rows}"),
        6 | 7 => format!("UPDATE t SET x = -x, n = n + 1 WHERE id BETWEEN {id} AND {id} + {rows}"),
        8 => format!("UPDATE t SET k = 'changed' WHERE id = {id}"),
        9 => format!("DELETE FROM t WHERE id >= 100000 AND id % 100000 < {rows}"),
        10 => "CREATE OR REPLACE TABLE t AS SELECT * FROM t".to_owned(),
        _ => "INSERT INTO u SELECT id + 100, y, x, n, k FROM u ORDER BY id DESC LIMIT 1".to_owned(),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn random_changes_and_queries_agree_with_stock() {
    let run = |seed: u64| async move {
        let (session, mut rng, mut segmented) = (Session::default(), StdRng::seed_from_u64(seed), 0);
        let rows = table(Shape::NullHeavy(12_000), seed);
        session.register("t", &rows.slice(0, 0));
        session.register("u", &table(Shape::Plain(8), seed + 9));
        session.run("CREATE INDEX i ON t (x, y) INCLUDE (id, n, k)").await;
        for start in (0..12_000).step_by(3000) {
            session.register("more", &rows.slice(start, 3000));
            session.run("INSERT INTO t SELECT * FROM more").await;
        }
        for (step, sql) in (1..30).zip(QUERIES.into_iter().cycle().skip(seed as usize * 5)) {
            session.run(&change(step, &mut rng)).await;
            let plan = session.check([Mode::Interpreted, Mode::Compiled][step % 2], sql).await.explain();
            assert!(plan.contains("index=i"), "{plan}");
            segmented += usize::from(plan.contains("segments)"));
        }
        assert!(segmented > 10, "{segmented}");
    };
    for task in [0, 1, 2].map(|seed| tokio::spawn(run(seed))) {
        task.await.unwrap();
    }
}

/// Every statement keeps the sum of `v` at 0, but only once it has changed all partitions.
#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn a_query_sees_one_snapshot_while_other_tasks_write() {
    let session = Session::new(SessionContext::new_with_config(Session::config().with_batch_size(500)));
    let pairs = |key: usize, rows: usize| {
        format!(
            "SELECT {key} + value % 5 AS key, value * 7919 % 100 AS x, 1 - value * 2 / {rows} * 2 AS v FROM range({rows})"
        )
    };
    session.run(&format!("CREATE TABLE t AS {}", pairs(0, 10_000))).await;
    session.run("CREATE INDEX i ON t (x) INCLUDE (v)").await;
    session.set_mode(Mode::Interpreted);
    let write = |seed: u64, session: Session| async move {
        let mut rng = StdRng::seed_from_u64(seed);
        for _ in 0..25 {
            let key = rng.random_range(1..9) * 5;
            let changes = [
                format!("INSERT INTO t {}", pairs(key, 1000)),
                format!("UPDATE t SET v = -v, x = 99 - x WHERE key = {}", key - 1),
                format!("DELETE FROM t WHERE key = {key}"),
            ];
            session.run(changes.choose(&mut rng).unwrap()).await;
        }
    };
    // The index lacks `key`, so stock computes the sum of the CASE.
    let sql = "SELECT (SELECT count(*) FROM t WHERE x < 30) - (SELECT sum(CASE WHEN x < 30 AND key >= 0 THEN 1 END) FROM t), \
               (SELECT sum(v) FROM t WHERE x < 50) + (SELECT sum(v) FROM t WHERE x >= 50)";
    let read = |session: Session| async move {
        for _ in 0..25 {
            let outcome = session.run(sql).await;
            assert_eq!((outcome.text().as_str(), outcome.operators().len()), ("0 0", 3));
        }
    };
    let writers = [1, 2].map(|seed| tokio::spawn(write(seed, session.clone())));
    for task in writers.into_iter().chain([(); 2].map(|()| tokio::spawn(read(session.clone())))) {
        task.await.unwrap();
    }
    session.check(Mode::Compiled, "SELECT * FROM t WHERE x < 9").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn work_is_in_proportion_to_the_batches_that_changed() {
    const ROWS: usize = 200_000;
    let (session, sql) = (Session::default(), "SELECT count(*), sum(v) FROM t WHERE x*x + y*y < 10");
    session.register("t", &square(ROWS, 100.0, 1));
    session.run("CREATE INDEX i ON t (x, y) INCLUDE (v)").await;
    for change in [
        "DELETE FROM t WHERE id = 7",
        "UPDATE t SET x = 0, y = 0 WHERE id = 100000",
        "CREATE OR REPLACE TABLE t AS SELECT * FROM t",
    ] {
        let before = rows_sorted(&session);
        session.run(change).await;
        assert!(session.check(Mode::Auto, sql).await.counter("rows_tested") < 2000);
        assert!(rows_sorted(&session) - before <= 2 * 8192, "{change}");
    }
    let before = rows_sorted(&session);
    for step in 0..100 {
        session.run(&format!("INSERT INTO t SELECT value, value % 20, {step} AS y, 1 FROM range(300)")).await;
        let plan = session.run(sql).await.explain();
        let segments = plan.split_once("index=i (").map_or("1", |(_, rest)| rest.split_once(' ').unwrap().0);
        assert!(plan.contains("index=i") && segments.parse::<usize>().unwrap() <= 5, "{plan}");
    }
    assert!(rows_sorted(&session) - before < 20 * 30_000, "{}", rows_sorted(&session) - before);
    session.check(Mode::Auto, sql).await;
}

#[tokio::test]
async fn a_batch_that_comes_twice_counts_twice_and_a_table_may_be_emptied() {
    let session = Session::default();
    session.register("t", &square(30_000, 10.0, 1));
    session.run("CREATE INDEX i ON t (x)").await;
    for change in [
        "INSERT INTO t SELECT * FROM t",
        "INSERT INTO t SELECT * FROM t LIMIT 6000",
        "DELETE FROM t",
        "INSERT INTO t VALUES (1, 9, 9, 9)",
    ] {
        session.run(change).await;
        session.check(Mode::Compiled, "SELECT count(*), sum(v) FROM t WHERE x > 5").await;
    }
}
