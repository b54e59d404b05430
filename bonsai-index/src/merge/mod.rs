//! Runs a [`Merge`]: a join whose inner side is a sorted list, where each outer row finds the two ends of its matches.
//!
//! All numbers here are *ordinals*: integers that sort as the values do. This relies on `column`, and on the planner's
//! word that a pair matches if it keeps to the limits. That the list ascends is checked when it is made.

mod directory;
mod ordinals;
mod sorted;

use std::sync::Arc;

use bonsai_planner::internal::{Formula, Limit, Merge, Side};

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
    groups: Option<Arc<Groups>>,
    inner: Arc<SortedRows>,
}

/// One thread's room to work in.
#[derive(Default)]
pub(crate) struct Room {
    lookup: Lookup,
    /// The case of each row, the rows of one case, and their matches.
    cases: Vec<u8>,
    rows: Vec<usize>,
    matches: Vec<Span>,
}

#[derive(Default)]
struct Lookup {
    evaluator: Evaluator,
    finder: Finder,
    groups: Vec<u32>,
    ordinals: Vec<u64>,
    places: Vec<u32>,
}

impl Merger {
    /// `inner` must [serve](SortedRows::serves) the merge.
    pub fn new(
        merge: Merge,
        outer: Vec<Values>,
        groups: Option<Arc<Groups>>,
        inner: Arc<SortedRows>,
    ) -> Self {
        Self { merge, outer, groups, inner }
    }

    /// Sets `matches` to the inner positions for each of some outer rows. Returns how many inner rows it compared.
    pub(crate) fn find(&self, rows: Span, matches: &mut Vec<Span>, room: &mut Room) -> u64 {
        let (Room { lookup, cases, rows: alike, matches: found }, first) = (room, rows.start as usize);
        if let [limits] = &self.merge.cases[..] {
            return self.look_up(limits.as_deref(), rows.range(), matches, lookup);
        }
        cases.clear();
        cases.resize(rows.len as usize, 0);
        for (bit, &column) in self.merge.optional.iter().enumerate() {
            if let Some(nulls) = self.outer[column].nulls() {
                (first..)
                    .zip(cases.iter_mut())
                    .for_each(|(row, case)| *case |= u8::from(nulls.is_null(row)) << bit);
            }
        }
        matches.resize(rows.len as usize, Span::default());
        let mut compared = 0;
        for (case, limits) in (0..).zip(&self.merge.cases) {
            // A row's case is unpredictable, so they are listed without a branch.
            let mut count = 0;
            alike.resize(cases.len(), 0);
            for (row, &own) in (first..).zip(cases.iter()) {
                alike[count] = row;
                count += usize::from(own == case);
            }
            compared += self.look_up(limits.as_deref(), alike[..count].iter().copied(), found, lookup);
            alike.iter().zip(found.iter()).for_each(|(row, &span)| matches[row - first] = span);
        }
        compared
    }

    /// The same, for rows of one case.
    fn look_up(
        &self,
        limits: Option<&[Limit]>,
        rows: impl ExactSizeIterator<Item = usize> + Clone,
        matches: &mut Vec<Span>,
        Lookup { evaluator, finder, groups, ordinals, places }: &mut Lookup,
    ) -> u64 {
        let none = self.inner.no_group();
        groups.clear();
        match (&self.groups, limits) {
            (_, None) => groups.resize(rows.len(), none),
            (Some(all), _) => groups.extend(rows.clone().map(|row| all.of_row[row].min(none))),
            (None, _) => groups.resize(rows.len(), 0),
        }
        for nulls in nulls_of(&self.merge, Side::Outer, &self.outer) {
            let absent = rows.clone().zip(groups.iter_mut()).filter(|(row, _)| nulls.is_null(*row));
            absent.for_each(|(_, group)| *group = none);
        }
        matches.clear();
        matches.extend(groups.iter().map(|&group| self.inner.rows_of(group)));

        let (mut compared, mut has_cut) = (0, [false; 2]);
        for limit in limits.unwrap_or_default() {
            // The rows that equal the limit lie before the cut if an upper limit has them, or a lower one does not.
            let cuts_after = limit.is_upper == limit.is_inclusive;
            evaluator.evaluate(&limit.outer, &self.outer, rows.clone(), ordinals);
            if limit.outer.ty.is_float() {
                ordinals.iter_mut().for_each(|own| *own = equal_ordinals(*own)[usize::from(cuts_after)]);
            }
            let (directory, at_end) = (self.inner.directory(&limit.inner), !limit.is_upper);
            let near = has_cut[usize::from(at_end)]
                .then(|| finder.cut_near(directory, (matches, at_end), ordinals, cuts_after, places));
            compared +=
                near.flatten().unwrap_or_else(|| finder.cut(directory, groups, ordinals, cuts_after, places));
            has_cut[usize::from(limit.is_upper)] = true;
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
