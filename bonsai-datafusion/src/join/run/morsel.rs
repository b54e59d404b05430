//! One partition's traversal for some of a round's outer rows.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use bonsai_index::internal::{Block, Cursor, Measure, Pairs, Slots, Span, Work};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::output;
use crate::exec::{Undecided, WorkMetrics, index_error, passing};
use crate::join::JoinPlan;
use crate::join::plan::Goal;
use crate::join::prepare::Round;

pub(super) struct Morsel {
    pub round: Arc<Round>,
    rows: Span,
    cursor: Cursor,
    traversing: bool,
}

pub(super) enum Step {
    Working(Option<RecordBatch>),
    Finished(Option<RecordBatch>),
}

impl Morsel {
    pub fn new(plan: &JoinPlan, round: Arc<Round>, rows: Span) -> Result<Self> {
        let Round { outer, inner, .. } = &*round;
        let is_grouped = plan.fused.as_ref().is_some_and(|fused| !fused.groups.is_empty());
        let by_row = is_grouped
            || outer.chunk.marks.is_some()
            || plan.folded(inner.chunk.hand).iter().any(Option::is_none);
        let slots = if by_row { Slots::PerOuterRow(rows) } else { Slots::One };
        let cursor =
            Cursor::new(&round.traversal, Some(&outer.tree), &inner.tree, Work::OuterRows(rows), slots);
        let mut cursor = cursor.map_err(index_error)?;
        if inner.chunk.marks.is_some() {
            cursor.report_matches();
        }
        Ok(Self { round, rows, cursor, traversing: true })
    }

    /// Does a bounded amount of work.
    pub fn step(
        &mut self,
        plan: &JoinPlan,
        batch_size: usize,
        undecided: &mut Undecided,
        metrics: &WorkMetrics,
    ) -> Result<Step> {
        let (round, found) = (&*self.round, &mut self.cursor.found);
        let least = if self.traversing { batch_size } else { 1 };
        if round.goal == Goal::Matches && plan.sought().is_none() {
            found.expand(batch_size);
            if found.pairs.len() >= least {
                let pairs = found.pairs.take(batch_size);
                round.outer.mark(pairs.outer.iter().copied());
                round.inner.mark(pairs.inner.iter().copied());
                return output::of_pairs(&plan.stock.output, round, &pairs)
                    .map(|batch| Step::Working(Some(batch)));
            }
        } else {
            round.inner.mark(found.pairs.take(usize::MAX).inner);
            found.blocks.drain(..).for_each(|block| mark_block(round, block));
        }

        if let Some(pairs) = undecided.next(&mut found.undecided, least, batch_size) {
            let outcome = decide(plan, round, &pairs);
            if let Some(mut matches) = undecided.settle(pairs, outcome)? {
                self.cursor.accumulators.add_rows(&round.inner.tree, &matches);
                found.pairs.outer.append(&mut matches.outer);
                found.pairs.inner.append(&mut matches.inner);
            }
        } else if self.traversing {
            self.traversing = self.cursor.advance(batch_size);
            metrics.absorb(&mut self.cursor.counters);
        } else {
            return self.finish(plan).map(Step::Finished);
        }
        Ok(Step::Working(None))
    }

    fn finish(&self, plan: &JoinPlan) -> Result<Option<RecordBatch>> {
        let accumulators = &self.cursor.accumulators;
        let matches = accumulators.states(if self.round.goal == Goal::Witness {
            Measure::Witness
        } else {
            Measure::Rows
        });
        self.round.outer.mark(
            (self.rows.start..).zip(matches).filter(|(_, count)| **count > 0).map(|(position, _)| position),
        );
        let states = |fused| output::of_accumulators(plan, fused, &self.round, accumulators, self.rows.start);
        plan.fused.as_ref().map(states).transpose()
    }
}

/// Many outer rows include the same subtrees, and only the first needs to mark their rows.
fn mark_block(round: &Round, Block { inner, .. }: Block) {
    let marked_until = &round.marked_until[inner.start as usize];
    if marked_until.load(Ordering::Relaxed) < inner.end() {
        let done = marked_until.fetch_max(inner.end(), Ordering::Relaxed);
        round.inner.mark(done.max(inner.start)..inner.end());
    }
}

/// Those of the undecided `pairs` that match.
fn decide(plan: &JoinPlan, round: &Round, pairs: &Pairs) -> Result<Pairs> {
    let mut pairs = pairs.clone();
    if let Some(passed) = round.outer.chunk.rows.passing(&pairs.outer)? {
        pairs = pairs.select(&passed);
    }
    if let Some(passed) = round.inner.chunk.rows.passing(&pairs.inner)? {
        pairs = pairs.select(&passed);
    }
    if pairs.is_empty() {
        return Ok(pairs);
    }
    Ok(pairs
        .select(&passing(&plan.exact_filter, &output::of_pairs(&plan.stock.filter_columns, round, &pairs)?)?))
}
