//! Drives one traversal to its end, and gathers what it finds for each slot.

use std::slice::from_ref;
use std::sync::Arc;

use bonsai_planner::internal::{Ending, Measure, Outcome, States};

use super::compile::Plan;
use super::evaluate::order;
use crate::driver::{Block, Cursor, Pairs, Postponed, Share, Slots, Traversal};
use crate::error::Result;
use crate::lanes::Span;
use crate::summary::{Stored, wide};
use crate::tree::Tree;

/// Elements that are evaluated together.
const BATCH: usize = 4096;

pub(super) struct Gatherer<'a> {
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
    /// The cursor's accumulator has it all.
    Nothing,
    Lists(Vec<List>),
    Best(Vec<([u32; 2], Option<u64>)>),
    States(Box<dyn States>),
}

impl<'a> Gatherer<'a> {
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
            Ending::Reduce(_) if plan.built_in().is_some() => Gathered::Nothing,
            Ending::Reduce(folder) => {
                cursor.leave_folding_to_host();
                Gathered::States(folder.states(slots.count()))
            }
        };
        Ok(Self { cursor, plan, trees, slots, gathered })
    }

    pub fn finish(&mut self) -> Result<()> {
        let (plan, trees, mut errors) = (self.plan, self.trees, Postponed::new(false));
        let stored = plan
            .stored()
            .and_then(|(column, fold)| plan.sources[0].index.0.tree.columns[column].stored(fold));
        let decide = |pairs: &Pairs| -> Result<Pairs> {
            let truths = (0..).zip(plan.evaluate(plan.filter, trees, pairs)?);
            Ok(pairs.select(&Vec::from_iter(
                truths.filter(|(_, truth)| truth.is_some_and(|lane| lane != 0)).map(|(at, _)| at),
            )))
        };
        while self.cursor.accumulators.states(Measure::Witness) != [1] {
            if let (Some(Stored::Foreign(stored)), Gathered::States(states)) = (stored, &mut self.gathered) {
                for Block { outer, node, .. } in self.cursor.output.blocks.drain(..) {
                    states.merge(self.slots.of(outer.start), &**stored, node as usize, outer.len);
                }
            }
            if let Some(pairs) = self.cursor.take_matches(BATCH) {
                self.gather(&pairs)?;
            } else if !self.cursor.step(BATCH, BATCH, &mut errors, decide)? {
                break;
            }
        }
        Ok(())
    }

    fn gather(&mut self, pairs: &Pairs) -> Result<()> {
        let values = self.plan.evaluate(self.plan.value, self.trees, pairs)?;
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
                let states = self.cursor.accumulators.states(self.cursor.measures()[0]);
                match self.plan.ending {
                    Ending::Reduce(_) => Outcome {
                        state: Some(Box::new(wide(states.as_chunks().0[slot]))),
                        ..Outcome::default()
                    },
                    _ => Outcome { count: states[slot], ..Outcome::default() },
                }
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
