//! Turns a chunk of each side into a round: two trees, and the traversal to run on them. It relies on `plan`.

mod chunk;
mod cost;
mod keys;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bonsai_index::internal::{Build, Compile, Counters, Groups, Traversal, Tree, Values};
use bonsai_planner::internal::{Assumptions, Facts, Field, Program, Side};
use datafusion::common::Result;

pub(crate) use chunk::{Chunk, Marks, Rows};
pub(crate) use cost::{Sample, decide};
pub(crate) use keys::are_distinct;

use super::plan::{JoinGoal, JoinPlan};
use super::{Both, Hand};
use crate::tasks::index_error;
use chunk::IndexedChunk;
use cost::Decision;
use keys::{Hashed, KeyDictionary, KeyValues};

pub(super) struct Round {
    pub plan: Arc<JoinPlan>,
    pub outer: IndexedChunk,
    pub inner: IndexedChunk,
    pub traversal: Arc<Traversal>,
    pub goal: JoinGoal,
    pub dual: bool,
    /// For each inner position, the end of the longest block from there that has been marked. Empty
    /// unless the inner side is tracked.
    pub marked_until: Vec<AtomicU32>,
    /// How many trees were built for it, of which ordered probes count as one.
    pub trees_built: usize,
    /// The work of compiling it.
    pub counters: Counters,
}

/// The facts of the outer and the inner side's columns.
#[derive(Clone)]
struct RoundFacts([Vec<Facts>; 2]);

impl RoundFacts {
    /// `lower` gives the program under these facts.
    fn traversal(
        &self,
        compile: Compile,
        lower: impl Fn(Assumptions) -> Result<Program>,
    ) -> Result<Traversal> {
        let facts = |field: Field, _| self.0[usize::from(field.side == Side::Inner)][field.column];
        Traversal::new(lower(Assumptions::Facts(&facts))?, compile).map_err(index_error)
    }

    fn covers(&self, other: &Self) -> bool {
        self.0.iter().flatten().zip(other.0.iter().flatten()).all(|(a, b)| a.covers(*b))
    }

    fn loosened_to_cover(mut self, other: &Self) -> Self {
        for (a, b) in self.0.iter_mut().flatten().zip(other.0.iter().flatten()) {
            *a = a.union(*b).loosened();
        }
        self
    }
}

/// The inner chunk, with what has been made of it. It often serves many rounds.
struct InnerSide {
    chunk: Arc<Chunk>,
    keys: KeyValues,
    dictionary: Option<(KeyDictionary, Groups)>,
    tree: Option<Tree>,
}

pub(super) struct Preparer {
    plan: Arc<JoinPlan>,
    decision: Decision,
    inner: Option<InnerSide>,
    /// Kept, with its machine code, for as long as its facts hold. Each pair of declared segments has its own, by address.
    traversals: HashMap<[Option<usize>; 2], (RoundFacts, Arc<Traversal>)>,
}

impl Preparer {
    pub fn new(plan: Arc<JoinPlan>, decision: Decision) -> Self {
        Self { plan, decision, inner: None, traversals: HashMap::new() }
    }

    pub fn inner_hand(&self) -> Hand {
        self.decision.inner
    }

    /// Lets go of a chunk that no more rounds will use.
    pub fn forget(&mut self, chunk: &Arc<Chunk>) {
        self.inner.take_if(|inner| Arc::ptr_eq(&inner.chunk, chunk));
    }

