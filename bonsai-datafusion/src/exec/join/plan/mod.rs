//! All that is known of a join before it runs: its condition, sort key and aggregates, in terms of keys that
//! each side computes. It relies on `translate`, and reads no rows.

mod finishing;
mod fused;
mod keys;
mod polynomial;
mod stock;
mod terms;
mod tokens;
mod translation;

use std::cmp::Reverse;
use std::sync::Arc;

use bonsai_index::internal::{Sought, has_many_dimensions};
use bonsai_planner::internal::{
    Arena, Assumptions, Compare, ExprId, Facts, Field, Goal, Known, Logic, Measure, Merge, Program, Request,
    Source, Type, analyse,
};
use datafusion::common::{JoinType, Result, internal_datafusion_err};

pub(crate) use finishing::{Finals, Numbering, OfBest};
pub(crate) use fused::Fused;
pub(crate) use keys::{Declared, Encoding, Key, TokenKey};
pub(crate) use polynomial::{Extent, Polynomial, Unit};
pub(crate) use stock::{ColumnMap, OneSided, StockJoin};
pub(crate) use terms::{Form, Term, Terms};
pub(crate) use tokens::{Family, Kind, Source as TokenSource, Tokens};

use super::{Both, Hand};
use crate::encode::space_kind;
use crate::eval::guarded_filter;
use crate::exec::{Folded, IndexedRows};
use crate::functions::space::SolidKind;
use crate::settings::{JoinStrategy, Settings};
use crate::translate::Ranking;
use crate::{Expr, Plan};
use keys::side_of;
use translation::{Means, Orientation, Translation};

/// For each side, the index that holds it, if one does.
type DeclaredSides = Both<Option<Arc<Declared>>>;

#[derive(Debug, Clone)]
pub(crate) struct JoinPlan {
    pub stock: StockJoin,
    /// The stock plan that this stands for, from its top down to the join's inputs.
    pub fragment: Plan,
    /// The stock plan that a pattern matched. For a search, that includes the operator it serves.
    pub origin: Plan,
    pub exact_filter: Expr,
    /// Its aggregates, if all have stored reductions.
    pub fused: Option<Fused>,
    /// Its aggregates, in a form that any have.
    pub terms: Option<Arc<Terms>>,
    pub search: Option<JoinSearch>,
    /// With either of these, `fragment` is DataFusion's operators over this join, for when it cannot do their work.
    pub numbering: Option<Numbering>,
    pub finals: Option<Finals>,
    pub tokens: Option<Arc<Tokens>>,
    pub declared: DeclaredSides,
    /// Whether it tests its equality keys against an index. `fragment` is then the join that builds a tree for each key.
    pub has_indexed_keys: bool,
    /// Why the aggregate above it takes its pairs.
    pub not_fused: Option<String>,
    pub settings: Settings,
    /// Whether a LIMIT above may stop it early.
    pub limited: bool,
    translation: Translation,
}

/// Limits a join to a few pairs that include the best.
#[derive(Debug, Clone)]
pub(crate) struct JoinSearch {
    /// Over the join's output.
    pub ranking: Ranking,
    /// The side whose rows each get a search of their own.
    pub outer: Option<Hand>,
    /// Over the other side. Each outer row searches once for each of their values.
    pub classes: Vec<Expr>,
    /// The same with the sides' roles swapped, if that would do too.
    pub swapped: Option<Box<JoinSearch>>,
}

/// What a traversal gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum JoinGoal {
    Matches,
    /// For each outer row, whether it has a match.
    Witness,
    Aggregates,
    /// Matches, for the terms that fold this side.
    Terms(Hand),
    Best,
}

/// The work of the operator above a join that the join does too.
#[derive(Debug, Clone, Default)]
pub(crate) struct Purpose {
    pub fused: Option<Fused>,
    pub terms: Option<Arc<Terms>>,
    pub search: Option<JoinSearch>,
}

