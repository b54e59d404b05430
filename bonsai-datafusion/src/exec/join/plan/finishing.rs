//! What a join does in place of a window or a final aggregate, once it has seen that each outer row is a group of its own.
//!
//! DataFusion would sort or hash the groups only to find that each is whole.

use std::sync::Arc;

use bonsai_index::internal::Pairs;
use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt32Array, UInt64Array};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::compute::kernels::cmp::{gt, lt};
use datafusion::arrow::compute::{LexicographicalComparator, SortColumn, take_arrays};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::EmitTo;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use crate::eval::{Pipeline, batch_of, evaluate, substitute};
use crate::exec::join::Hand;
use crate::{Expr, Plan};

/// The final stage of some aggregates.
#[derive(Debug, Clone)]
pub(crate) struct Finals {
    /// The side that the groups read.
    pub hand: Hand,
    pub calls: Vec<Arc<AggregateFunctionExpr>>,
}

impl Finals {
    /// Each row of `states` is all that its group has. They are the columns of one call.
    pub fn value(&self, call: usize, states: &[ArrayRef]) -> Result<ArrayRef> {
        finished(&self.calls[call], states)
    }
}

fn finished(call: &AggregateFunctionExpr, states: &[ArrayRef]) -> Result<ArrayRef> {
    let (mut accumulator, groups) = (call.create_groups_accumulator()?, states[0].len());
    accumulator.merge_batch(states, &Vec::from_iter(0..groups), groups)?;
    accumulator.evaluate(EmitTo::All)
}

/// A column of an aggregate, from the best row of each group.
#[derive(Debug, Clone)]
pub(crate) struct OfBest {
    pub value: Expr,
    /// A call whose state that is, if it may yet change it: DataFusion's grouped minimum of infinity is finite.
    pub call: Option<Arc<AggregateFunctionExpr>>,
}

impl OfBest {
    fn evaluate(&self, rows: &RecordBatch) -> Result<ArrayRef> {
        let values = evaluate(&self.value, rows)?;
        self.call.as_ref().map_or(Ok(Arc::clone(&values)), |call| finished(call, &[values]))
    }
}

#[derive(Debug, Clone)]
pub(crate) struct Numbering {
    /// From the join's output to the operator's input.
    projections: Pipeline,
    /// Over the join's output. They must tell all outer rows apart.
    pub(super) partition_keys: Vec<Expr>,
    order: Vec<PhysicalSortExpr>,
    k: usize,
    /// Whether rows that tie get one number, as with `rank`.
    shares_ties: bool,
    /// For an aggregate, its output over its best row. A window gives its input and the numbers.
    pub(super) outputs: Option<Vec<OfBest>>,
    schema: SchemaRef,
}

impl Numbering {
    pub fn new(window: &Plan, partition_keys: &[Expr], k: usize, shares_ties: bool) -> Result<Self> {
        let call = window
            .downcast_ref::<BoundedWindowAggExec>()
            .ok_or_else(|| internal_datafusion_err!("expected a window"))?;
        let order = call.window_expr()[0].order_by().to_vec();
        Ok(Self {
            k,
            shares_ties,
            ..Self::of_best(window.children()[0], partition_keys, order, None, window.schema())?
        })
    }

    /// Of each partition's first row. All the expressions are over `input`.
    pub fn of_best(
        input: &Plan,
        partition_keys: &[Expr],
        order: Vec<PhysicalSortExpr>,
        outputs: Option<Vec<OfBest>>,
        schema: SchemaRef,
    ) -> Result<Self> {
        let (projections, join) = Pipeline::peel(input);
        let inlined =
            projections.inline_over(join).ok_or_else(|| internal_datafusion_err!("expected a join"))?;
        let over_join = |key| substitute(key, &inlined.outputs);
        let partition_keys = partition_keys.iter().map(over_join).collect::<Result<_>>()?;
        Ok(Self { projections, partition_keys, order, k: 1, shares_ties: false, outputs, schema })
    }

    /// The window's output for rows of the join that are each alone in their partition.
    pub fn alone(&self, joined: RecordBatch) -> Result<RecordBatch> {
        let rows = self.projections.project(joined)?;
        self.output(&rows, vec![1; rows.num_rows()])
    }

    /// The window's output up to number `k`, and the pairs that it is made of. `pairs` holds all
    /// candidates of its outer rows, with those of each together, and `joined` is their output.
    pub fn number(&self, pairs: &Pairs, joined: RecordBatch) -> Result<(RecordBatch, Pairs)> {
        let rows = self.projections.project(joined)?;
        if pairs.outer.windows(2).all(|outer| outer[0] != outer[1]) {
            return Ok((self.output(&rows, vec![1; rows.num_rows()])?, pairs.clone()));
        }
        let keys =
            self.order.iter().map(|key| key.evaluate_to_sort_column(&rows)).collect::<Result<Vec<_>>>()?;
        let comparator = LexicographicalComparator::try_new(&keys)?;
        let compare = |a: &u32, b: &u32| comparator.compare(*a as usize, *b as usize);
        let mut order: Vec<u32> = (0..pairs.len() as u32).collect();
        let (mut kept, mut numbers) = (Vec::with_capacity(order.len()), Vec::with_capacity(order.len()));
        let beats_next = keys.first().and_then(beats_next);
        for partition in order.chunk_by_mut(|&a, &b| pairs.outer[a as usize] == pairs.outer[b as usize]) {
            // A search hands its rows over by their scores, and few tie.
            let but_last = &partition[..partition.len() - 1];
            if beats_next.as_ref().is_some_and(|beats| but_last.iter().all(|&row| beats.value(row as usize)))
            {
                let best = &partition[..partition.len().min(self.k)];
                best.iter().for_each(|&row| kept.push(row));
                numbers.extend((0..best.len() as u64).map(|index| index + 1));
                continue;
            }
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
            return Ok((self.output(&rows, numbers)?, pairs.clone()));
        }
        let survivors = pairs.select(&kept);
        let columns = take_arrays(rows.columns(), &UInt32Array::from(kept), None)?;
        Ok((self.output(&batch_of(rows.schema_ref(), columns, numbers.len())?, numbers)?, survivors))
    }

    fn output(&self, rows: &RecordBatch, numbers: Vec<u64>) -> Result<RecordBatch> {
        let columns = match &self.outputs {
            Some(outputs) => outputs.iter().map(|output| output.evaluate(rows)).collect::<Result<_>>()?,
            None => rows
                .columns()
                .iter()
                .cloned()
                .chain([Arc::new(UInt64Array::from(numbers)) as ArrayRef])
                .collect(),
        };
        batch_of(&self.schema, columns, rows.num_rows())
    }
}

/// For each row but the last, whether it surely sorts before the next. `None` if that is not quick to tell.
fn beats_next(SortColumn { values, options }: &SortColumn) -> Option<BooleanBuffer> {
    (values.data_type().is_primitive() && values.null_count() == 0).then_some(())?;
    let [own, next] = [0, 1].map(|first| values.slice(first, values.len() - 1));
    let beats =
        if options.is_some_and(|options| options.descending) { gt(&own, &next) } else { lt(&own, &next) };
    Some(beats.ok()?.into_parts().0)
}
