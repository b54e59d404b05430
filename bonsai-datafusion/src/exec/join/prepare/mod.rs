//! Turns a chunk of each side into a round: two trees and the traversal to run on them, or a merge. It relies on `plan`.

mod chunk;
mod classes;
mod cost;
mod cutter;
mod folding;
mod groups;
mod keys;
mod locator;
mod marks;
mod round;
mod router;
mod sample;
mod tokens;
mod traversals;

use std::sync::Arc;
use std::sync::atomic::AtomicU32;

use bonsai_index::internal::{Build, Counters, Groups, Layout, Merger, SortedRows, Tree, Values};
use bonsai_planner::internal::{Assumptions, Merge, Side};
use datafusion::common::Result;

pub(crate) use chunk::{Chunk, IndexedChunk, Rows, concat_by_column};
pub(crate) use cost::{decide, simplified};
pub(crate) use cutter::{Cutter, Order};
pub(crate) use groups::{are_distinct, numbered};
pub use locator::{CellMap, Locator};
pub(crate) use marks::Marks;
pub(crate) use round::{Method, Round};
pub use router::{Router, Routes, Surveying};
pub(crate) use sample::Sample;

use super::plan::{JoinGoal, JoinPlan};
use super::{Both, Hand};
use crate::tasks::index_error;
use classes::{Parts, classes, whole_groups};
use cost::Decision;
use groups::KeyDictionary;
use keys::{Forest, KeyValues};
use tokens::{InnerTokens, RoundTokens};
use traversals::{KeptTraversals, RoundFacts, Variant};

/// Kernels with no guards for NULL repay their making after this many probes, if the inner side's rows are not so many more
/// that a look at their kinds would cost as much.
const LEAST_PROBES_TO_SKIP_NULLS: usize = 1 << 15;
const MOST_ROWS_PER_PROBE_TO_SKIP_NULLS: usize = 64;

/// What a round runs on.
struct Built {
    outer: Tree,
    inner: Tree,
    method: Method,
    /// How many layouts are new.
    count: usize,
}

/// The inner chunk, with what has been made of it. It often serves many rounds.
struct InnerSide {
    chunk: Arc<Chunk>,
    keys: KeyValues,
    dictionary: Option<(KeyDictionary, Groups)>,
    classes: Option<Arc<Groups>>,
    tree: Option<Tree>,
    sorted: Option<Arc<SortedRows>>,
    /// With the tree that each position is in.
    tokens: Option<(Arc<InnerTokens>, Arc<Vec<u32>>)>,
}

pub(super) struct Preparer {
    plan: Arc<JoinPlan>,
    decision: Decision,
    inner: Option<InnerSide>,
    traversals: KeptTraversals,
}

