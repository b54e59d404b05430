//! Turns a chunk of each side into a round: two trees, and the traversal to run on them. It relies on `plan`.

mod chunk;
mod cost;
mod keys;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bonsai_index::internal::{Build, Compile, Counters, Groups, Layout, Summaries, Traversal, Tree, Values};
use bonsai_planner::internal::{Assumptions, Facts, Field, Side};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

pub(crate) use chunk::{Chunk, Marks, Rows};
pub(crate) use cost::{Sample, decide};
pub(crate) use keys::are_distinct;

use super::plan::{Declared, JoinGoal, JoinPlan};
use super::{Both, Hand};
use crate::tasks::index_error;
use chunk::IndexedChunk;
use cost::Decision;
use keys::{Hashed, KeyDictionary, Rankers, values};

/// One kernel call tests a whole leaf.
const LEAF_SIZE: usize = 16;

pub(super) struct Round {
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

/// A side's keys, ready for a tree.
enum Keyed {
    Computed(RecordBatch, Vec<Values>),
    Declared(Tree),
}

impl Keyed {
    fn inner(plan: &JoinPlan, hand: Hand, rows: &Rows, build: &Build) -> Result<(Self, Rankers)> {
        match rows {
            Rows::Declared(declared) => Ok((Keyed::Declared(declared.tree.clone()), Vec::new())),
            Rows::Batch(batch) => {
                let (values, rankers) = values(plan.keys(hand), batch, None, build)?;
                Ok((Keyed::Computed(batch.clone(), values), rankers))
            }
        }
    }

    fn outer(plan: &JoinPlan, hand: Hand, rows: &Rows, rankers: &Rankers, build: &Build) -> Result<Self> {
        Ok(match rows {
            Rows::Declared(declared) => Keyed::Declared(declared.tree.clone()),
            Rows::Batch(batch) => Keyed::Computed(
                batch.clone(),
                values(plan.condition_keys(hand), batch, Some(rankers), build)?.0,
            ),
        })
    }

    fn facts(&self) -> Vec<Facts> {
        match self {
            Keyed::Computed(_, values) => values.iter().map(Values::facts).collect(),
            Keyed::Declared(tree) => tree.columns.iter().map(|column| column.facts()).collect(),
        }
    }

    fn values(&self) -> &[Values] {
        match self {
            Keyed::Computed(_, values) => values,
            Keyed::Declared(_) => &[],
        }
    }

