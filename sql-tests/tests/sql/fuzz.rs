//! A seeded slice of the differential fuzzer.

use bonsai_sql_tests::fuzz::{Effort, QUERIES_PER_SEED, Report, run_seed};

const SEEDS: u64 = 20;

#[tokio::test(flavor = "multi_thread")]
async fn random_queries_give_stock_rows() {
    let mut total = Report::default();
    for seed in 0..SEEDS {
        total.absorb(run_seed(seed, Effort::EveryWay).await);
        assert!(total.failures.is_empty(), "{}", total.failures[&seed]);
    }
    // Agreement means little unless stock answered and trees were pruned.
    assert!(total.pruned > SEEDS as usize * QUERIES_PER_SEED / 3, "{total}");
    assert!(
        total.pruned_with_shapes.min(total.pruned_in_files).min(total.lookups).min(total.partitioned)
            > QUERIES_PER_SEED / 2,
        "{total}"
    );
}
