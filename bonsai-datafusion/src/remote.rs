//! What a cluster needs to know of Bonsai's operators: how to make one again, and how to divide a join.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::ParquetSource;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, replace_children_if_necessary};

use crate::exec::join::plan::JoinPlan;
use crate::exec::join::{BonsaiJoinExec, Both, CellMap, Hand, Locator, Surveying};
use crate::exec::parquet::{BonsaiCountExec, BonsaiParquetExec, Pruning, is_repeatable};
use crate::exec::with_replaced;
use crate::rule::join_again;
use crate::{Expr, Plan};

/// An operator without its inputs, in terms of stock plans and expressions.
pub enum Recipe {
    /// A tree join.
    Join {
        /// The stock operators that it was planned from, over empty inputs.
        origin: Plan,
        /// Whether it stands for a partial aggregate too.
        fuses: bool,
        /// Whether a LIMIT above may stop it early.
        limited: bool,
        /// Why the aggregate above it takes its pairs.
        not_fused: Option<String>,
        /// Of its output.
        partitions: usize,
    },
    /// Prunes the scan beneath it.
    Parquet {
        /// Over the table's schema.
        predicates: Vec<Expr>,
        /// Whether it leaves the rows that always match to a count.
        counts: bool,
        /// Whether a LIMIT above may stop it early.
        limited: bool,
    },
    /// Adds the rows that a pruned scan has left to it.
    Count,
}

impl Recipe {
    /// `None` for stock operators, and for those that read an index.
    pub fn of(plan: &Plan) -> Result<Option<Self>> {
        if let Some(scan) = plan.downcast_ref::<BonsaiParquetExec>() {
            let Pruning { predicates, counts, limited, .. } = &**scan.pruning();
            return Ok(Some(Self::Parquet {
                predicates: predicates.clone(),
                counts: *counts,
                limited: *limited,
            }));
        }
        let Some(join) = join_of_inputs(plan).map(BonsaiJoinExec::plan) else {
            return Ok(plan.is::<BonsaiCountExec>().then_some(Self::Count));
        };
        let empty = join.stock.inputs.0.each_ref().map(|input| Arc::new(EmptyExec::new(input.schema())) as _);
        Ok(Some(Self::Join {
            origin: with_inputs(&join.origin, &empty)?,
            fuses: join.aggregates(),
            not_fused: join.not_fused.clone(),
            limited: join.limited,
            partitions: plan.output_partitioning().partition_count(),
        }))
    }

    /// The operator over `inputs`, or an error if they do not fit it.
    pub fn make(self, inputs: &[Plan], options: &ConfigOptions) -> Result<Plan> {
        match (self, inputs) {
            (Self::Join { origin, fuses, limited, not_fused, partitions }, [_, _]) => {
                let replacement =
                    join_again(&with_inputs(&origin, inputs)?, fuses, limited, partitions, options)?;
                Ok(Arc::new(topmost::<BonsaiJoinExec>(&replacement)?.with_not_fused(not_fused)))
            }
            (Self::Parquet { predicates, counts, limited }, [scan]) => {
                let Some((config, _)) =
                    topmost::<DataSourceExec>(scan)?.downcast_to_file_source::<ParquetSource>()
                else {
                    return internal_err!("only a Parquet scan can be pruned");
                };
                let pruning = Arc::new(Pruning::new(config, predicates, counts, limited));
                Ok(Arc::new(BonsaiParquetExec::new(Arc::clone(scan), pruning)))
            }
            (Self::Count, [counts]) => Ok(Arc::new(BonsaiCountExec::new(Arc::clone(counts)))),
            _ => internal_err!("a Bonsai operator cannot have {} inputs", inputs.len()),
        }
    }
}

/// The ways in which several processes can each run a share of a join, so that the operators
/// above may take all their rows for the join's own.
pub struct Division {
    /// For each input that all may have whole, the other's columns whose equal values must stay together.
    pub copies: [Option<Vec<Expr>>; 2],
    /// Keys on which both inputs may be split.
    pub keys: Option<[Vec<Expr>; 2]>,
    /// Whether both may be split by [`Cells`].
    pub has_cells: bool,
}

