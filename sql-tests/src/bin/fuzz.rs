//! Runs the differential fuzzer on all cores, and prints a SQL script for each difference.

use std::process::ExitCode;
use std::sync::Arc;

use bonsai_sql_tests::fuzz::{Effort, Report, run_seed};
use clap::Parser;
use futures::{FutureExt, StreamExt};
use tokio::sync::Semaphore;

/// Planning allocates much, and is most of the work.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SEEDS_BETWEEN_REPORTS: u64 = 500;
/// A difference may take a minute to shrink, and the other cores go on meanwhile.
const MOST_SEEDS_AHEAD: usize = 1000;

#[derive(Parser)]
struct Arguments {
    /// Stop after this many queries have agreed with stock.
    #[arg(long, default_value_t = 100_000)]
    queries: usize,
    /// The first seed; the rest follow in order.
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Stop after this many differences.
    #[arg(long, default_value_t = 1)]
    differences: usize,
    /// Run each query on one back end, and only some short of memory or with parameters.
    #[arg(long)]
    by_turns: bool,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Arguments { queries, seed, differences, by_turns } = Arguments::parse();
    let effort = if by_turns { Effort::ByTurns } else { Effort::EveryWay };
    // A panic in a query is reported as its error, and DataFusion has some of its own.
    std::panic::set_hook(Box::new(|_| {}));
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let turns = Arc::new(Semaphore::new(2 * cores));
    let start = |seed| {
        let turns = Arc::clone(&turns);
        async move {
            let turn = turns.acquire_owned().await;
            tokio::spawn(run_seed(seed, effort).inspect(|_| drop(turn))).await
        }
    };
    let mut reports = futures::stream::iter(seed..).map(start).buffered(MOST_SEEDS_AHEAD);
    let (mut total, mut next) = (Report::default(), seed);
    while total.agreed < queries && total.failures.len() < differences {
        match reports.next().await {
            Some(Ok(report)) => {
                report.failures.values().for_each(|script| println!("{script}"));
                total.absorb(report);
                next += 1;
                if (next - seed) % SEEDS_BETWEEN_REPORTS == 0 {
                    eprintln!("Before seed {next}: {total}");
                }
            }
            ended => {
                eprintln!("The fuzzer itself failed: {ended:?}");
                return ExitCode::from(2);
            }
        }
    }
    eprintln!("Before seed {next}: {total}");
    if total.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