impl JoinPlan {
    pub fn new(stock: StockJoin, fragment: Plan, purpose: Purpose, settings: Settings) -> Result<Self> {
        let allows_tokens = matches!(settings.join_strategy, JoinStrategy::Auto | JoinStrategy::Single);
        let tokens =
            allows_tokens.then(|| Tokens::find(&stock.filter, &stock.filter_columns)).flatten().map(Arc::new);
        let translation =
            Translation::new(&stock, &purpose, Means { tokens: tokens.as_deref(), ..Means::default() });
        let exact_filter = guarded_filter(&stock.filter)?;
        let (numbering, finals, declared, has_indexed_keys, not_fused, limited) = Default::default();
        let Purpose { fused, terms, search } = purpose;
        Ok(Self {
            stock,
            origin: Arc::clone(&fragment),
            fragment,
            exact_filter,
            fused,
            terms,
            search,
            numbering,
            finals,
            tokens,
            declared,
            has_indexed_keys,
            not_fused,
            settings,
            limited,
            translation,
        })
    }

    fn purpose(&self) -> Purpose {
        Purpose { fused: self.fused.clone(), terms: self.terms.clone(), search: self.search.clone() }
    }

    /// Whether it stands for a partial aggregate too.
    pub fn aggregates(&self) -> bool {
        self.fused.is_some() || self.terms.is_some()
    }

    /// This join on one plain tree.
    pub fn without_tokens(&self) -> Self {
        let translation = Translation::new(&self.stock, &self.purpose(), Means::default());
        Self { translation, tokens: None, ..self.clone() }
    }

    /// This join with no bounds on its vectors. Rows then all take the same way through the tree, and share what is in cache.
    pub fn scanning_vectors(&self) -> Self {
        let means = Means { tokens: self.tokens.as_deref(), scans_vectors: true, ..Means::default() };
        Self { translation: Translation::new(&self.stock, &self.purpose(), means), ..self.clone() }
    }

    /// This join with another search, or with none.
    pub fn with_search(&self, search: Option<JoinSearch>) -> Self {
        let purpose = Purpose { search, ..self.purpose() };
        let means = Means { tokens: self.tokens.as_deref(), ..Means::default() };
        let translation = Translation::new(&self.stock, &purpose, means);
        Self { translation, search: purpose.search, ..self.clone() }
    }

    /// See [`JoinSearch::classes`].
    pub fn searched_classes(&self) -> &[Expr] {
        self.search.as_ref().map_or(&[], |search| &search.classes)
    }

    /// Makes a search stand for the operators above it too. `fallback` is those over the search.
    pub fn number(&mut self, numbering: Numbering, fallback: Plan) {
        (self.numbering, self.fragment) = (Some(numbering), fallback);
    }

    /// The same for the final stage of its stored aggregates.
    pub fn finish(&mut self, finals: Finals, fallback: Plan) {
        (self.finals, self.fragment) = (Some(finals), fallback);
    }

    pub fn is_window(&self) -> bool {
        self.numbering.as_ref().is_some_and(|numbering| numbering.outputs.is_none())
    }

    /// The side whose rows must each be a group of their own, if the join is to finish the groups.
    pub fn grouped_side(&self) -> Option<Hand> {
        self.numbering.as_ref().and(self.outer_side()).or(self.finals.as_ref().map(|finals| finals.hand))
    }

    /// The side whose rows each get a search of their own.
    pub fn outer_side(&self) -> Option<Hand> {
        self.search.as_ref()?.outer
    }

    /// The keys that must tell that side's rows apart.
    pub fn partition_keys(&self) -> Vec<Expr> {
        let keys = self.numbering.iter().flat_map(|numbering| &numbering.partition_keys);
        let groups =
            self.finals.as_ref().and(self.fused.as_ref()).into_iter().flat_map(|fused| fused.groups.clone());
        keys.filter_map(|key| self.stock.output.one_sided(key)).chain(groups).map(|key| key.expr).collect()
    }

