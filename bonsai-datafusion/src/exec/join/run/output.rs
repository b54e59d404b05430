//! Builds a join's output batches from marks and accumulators.

use std::sync::Arc;

use bonsai_index::internal::Accumulators;
use bonsai_planner::internal::Measure;
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{JoinType, Result};

use crate::eval::{batch_of, evaluate, null_column};
use crate::exec::aggregate::repeated_states;
use crate::exec::join::Hand;
use crate::exec::join::fold::states_of_rows;
use crate::exec::join::plan::{Fused, JoinPlan, OneSided};
use crate::exec::join::prepare::{Chunk, Round};

/// The output that depends on whether rows have a match, for a range of a chunk's marks.
pub(super) fn of_marks(plan: &JoinPlan, chunk: &Chunk, range: std::ops::Range<u32>) -> Result<RecordBatch> {
    let mut rows: Vec<(u32, bool)> = match (&chunk.marks, plan.stock.join_type) {
        (None, _) => Vec::new(),
        (Some(marks), JoinType::LeftMark | JoinType::RightMark) => {
            range.map(|index| marks.get(index)).collect()
        }
        (Some(marks), kind) => marks.those(range, matches!(kind, JoinType::LeftSemi | JoinType::RightSemi)),
    };
    let addresses_of = |rows: &[(u32, bool)]| UInt32Array::from_iter_values(rows.iter().map(|row| row.0));
    if let Some(passed) = chunk.rows.passing(addresses_of(&rows).values())? {
        rows = passed.into_iter().map(|index| rows[index as usize]).collect();
    }
    if rows.is_empty() {
        return Ok(RecordBatch::new_empty(plan.fragment.schema()));
    }
    let padded = Padded { plan, chunk, addresses: addresses_of(&rows) };
    if let Some(fused) = &plan.fused {
        return padded.states(fused, &vec![1; rows.len()], |_| None);
    }
    if let Some(terms) = &plan.terms {
        let joined = terms.columns.assemble(rows.len(), |hand, columns| padded.take(hand, columns), None)?;
        return states_of_rows(terms, &joined, &plan.fragment.schema());
    }
    let mark = plan
        .stock
        .sought()
        .map(|_| Arc::new(rows.iter().map(|row| row.1).collect::<BooleanArray>()) as ArrayRef);
    let joined = plan.stock.output.assemble(rows.len(), |hand, columns| padded.take(hand, columns), mark)?;
    plan.numbering.iter().try_fold(joined, |joined, numbering| numbering.alone(joined))
}

/// A row of partial states for each slot that has a match. Slot 0 is for the outer row at `first`.
pub(super) fn of_accumulators(
    fused: &Fused,
    round: &Round,
    accumulators: &Accumulators,
    first: u32,
) -> Result<RecordBatch> {
    let Round { plan, outer, inner, .. } = round;
    let counts = (0..).zip(accumulators.states(Measure::Rows).iter().copied());
    let (slots, times): (Vec<u32>, Vec<u64>) = counts.filter(|&(_, count)| count > 0).unzip();
    if slots.is_empty() {
        return Ok(RecordBatch::new_empty(plan.fragment.schema()));
    }
    let addresses = outer.addresses(&slots.iter().map(|slot| first + slot).collect::<Vec<_>>());
    let folded = plan.folded(inner.chunk.hand);
    let known = |index: usize| Some(folded[index].as_ref()?.states(accumulators, &slots, &inner.tree));
    Padded { plan, chunk: &outer.chunk, addresses }.states(fused, &times, known)
}

/// Some rows of one side, with NULLs for the other.
struct Padded<'a> {
    plan: &'a JoinPlan,
    chunk: &'a Chunk,
    addresses: UInt32Array,
}

impl Padded<'_> {
    fn take(&self, hand: Hand, columns: &[usize]) -> Result<Vec<ArrayRef>> {
        if hand == self.chunk.hand {
            return self.chunk.rows.take(&self.addresses, columns);
        }
        let (schema, rows) = (self.plan.stock.inputs[hand].schema(), self.addresses.len());
        Ok(columns.iter().map(|&column| null_column(schema.field(column).data_type(), rows)).collect())
    }

    fn batch(&self, hand: Hand) -> Result<RecordBatch> {
        let schema = self.plan.stock.inputs[hand].schema();
        let arrays = self.take(hand, &Vec::from_iter(0..schema.fields().len()))?;
        let nullable: Vec<_> =
            schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)).collect();
        batch_of(&Arc::new(Schema::new(nullable)), arrays, self.addresses.len())
    }

    /// Each row stands for `times` joined rows. `folded` gives the aggregates that are known already.
    fn states(
        &self,
        fused: &Fused,
        times: &[u64],
        folded: impl Fn(usize) -> Option<Vec<ArrayRef>>,
    ) -> Result<RecordBatch> {
        let mut batches = [None, None];
        let mut compute = |value: &OneSided| {
            let hand = value.hand.unwrap_or(self.chunk.hand);
            let batch = match &mut batches[hand as usize] {
                Some(batch) => batch,
                empty => empty.insert(self.batch(hand)?),
            };
            evaluate(&value.expr, batch)
        };
        let mut columns = fused.groups.iter().map(&mut compute).collect::<Result<Vec<_>>>()?;
        for (index, (aggregate, argument)) in fused.aggregates.iter().enumerate() {
            let states = match folded(index) {
                Some(states) => states,
                None => {
                    let values = argument.as_ref().map(&mut compute).transpose()?;
                    repeated_states(aggregate.function, values.as_ref(), times)
                }
            };
            match &self.plan.finals {
                Some(finals) => columns.push(finals.value(index, &states)?),
                None => columns.extend(states),
            }
        }
        batch_of(&self.plan.fragment.schema(), columns, times.len())
    }
}
