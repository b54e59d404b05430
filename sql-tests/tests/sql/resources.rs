//! Memory limits, streaming and cancelling.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bonsai_sql_tests::{Mode, Session};
use datafusion::common::Result;
use datafusion::execution::disk_manager::{DiskManagerBuilder, DiskManagerMode};
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::SessionContext;
use futures::{StreamExt, TryStreamExt};

use crate::data::{Shape, pair, square, table};
use crate::joins::JOINS;

#[derive(Debug)]
pub struct PeakPool(GreedyMemoryPool, pub AtomicUsize);

impl std::fmt::Display for PeakPool {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl MemoryPool for PeakPool {
    fn name(&self) -> &str {
        "peak"
    }

    fn grow(&self, reservation: &MemoryReservation, additional: usize) {
        self.0.grow(reservation, additional);
        self.1.fetch_max(self.reserved(), Ordering::Relaxed);
    }

    fn try_grow(&self, reservation: &MemoryReservation, additional: usize) -> Result<()> {
        self.0.try_grow(reservation, additional).map(|()| self.grow(reservation, 0))
    }

    fn shrink(&self, reservation: &MemoryReservation, shrink: usize) {
        self.0.shrink(reservation, shrink);
    }

    fn reserved(&self) -> usize {
        self.0.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.0.memory_limit()
    }
}

pub fn limited(bytes: usize, disk: DiskManagerMode) -> (Session, Arc<PeakPool>) {
    let pool = Arc::new(PeakPool(GreedyMemoryPool::new(bytes), AtomicUsize::new(0)));
    let runtime = RuntimeEnvBuilder::new()
        .with_memory_pool(pool.clone())
        .with_disk_manager_builder(DiskManagerBuilder::default().with_mode(disk));
    (Session::new(SessionContext::new_with_config_rt(Session::config(), runtime.build_arc().unwrap())), pool)
}

pub fn set_quota(session: &Session, bytes: u64) {
    session.ctx.runtime_env().disk_manager.set_max_temp_directory_size(bytes).unwrap();
}

/// Waits for tasks that were told to stop.
pub async fn assert_released(pool: &dyn MemoryPool) {
    for _ in 0..3000 {
        if pool.reserved() == 0 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("{} bytes are still reserved", pool.reserved());
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_spills_when_neither_side_fits() {
    let (a, b) = (table(Shape::NullHeavy(1500), 1), table(Shape::Awkward(1200), 2));
    let (roomy, (tight, pool)) = (pair(&a, &b), limited(450_000, DiskManagerMode::OsTmpDirectory));
    tight.register("a", &a);
    tight.register("b", &b);
    roomy.set_mode(Mode::Off);
    tight.set_mode(Mode::Compiled);
    let fused = [
        "SELECT a.k, count(*), count(b.id), sum(b.n) FROM a FULL JOIN b ON ? GROUP BY a.k",
        "SELECT count(*), max(a.n) FROM a LEFT JOIN b ON ?",
        "SELECT a.id, b.k, max(b.k), sum(a.id * b.id) FROM a FULL JOIN b ON ? GROUP BY a.id, b.k",
        "SELECT count(DISTINCT b.n), count(*) FILTER (WHERE a.id < b.id) FROM a LEFT JOIN b ON ? GROUP BY a.id % 9",
    ];
    for (join, condition) in
        JOINS.iter().chain(&fused).flat_map(|join| ["", "a.k = b.k AND "].map(|key| (join, key)))
    {
        let sql =
            join.replace('?', &format!("{condition}abs(a.x - b.x) + abs(a.y - b.y) < 0.3 AND a.n < b.n"));
        let outcome = tight.run(&sql).await;
        outcome.assert_rows(&roomy.run(&sql).await, &sql);
        assert!(outcome.traversed() && outcome.counter("spill_count") > 0, "{sql}");
        assert_released(&*pool).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_of_many_distinct_values_holds_none_for_each_group() {
    // Listed, the groups' values would take over 100 MB.
    let (session, pool) = limited(40 << 20, DiskManagerMode::Disabled);
    let side = "(SELECT value AS t, value / 2 AS half, value * 7919 % 10000 AS v FROM range(10000))";
    for (group, extra, expected) in
        [("t", "", "50005000"), ("t", ", count(*)", "50005000"), ("half", "", "25005000")]
    {
        let counts = format!(
            "SELECT count(DISTINCT b.v) AS n{extra} FROM {side} a LEFT JOIN {side} b ON b.t <= a.t GROUP BY a.{group}"
        );
        let total = if extra.is_empty() { "sum(n)" } else { "sum(n + 0 * \"count(*)\")" };
        let outcome = session.run(&format!("SELECT {total} FROM ({counts})")).await;
        assert!(outcome.traversed() && outcome.text() == expected, "{counts}");
    }
    assert!(pool.1.load(Ordering::Relaxed) < 12 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_band_join_stays_within_its_limit() {
    let side = |step: u32| format!("(SELECT value * {step} % 500000 AS x FROM range(500000))");
    let sql = format!(
        "SELECT count(*) FROM {} a JOIN {} b ON a.x BETWEEN b.x - 1 AND b.x + 1",
        side(7919),
        side(104729)
    );
    let (session, pool) = limited(10 << 20, DiskManagerMode::OsTmpDirectory);
    let outcome = session.run(&sql).await;
    // Each side holds every number below 500000 once.
    assert_eq!(outcome.text(), (3 * 500_000 - 2).to_string());
    assert!(
        outcome.counter("spill_count") > 0 && (2 << 20..=10 << 20).contains(&pool.1.load(Ordering::Relaxed))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_finishes_where_stock_needs_no_disk_however_the_disk_is_denied() {
    let (a, b) = (table(Shape::NullHeavy(1500), 1), table(Shape::Awkward(1200), 2));
    let roomy = pair(&a, &b);
    roomy.set_mode(Mode::Off);
    let quotas = [None, Some(0), Some(20_000)].into_iter().cycle();
    let others = [
        "SELECT a.k, count(*), sum(b.n) FROM a FULL JOIN b ON ? GROUP BY a.k",
        "SELECT min(a.x + b.y) FROM a JOIN b ON ?",
    ];
    let queries = JOINS.iter().chain(&others).flat_map(|join| ["", "a.k = b.k AND "].map(|key| (join, key)));
    for ((join, key), quota) in queries.zip(quotas) {
        let (tight, pool) =
            limited(450_000, quota.map_or(DiskManagerMode::Disabled, |_| DiskManagerMode::OsTmpDirectory));
        quota.into_iter().for_each(|bytes| set_quota(&tight, bytes));
        tight.register("a", &a);
        tight.register("b", &b);
        tight.set_mode(Mode::Compiled);
        let sql = join.replace('?', &format!("{key}abs(a.x - b.x) + abs(a.y - b.y) < 0.3 AND a.n < b.n"));
        let outcome = tight.run(&sql).await;
        outcome.assert_rows(&roomy.run(&sql).await, &sql);
        let rounds = outcome.counter("single_rounds") + outcome.counter("dual_rounds");
        assert!(outcome.traversed() && rounds > 2 && outcome.counter("spill_count") == 0, "{sql}: {rounds}");
        assert_released(&*pool).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_disk_a_join_finishes_where_stock_does() {
    let (session, _) = limited(400_000, DiskManagerMode::Disabled);
    let sql = "SELECT count(*) FROM range(3000) a JOIN range(4000) b ON a.value > b.value + 2900";
    session.run("SET datafusion.execution.batch_size = 500").await;
    session.check(Mode::Auto, sql).await;
    let larger = session.try_run(&sql.replace("000)", "00000)")).await;
    assert!(larger.is_err_and(|error| error.to_string().contains("Resources exhausted")));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_small_disk_is_used_where_stock_could_not_hold_a_side() {
    let (session, _) = limited(400_000, DiskManagerMode::OsTmpDirectory);
    session.run("SET datafusion.execution.batch_size = 500").await;
    let sql = "SELECT count(*) FROM range(60000) a LEFT JOIN range(5000) b ON a.value BETWEEN b.value AND b.value + 1";
    session.run("SET datafusion.optimizer.join_reordering = false").await;
    set_quota(&session, 60_000);
    let outcome = session.run(sql).await;
    assert!(outcome.text() == "64999" && outcome.traversed() && outcome.counter("spill_count") > 0);
    set_quota(&session, 0);
    let error = session.try_run(sql).await.err().unwrap().to_string();
    assert!(error.contains("max_temp_directory_size"), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn pruning_holds_few_footers_and_reserves_them() {
    let folder = tempfile::TempDir::new().unwrap();
    let first = folder.path().join("0.parquet");
    let rows = "SELECT value AS x, value AS y FROM range(200)";
    Session::default()
        .run(&format!("COPY ({rows}) TO '{}' OPTIONS (max_row_group_size 4)", first.display()))
        .await;
    (1..100)
        .for_each(|copy| _ = std::fs::copy(&first, folder.path().join(format!("{copy}.parquet"))).unwrap());
    // A footer takes over 40 kB. The last pool has room for none.
    for (bytes, peaks) in [(4 << 20, 80_000..600_000), (20_000, 0..20_000)] {
        let (session, pool) = limited(bytes, DiskManagerMode::Disabled);
        session.run("SET datafusion.execution.target_partitions = 1").await;
        crate::parquet::open(&session, "t", &folder.path().join("")).await;
        let outcome = session.run("SELECT count(*) FROM t WHERE abs(x - 100) < 6").await;
        assert!(outcome.text() == "1100" && outcome.counter("nodes_pruned") > 4500);
        assert!(peaks.contains(&pool.1.load(Ordering::Relaxed)), "{pool:?}");
        assert_released(&*pool).await;
    }
}

#[tokio::test]
async fn an_index_that_does_not_fit_leaves_nothing() {
    let (session, pool) = limited(100_000, DiskManagerMode::Disabled);
    session.register("t", &square(50_000, 1.0, 1));
    let error = session.try_run("CREATE INDEX big ON t (x)").await.err().unwrap().to_string();
    assert!(error.contains("Resources exhausted") && error.contains("index big"), "{error}");
    assert_eq!((session.run("SELECT * FROM bonsai_indexes()").await.rows().len(), pool.reserved()), (0, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_row_with_ten_million_matches_is_streamed() {
    let session = Session::default();
    session.set_mode(Mode::Compiled);
    let plan = session
        .ctx
        .sql("SELECT b.value FROM range(1) a JOIN range(10000000) b ON a.value <= b.value")
        .await
        .unwrap();
    let plan = plan.create_physical_plan().await.unwrap();
    let batches = execute_stream(Arc::clone(&plan), session.ctx.task_ctx()).unwrap();
    let sizes: Vec<usize> = batches.map_ok(|batch| batch.num_rows()).try_collect().await.unwrap();
    assert!(sizes.iter().sum::<usize>() == 10_000_000 && sizes.iter().all(|&rows| rows <= 8192));
    assert!(bonsai_sql_tests::Outcome { batches: Vec::new(), plan }.traversed());
}

/// On one thread, the timeout can fire only if the operators yield.
#[tokio::test]
async fn dropping_a_query_stops_it() {
    let session = pair(&square(300_000, 1000.0, 1), &square(300_000, 1000.0, 2));
    session.set_mode(Mode::Interpreted);
    let endless = "SELECT count(*) FROM a JOIN b ON a.x * b.y + a.y * b.x + a.v * b.v - a.x * b.y - a.y * b.x = 0.5 + a.v * b.v";
    for wait in [1, 30, 1500] {
        let mut batches = session.ctx.sql(endless).await.unwrap().execute_stream().await.unwrap();
        assert!(tokio::time::timeout(Duration::from_millis(wait), batches.next()).await.is_err());
        drop(batches);
        assert_released(&*session.ctx.runtime_env().memory_pool).await;
    }
}

#[tokio::test]
async fn a_cancelled_index_build_leaves_nothing() {
    let session = pair(&square(1_000_000, 1000.0, 1), &square(1, 1.0, 2));
    let mut building = Box::pin(session.try_run("CREATE INDEX i ON a (x, y)"));
    assert!(
        futures::poll!(&mut building).is_pending() && session.ctx.runtime_env().memory_pool.reserved() > 0
    );
    drop(building);
    assert_released(&*session.ctx.runtime_env().memory_pool).await;
    assert!(session.run("SELECT * FROM bonsai_indexes()").await.rows().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_larger_than_its_share_does_not_take_the_pool() {
    let (session, pool) = limited(1 << 20, DiskManagerMode::OsTmpDirectory);
    session
        .check(Mode::Auto, "SELECT min(abs(a.value * 31 - b.value + 0.5)) FROM range(60) a, range(20000) b")
        .await;
    assert!(pool.1.load(Ordering::Relaxed) < 600 << 10);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_leaves_a_small_pool_room_for_other_operators() {
    let (session, _) = limited(3 << 19, DiskManagerMode::OsTmpDirectory);
    let sql = "SELECT a.value, b.value FROM range(3000) a JOIN range(3000) b ON a.value < b.value AND a.value + 3 > b.value ORDER BY (a.value + b.value) % 1000, 1, 2 LIMIT 3";
    session.check(Mode::Auto, sql).await;
}