    /// Uses declared indexes in place of the inputs that they fit. It must have no equality keys.
    pub fn adopt(&mut self, candidates: &Both<Vec<IndexedRows>>) {
        // An index has no tokens. It serves in their place if rules bound all of the condition.
        if self.tokens.is_some() {
            if candidates.0.iter().any(|indexes| !indexes.is_empty()) {
                let mut plain = self.without_tokens();
                plain.adopt(candidates);
                let Orientation { arena, predicate, .. } = &plain.translation.orientations[Hand::Left];
                if plain.declared.0.iter().any(Option::is_some) && !arena.has_opaque(*predicate) {
                    *self = plain;
                }
            }
            return;
        }
        // Rows are put in classes before their tree is built.
        let has_classes =
            |hand| self.fused.is_none() && self.terms.iter().any(|terms| !terms.classes[hand].is_empty());
        let is_barred = |hand| {
            self.outer_side() == Some(hand) || has_classes(hand) || !self.searched_classes().is_empty()
        };
        let indexed = Both::new(|hand| if is_barred(hand) { &[][..] } else { &candidates[hand][..] });
        if indexed.0.iter().all(|indexes| indexes.is_empty()) {
            return;
        }
        if let Some(declared) = self.fitting(&self.translation, indexed) {
            self.declared = declared;
            return;
        }
        // An index may lack a key that the join would compute, and yet hold its columns, or an expression of it.
        let by_columns =
            Translation::new(&self.stock, &self.purpose(), Means { indexes: indexed, ..Means::default() });
        if let Some(declared) = self.fitting(&by_columns, indexed) {
            (self.declared, self.translation) = (declared, by_columns);
        }
    }

    /// This join of equality keys on a declared index that holds them, if there is one. `by_keys` is its own operator.
    pub fn on_index(
        &self,
        candidates: &Both<Vec<IndexedRows>>,
        by_keys: impl FnOnce() -> Plan,
    ) -> Option<Self> {
        (self.tokens.is_none() && candidates.0.iter().any(|indexes| !indexes.is_empty())).then_some(())?;
        let stock = self.stock.unkeyed().ok()?;
        let (exact_filter, translation) = (
            guarded_filter(&stock.filter).ok()?,
            Translation::new(&stock, &self.purpose(), Means::default()),
        );
        let mut join = Self { stock, exact_filter, translation, has_indexed_keys: true, ..self.clone() };
        let mut larger_first = Hand::BOTH;
        larger_first
            .sort_by_key(|&hand| Reverse(candidates[hand].first().map(|rows| rows.segment.rows.len())));
        // The other side's text is ranked among the index's, so only one side can have one.
        larger_first.into_iter().find(|&hand| {
            join.adopt(&Both::new(|side| if side == hand { candidates[side].clone() } else { Vec::new() }));
            join.declared[hand].is_some()
        })?;
        Some(Self { fragment: by_keys(), ..join })
    }

    fn fitting(&self, translation: &Translation, indexes: Both<&[IndexedRows]>) -> Option<DeclaredSides> {
        let fitting = Both::new(|hand| {
            let usable = |rows: &IndexedRows| {
                Declared::new(rows.clone(), &translation.keys[hand], self.has_indexed_keys)
            };
            let fits = |held: &Declared| self.settings.force || held.fits(translation.condition_keys[hand]);
            indexes[hand].iter().filter_map(usable).find(fits).map(Arc::new)
        });
        // As the outer side, an index saves little, unless the inner side needs no build either.
        translation.inner_choices().any(|hand| fitting[hand].is_some()).then_some(fitting)
    }

    /// The sides that may be the inner one.
    pub fn inner_choices(&self) -> impl Iterator<Item = Hand> {
        self.translation.inner_choices()
    }

    /// The inner side, as far as it can be told without the inputs' sizes.
    pub fn likely_inner(&self) -> Option<Hand> {
        self.inner_choices().min_by_key(|&hand| {
            (self.has_rays(hand), self.declared[hand].is_none(), self.stock.sought() == Some(hand))
        })
    }

    /// No volume holds a ray, so a tree of them prunes nothing.
    pub(super) fn has_rays(&self, hand: Hand) -> bool {
        self.condition_keys(hand).iter().any(|key| space_kind(&key.expr) == Some(SolidKind::Ray))
    }

    /// Whether the condition can rule out anything at all.
    pub fn can_prune(&self) -> bool {
        let Orientation { arena, predicate, .. } = &self.translation.orientations[Hand::Left];
        let mut arena = arena.clone();
        let test = analyse(&mut arena, *predicate, &|_| Known::Value, Assumptions::Sketch);
        self.tokens.is_some()
            || test.is_ok_and(|test| arena.as_literal(test.maybe).is_none_or(|maybe| !maybe.as_bool()))
    }