    /// `None` if the chunks' bounds rule out every pair. No tree is built then.
    pub fn round(&mut self, outer: &Arc<Chunk>, inner: &Arc<Chunk>, build: &Build) -> Result<Option<Round>> {
        let plan = Arc::clone(&self.plan);
        let (hand, dual, goal) = (inner.hand, self.decision.dual, plan.goal(inner.hand));
        let mut state = match self.inner.take().filter(|state| Arc::ptr_eq(&state.chunk, inner)) {
            Some(state) => state,
            None => {
                let keys = KeyValues::new(&plan, hand, inner.rows.clone(), None, build)?;
                InnerSide { chunk: Arc::clone(inner), keys, dictionary: None, tree: None }
            }
        };
        let keys = KeyValues::new(&plan, outer.hand, outer.rows.clone(), Some(&state.keys), build)?;
        let facts = RoundFacts([keys.facts(), state.keys.facts()]);
        let declared = Both::new(|side| if side == hand { inner } else { outer }.rows.declared());
        let segments = Hand::BOTH.map(|side| declared[side].as_ref().map(|held| Arc::as_ptr(held).addr()));
        let program = |assumptions: Assumptions<'_>| plan.program(hand, dual, goal, &declared, assumptions);
        let lower = |facts: &RoundFacts| facts.traversal(plan.settings.compile(), program).map(Arc::new);
        let exact = lower(&facts)?;
        if exact.matches_nothing() {
            self.inner = Some(state);
            return Ok(None);
        }
        let (facts, traversal) = match self.traversals.remove(&segments) {
            None if !self.decision.several_rounds => (facts, exact),
            Some(kept) if kept.0.covers(&facts) => kept,
            earlier => {
                let loose =
                    earlier.map_or_else(|| facts.clone(), |(earlier, _)| earlier).loosened_to_cover(&facts);
                (loose.clone(), lower(&loose)?)
            }
        };
        self.traversals.insert(segments, (facts, Arc::clone(&traversal)));

        let mut counters = Counters::default();
        let (built, ()) = build.both(
            outer.rows.len().saturating_mul(8),
            || self.trees(&keys, &mut state, build),
            || traversal.expect(outer.rows.len(), &mut counters),
        );
        let (outer_tree, inner_tree, trees_built) = built?;
        self.inner = Some(state);
        let tracked_rows = if inner.marks.is_some() { inner.rows.len() } else { 0 };
        Ok(Some(Round {
            outer: IndexedChunk::new(&plan, outer, outer_tree),
            inner: IndexedChunk::new(&plan, inner, inner_tree),
            marked_until: (0..tracked_rows).map(|_| AtomicU32::new(0)).collect(),
            plan,
            traversal,
            goal,
            dual,
            trees_built,
            counters,
        }))
    }

    /// The outer and the inner tree, and how many layouts were built for them.
    fn trees(&self, outer: &KeyValues, inner: &mut InnerSide, build: &Build) -> Result<(Tree, Tree, usize)> {
        let (plan, hand) = (&*self.plan, inner.chunk.hand);
        let Decision { dual, splits, .. } = &self.decision;
        let rows = outer.rows.len().min(inner.chunk.rows.len());
        let intern = || match inner.dictionary {
            None => inner.keys.hashed(plan)?.map(|hashed| KeyDictionary::new(&hashed, build)).transpose(),
            Some(_) => Ok(None),
        };
        let (interned, hashed) =
            build.both(if plan.stock.is_keyed() { rows } else { 0 }, intern, || outer.hashed(plan));
        inner.dictionary = inner.dictionary.take().or(interned?);
        let look_up =
            |((dictionary, _), hashed): (&(KeyDictionary, _), Hashed)| dictionary.look_up(&hashed, build);
        let outer_groups = inner.dictionary.as_ref().zip(hashed?).map(look_up).transpose()?;
        let inner_groups = inner.dictionary.as_ref().map(|(_, groups)| groups);

        // In a self-join, the inner side's order and columns serve the outer side too.
        let twin_of = |values: &Values| inner.keys.values.iter().position(|held| held.same_as(values));
        let twins: Vec<Option<usize>> = outer.values.iter().map(twin_of).collect();
        let has_twin =
            |&key: &usize| twins.contains(&inner.keys.values.get(key).and_then(twin_of).or(Some(key)));
        let shared = !splits[hand].is_empty()
            && splits[hand].iter().all(has_twin)
            && outer_groups.as_ref().map(|groups| &groups.of_row)
                == inner_groups.map(|groups| &groups.of_row);

        let summaries = |hand, side| Vec::from_iter(plan.keys(hand).iter().map(|key| key.summaries(side)));
        let of_outer = dual.then(|| summaries(hand.other(), Side::Outer));
        let build_inner = || match &inner.tree {
            Some(tree) => Ok(tree.clone()),
            None => inner.keys.tree(&splits[hand], inner_groups, Some(&summaries(hand, Side::Inner)), build),
        };
        let build_outer =
            || outer.tree(&splits[hand.other()], outer_groups.as_ref(), of_outer.as_deref(), build);
        let (outer_tree, inner_tree) = if shared {
            let tree = build_inner()?;
            let ordered = Arc::clone(&tree.layout).into();
            let twin = |key: usize| Some(Arc::clone(&tree.columns[twins[key]?]));
            let reusing = Tree::reusing(&ordered, &outer.values, of_outer.as_deref(), twin, build);
            (reusing.map_err(index_error)?, tree)
        } else {
            let (outer_tree, inner_tree) = build.both(rows.saturating_mul(8), build_outer, build_inner);
            (outer_tree?, inner_tree?)
        };
        let is_new = |keys: &KeyValues| matches!(keys.rows, Rows::Batch(_));
        let built_inner = is_new(&inner.keys) && inner.tree.is_none();
        let built_outer = is_new(outer) && !shared && !splits[hand.other()].is_empty();
        inner.tree = Some(inner_tree.clone());
        Ok((outer_tree, inner_tree, usize::from(built_inner) + usize::from(built_outer)))
    }
}
