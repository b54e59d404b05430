//! Builds a join's output batches from positions, marks and accumulators.

use std::sync::Arc;

use bonsai_index::internal::{Accumulators, Pairs};
use bonsai_planner::internal::Measure;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, new_null_array};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinType, Result};

use crate::eval::{batch_of, evaluate};
use crate::exec::aggregate::repeated_states;
use crate::exec::join::Hand;
use crate::exec::join::plan::{ColumnMap, Fused, JoinPlan, OneSided};
use crate::exec::join::prepare::{Chunk, Round, Rows};

pub(super) fn of_pairs(column_map: &ColumnMap, round: &Round, pairs: &Pairs) -> Result<RecordBatch> {
    let side = |hand, columns: &[usize]| match hand == round.inner.chunk.hand {
        true => round.inner.take(&pairs.inner, columns),
        false => round.outer.take(&pairs.outer, columns),
    };
    column_map.assemble(pairs.len(), side, None)
}

/// The output that depends on whether rows have a match, for a range of a chunk's marks.
pub(super) fn of_marks(plan: &JoinPlan, chunk: &Chunk, range: std::ops::Range<u32>) -> Result<RecordBatch> {
    let marks = chunk.marks.iter().flat_map(|marks| range.clone().map(|index| marks.get(index)));
    let mut rows: Vec<(u32, bool)> = match plan.stock.join_type {
        JoinType::LeftSemi | JoinType::RightSemi => marks.filter(|&(_, matched)| matched).collect(),
        JoinType::LeftMark | JoinType::RightMark => marks.collect(),
        _ => marks.filter(|&(_, matched)| !matched).collect(),
    };
    let addresses_of = |rows: &[(u32, bool)]| UInt32Array::from_iter_values(rows.iter().map(|row| row.0));
    if let Some(passed) = chunk.rows.passing(addresses_of(&rows).values())? {
        rows = passed.into_iter().map(|index| rows[index as usize]).collect();
    }
    let (count, addresses) = (rows.len(), addresses_of(&rows));
    if count == 0 {
        return Ok(RecordBatch::new_empty(plan.fragment.schema()));
    }
    if let Some(fused) = &plan.fused {
        let sides = Sides { plan, present: chunk.hand, rows: &chunk.rows, addresses: &addresses };
        return states(fused, &sides, &vec![1; count], |_| None);
    }
    let mark =
        plan.sought().map(|_| Arc::new(rows.iter().map(|row| row.1).collect::<BooleanArray>()) as ArrayRef);
    let side = |hand: Hand, columns: &[usize]| match hand == chunk.hand {
        true => chunk.rows.take(&addresses, columns),
        false => Ok(nulls(&plan.stock.inputs[hand].schema(), columns, count)),
    };
    let joined = plan.stock.output.assemble(count, side, mark)?;
    plan.numbering.iter().try_fold(joined, |joined, numbering| numbering.alone(joined))
}

/// A row of partial states for each slot that has a match. Slot 0 is for the outer row at `first`.
pub(super) fn of_accumulators(
    plan: &JoinPlan,
    fused: &Fused,
    round: &Round,
    accumulators: &Accumulators,
    first: u32,
) -> Result<RecordBatch> {
    let counts = (0..).zip(accumulators.states(Measure::Rows).iter().copied());
    let (slots, times): (Vec<u32>, Vec<u64>) = counts.filter(|&(_, count)| count > 0).unzip();
    if slots.is_empty() {
        return Ok(RecordBatch::new_empty(plan.fragment.schema()));
    }
    let addresses = round.outer.addresses(&slots.iter().map(|slot| first + slot).collect::<Vec<_>>());
    let sides =
        Sides { plan, present: round.outer.chunk.hand, rows: &round.outer.chunk.rows, addresses: &addresses };
    let folded = plan.folded(round.inner.chunk.hand);
    states(fused, &sides, &times, |index| {
        Some(folded[index].as_ref()?.states(accumulators, &slots, &round.inner.tree))
    })
}

/// Some rows of one side, with NULLs for the other.
struct Sides<'a> {
    plan: &'a JoinPlan,
    present: Hand,
    rows: &'a Rows,
    addresses: &'a UInt32Array,
}

impl Sides<'_> {
    fn batch(&self, hand: Hand) -> Result<RecordBatch> {
        let (schema, count) = (self.plan.stock.inputs[hand].schema(), self.addresses.len());
        let columns: Vec<usize> = (0..schema.fields().len()).collect();
        let arrays = if hand == self.present {
            self.rows.take(self.addresses, &columns)?
        } else {
            nulls(&schema, &columns, count)
        };
        let nullable: Vec<_> =
            schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        batch_of(&Arc::new(Schema::new(nullable)), arrays, count)
    }
}

/// Each row stands for `times` joined rows. `folded` gives the aggregates that are known already.
fn states(
    fused: &Fused,
    sides: &Sides<'_>,
    times: &[u64],
    folded: impl Fn(usize) -> Option<Vec<ArrayRef>>,
) -> Result<RecordBatch> {
    let mut batches = [None, None];
    let mut compute = |value: &OneSided| {
        let hand = value.hand.unwrap_or(sides.present);
        let batch = match &mut batches[hand as usize] {
            Some(batch) => batch,
            empty => empty.insert(sides.batch(hand)?),
        };
        evaluate(&value.expr, batch)
    };
    let mut columns = fused.groups.iter().map(&mut compute).collect::<Result<Vec<_>>>()?;
    for (index, (aggregate, argument)) in fused.aggregates.iter().enumerate() {
        columns.extend(match folded(index) {
            Some(states) => states,
            None => repeated_states(
                aggregate.function,
                argument.as_ref().map(&mut compute).transpose()?.as_ref(),
                times,
            ),
        });
    }
    batch_of(&sides.plan.fragment.schema(), columns, times.len())
}

fn nulls(schema: &SchemaRef, columns: &[usize], rows: usize) -> Vec<ArrayRef> {
    columns.iter().map(|&column| new_null_array(schema.field(column).data_type(), rows)).collect()
}
