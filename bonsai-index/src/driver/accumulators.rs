//! The running states of a traversal's reductions.

use bonsai_planner::internal::{Fold, Kinds, Measure};

use super::Pairs;
use crate::column::with_native;
use crate::lanes::Span;
use crate::summary::{NodeStates, PackedNode, Reduce, Stored, with_reduce};
use crate::tree::{Layout, Tree, TreeColumn};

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
    /// One slot's words after another's.
    states: Vec<(Measure, Vec<u64>)>,
}

impl Accumulators {
    pub fn new(measures: &[Measure], slots: Slots) -> Self {
        fn empty<R: Reduce<WORDS>, const WORDS: usize>(_: R, slots: Slots) -> Vec<u64> {
            vec![R::EMPTY; slots.count()].into_flattened()
        }
        let start =
            |&measure: &Measure| (measure, with_reduce!(measure.fold(), reduce => empty(reduce, slots)));
        Self { slots, states: measures.iter().map(start).collect() }
    }

    /// The words of `measure` in each slot in turn; empty if the program does not compute it.
    pub fn states(&self, measure: Measure) -> &[u64] {
        self.states.iter().find(|(held, _)| *held == measure).map_or(&[], |(_, states)| states)
    }

    /// One slot, for all the outer rows together.
    pub fn totalled(&self) -> Self {
        fn total<R: Reduce<WORDS>, const WORDS: usize>(_: R, states: &[u64]) -> Vec<u64> {
            states.as_chunks().0.iter().copied().fold(R::EMPTY, R::merge).to_vec()
        }
        let of = |(measure, states): &(Measure, Vec<u64>)| {
            (*measure, with_reduce!(measure.fold(), reduce => total(reduce, states)))
        };
        Self { slots: Slots::One, states: self.states.iter().map(of).collect() }
    }

    /// Folds in pairs of an outer and an inner row.
    pub fn add_rows(&mut self, tree: &Tree, pairs: &Pairs) {
        for (measure, states) in &mut self.states {
            let mut hits = Hits { states, slots: self.slots, pairs, outer: None };
            with_reduce!(measure.fold(), reduce => match *measure {
                Measure::Rows | Measure::Witness => hits.add_stored(reduce, tree, &NodeStates::Witness),
                Measure::Of(_, column) => hits.add_rows(reduce, &tree.columns[column], None),
            });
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
        for (index, (measure, states)) in self.states.iter_mut().enumerate() {
            let mut hits = Hits { states, slots: self.slots, pairs, outer };
            with_reduce!(measure.fold(), reduce => match *measure {
                Measure::Of(_, column) if scanned.contains(&index) => {
                    hits.add_rows(reduce, &tree.columns[column], Some(tree.layout.nodes()));
                }
                measure => hits.add_stored(reduce, tree, stored(tree, measure).expect("the cursor has checked")),
            });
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
            add_counts(*measure, states, self.slots, counts.clone());
        }
    }

    /// Folds in consecutive matches for each outer row from `first`. It must only count, or take the least or the greatest
    /// of a column that ascends, and no match may be NULL.
    pub(super) fn add_runs(&mut self, tree: &Tree, first: u32, runs: &[Span]) {
        let runs = (first..).zip(runs);
        for (measure, states) in &mut self.states {
            let Measure::Of(fold @ (Fold::Min | Fold::Max), column) = *measure else {
                add_counts(*measure, states, self.slots, runs.clone().map(|(outer, run)| (outer, run.len)));
                continue;
            };
            let end = |(outer, run): (u32, &Span)| {
                (outer, if fold == Fold::Min { run.start } else { run.end() - 1 })
            };
            let (outer, inner) = runs.clone().filter(|(_, run)| run.len > 0).map(end).unzip();
            let mut hits = Hits { states, slots: self.slots, pairs: &Pairs { outer, inner }, outer: None };
            with_reduce!(fold, reduce => hits.add_rows(reduce, &tree.columns[column], None));
        }
    }

    /// Whether the rows beneath an inner node could change an idempotent state of an outer row.
    pub(super) fn improved_by(&self, tree: &Tree, outer: u32, node: u32) -> bool {
        #[inline(always)]
        fn changes<R: Reduce<WORDS>, const WORDS: usize>(
            _: R,
            states: &[u64],
            slot: usize,
            best: [u64; WORDS],
        ) -> bool {
            let state = states.as_chunks().0[slot];
            R::merge(state, best) != state
        }
        let (slot, nodes) = (self.slots.of(outer), tree.layout.nodes());
        self.states.iter().any(|(measure, states)| {
            let stored = stored(tree, *measure).expect("the cursor has checked");
            with_reduce!(measure.fold(), reduce => changes(reduce, states, slot, stored.of(nodes, node as usize)))
        })
    }
}

#[inline(always)]
fn add_counts(measure: Measure, states: &mut [u64], slots: Slots, counts: impl Iterator<Item = (u32, u32)>) {
    let most = if measure == Measure::Witness { 1 } else { u64::MAX };
    let add = |state: &mut u64, count: u64| *state = state.wrapping_add(count).min(most);
    match slots {
        Slots::One => add(&mut states[0], counts.map(|(_, count)| u64::from(count)).sum()),
        Slots::PerOuterRow(rows) => {
            counts.for_each(|(outer, count)| add(&mut states[(outer - rows.start) as usize], count.into()))
        }
    }
}

/// `None` if the tree's nodes do not keep it.
#[inline]
pub(super) fn stored(tree: &Tree, measure: Measure) -> Option<&NodeStates> {
    match measure {
        Measure::Rows => Some(&NodeStates::RowCount),
        Measure::Witness => Some(&NodeStates::Witness),
        Measure::Of(fold, column) => match tree.columns.get(column)?.stored(fold)? {
            Stored::Reduction(states) => Some(states),
            _ => None,
        },
    }
}

/// Some matches, and one accumulator's states to fold them into.
struct Hits<'a> {
    states: &'a mut [u64],
    slots: Slots,
    pairs: &'a Pairs,
    /// Present if the outer positions are those of nodes.
    outer: Option<&'a Layout>,
}

