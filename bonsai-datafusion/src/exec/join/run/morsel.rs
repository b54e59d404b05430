//! One partition's traversal for some of a round's outer rows.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use bonsai_index::internal::{Cursor, Pairs, Postponed, Slots, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};

use super::output;
use crate::exec::WorkMetrics;
use crate::exec::join::plan::{JoinGoal, Numbering};
use crate::exec::join::prepare::Round;

const MOST_CANDIDATES: usize = 1 << 18;

pub(super) struct Morsel {
    pub round: Arc<Round>,
    rows: Span,
    cursor: Cursor,
    /// Those that are yet to be searched.
    classes: Range<u32>,
    /// For a join that numbers its rows: how many candidates it holds before it drops the worst.
    most_candidates: usize,
    pub is_finished: bool,
}

impl Morsel {
    pub fn new(round: Arc<Round>, rows: Span) -> Result<Self> {
        let Round { plan, outer, inner, .. } = &*round;
        let by_row = reads_outer_rows(&round) || plan.outer_side().is_some() || outer.chunk.marks.is_some();
        let slots = if by_row { Slots::PerOuterRow(rows) } else { Slots::One };
        let mut classes = 0..round.classes_met(rows);
        let mut cursor = match classes.next() {
            Some(class) => round.cursor_in_class(rows, class)?,
            None => round.cursor(0, rows, slots)?,
        };
        if inner.chunk.marks.is_some() {
            cursor.report_matches();
        }
        Ok(Self { round, rows, cursor, classes, most_candidates: MOST_CANDIDATES, is_finished: false })
    }

    /// Does a bounded amount of work.
    pub fn step(
        &mut self,
        batch_size: usize,
        errors: &mut Postponed<DataFusionError>,
        metrics: &WorkMetrics,
    ) -> Result<Option<RecordBatch>> {
        let (round, plan, found) = (&*self.round, &*self.round.plan, &mut self.cursor.output);
        if let Some(numbering) = &plan.numbering {
            if found.pairs.len() > self.most_candidates {
                found.pairs = number(numbering, round, &found.pairs)?.1;
                self.most_candidates = self.most_candidates.max(2 * found.pairs.len());
            }
        } else if matches!(round.goal, JoinGoal::Matches | JoinGoal::Best) && plan.stock.sought().is_none() {
            if let Some(pairs) = self.cursor.take_matches(batch_size) {
                round.mark(&pairs);
                return round.gather(&plan.stock.output, &pairs).map(Some);
            }
        } else {
            round.inner.mark(found.pairs.take(usize::MAX).inner);
            found.blocks.drain(..).for_each(|block| round.mark_block(block.inner));
        }

        let limit = if plan.numbering.is_some() { self.most_candidates } else { batch_size };
        self.is_finished = !self.cursor.step(limit, batch_size, errors, |pairs| round.matching(0, pairs))?;
        metrics.absorb(&mut self.cursor.counters);
        if self.is_finished
            && let Some(class) = self.classes.next()
        {
            (self.cursor, self.is_finished) = (round.cursor_in_class(self.rows, class)?, false);
        }
        if self.is_finished { self.finish() } else { Ok(None) }
    }

    fn finish(&self) -> Result<Option<RecordBatch>> {
        let (round, first) = (&*self.round, self.rows.start);
        if let Some(numbering) = &round.plan.numbering {
            let candidates = &self.cursor.output.pairs;
            round.outer.mark(candidates.outer.iter().copied());
            return (!candidates.is_empty()).then(|| Ok(number(numbering, round, candidates)?.0)).transpose();
        }
        let accumulators = &self.cursor.accumulators;
        let matches = self.cursor.measures().first().map_or(&[][..], |&count| accumulators.states(count));
        round.outer.mark_counted(first, matches);
        let states = |fused| match reads_outer_rows(round) {
            true => output::of_accumulators(fused, round, accumulators, first),
            false => output::of_accumulators(fused, round, &accumulators.totalled(), first),
        };
        round.plan.fused.as_ref().map(states).transpose()
    }
}

/// Whether its stored aggregates have groups, or arguments from the outer side.
fn reads_outer_rows(Round { plan, inner, .. }: &Round) -> bool {
    plan.fused.as_ref().is_some_and(|fused| !fused.groups.is_empty())
        || plan.folded(inner.chunk.hand).iter().any(Option::is_none)
}

/// See [`Numbering::number`].
fn number(numbering: &Numbering, round: &Round, candidates: &Pairs) -> Result<(RecordBatch, Pairs)> {
    let mut grouped = Cow::Borrowed(candidates);
    // They are out of order only if the search had so many that it handed some over early.
    if !candidates.outer.is_sorted() {
        let mut order: Vec<u32> = (0..candidates.len() as u32).collect();
        order.sort_by_key(|&index| candidates.outer[index as usize]);
        grouped = Cow::Owned(candidates.select(&order));
    }
    numbering.number(&grouped, round.gather(&round.plan.stock.output, &grouped)?)
}
