//! The operators above a join whose work it does itself: stored aggregates, and `row_number` or `rank`.
//!
//! For aggregates, the traversal folds the inner side's values for each outer row and counts the matches. That
//! count then weights the outer side's values. So groups must come from the outer side.

use std::sync::Arc;

use bonsai_index::internal::Pairs;
use bonsai_planner::internal::Fold;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{LexicographicalComparator, take_arrays};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use super::keys::Keys;
use super::{ColumnMap, OneSided};
use crate::eval::{Pipeline, batch_of, guarded, never_fails, substitute};
use crate::exec::join::Hand;
use crate::exec::{Aggregate, Folded};
use crate::{Expr, Plan};

#[derive(Debug, Clone)]
pub(crate) struct Fused {
    pub groups: Vec<OneSided>,
    /// Each with its argument, if it has one.
    pub aggregates: Vec<(Aggregate, Option<OneSided>)>,
}

impl Fused {
    /// The expressions are over the join's output. `None` unless each is a value of one side.
    pub fn new(groups: &[Expr], aggregates: Vec<Aggregate>, output: &ColumnMap) -> Option<Self> {
        let one_sided = |expr: &Expr| {
            let found = output.one_sided(expr)?;
            Some(OneSided { expr: guarded(&found.expr).ok()?, ..found })
        };
        let with_argument = |aggregate: Aggregate| match &aggregate.argument {
            Some(argument) => one_sided(argument).map(|argument| (aggregate, Some(argument))),
            None => Some((aggregate, None)),
        };
        Some(Self {
            groups: groups.iter().map(one_sided).collect::<Option<_>>()?,
            aggregates: aggregates.into_iter().map(with_argument).collect::<Option<_>>()?,
        })
    }

    /// For each aggregate, how the traversal computes it, or `None` if weighting does. `None` as a
    /// whole if `inner` cannot be the inner side.
    pub(super) fn fold_over(
        &self,
        inner: Hand,
        schema: &SchemaRef,
        keys: &mut Keys,
    ) -> Option<Vec<Option<Folded>>> {
        if self.groups.iter().any(|group| group.hand == Some(inner)) {
            return None;
        }
        let mut added = keys.clone();
        let fold = |(aggregate, argument): &(Aggregate, Option<OneSided>)| {
            let stored = match argument {
                None => None,
                Some(argument) if argument.hand != Some(inner) => return Some(None),
                Some(argument) => {
                    let over_side = Aggregate { argument: Some(argument.expr.clone()), ..aggregate.clone() };
                    // It is computed for rows that match nothing, too.
                    let (fold, value) =
                        over_side.fold(schema).filter(|(_, value)| never_fails(value, schema))?;
                    let column = added.add(inner, value.clone(), &value.data_type(schema).ok()?);
                    added[inner][column].folds.extend([Fold::Count, fold]);
                    Some((fold, column))
                }
            };
            Some(Some(Folded { aggregate: aggregate.clone(), stored }))
        };
        let folded = self.aggregates.iter().map(fold).collect::<Option<_>>()?;
        *keys = added;
        Some(folded)
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Numbering {
    /// From the join's output to the window's input.
    projections: Pipeline,
    /// Over the join's output. They must tell all outer rows apart.
    pub(super) partition_keys: Vec<Expr>,
    order: Vec<PhysicalSortExpr>,
    k: usize,
    /// Whether rows that tie get one number, as with `rank`.
    shares_ties: bool,
    schema: SchemaRef,
}

impl Numbering {
    pub fn new(window: &Plan, partition_keys: &[Expr], k: usize, shares_ties: bool) -> Result<Self> {
        let (projections, join) = Pipeline::peel(window.children()[0]);
        let parts = window.downcast_ref::<BoundedWindowAggExec>().zip(projections.inline_over(join));
        let (call, inlined) =
            parts.ok_or_else(|| internal_datafusion_err!("expected a window over a join"))?;
        let over_join = |key| substitute(key, &inlined.outputs);
        let partition_keys = partition_keys.iter().map(over_join).collect::<Result<_>>()?;
        let order = call.window_expr()[0].order_by().to_vec();
        Ok(Self { projections, partition_keys, order, k, shares_ties, schema: window.schema() })
    }

    /// The window's output for rows of the join that are each alone in their partition.
    pub fn alone(&self, joined: RecordBatch) -> Result<RecordBatch> {
        let rows = self.projections.project(joined)?;
        self.with_numbers(rows.columns().to_vec(), vec![1; rows.num_rows()])
    }

    /// The window's output up to number `k`, and the pairs that it is made of. `pairs` holds all
    /// candidates of its outer rows, with those of each together, and `joined` is their output.
    pub fn number(&self, pairs: &Pairs, joined: RecordBatch) -> Result<(RecordBatch, Pairs)> {
        let rows = self.projections.project(joined)?;
        let keys =
            self.order.iter().map(|key| key.evaluate_to_sort_column(&rows)).collect::<Result<Vec<_>>>()?;
        let comparator = LexicographicalComparator::try_new(&keys)?;
        let compare = |a: &u32, b: &u32| comparator.compare(*a as usize, *b as usize);
        let mut order: Vec<u32> = (0..pairs.len() as u32).collect();
        let (mut kept, mut numbers) = (Vec::with_capacity(order.len()), Vec::with_capacity(order.len()));
        for partition in order.chunk_by_mut(|&a, &b| pairs.outer[a as usize] == pairs.outer[b as usize]) {
            partition.sort_unstable_by(compare);
            let mut number = 0;
            for (index, row) in partition.iter().enumerate() {
                if index == 0 || !self.shares_ties || compare(&partition[index - 1], row).is_ne() {
                    number = index + 1;
                }
                if number > self.k {
                    break;
                }
                kept.push(*row);
                numbers.push(number as u64);
            }
        }
        if kept.len() == pairs.len() && kept.is_sorted() {
            return Ok((self.with_numbers(rows.columns().to_vec(), numbers)?, pairs.clone()));
        }
        let survivors = pairs.select(&kept);
        let columns = take_arrays(rows.columns(), &UInt32Array::from(kept), None)?;
        Ok((self.with_numbers(columns, numbers)?, survivors))
    }

    fn with_numbers(&self, mut columns: Vec<ArrayRef>, numbers: Vec<u64>) -> Result<RecordBatch> {
        let rows = numbers.len();
        columns.push(Arc::new(UInt64Array::from(numbers)));
        batch_of(&self.schema, columns, rows)
    }
}
