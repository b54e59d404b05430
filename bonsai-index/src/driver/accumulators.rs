//! The running states of a traversal's reductions.

use bonsai_planner::internal::Kinds;

use super::Pairs;
use crate::column::{Native, with_native};
use crate::lanes::Span;
use crate::tree::{Fold, Layout, Measure, Stored, Tree};

/// How many states each accumulator has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Slots {
    One,
    /// One for each of these outer rows.
    PerOuterRow(Span),
}

impl Slots {
    pub(crate) fn count(self) -> usize {
        match self {
            Slots::One => 1,
            Slots::PerOuterRow(rows) => rows.len as usize,
        }
    }

    #[inline]
    pub(crate) fn of(self, outer: u32) -> usize {
        match self {
            Slots::One => 0,
            Slots::PerOuterRow(rows) => (outer - rows.start) as usize,
        }
    }
}

#[derive(Debug)]
pub struct Accumulators {
    slots: Slots,
    states: Vec<(Measure, Vec<u64>)>,
}

/// Gives each hit's state to `$sink`, through a loop that is compiled for the source at hand.
macro_rules! stored_states {
    ($measure:expr, $tree:expr, $state:ident => $sink:expr) => {{
        let stored = match $measure {
            Measure::Of(fold, column) => $tree.columns[column].stored(fold),
            Measure::Rows => Some(&Stored::RowCount),
            Measure::Witness => None,
        };
        match stored {
            Some(Stored::RowCount) => {
                let nodes = &$tree.layout.nodes[..];
                let $state = |node: usize| u64::from(nodes[node].rows.len);
                $sink
            }
            Some(Stored::States(states)) => {
                let $state = |node: usize| states[node];
                $sink
            }
            Some(Stored::Bound(bound)) => with_native!(bound.ty(), T => {
                let bound = bound.slice::<T>();
                let $state = |node: usize| bound[node].ordinal();
                $sink
            }),
            None => {
                let $state = |_: usize| 1;
                $sink
            }
        }
    }};
}

impl Accumulators {
    pub fn new(measures: &[Measure], slots: Slots) -> Self {
        let count = slots.count();
        Self { slots, states: measures.iter().map(|&m| (m, vec![m.fold().identity(); count])).collect() }
    }

    /// The state of `measure` in each slot; empty if the program does not compute it.
    pub fn states(&self, measure: Measure) -> &[u64] {
        self.states.iter().find(|(held, _)| *held == measure).map_or(&[], |(_, states)| states)
    }

    /// Folds in pairs of an outer and an inner row.
    pub fn add_rows(&mut self, tree: &Tree, pairs: &Pairs) {
        for index in 0..self.states.len() {
            match self.states[index].0 {
                Measure::Rows | Measure::Witness => self.add(index, pairs, None, |_| 1),
                Measure::Of(fold, column) => {
                    let column = &tree.columns[column];
                    with_native!(column.values().ty(), T => self.add(index, pairs, None, column.row_state::<T>(fold)));
                }
            }
        }
    }

    /// Folds in the stored reductions for pairs of an outer row and an inner node.
    pub fn add_stored(&mut self, tree: &Tree, pairs: &Pairs) {
        self.add_nodes(tree, pairs, None, &[]);
    }

    /// Folds in pairs of an inner node and an outer row, or an outer node of `outer`.
    pub(super) fn add_nodes(
        &mut self,
        tree: &Tree,
        pairs: &Pairs,
        outer: Option<&Layout>,
        scanned: &[usize],
    ) {
        for index in 0..self.states.len() {
            match self.states[index].0 {
                Measure::Of(fold, column) if scanned.contains(&index) => {
                    let column = &tree.columns[column];
                    with_native!(column.values().ty(), T => self.add(index, pairs, outer, |node| {
                        let rows = tree.layout.nodes[node].rows.range();
                        rows.map(column.row_state::<T>(fold)).fold(fold.identity(), |a, b| fold.combine(a, b))
                    }));
                }
                measure => stored_states!(measure, tree, state => self.add(index, pairs, outer, state)),
            }
        }
    }

    /// Whether matches count only by their number, so that they need not be listed.
    pub(super) fn only_counts(&self, tree: &Tree) -> bool {
        self.states.iter().all(|(measure, _)| match *measure {
            Measure::Rows | Measure::Witness => true,
            Measure::Of(fold, column) => {
                fold == Fold::Count && !tree.columns[column].facts().kinds.intersects(Kinds::NULL)
            }
        })
    }

    /// Folds in a number of matches for each outer row, if [`Accumulators::only_counts`].
    #[inline(always)]
    pub(super) fn add_counts(&mut self, counts: impl Iterator<Item = (u32, u32)> + Clone) {
        for (measure, states) in &mut self.states {
            let (fold, most) = (measure.fold(), if *measure == Measure::Witness { 1 } else { u64::MAX });
            match self.slots {
                Slots::One => {
                    let total: u64 = counts.clone().map(|(_, count)| u64::from(count)).sum();
                    states[0] = fold.combine(states[0], total.min(most));
                }
                Slots::PerOuterRow(rows) => counts.clone().for_each(|(outer, count)| {
                    let state = &mut states[(outer - rows.start) as usize];
                    *state = fold.combine(*state, u64::from(count).min(most));
                }),
            }
        }
    }

    /// Whether the rows beneath an inner node could change an idempotent state of an outer row.
    pub(super) fn improved_by(&self, tree: &Tree, outer: u32, node: u32) -> bool {
        let slot = self.slots.of(outer);
        self.states.iter().any(|(measure, states)| {
            let best = stored_states!(*measure, tree, state => state(node as usize));
            measure.fold().combine(states[slot], best) != states[slot]
        })
    }

    fn add(&mut self, index: usize, pairs: &Pairs, outer: Option<&Layout>, state: impl Fn(usize) -> u64) {
        let (measure, states) = &mut self.states[index];
        let fold = measure.fold();
        let hits =
            pairs.outer.iter().zip(&pairs.inner).map(|(&outer, &inner)| (outer, state(inner as usize)));
        match (self.slots, outer) {
            (Slots::One, None) if matches!(fold, Fold::Count | Fold::Sum) => {
                states[0] = hits.fold(states[0], |total, (_, state)| total.wrapping_add(state));
            }
            (Slots::One, _) => hits.for_each(|(node, state)| {
                let times = outer.map_or(1, |layout| layout.nodes[node as usize].rows.len);
                states[0] = fold.combine(states[0], fold.repeat(state, times));
            }),
            (Slots::PerOuterRow(rows), None) => hits.for_each(|(row, state)| {
                let slot = &mut states[(row - rows.start) as usize];
                *slot = fold.combine(*slot, state);
            }),
            (Slots::PerOuterRow(rows), Some(layout)) => hits.for_each(|(node, state)| {
                let beneath = layout.nodes[node as usize].rows;
                let slots = &mut states[(beneath.start - rows.start) as usize..][..beneath.len as usize];
                slots.iter_mut().for_each(|slot| *slot = fold.combine(*slot, state));
            }),
        }
    }
}
