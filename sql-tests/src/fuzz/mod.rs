//! A differential fuzzer: random queries on random tables, with Bonsai off and on each back end.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `column`, `shapes` | Types, and awkward values of each |
//! | `parquet` | Keeps a table in a file |
//! | `grammar` | Typed expression trees |
//! | `generate` | Tables, indexes and queries. Conditions compare with values that rows really give |
//! | `aggregates` | Queries with several aggregates, filters and groups, of either side or both |
//! | `matches` | Expressions that compare text, lists, keys, bits, vectors or places of the two sides |
//! | `case` | One query with its tables, as a SQL script, and the verdict on it |
//! | `parameters` | Runs the query as a prepared statement too |
//! | `shrink` | Makes a failing case small |

mod aggregates;
mod case;
mod column;
mod generate;
mod grammar;
mod matches;
mod parameters;
mod parquet;
mod shapes;
mod shrink;

use std::collections::BTreeMap;
use std::fmt;

use case::Verdict;
use generate::Generator;

/// Each seed makes two tables and this many queries on them.
pub const QUERIES_PER_SEED: usize = 25;
const TURNS_TO_PREPARE: usize = 12;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// Each query runs on every back end, short of memory, and as a prepared statement.
    EveryWay,
    /// Queries take turns at those.
    ByTurns,
}

#[derive(Debug, Default)]
pub struct Report {
    /// Queries that stock answered, and Bonsai answered alike in every way that was tried.
    pub agreed: usize,
    /// Of those, the ones that ran as a traversal, and the ones where it skipped or took a whole subtree.
    pub traversed: usize,
    pub pruned: usize,
    /// Of the last, the ones whose tables have shapes, and the ones whose tables are in Parquet.
    pub pruned_with_shapes: usize,
    pub pruned_in_files: usize,
    /// Those whose join was partitioned when it was short of memory.
    pub partitioned: usize,
    /// Runs of them as prepared statements that were small traversals of a kept plan.
    pub lookups: usize,
    /// Queries that stock failed on, which the contract says nothing of.
    pub stock_failed: usize,
    /// Queries where stock's answer depends on the order, batching or storage of rows, and Bonsai's differs from its usual one.
    pub stock_unsure: usize,
    /// A shrunken script for each seed that found a difference.
    pub failures: BTreeMap<u64, String>,
}

impl Report {
    pub fn absorb(&mut self, other: Report) {
        self.agreed += other.agreed;
        self.traversed += other.traversed;
        self.pruned += other.pruned;
        self.pruned_with_shapes += other.pruned_with_shapes;
        self.pruned_in_files += other.pruned_in_files;
        self.partitioned += other.partitioned;
        self.lookups += other.lookups;
        self.stock_failed += other.stock_failed;
        self.stock_unsure += other.stock_unsure;
        self.failures.extend(other.failures);
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Report {
            agreed,
            traversed,
            pruned,
            pruned_with_shapes,
            pruned_in_files,
            partitioned,
            lookups,
            stock_failed,
            stock_unsure,
            failures,
        } = self;
        write!(
            f,
            "{agreed} agreed ({traversed} traversed, {pruned} pruned, {pruned_with_shapes} of those with shapes and \
             {pruned_in_files} in files), {partitioned} partitioned, {lookups} prepared lookups, {} differed; stock failed on {stock_failed} and differed from itself on {stock_unsure}",
            failures.len()
        )
    }
}

/// Runs one seed's queries, up to the first that differs.
pub async fn run_seed(seed: u64, effort: Effort) -> Report {
    let (mut generator, mut report) = (Generator::new(seed).await, Report::default());
    for at in 0..QUERIES_PER_SEED {
        let (case, turn) = (generator.case().await, (effort == Effort::ByTurns).then_some(at));
        match case.judge(generator.session(), turn).await {
            Verdict::Agreed { traversed, pruned, partitioned } => {
                report.partitioned += usize::from(partitioned);
                report.agreed += 1;
                report.traversed += usize::from(traversed);
                report.pruned += usize::from(pruned);
                report.pruned_with_shapes += usize::from(pruned && generator.has_shapes());
                report.pruned_in_files += usize::from(pruned && generator.has_files());
                if !generator.has_files()
                    && turn.is_none_or(|turn| turn % TURNS_TO_PREPARE == 1)
                    && let Some(difference) =
                        parameters::difference(generator.session(), &case.query.to_string()).await
                {
                    report
                        .failures
                        .insert(seed, format!("-- Seed {seed}\n{}{difference}", case.setup_script()));
                    break;
                }
            }
            Verdict::StockFailed => report.stock_failed += 1,
            Verdict::StockUnsure => report.stock_unsure += 1,
            Verdict::Differed(difference) => {
                let (case, difference) = shrink::shrink(case, difference, turn).await;
                report.failures.insert(seed, format!("-- Seed {seed}\n{}", case.script(&difference)));
                break;
            }
        }
    }
    report.lookups = bonsai_datafusion::internal::progress_of(&generator.session().ctx)
        .map_or(0, |progress| progress.lookups());
    report
}