impl Preparer {
    pub fn new(plan: Arc<JoinPlan>, decision: Decision) -> Self {
        Self { plan, decision, inner: None, traversals: KeptTraversals::default() }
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
        let (hand, Decision { dual, goal, .. }) = (inner.hand, self.decision.clone());
        let classes_of = |chunk: &Chunk| match (&plan.terms, &chunk.rows) {
            (Some(terms), Rows::Batch(batch)) if goal == JoinGoal::Terms(chunk.hand) => {
                classes(&terms.classes[chunk.hand], batch, build).map(Arc::new)
            }
            (None, Rows::Batch(batch)) if chunk.hand == hand => {
                classes(plan.searched_classes(), batch, build).map(Arc::new)
            }
            _ => None,
        };
        let mut state = match self.inner.take().filter(|state| Arc::ptr_eq(&state.chunk, inner)) {
            Some(state) => state,
            None => {
                let keys = KeyValues::new(&plan, hand, inner.rows.clone(), None, build)?;
                let (chunk, classes) = (Arc::clone(inner), classes_of(inner));
                InnerSide { chunk, keys, classes, dictionary: None, tree: None, sorted: None, tokens: None }
            }
        };
        let mut keys = KeyValues::new(&plan, outer.hand, outer.rows.clone(), Some(&state.keys), build)?;
        let (tokens, has_new_tokens) = self.tokens(&mut keys, &mut state, build)?.unzip();
        let of_tree = |tree: &Tree| tree.columns.iter().map(|column| column.facts()).collect();
        let inner_facts =
            tokens.as_ref().and(state.tree.as_ref()).map_or_else(|| state.keys.facts(), of_tree);
        let facts = RoundFacts([keys.facts(), inner_facts]);
        let declared = Both::new(|side| if side == hand { inner } else { outer }.rows.declared());
        let segments = Hand::BOTH.map(|side| declared[side].as_ref().map(|held| Arc::as_ptr(held).addr()));
        let lower = |facts: &RoundFacts| {
            let traversal = |window| {
                let program =
                    |given: Assumptions<'_>| plan.program(hand, dual, (goal, window), &declared, given);
                facts.traversal(plan.settings.compile(), program)
            };
            (0..plan.windows(goal)).map(traversal).collect::<Result<Vec<_>>>()
        };
        let exact = lower(&facts)?;
        if exact[0].matches_nothing() || state.tree.as_ref().is_some_and(|tree| tree.layout.rows() == 0) {
            self.inner = Some(state);
            return Ok(None);
        }
        let is_only_round = !self.decision.several_rounds
            && plan.declared.0.iter().flatten().all(|declared| declared.others.is_empty());
        let whole_groups = match &outer.rows {
            Rows::Batch(batch) if is_only_round && goal == JoinGoal::Terms(hand) => {
                whole_groups(&plan, outer.hand, batch, build)
            }
            _ => None,
        };
        let together = whole_groups.as_ref().filter(|groups| groups.count < outer.rows.len());
        // Once it has a tree, it keeps to that. A merge leaves the outer rows in their own order.
        let may_merge = self.decision.merges && state.tree.is_none() && together.is_none();
        let merges = may_merge.then(|| plan.merges(hand, goal, &|field| facts.of(field))).flatten();
        let several_rounds = self.decision.several_rounds;
        let variant = Variant { segments, skipped_nulls: Vec::new() };
        let mut traversals =
            self.traversals.covering(variant, (&facts, Some(exact)), several_rounds, &lower)?;

        let mut counters = Counters::default();
        let groups =
            if tokens.is_some() { None } else { self.groups(&keys, &mut state, build)?.map(Arc::new) };
        let built =
            match merges.map(|merges| state.merged(merges, &keys, &groups, build)).transpose()?.flatten() {
                Some(built) => built,
                None => {
                    let trees = || self.trees(&keys, groups.as_deref(), together, &mut state, build);
                    let compile =
                        || traversals.iter().for_each(|one| one.expect(outer.rows.len(), &mut counters));
                    build.both(outer.rows.len().saturating_mul(8), trees, compile).0?
                }
            };
        let least_probes =
            LEAST_PROBES_TO_SKIP_NULLS.max(inner.rows.len() / MOST_ROWS_PER_PROBE_TO_SKIP_NULLS);
        if tokens.is_none()
            && !matches!(built.method, Method::Merge(_))
            && (plan.settings.force || outer.rows.len() >= least_probes)
        {
            let keys = [hand.other(), hand].map(|hand| plan.condition_keys(hand).len());
            let skipped_nulls = facts.needless_nulls([&built.outer, &built.inner], keys, &lower)?;
            if !skipped_nulls.is_empty() {
                let variant = Variant { segments, skipped_nulls };
                traversals = self.traversals.covering(variant, (&facts, None), several_rounds, &lower)?;
                traversals.iter().for_each(|one| one.expect(outer.rows.len(), &mut counters));
            }
        }
        let classes = state.classes.clone().or_else(|| classes_of(outer));
        self.inner = Some(state);
        let tracked_rows = if inner.marks.is_some() { built.inner.layout.rows() } else { 0 };
        Ok(Some(Round {
            outer: IndexedChunk::new(&plan, outer, built.outer),
            inner: IndexedChunk::new(&plan, inner, built.inner),
            marked_until: (0..tracked_rows).map(|_| AtomicU32::new(0)).collect(),
            plan,
            traversals,
            classes,
            whole_groups,
            goal,
            method: tokens.map_or(built.method, |tokens| Method::Tokens(Box::new(tokens))),
            trees_built: built.count + usize::from(has_new_tokens == Some(true)),
            counters,
        }))
    }

    /// For a join with equality keys, the group of each outer row. The inner rows get theirs if they have none yet.
    fn groups(&self, outer: &KeyValues, inner: &mut InnerSide, build: &Build) -> Result<Option<Groups>> {
        let Some(keys) = outer.equality_keys(&self.plan)? else { return Ok(None) };
        if inner.dictionary.is_none() {
            let own = inner.keys.equality_keys(&self.plan)?;
            inner.dictionary = own.map(|own| KeyDictionary::new(&own, build)).transpose()?;
        }
        inner.dictionary.as_ref().map(|(dictionary, _)| dictionary.look_up(&keys, build)).transpose()
    }

