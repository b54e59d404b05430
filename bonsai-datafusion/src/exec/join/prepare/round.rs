//! A round, and what any host of its cursors does with the pairs that they find.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use bonsai_index::internal::{Counters, Cursor, Groups, Merger, Pairs, Share, Slots, Span, Traversal};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::chunk::IndexedChunk;
use super::tokens::RoundTokens;
use crate::eval::passing;
use crate::exec::join::Hand;
use crate::exec::join::plan::{ColumnMap, JoinGoal, JoinPlan};
use crate::tasks::index_error;

pub(crate) struct Round {
    pub plan: Arc<JoinPlan>,
    pub outer: IndexedChunk,
    pub inner: IndexedChunk,
    /// One for each window. Only [`JoinGoal::Terms`] has more than the whole join.
    pub(super) traversals: Vec<Arc<Traversal>>,
    pub goal: JoinGoal,
    pub method: Method,
    /// By address: the class of each row of the folded side, if the groups read that side.
    pub classes: Option<Arc<Groups>>,
    /// By address: the group of each outer row, if the round has all of each group's rows, and has them side by side.
    pub whole_groups: Option<Groups>,
    /// For each inner position, the end of the longest block from there that has been marked. Empty
    /// unless the inner side is tracked.
    pub(super) marked_until: Vec<AtomicU32>,
    /// How many trees were built for it, of which ordered probes and a sorted list each count as one.
    pub trees_built: usize,
    /// The work of compiling it.
    pub counters: Counters,
}

pub(crate) enum Method {
    Single,
    Dual,
    /// A single-index join in which the inner side has a tree for each token, and so may hold a row many times.
    Tokens(Box<RoundTokens>),
    /// One for each window. Both trees are then bare lists.
    Merge(Vec<Arc<Merger>>),
}

impl Round {
    pub fn side(&self, hand: Hand) -> &IndexedChunk {
        if hand == self.inner.chunk.hand { &self.inner } else { &self.outer }
    }

    pub fn cursor(&self, window: usize, rows: Span, slots: Slots) -> Result<Cursor> {
        let (traversal, inner) = (&self.traversals[window], &self.inner.tree);
        match &self.method {
            Method::Merge(mergers) => Ok(Cursor::merging(traversal, &mergers[window], inner, rows, slots)),
            Method::Tokens(tokens) => {
                Cursor::in_groups(traversal, (&self.outer.tree, tokens.trees()), inner, rows, slots)
                    .map_err(index_error)
            }
            Method::Single | Method::Dual => {
                Cursor::new(traversal, Some(&self.outer.tree), inner, Share::OuterRows(rows), slots)
                    .map_err(index_error)
            }
        }
    }

    /// How many searches some outer rows need: the most classes that any of them meets. Otherwise 0.
    pub fn classes_met(&self, rows: Span) -> u32 {
        match self.plan.searched_classes() {
            [] => 0,
            _ => self.inner.tree.layout.parts_met(&self.outer.tree.layout, rows),
        }
    }

    /// The cursor for one of those.
    pub fn cursor_in_class(&self, rows: Span, class: u32) -> Result<Cursor> {
        let (share, slots) = (Share::OuterRowsInPart(rows, class), Slots::PerOuterRow(rows));
        Cursor::new(&self.traversals[0], Some(&self.outer.tree), &self.inner.tree, share, slots)
            .map_err(index_error)
    }

    pub fn gather(&self, columns: &ColumnMap, pairs: &Pairs) -> Result<RecordBatch> {
        let side = |hand, columns: &[usize]| match hand == self.inner.chunk.hand {
            true => self.inner.take(&pairs.inner, columns),
            false => self.outer.take(&pairs.outer, columns),
        };
        columns.assemble(pairs.len(), side, None)
    }

    /// Those of the undecided `pairs` that match, and lie in a window.
    pub fn matching(&self, window: usize, pairs: &Pairs) -> Result<Pairs> {
        let mut pairs = match &self.method {
            Method::Tokens(tokens) => tokens
                .first_meetings(pairs, [&self.outer, &self.inner].map(|side| side.tree.layout.row_numbers())),
            _ => pairs.clone(),
        };
        if let Some(passed) = self.outer.chunk.rows.passing(&pairs.outer)? {
            pairs = pairs.select(&passed);
        }
        if let Some(passed) = self.inner.chunk.rows.passing(&pairs.inner)? {
            pairs = pairs.select(&passed);
        }
        let own = self.plan.terms.iter().map(|terms| &terms.windows[window].exact);
        let own = own.flat_map(|exact| exact.exprs.iter().map(move |filter| (filter, &exact.columns)));
        for (filter, columns) in
            [(&self.plan.exact_filter, &self.plan.stock.filter_columns)].into_iter().chain(own)
        {
            if !pairs.is_empty() {
                pairs = pairs.select(&passing(filter, &self.gather(columns, &pairs)?)?);
            }
        }
        Ok(pairs)
    }

    pub fn mark(&self, pairs: &Pairs) {
        self.outer.mark(pairs.outer.iter().copied());
        self.inner.mark(pairs.inner.iter().copied());
    }

    /// Many outer rows include the same subtrees, and only the first needs to mark their rows.
    pub fn mark_block(&self, inner: Span) {
        let Some(marked_until) = self.marked_until.get(inner.start as usize) else { return };
        if marked_until.load(Ordering::Relaxed) < inner.end() {
            let done = marked_until.fetch_max(inner.end(), Ordering::Relaxed);
            self.inner.mark(done.max(inner.start)..inner.end());
        }
    }
}
