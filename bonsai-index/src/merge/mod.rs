//! Runs a [`Merge`]: a join whose inner side is a sorted list, where each outer row finds the two ends of its matches.
//!
//! All numbers here are *ordinals*: integers that sort as the values do. This relies on `column`, and on the planner's
//! word that a pair matches if it keeps to the limits. That the list ascends is checked when it is made.

mod directory;
mod ordinals;
mod sorted;

use std::sync::Arc;

use bonsai_planner::internal::{Formula, Merge, Side};

pub use sorted::SortedRows;

use crate::column::Values;
use crate::lanes::Span;
use crate::tree::Groups;
use directory::Finder;
use ordinals::{Evaluator, equal_ordinals, nulls_of};

/// Outer rows, and the list that they are looked up in.
pub struct Merger {
    merge: Merge,
    outer: Vec<Values>,
    groups: Option<Groups>,
    inner: Arc<SortedRows>,
}

/// One thread's room to work in.
#[derive(Default)]
pub(crate) struct Room {
    evaluator: Evaluator,
    finder: Finder,
    groups: Vec<u32>,
    ordinals: Vec<u64>,
    places: Vec<u32>,
}

impl Merger {
    /// `inner` must [serve](SortedRows::serves) the merge.
    pub fn new(merge: Merge, outer: Vec<Values>, groups: Option<Groups>, inner: Arc<SortedRows>) -> Self {
        Self { merge, outer, groups, inner }
    }

    /// Sets `matches` to the inner positions for each of some outer rows. Returns how many inner rows it compared.
    pub(crate) fn find(&self, rows: Span, matches: &mut Vec<Span>, room: &mut Room) -> u64 {
        let Room { evaluator, finder, groups, ordinals, places } = room;
        let none = self.inner.no_group();
        groups.clear();
        match &self.groups {
            Some(all) => groups.extend(all.of_row[rows.range()].iter().map(|&group| group.min(none))),
            None => groups.resize(rows.len as usize, 0),
        }
        for nulls in nulls_of(&self.merge, Side::Outer, &self.outer) {
            let absent = rows.range().zip(groups.iter_mut()).filter(|(row, _)| nulls.is_null(*row));
            absent.for_each(|(_, group)| *group = none);
        }
        matches.clear();
        matches.extend(groups.iter().map(|&group| self.inner.rows_of(group)));

        let mut compared = 0;
        for limit in &self.merge.limits {
            // The rows that equal the limit lie before the cut if an upper limit has them, or a lower one does not.
            let cuts_after = limit.is_upper == limit.is_inclusive;
            evaluator.evaluate(&limit.outer, &self.outer, rows.range(), ordinals);
            if limit.outer.ty.is_float() {
                ordinals.iter_mut().for_each(|own| *own = equal_ordinals(*own)[usize::from(cuts_after)]);
            }
            compared += finder.cut(self.inner.directory(&limit.inner), groups, ordinals, cuts_after, places);
            for (span, &place) in matches.iter_mut().zip(places.iter()) {
                let start = if limit.is_upper { span.start } else { span.start.max(place) };
                let end = if limit.is_upper { span.end().min(place) } else { span.end() };
                *span = Span { start, len: end.saturating_sub(start) };
            }
        }
        if let Some((best, key)) = &self.merge.best {
            for span in matches.iter_mut().filter(|span| span.len as usize > best.k) {
                let kept = if best.order.descending { span.len as usize - best.k } else { best.k };
                let cut = match best.with_ties {
                    true => self.past_ties(key, *span, kept, best.order.descending),
                    false => span.start as usize + kept,
                };
                let ends = span.range();
                *span = Span::new(if best.order.descending { cut..ends.end } else { ends.start..cut });
            }
        }
        compared
    }

    /// Moves a cut, which is `at` rows into `span`, so that the rows that tie with the last one kept are kept too.
    fn past_ties(&self, key: &Formula, span: Span, at: usize, keeps_end: bool) -> usize {
        let (before, after) = self.inner.directory(key).ordinals()[span.range()].split_at(at);
        let last = if keeps_end { after[0] } else { before[at - 1] };
        let [least, most] = if key.ty.is_float() { equal_ordinals(last) } else { [last; 2] };
        let is_tied = |ordinal: &&u64| (least..=most).contains(*ordinal);
        span.start as usize
            + match keeps_end {
                true => at - before.iter().rev().take_while(is_tied).count(),
                false => at + after.iter().take_while(is_tied).count(),
            }
    }
}
