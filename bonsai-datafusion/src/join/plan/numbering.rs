//! A `row_number` or `rank` that a join computes for each outer row's matches.

use std::sync::Arc;

use bonsai_index::internal::Pairs;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::compute::{LexicographicalComparator, take_arrays};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use crate::exec::{Pipeline, batch_of};
use crate::{Expr, Plan};

#[derive(Debug)]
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
        let parts = window
            .downcast_ref::<BoundedWindowAggExec>()
            .zip(projections.inline(Pipeline::columns(&join.schema())));
        let (call, inlined) =
            parts.ok_or_else(|| internal_datafusion_err!("expected a window over a join"))?;
        let partition_keys = partition_keys
            .iter()
            .map(|key| crate::translate::substitute(key, &inlined.outputs))
            .collect::<Result<_>>()?;
        Ok(Self {
            projections,
            partition_keys,
            order: call.window_expr()[0].order_by().to_vec(),
            k,
            shares_ties,
            schema: window.schema(),
        })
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
        Ok((
            self.with_numbers(take_arrays(rows.columns(), &UInt32Array::from(kept), None)?, numbers)?,
            survivors,
        ))
    }

    fn with_numbers(&self, mut columns: Vec<ArrayRef>, numbers: Vec<u64>) -> Result<RecordBatch> {
        let rows = numbers.len();
        columns.push(Arc::new(UInt64Array::from(numbers)));
        batch_of(&self.schema, columns, rows)
    }
}
