//! Drives one traversal to its end, and gathers what it finds for each slot.

use std::slice::from_ref;
use std::sync::Arc;

use bonsai_planner::internal::{Ending, ExprId, Outcome, States};

use super::compile::Plan;
use super::evaluate::{Elements, order};
use crate::driver::{Cursor, Pairs, Share, Slots, Traversal};
use crate::error::Result;
use crate::lanes::Span;
use crate::tree::{Measure, Tree};

/// Elements that are evaluated together.
const BATCH: usize = 4096;

pub(super) struct Run<'a> {
    pub cursor: Cursor,
    plan: &'a Plan,
    trees: [Option<&'a Tree>; 3],
    slots: Slots,
    gathered: Gathered,
}

#[derive(Clone, Default)]
struct List {
    elements: Vec<[u32; 2]>,
    values: Vec<Option<u64>>,
}

enum Gathered {
    /// The cursor has the counts.
    Nothing,
    Lists(Vec<List>),
    Best(Vec<([u32; 2], Option<u64>)>),
    States(Box<dyn States>),
}

impl<'a> Run<'a> {
    pub fn new(
        plan: &'a Plan,
        traversal: &Arc<Traversal>,
        trees: [Option<&'a Tree>; 3],
        rows: Span,
        slots: Slots,
    ) -> Result<Self> {
        let mut cursor = Cursor::with_parameters(traversal, trees, Share::OuterRows(rows), slots)?;
        let gathered = match &plan.ending {
            Ending::Count | Ending::Any | Ending::All => Gathered::Nothing,
            Ending::List => Gathered::Lists(vec![Default::default(); slots.count()]),
            Ending::Best { .. } => Gathered::Best(vec![Default::default(); slots.count()]),
            Ending::Reduce(folder) => {
                cursor.leave_folding_to_host();
                Gathered::States(folder.states(slots.count()))
            }
        };
        Ok(Self { cursor, plan, trees, slots, gathered })
    }

    pub fn finish(&mut self) -> Result<()> {
        let stored = self.plan.stored().map(|at| &*self.plan.sources[0].index.0.stored[at].states);
        let mut more = true;
        while more {
            more = self.cursor.advance(BATCH) && self.cursor.accumulators.states(Measure::Witness) != [1];
            let undecided = self.cursor.output.undecided.take(usize::MAX);
            if let Some(filter) = self.plan.filter.filter(|_| !undecided.is_empty()) {
                let truths = (0..).zip(self.evaluate(filter, &undecided)?);
                let passed: Vec<u32> = truths
                    .filter(|(_, truth)| truth.is_some_and(|lane| lane != 0))
                    .map(|(at, _)| at)
                    .collect();
                self.cursor.confirm(undecided.select(&passed));
            }
            if let (Some(stored), Gathered::States(states)) = (stored, &mut self.gathered) {
                for block in self.cursor.output.blocks.drain(..) {
                    states.merge(
                        self.slots.of(block.outer.start),
                        stored,
                        block.node as usize,
                        block.outer.len,
                    );
                }
            }
            while !self.cursor.output.blocks.is_empty() || !self.cursor.output.pairs.is_empty() {
                self.cursor.output.expand(BATCH);
                let pairs = self.cursor.output.pairs.take(BATCH);
                self.gather(&pairs)?;
            }
        }
        Ok(())
    }

    fn evaluate(&self, expr: ExprId, pairs: &Pairs) -> Result<Vec<Option<u64>>> {
        self.plan.evaluator.evaluate(&self.plan.arena, expr, Elements { trees: self.trees, pairs })
    }

    fn gather(&mut self, pairs: &Pairs) -> Result<()> {
        let values =
            self.plan.value.map(|value| self.evaluate(value, pairs)).transpose()?.unwrap_or_default();
        let ty = self.plan.value.map(|value| self.plan.arena.ty(value));
        let is_better = |lane, than| match (ty, &self.plan.ending) {
            (Some(ty), Ending::Best { descending: true }) => order(ty, lane, than).is_gt(),
            (ty, _) => ty.is_some_and(|ty| order(ty, lane, than).is_lt()),
        };
        let [outer_rows, inner_rows] =
            [0, 1].map(|side| self.trees[side].map_or(&[][..], |tree| tree.layout.row_numbers()));
        for (at, (&outer, &inner)) in pairs.outer.iter().zip(&pairs.inner).enumerate() {
            let (slot, element) =
                (self.slots.of(outer), [outer_rows[outer as usize], inner_rows[inner as usize]]);
            match (&mut self.gathered, values.get(at).copied()) {
                (Gathered::Lists(lists), value) => {
                    lists[slot].elements.push(element);
                    lists[slot].values.extend(value);
                }
                (Gathered::Best(best), Some(Some(lane)))
                    if best[slot].1.is_none_or(|held| is_better(lane, held)) =>
                {
                    best[slot] = (element, Some(lane));
                }
                (Gathered::States(states), Some(Some(lane))) => states.add(slot, lane),
                _ => {}
            }
        }
        Ok(())
    }

    pub fn outcome(&mut self, slot: usize) -> Outcome<'_> {
        match &mut self.gathered {
            Gathered::Nothing => {
                let measure =
                    if matches!(self.plan.ending, Ending::Count) { Measure::Rows } else { Measure::Witness };
                Outcome { count: self.cursor.accumulators.states(measure)[slot], ..Outcome::default() }
            }
            Gathered::Lists(lists) => {
                Outcome { elements: &lists[slot].elements, values: &lists[slot].values, ..Outcome::default() }
            }
            Gathered::Best(best) => Outcome {
                elements: from_ref(&best[slot].0),
                values: from_ref(&best[slot].1),
                ..Outcome::default()
            },
            Gathered::States(states) => Outcome { state: Some(states.take(slot)), ..Outcome::default() },
        }
    }
}