    /// For a join of tokens, those of both sides, and whether the inner side got new ones and so new trees.
    fn tokens(
        &self,
        outer: &mut KeyValues,
        inner: &mut InnerSide,
        build: &Build,
    ) -> Result<Option<(RoundTokens, bool)>> {
        let (plan, hand, chunk) = (&*self.plan, inner.chunk.hand, Arc::clone(&inner.chunk));
        let (Some(tokens), Rows::Batch(own), Rows::Batch(other)) = (&plan.tokens, &chunk.rows, &outer.rows)
        else {
            return Ok(None);
        };
        let keys = self.groups(outer, inner, build)?;
        let known = inner
            .tokens
            .take()
            .and_then(|known| Some((known.0.look_up(tokens, (hand.other(), other), build)?, known)));
        let is_new = known.is_none();
        let (of_outer, of_inner) = match known {
            Some(known) => known,
            None => {
                inner.tree = None;
                let own_keys = inner.dictionary.as_ref().map(|(_, groups)| groups);
                let (of_inner, of_outer) = InnerTokens::new(tokens, (hand, own), own_keys, other, build)?;
                let (tree, tree_at) =
                    inner.keys.tree_of_tokens(plan, &self.decision.splits[hand], &of_inner, build)?;
                inner.tree = Some(tree);
                (of_outer, (Arc::new(of_inner), Arc::new(tree_at)))
            }
        };
        let found = RoundTokens::new(inner.tokens.insert(of_inner).clone(), of_outer, keys.as_ref(), build)?;
        outer.set_tokens(plan, &found)?;
        Ok(Some((found, is_new)))
    }

    /// Outer rows that are of one group in `together` are put side by side.
    fn trees(
        &self,
        outer: &KeyValues,
        outer_groups: Option<&Groups>,
        together: Option<&Groups>,
        inner: &mut InnerSide,
        build: &Build,
    ) -> Result<Built> {
        let (plan, hand) = (&*self.plan, inner.chunk.hand);
        let Decision { dual, splits, splits_classes, .. } = &self.decision;
        let rows = outer.rows.len().min(inner.chunk.rows.len());
        // Its memory was reserved for one or the other.
        inner.sorted = None;
        let inner_groups = inner.dictionary.as_ref().map(|(_, groups)| groups);

        // In a self-join, the inner side's order and columns serve the outer side too.
        let twin_of = |values: &Values| inner.keys.values.iter().position(|held| held.same_as(values));
        let twins: Vec<Option<usize>> = outer.values.iter().map(twin_of).collect();
        let has_twin =
            |&key: &usize| twins.contains(&inner.keys.values.get(key).and_then(twin_of).or(Some(key)));
        let classes = inner.classes.as_deref().filter(|_| *splits_classes);
        let shared = !splits[hand].is_empty()
            && plan.tokens.is_none()
            && classes.or(together).is_none()
            && splits[hand].iter().all(has_twin)
            && outer_groups.map(|groups| &groups.of_row) == inner_groups.map(|groups| &groups.of_row);

        let summaries = |hand, side| Vec::from_iter(plan.keys(hand).iter().map(|key| key.summaries(side)));
        let of_outer = dual.then(|| summaries(hand.other(), Side::Outer));
        let build_inner = || match &inner.tree {
            Some(tree) => Ok(tree.clone()),
            None => {
                let parts =
                    classes.map(|classes| Parts::new(inner_groups, classes, true, build)).transpose()?;
                let forest = Forest { keys: inner_groups, parts: parts.as_ref() };
                inner.keys.tree(&splits[hand], forest, Some(&summaries(hand, Side::Inner)), build)
            }
        };
        let build_outer = || {
            let parts = together.map(|groups| Parts::new(outer_groups, groups, false, build)).transpose()?;
            let forest = Forest { keys: outer_groups, parts: parts.as_ref() };
            outer.tree(&splits[hand.other()], forest, of_outer.as_deref(), build)
        };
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
        let (method, count) = (
            if *dual { Method::Dual } else { Method::Single },
            usize::from(built_inner) + usize::from(built_outer),
        );
        Ok(Built { outer: outer_tree, inner: inner_tree, method, count })
    }
}

impl InnerSide {
    /// `None` if it turns out that these rows cannot be merged.
    fn merged(
        &mut self,
        merges: Vec<Merge>,
        outer: &KeyValues,
        groups: &Option<Arc<Groups>>,
        build: &Build,
    ) -> Result<Option<Built>> {
        let serves =
            |sorted: &Arc<SortedRows>| merges.iter().all(|merge| sorted.serves(merge, &self.keys.values));
        let is_new = !self.sorted.as_ref().is_some_and(serves);
        if is_new {
            let (own, rows) = (self.dictionary.as_ref().map(|(_, groups)| groups), self.chunk.rows.len());
            self.sorted = SortedRows::new(&merges, &self.keys.values, rows, own, build)
                .map_err(index_error)?
                .map(Arc::new);
        }
        let Some(sorted) = &self.sorted else { return Ok(None) };
        let in_order = Arc::new(Layout::list((0..outer.rows.len() as u32).collect()));
        let merger =
            |merge| Arc::new(Merger::new(merge, outer.values.clone(), groups.clone(), Arc::clone(sorted)));
        Ok(Some(Built {
            outer: Tree { layout: in_order, columns: Vec::new() },
            inner: sorted.list.clone(),
            method: Method::Merge(merges.into_iter().map(merger).collect()),
            count: usize::from(is_new),
        }))
    }
}