    fn hashed(&self, plan: &JoinPlan, hand: Hand) -> Result<Option<Hashed>> {
        match self {
            Keyed::Computed(batch, _) if plan.stock.is_keyed() => {
                Hashed::new(&plan.stock, hand, batch).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// With no `summaries`, the rows are only put in a good order to search a tree.
    fn tree(
        &self,
        splits: &[usize],
        groups: Option<&Groups>,
        summaries: Option<&[Summaries]>,
        build: &Build,
    ) -> Result<Tree> {
        let (rows, values) = match self {
            Keyed::Declared(tree) => return Ok(tree.clone()),
            Keyed::Computed(batch, values) => (batch.num_rows(), values),
        };
        let keys: Vec<&Values> = splits.iter().map(|&key| &values[key]).collect();
        let ordered = match summaries {
            Some(_) => Layout::order(rows, &keys, groups, LEAF_SIZE, build),
            None => Layout::order_probes(rows, &keys, groups, build),
        };
        ordered.and_then(|ordered| Tree::new(&ordered, values, summaries, build)).map_err(index_error)
    }
}

/// The facts of the outer and the inner side's columns.
#[derive(Clone)]
struct RoundFacts([Vec<Facts>; 2]);

impl RoundFacts {
    fn lower(
        &self,
        plan: &JoinPlan,
        inner: Hand,
        dual: bool,
        goal: JoinGoal,
        declared: &Both<Option<Arc<Declared>>>,
        compile: Compile,
    ) -> Result<Arc<Traversal>> {
        let facts = |field: Field, _| self.0[usize::from(field.side == Side::Inner)][field.column];
        let program = plan.program(inner, dual, goal, declared, Assumptions::Facts(&facts))?;
        Traversal::new(program, compile).map(Arc::new).map_err(index_error)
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
struct Inner {
    chunk: Arc<Chunk>,
    keyed: Keyed,
    rankers: Rankers,
    dictionary: Option<(KeyDictionary, Groups)>,
    tree: Option<Tree>,
}

pub(super) struct Preparer {
    plan: Arc<JoinPlan>,
    decision: Decision,
    inner: Option<Inner>,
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
                let (keyed, rankers) = Keyed::inner(&plan, hand, &inner.rows, build)?;
                Inner { chunk: Arc::clone(inner), keyed, rankers, dictionary: None, tree: None }
            }
        };
        let keyed = Keyed::outer(&plan, outer.hand, &outer.rows, &state.rankers, build)?;
        let facts = RoundFacts([keyed.facts(), state.keyed.facts()]);
        let declared = Both::new(|side| if side == hand { inner } else { outer }.rows.declared());
        let segments = declared
            .0
            .each_ref()
            .map(|declared| declared.as_ref().map(|declared| Arc::as_ptr(declared).addr()));
        let lower =
            |facts: &RoundFacts| facts.lower(&plan, hand, dual, goal, &declared, plan.settings.compile());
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
            || Self::build_trees(&plan, &self.decision, &keyed, outer.rows.len(), &mut state, build),
            || traversal.expect(outer.rows.len(), &mut counters),
        );
        let (outer_tree, inner_tree, trees_built) = built?;
        self.inner = Some(state);
        let tracked_rows = if inner.marks.is_some() { inner.rows.len() } else { 0 };
        Ok(Some(Round {
            outer: IndexedChunk::new(&plan, outer, outer_tree),
            inner: IndexedChunk::new(&plan, inner, inner_tree),
            marked_until: (0..tracked_rows).map(|_| AtomicU32::new(0)).collect(),
            traversal,
            goal,
            dual,
            trees_built,
            counters,
        }))
    }

    /// The outer and the inner tree, and how many layouts were built for them.
    fn build_trees(
        plan: &JoinPlan,
        decision: &Decision,
        outer: &Keyed,
        outer_rows: usize,
        inner: &mut Inner,
        build: &Build,
    ) -> Result<(Tree, Tree, usize)> {
        let hand = inner.chunk.hand;
        let Decision { dual, splits, .. } = decision;
        let rows = outer_rows.min(inner.chunk.rows.len());
        let intern = || match inner.dictionary {
            None => {
                inner.keyed.hashed(plan, hand)?.map(|hashed| KeyDictionary::new(&hashed, build)).transpose()
            }
            Some(_) => Ok(None),
        };
        let (interned, hashed) = build
            .both(if plan.stock.is_keyed() { rows } else { 0 }, intern, || outer.hashed(plan, hand.other()));
        inner.dictionary = inner.dictionary.take().or(interned?);
        let look_up =
            |((dictionary, _), hashed): (&(KeyDictionary, _), Hashed)| dictionary.look_up(&hashed, build);
        let outer_groups = inner.dictionary.as_ref().zip(hashed?).map(look_up).transpose()?;
        let inner_groups = inner.dictionary.as_ref().map(|(_, groups)| groups);

        // In a self-join, the inner side's order and columns serve the outer side too.
        let twin_of = |values: &Values| inner.keyed.values().iter().position(|held| held.same_as(values));
        let twins: Vec<Option<usize>> = outer.values().iter().map(twin_of).collect();
        let shared = !splits[hand].is_empty()
            && splits[hand]
                .iter()
                .all(|&key| twins.contains(&inner.keyed.values().get(key).and_then(twin_of).or(Some(key))))
            && outer_groups.as_ref().map(|groups| &groups.of_row)
                == inner_groups.map(|groups| &groups.of_row);

        let summaries = |hand, side| Vec::from_iter(plan.keys(hand).iter().map(|key| key.summaries(side)));
        let of_outer = dual.then(|| summaries(hand.other(), Side::Outer));
        let build_inner = || match &inner.tree {
            Some(tree) => Ok(tree.clone()),
            None => inner.keyed.tree(&splits[hand], inner_groups, Some(&summaries(hand, Side::Inner)), build),
        };
        let build_outer =
            || outer.tree(&splits[hand.other()], outer_groups.as_ref(), of_outer.as_deref(), build);
        let (outer_tree, inner_tree) = if shared {
            let tree = build_inner()?;
            let (ordered, twin) =
                (Arc::clone(&tree.layout).into(), |key: usize| Some(Arc::clone(&tree.columns[twins[key]?])));
            (
                Tree::reusing(&ordered, outer.values(), of_outer.as_deref(), twin, build)
                    .map_err(index_error)?,
                tree,
            )
        } else {
            let (outer_tree, inner_tree) = build.both(rows.saturating_mul(8), build_outer, build_inner);
            (outer_tree?, inner_tree?)
        };
        let is_new = |keyed: &Keyed| matches!(keyed, Keyed::Computed(..));
        let built = [
            is_new(&inner.keyed) && inner.tree.is_none(),
            is_new(outer) && !shared && !splits[hand.other()].is_empty(),
        ];
        inner.tree = Some(inner_tree.clone());
        Ok((outer_tree, inner_tree, built.into_iter().filter(|&built| built).count()))
    }
}
