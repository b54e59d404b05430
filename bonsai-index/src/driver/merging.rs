//! A cursor's steps in a merge, where each outer row's matches are found at once and none is left undecided.

use std::sync::Arc;

use super::{Accumulators, Counters, Pairs};
use crate::lanes::Span;
use crate::merge::{Merger, Room};
use crate::tree::Tree;

/// Outer rows that are looked up together.
const BATCH: u32 = 512;
/// Batches in one call of [`Merging::advance`].
const BATCHES_PER_CALL: usize = 32;

pub(super) struct Merging {
    merger: Arc<Merger>,
    /// The outer rows that are yet to be looked up.
    rows: Span,
    /// Those of the rows just before. The first `listed` of them have been reported.
    matches: Vec<Span>,
    listed: usize,
    room: Room,
    pub reports_runs: bool,
}

impl Merging {
    pub fn new(merger: Arc<Merger>, rows: Span) -> Self {
        Self { merger, rows, matches: Vec::new(), listed: 0, room: Room::default(), reports_runs: false }
    }

    /// Folds each row's matches, or lists them until there are `limit` pairs. False once that is done for all.
    pub fn advance(
        &mut self,
        mut pairs: Option<&mut Pairs>,
        limit: usize,
        inner: &Tree,
        accumulators: &mut Accumulators,
        counters: &mut Counters,
    ) -> bool {
        for _ in 0..BATCHES_PER_CALL {
            if pairs.as_deref_mut().is_some_and(|pairs| !self.list(pairs, limit)) {
                break;
            }
            let Some(first) = self.find_next(counters) else { return false };
            accumulators.add_runs(inner, first, &self.matches);
        }
        true
    }

    /// Adds runs until there are `limit`. False once all have been added.
    pub fn list_runs(&mut self, runs: &mut Vec<(u32, Span)>, limit: usize, counters: &mut Counters) -> bool {
        for _ in 0..BATCHES_PER_CALL {
            let Some(first) = self.find_next(counters) else { return false };
            let mut len = runs.len();
            runs.resize(len + self.matches.len(), Default::default());
            for (outer, &run) in (first..).zip(&self.matches) {
                runs[len] = (outer, run);
                len += usize::from(run.len > 0);
            }
            runs.truncate(len);
            if runs.len() >= limit {
                break;
            }
        }
        true
    }

    /// Looks up a batch of outer rows, and gives the first.
    fn find_next(&mut self, counters: &mut Counters) -> Option<u32> {
        let batch =
            Some(Span { len: self.rows.len.min(BATCH), ..self.rows }).filter(|batch| batch.len > 0)?;
        (self.rows, self.listed) = (Span::new(batch.end() as usize..self.rows.end() as usize), 0);
        counters.rows_tested += self.merger.find(batch, &mut self.matches, &mut self.room);
        Some(batch.start)
    }

    /// Lists at least one pair, if any waits, and is then false if there are `limit`.
    fn list(&mut self, pairs: &mut Pairs, limit: usize) -> bool {
        let first = self.rows.start - (self.matches.len() - self.listed) as u32;
        let waiting = &mut self.matches[self.listed..];
        if waiting.iter().all(|span| span.len <= 1) {
            // Whether a row has its match is unpredictable, so they are listed without a branch.
            let mut len = pairs.len();
            pairs.outer.resize(len + waiting.len(), 0);
            pairs.inner.resize(len + waiting.len(), 0);
            for (outer, span) in (first..).zip(waiting.iter()) {
                (pairs.outer[len], pairs.inner[len]) = (outer, span.start);
                len += span.len as usize;
            }
            pairs.outer.truncate(len);
            pairs.inner.truncate(len);
            self.listed += waiting.len();
            return waiting.is_empty() || len < limit;
        }
        for (outer, span) in (first..).zip(waiting) {
            let taken = (span.len as usize).min(limit.saturating_sub(pairs.len()).max(1)) as u32;
            pairs.outer.extend(std::iter::repeat_n(outer, taken as usize));
            pairs.inner.extend(span.start..span.start + taken);
            *span = Span { start: span.start + taken, len: span.len - taken };
            self.listed += usize::from(span.len == 0);
            if pairs.len() >= limit {
                return false;
            }
        }
        true
    }
}
