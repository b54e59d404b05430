//! Queries, changes, cancellation and memory pressure, from several threads at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bonsai_datafusion::internal::progress_of;
use bonsai_datafusion::{BonsaiExt, Prepared};
use bonsai_sql_tests::{Session, sorted_lines};
use datafusion::common::ScalarValue;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::sync::RwLock;

use crate::auto_indexes::{listed, unasked};
use crate::data::{Shape, table};
use crate::prepared::{oracle, stock_rows};

const POOL_BYTES: usize = 48 << 20;
const QUERIES: [&str; 5] = [
    "SELECT id FROM t WHERE abs(x - $1) + abs(y - $2) < 0.5",
    "SELECT count(*), sum(n) FROM t WHERE x BETWEEN $1 AND $1 + 3 AND y > $2",
    "SELECT id FROM t ORDER BY abs(x - $1) + abs(y - $2), id LIMIT 3",
    "SELECT k, count(*) FROM t WHERE x = $1 AND y < $2 GROUP BY k",
    "SELECT u.id, count(*) FROM u JOIN t ON abs(t.x - u.x) < 0.3 AND abs(t.y - u.y + $1 - $2) < 0.3 GROUP BY 1",
];

struct Shared {
    session: Session,
    stock: Session,
    statements: [Prepared; QUERIES.len()],
    /// Keeps the table still between a query and its oracle. Builds and cancelled queries go on regardless.
    table: RwLock<()>,
    /// Plain queries that ran on an automatic index, and trees that pressure took away.
    indexed: AtomicUsize,
    evicted: AtomicUsize,
}

fn change(rng: &mut StdRng) -> String {
    let (id, rows) = (rng.random_range(0..6000), [1, 20, 1500][rng.random_range(0..3)]);
    match rng.random_range(0..8) {
        0..3 => format!(
            "INSERT INTO t SELECT {id}00000 + value, value % 80 / 4.0 - 10, nullif(value % 9, 8), 1, 'new' FROM range({rows})"
        ),
        3 | 4 => format!("DELETE FROM t WHERE id >= 100000 AND id % 100000 < {rows}"),
        5 | 6 => format!("UPDATE t SET x = -x, n = n + 1 WHERE id = {id}"),
        _ => "CREATE OR REPLACE TABLE t AS SELECT * FROM t".to_owned(),
    }
}

impl Shared {
    async fn step(&self, rng: &mut StdRng) {
        let (session, which) = (&self.session, rng.random_range(0..QUERIES.len()));
        let values =
            Vec::from([(); 2].map(|()| ScalarValue::from(f64::from(rng.random_range(-40..40)) / 4.0)));
        let plain = QUERIES[which]
            .replace("$1", &format!("({})", values[0]))
            .replace("$2", &format!("({})", values[1]));
        match rng.random_range(0..40) {
            0..3 => {
                let _alone = self.table.write().await;
                session.run(&change(rng)).await;
            }
            3 => {
                // The host takes all that is free, so a sort can have only what trees hold.
                let _alone = self.table.write().await;
                let before = listed(session, "name").await;
                let pool = &session.ctx.runtime_env().memory_pool;
                let host = MemoryConsumer::new("host").register(pool);
                host.grow(POOL_BYTES.saturating_sub(pool.reserved()));
                let _ = session.try_run("SELECT count(DISTINCT id) FROM t").await;
                self.evicted
                    .fetch_add(usize::from(listed(session, "name").await != before), Ordering::Relaxed);
            }
            4..10 => {
                let polls = rng.random_range(0..200);
                let patience = async {
                    for _ in 0..polls {
                        tokio::task::yield_now().await;
                    }
                };
                tokio::select! {
                    _ = self.statements[which].collect(values) => {}
                    _ = session.try_run(&plain) => {}
                    () = patience => {}
                }
            }
            kind => {
                let _still = self.table.read().await;
                let ours = if kind < 25 {
                    self.statements[which].collect(values.clone()).await.unwrap()
                } else {
                    let outcome = session.run(&plain).await;
                    self.indexed
                        .fetch_add(usize::from(outcome.explain().contains("auto_")), Ordering::Relaxed);
                    outcome.batches
                };
                assert_eq!(
                    sorted_lines(&ours),
                    stock_rows(&self.stock, QUERIES[which], &values).await,
                    "{plain}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn every_answer_is_stocks() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(POOL_BYTES, 1.0).build_arc().unwrap();
    let session = unasked(Session::new(SessionContext::new_with_config_rt(Session::config(), runtime))).await;
    // So that a table this small gets trees.
    session.run("SET bonsai.force = true").await;
    session.register("t", &table(Shape::NullHeavy(6000), 1));
    session.register("u", &table(Shape::Plain(8), 2));
    let statements = QUERIES.map(|sql| session.ctx.bonsai_prepare(sql).unwrap());
    let (table, indexed, evicted) = Default::default();
    let shared = Arc::new(Shared { stock: oracle(&session), session, statements, table, indexed, evicted });
    let thread = |seed: u64| {
        let shared = Arc::clone(&shared);
        tokio::spawn(async move {
            let mut rng = StdRng::seed_from_u64(seed);
            for _ in 0..120 {
                shared.step(&mut rng).await;
            }
        })
    };
    futures::future::try_join_all([1, 2, 3, 4].map(thread)).await.unwrap();
    let lookups = progress_of(&shared.session.ctx).unwrap().lookups();
    let work = [shared.indexed.load(Ordering::Relaxed), shared.evicted.load(Ordering::Relaxed), lookups];
    assert!(!work.contains(&0), "{work:?}");
}