impl Division {
    /// `None` unless `plan` is a Bonsai join of two inputs.
    pub fn of(plan: &Plan) -> Option<Self> {
        let join = join_of_inputs(plan)?.plan();
        if join.numbering.is_none() {
            return Some(Self {
                copies: Hand::BOTH.map(|hand| (!join.tracks(hand)).then(Vec::new)),
                keys: join.stock.is_keyed().then(|| join.stock.equality_keys.0.clone()),
                // Under a LIMIT, most rows may never be needed.
                has_cells: !join.limited
                    && plan.children().into_iter().all(is_repeatable)
                    && !join.stock.is_keyed()
                    && Hand::BOTH.into_iter().any(|hand| !join.tracks(hand)),
            });
        }
        // Any other key might fail on a row that the join drops.
        let columns: Vec<Expr> = join.partition_keys().into_iter().filter(|key| key.is::<Column>()).collect();
        let can_copy = |hand| join.outer_side() != Some(hand) && !columns.is_empty();
        Some(Self {
            copies: Hand::BOTH.map(|hand| can_copy(hand).then(|| columns.clone())),
            keys: None,
            has_cells: false,
        })
    }
}

/// A join's condition, which says what bounds the cells of its inputs have.
pub struct Cells(JoinPlan);

impl Cells {
    /// Of the join that `recipe` makes.
    pub fn new(recipe: Recipe, options: &ConfigOptions) -> Result<Self> {
        let Recipe::Join { origin, .. } = &recipe else { return internal_err!("only a join has cells") };
        let mut join = origin;
        while let [only] = join.children()[..] {
            join = only;
        }
        let inputs = Vec::from_iter(join.children().into_iter().cloned());
        Ok(Self(topmost::<BonsaiJoinExec>(&recipe.make(&inputs, options)?)?.plan().without_tokens()))
    }

    /// Whether bounds may keep two cells apart.
    pub fn can_prune(&self) -> bool {
        self.0.can_prune() || self.0.search.is_some()
    }

    /// The columns of an input that its keys read, in ascending order.
    pub fn columns(&self, side: usize) -> Vec<usize> {
        let hand = Hand::BOTH[side];
        let read = self.0.condition_keys(hand).iter().flat_map(|key| collect_columns(&key.expr));
        let mut columns = Vec::from_iter(read.map(|column| column.index()));
        columns.extend(self.0.stock.filter_columns.columns_of(hand));
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Cuts each input into at most `cells`, by a sample of it. `None` if that could not pay.
    pub fn cut(&self, samples: [Vec<RecordBatch>; 2], cells: usize) -> Result<Option<Surveying>> {
        Surveying::new(&self.0, Both(samples), cells)
    }

    /// One of those that [`Cells::cut`] has made in another process.
    pub fn locator(self, map: CellMap) -> Result<Locator> {
        Locator::new(self.0, map)
    }
}

fn join_of_inputs(plan: &Plan) -> Option<&BonsaiJoinExec> {
    plan.downcast_ref().filter(|_| plan.children().len() == 2)
}

/// `origin` is a chain of operators on top of a join.
fn with_inputs(origin: &Plan, inputs: &[Plan]) -> Result<Plan> {
    with_replaced(origin, &|_| false, |join| replace_children_if_necessary(Arc::clone(join), inputs.to_vec()))
}

/// The topmost `T` in a chain of operators.
fn topmost<T: ExecutionPlan>(plan: &Plan) -> Result<&T> {
    match (plan.downcast_ref(), &plan.children()[..]) {
        (Some(found), _) => Ok(found),
        (None, &[child]) => topmost(child),
        _ => internal_err!("expected {}, and found {}", T::static_name(), plan.name()),
    }
}