    /// The conditions of a window that no bound rule limits, if there is such a window.
    pub fn opaque_window(&self) -> Option<&[Expr]> {
        let Orientation { arena, windows, .. } = &self.translation.orientations[Hand::Left];
        let at = windows.iter().position(|&(own, _)| arena.has_opaque(own))?;
        Some(&self.terms.as_ref()?.windows[at + 1].conditions)
    }

    /// How many traversals a round of this goal has.
    pub fn windows(&self, goal: JoinGoal) -> usize {
        self.terms
            .as_ref()
            .filter(|_| matches!(goal, JoinGoal::Terms(_)))
            .map_or(1, |terms| terms.windows.len())
    }

    /// Whether it tests or ranks by shapes or sequences.
    pub fn is_costly(&self) -> bool {
        let Orientation { arena, predicate, best, .. } = &self.translation.orientations[Hand::Left];
        arena.is_costly(*predicate) || best.is_some_and(|best| arena.is_costly(best.order.metric))
    }

    /// Nodes are then wide in most of them, and two nodes are seldom apart.
    pub(super) fn has_many_dimensions(&self, hand: Hand) -> bool {
        has_many_dimensions(self.condition_keys(hand).iter().map(|key| key.nearness))
    }

    pub(super) fn keys(&self, hand: Hand) -> &[Key] {
        &self.translation.keys[hand]
    }

    pub fn condition_keys(&self, hand: Hand) -> &[Key] {
        &self.keys(hand)[..self.translation.condition_keys[hand]]
    }

    pub(super) fn folded(&self, inner: Hand) -> &[Option<Folded>] {
        self.translation.orientations[inner].folded.as_deref().unwrap_or_default()
    }

    /// Whether the output depends on which of a side's rows have a match.
    pub fn tracks(&self, hand: Hand) -> bool {
        match self.stock.join_type {
            JoinType::Full => true,
            JoinType::Left => hand == Hand::Left,
            JoinType::Right => hand == Hand::Right,
            _ => self.stock.sought() == Some(hand),
        }
    }

    pub fn goal(&self, inner: Hand) -> JoinGoal {
        match (&self.fused, self.stock.sought()) {
            _ if self.search.is_some() => JoinGoal::Best,
            (Some(_), _) => JoinGoal::Aggregates,
            _ if self.terms.is_some() => JoinGoal::Terms(inner),
            (_, Some(sought)) if sought != inner => JoinGoal::Witness,
            _ => JoinGoal::Matches,
        }
    }

    /// Lowers the join's set query. A single-index join is the product of a list and a tree.
    /// `declared` has the segment in hand for each side that an index holds.
    pub fn program(
        &self,
        inner: Hand,
        dual: bool,
        (goal, window): (JoinGoal, usize),
        declared: &DeclaredSides,
        assumptions: Assumptions<'_>,
    ) -> Result<Program> {
        let orientation @ Orientation { arena, best, .. } = &self.translation.orientations[inner];
        let mut arena = arena.clone();
        let mut source = |hand: Hand| {
            let side = side_of(hand, inner);
            let keys = if hand == inner { self.keys(hand) } else { self.condition_keys(hand) };
            let mut kept = Vec::new();
            for (column, key) in keys.iter().enumerate() {
                self.translation.keys.field(&mut arena, hand, inner, column);
                kept.extend(key.summaries(side).list().map(|summary| (column, summary)));
            }
            let filter = declared[hand].as_ref().and_then(|declared| declared.filter(&mut arena, side));
            if let Some(declared) = &declared[hand] {
                let is_named = |column| arena.field_id(Field { side, column }).is_some();
                kept = declared.tree.summaries().filter(|&(column, _)| is_named(column)).collect();
            }
            Source { summaries: (hand == inner || dual).then_some(kept), filter }
        };
        let request =
            Request::new(Some(source(inner.other())), source(inner), orientation.predicate_of(window));
        let is_anti = matches!(self.stock.join_type, JoinType::LeftAnti | JoinType::RightAnti);
        let goal = match (goal, best) {
            (JoinGoal::Best, Some(best)) => Goal::Best(*best),
            (JoinGoal::Matches | JoinGoal::Terms(_) | JoinGoal::Best, _) => Goal::ELEMENTS,
            (JoinGoal::Witness, _) if is_anti => Goal::NotAny,
            (JoinGoal::Witness, _) => Goal::Any,
            (JoinGoal::Aggregates, _) => {
                Goal::Measures(Folded::measures(&[Measure::Rows], self.folded(inner).iter().flatten()))
            }
        };
        request.lower(arena, goal, assumptions).map_err(|error| internal_datafusion_err!("{error}"))
    }