impl Hits<'_> {
    fn add_stored<R: Reduce<WORDS>, const WORDS: usize>(&mut self, _: R, tree: &Tree, stored: &NodeStates) {
        let (nodes, ids) = (tree.layout.nodes(), self.pairs.inner.iter().map(|&id| id as usize));
        match stored {
            // The commonest gets a loop with no choice in it.
            NodeStates::RowCount => self.add::<R, WORDS>(ids.map(|id| NodeStates::RowCount.of(nodes, id))),
            _ => self.add::<R, WORDS>(ids.map(|id| stored.of(nodes, id))),
        }
    }

    /// The inner positions are those of rows, or else of `nodes`, whose rows are all read.
    fn add_rows<R: Reduce<WORDS>, const WORDS: usize>(
        &mut self,
        reduce: R,
        column: &TreeColumn,
        nodes: Option<&[PackedNode]>,
    ) {
        let ids = self.pairs.inner.iter().map(|&id| id as usize);
        // Listing them first keeps the loops of `add` from being compiled for each type.
        let states: Vec<[u64; WORDS]> = with_native!(column.values().ty(), T => {
            let of_row = reduce.of_rows::<T>(column.values().slice(), column.kinds());
            match nodes {
                None => ids.map(of_row).collect(),
                Some(nodes) => ids.map(|id| nodes[id].rows.range().map(&of_row).fold(R::EMPTY, R::merge)).collect(),
            }
        });
        self.add::<R, WORDS>(states.into_iter());
    }

    fn add<R: Reduce<WORDS>, const WORDS: usize>(&mut self, of_pairs: impl Iterator<Item = [u64; WORDS]>) {
        let (states, hits) = (self.states.as_chunks_mut::<WORDS>().0, self.pairs.outer.iter().zip(of_pairs));
        match (self.slots, self.outer) {
            (Slots::One, None) => {
                states[0] = hits.fold(states[0], |total, (_, state)| R::merge(total, state))
            }
            (Slots::One, Some(outer)) => hits.for_each(|(&node, state)| {
                states[0] = R::merge(states[0], R::repeat(state, outer.nodes[node as usize].rows.len));
            }),
            (Slots::PerOuterRow(rows), None) => hits.for_each(|(&row, state)| {
                let slot = &mut states[(row - rows.start) as usize];
                *slot = R::merge(*slot, state);
            }),
            (Slots::PerOuterRow(rows), Some(outer)) => hits.for_each(|(&node, state)| {
                let beneath = outer.nodes[node as usize].rows;
                let slots = &mut states[(beneath.start - rows.start) as usize..][..beneath.len as usize];
                slots.iter_mut().for_each(|slot| *slot = R::merge(*slot, state));
            }),
        }
    }
}