    /// What pieces of the `inner` side are searched for. Each side's last column is the hash of its equality keys, if any.
    pub fn of_pieces(&self, inner: Hand, are_hashes_exact: bool) -> (Arena, (ExprId, Sought)) {
        let Orientation { mut arena, mut predicate, best, .. } = self.translation.orientations[inner].clone();
        if self.stock.is_keyed() {
            let hashes = Hand::BOTH.map(|hand| {
                let field = Field { side: side_of(hand, inner), column: self.condition_keys(hand).len() };
                arena.field(field, "hash", Type::U64)
            });
            let same_hash = arena.call(Compare::Eq.into(), &hashes).expect("the types match");
            let same_key = (!are_hashes_exact).then(|| arena.opaque("same_key", Type::Bool));
            for conjunct in same_key.into_iter().chain([same_hash]) {
                predicate =
                    arena.call(Logic::And.into(), &[predicate, conjunct]).expect("both are conditions");
            }
        }
        let sought = match (best, &self.search) {
            _ if self.tracks(inner) || !self.searched_classes().is_empty() => Sought::All,
            (Some(best), Some(search)) if search.outer != Some(inner) => {
                Sought::Best { best, for_each_row: search.outer.is_some() || self.tracks(inner.other()) }
            }
            (_, None) if self.stock.sought() == Some(inner.other()) => Sought::Witness,
            _ => Sought::All,
        };
        (arena, (predicate, sought))
    }

    pub fn allows_merge(&self) -> bool {
        let is_allowed = match self.settings.join_strategy {
            JoinStrategy::Auto => !self.settings.force,
            strategy => strategy == JoinStrategy::Merge,
        };
        is_allowed && self.tokens.is_none() && self.declared.0.iter().all(Option::is_none)
    }

    /// Whether, given the right data, a merge could give what is wanted: matches, aggregates, or each row's best.
    pub fn may_merge(&self, inner: Hand, goal: JoinGoal) -> bool {
        // Only a tree can mark many inner rows without listing their pairs.
        let is_served = match goal {
            JoinGoal::Matches => self.stock.sought().is_none(),
            JoinGoal::Witness => true,
            JoinGoal::Aggregates => !self.tracks(inner),
            JoinGoal::Terms(folded) => folded != inner || !self.tracks(inner),
            JoinGoal::Best => self.outer_side().is_some(),
        };
        self.allows_merge() && is_served
    }

    /// Each window as a merge, if all are for rows that have these facts.
    pub fn merges(&self, inner: Hand, goal: JoinGoal, facts: &dyn Fn(Field) -> Facts) -> Option<Vec<Merge>> {
        let orientation @ Orientation { arena, best, .. } = &self.translation.orientations[inner];
        let measures = Folded::measures(&[], self.folded(inner).iter().flatten());
        let merge = |window| Merge::new(arena, orientation.predicate_of(window), *best, &measures, facts);
        (0..self.windows(goal)).map(merge).collect()
    }

    /// Whether the traversal is a dual one, if that is known without the inputs' sizes.
    pub fn is_dual(&self, inner: Hand) -> Option<bool> {
        match self.settings.join_strategy {
            // A pair of nodes has no one bound to prune by.
            _ if self.outer_side().is_some() || self.tokens.is_some() => Some(false),
            JoinStrategy::Auto | JoinStrategy::Merge if self.has_rays(inner.other()) => Some(false),
            JoinStrategy::Auto | JoinStrategy::Merge if self.has_many_dimensions(inner) => Some(false),
            JoinStrategy::Auto | JoinStrategy::Merge => None,
            strategy => Some(strategy == JoinStrategy::Dual),
        }
    }

    /// The program for people to read before there is any data.
    pub fn sketch(&self, dual: bool) -> Result<Program> {
        let inner = self.likely_inner().unwrap_or(Hand::Left);
        self.program(inner, dual, (self.goal(inner), 0), &self.declared, Assumptions::Sketch)
    }
}
