//! All that is known of a join before it runs.

mod declared;
mod fused;
mod keys;
mod numbering;
mod stock;
mod wiring;

use std::sync::Arc;

use bonsai_index::internal::{Measure, list_spec, packed_spec};
use bonsai_planner::internal::{
    Arena, Assumptions, Best, ExprId, Field, Known, Program, Query, Side, analyse, lower,
};
use datafusion::common::{JoinType, Result, internal_datafusion_err};

pub(crate) use declared::Declared;
pub(crate) use fused::Fused;
pub(super) use keys::{Encoding, Key};
pub(crate) use numbering::Numbering;
pub(crate) use stock::StockJoin;
pub(crate) use wiring::OneSided;
pub(crate) use wiring::Wiring;

use super::{Both, Hand};
use crate::exec::{Folded, IndexedRows, guarded_filter};
use crate::session::Settings;
use crate::translate::{Ranking, translate_all};
use crate::{Expr, Plan};
use keys::{KeyFinder, Keys, side_of};

#[derive(Debug)]
pub(crate) struct JoinPlan {
    pub stock: StockJoin,
    /// The stock plan that this stands for, from its top down to the join's inputs.
    pub fragment: Plan,
    pub exact_filter: Expr,
    pub fused: Option<Fused>,
    pub search: Option<JoinSearch>,
    /// With this, `fragment` is the window over a search, for when the join cannot number its rows.
    pub numbering: Option<Numbering>,
    pub declared: Both<Option<Arc<Declared>>>,
    pub settings: Settings,
    /// Whether a LIMIT above may stop it early.
    pub limited: bool,
    keys: Keys,
    condition_keys: Both<usize>,
    /// By which side is the inner one.
    orientations: Both<Orientation>,
}

/// Limits a join to a few pairs that include the best.
#[derive(Debug)]
pub(crate) struct JoinSearch {
    /// Over the join's output.
    pub ranking: Ranking,
    /// The side whose rows each get a search of their own.
    pub outer: Option<Hand>,
}

#[derive(Debug)]
struct Orientation {
    best: Option<Best>,
    arena: Arena,
    predicate: ExprId,
    /// See [`Fused::fold_over`]; empty if nothing is fused. `None` if this side cannot be the inner.
    folded: Option<Vec<Option<Folded>>>,
}

/// What a traversal gives.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Goal {
    Matches,
    /// For each outer row, whether it has a match.
    Witness,
    Aggregates,
    Best,
}

impl JoinPlan {
    pub fn new(
        stock: StockJoin,
        fragment: Plan,
        fused: Option<Fused>,
        settings: Settings,
        limited: bool,
    ) -> Result<Self> {
        let mut plan = Self::with_keys(stock, fragment, None, settings)?;
        for (inner, fused) in Hand::BOTH.into_iter().filter_map(|hand| Some((hand, fused.as_ref()?))) {
            plan.orientations[inner].folded =
                fused.fold_over(inner, &plan.stock.inputs[inner].schema(), &mut plan.keys);
        }
        Ok(Self { fused, limited, ..plan })
    }

    pub fn searching(
        stock: StockJoin,
        fragment: Plan,
        search: JoinSearch,
        settings: Settings,
    ) -> Result<Self> {
        Self::with_keys(stock, fragment, Some(search), settings)
    }

    fn with_keys(
        stock: StockJoin,
        fragment: Plan,
        search: Option<JoinSearch>,
        settings: Settings,
    ) -> Result<Self> {
        let mut keys = Keys::default();
        let orientations = Both::new(|inner| {
            let mut arena = Arena::default();
            let mut finder = KeyFinder { keys: &mut keys, wiring: &stock.filter_columns, inner };
            let predicate = translate_all(
                std::slice::from_ref(&stock.filter),
                &stock.filter_columns.schema,
                &mut arena,
                &mut finder,
            );
            finder.wiring = &stock.output;
            let best = search
                .as_ref()
                .and_then(|search| search.ranking.translate(&stock.output.schema, &mut arena, &mut finder));
            let is_possible =
                search.as_ref().is_none_or(|search| best.is_some() && search.outer != Some(inner));
            Orientation { best, arena, predicate, folded: is_possible.then(Vec::new) }
        });
        let (condition_keys, exact_filter) =
            (Both::new(|hand| keys.0[hand].len()), guarded_filter(&stock.filter)?);
        let (fused, numbering, declared, limited) = Default::default();
        Ok(Self {
            stock,
            fragment,
            exact_filter,
            fused,
            search,
            numbering,
            declared,
            settings,
            limited,
            keys,
            condition_keys,
            orientations,
        })
    }

    /// Makes a search stand for the window above it too. `fallback` is that window over the search.
    pub fn number(&mut self, numbering: Numbering, fallback: Plan) {
        (self.numbering, self.fragment) = (Some(numbering), fallback);
    }

    /// The side whose rows each get a search of their own.
    pub fn outer_side(&self) -> Option<Hand> {
        self.search.as_ref()?.outer
    }

    /// The keys that must tell the outer rows apart, if the join is to number its own rows.
    pub(super) fn partition_keys(&self) -> Vec<Expr> {
        let keys = self.numbering.iter().flat_map(|numbering| &numbering.partition_keys);
        keys.filter_map(|key| Some(self.stock.output.one_sided(key)?.expr)).collect()
    }

    /// Uses declared indexes in place of the inputs that they fit.
    pub fn adopt(&mut self, candidates: Both<Vec<IndexedRows>>) {
        let fitting = Both::new(|hand| {
            let mut usable = candidates[hand]
                .iter()
                .filter(|_| self.outer_side() != Some(hand))
                .filter_map(|rows| Declared::new(rows.clone(), self.keys(hand)));
            usable
                .find(|declared| self.settings.force || declared.fits(self.condition_keys[hand]))
                .map(Arc::new)
        });
        // As the outer side, an index saves little, unless the inner side needs no build either.
        if !self.stock.is_keyed() && self.inner_choices().any(|hand| fitting[hand].is_some()) {
            self.declared = fitting;
        }
    }

    /// The sides that may be the inner one.
    pub fn inner_choices(&self) -> impl Iterator<Item = Hand> {
        Hand::BOTH.into_iter().filter(|&hand| self.orientations[hand].folded.is_some())
    }

    /// The inner side, as far as it can be told without the inputs' sizes.
    pub fn likely_inner(&self) -> Option<Hand> {
        self.inner_choices().min_by_key(|&hand| (self.declared[hand].is_none(), self.sought() == Some(hand)))
    }

    /// Whether the condition can rule out anything at all.
    pub fn can_prune(&self) -> bool {
        let Orientation { arena, predicate, .. } = &self.orientations[Hand::Left];
        let mut arena = arena.clone();
        let test = analyse(&mut arena, *predicate, &|_| Known::Value, Assumptions::Outline);
        test.is_ok_and(|test| arena.as_literal(test.maybe).is_none_or(|maybe| !maybe.as_bool()))
    }

    pub(super) fn keys(&self, hand: Hand) -> &[Key] {
        &self.keys.0[hand]
    }

    pub(super) fn condition_keys(&self, hand: Hand) -> &[Key] {
        &self.keys(hand)[..self.condition_keys[hand]]
    }

    pub(super) fn folded(&self, inner: Hand) -> &[Option<Folded>] {
        self.orientations[inner].folded.as_deref().unwrap_or_default()
    }

    /// The side whose rows a semi, anti or mark join returns.
    pub fn sought(&self) -> Option<Hand> {
        use JoinType::*;
        match self.stock.join_type {
            LeftSemi | LeftAnti | LeftMark => Some(Hand::Left),
            RightSemi | RightAnti | RightMark => Some(Hand::Right),
            Inner | Left | Right | Full => None,
        }
    }

    /// Whether the output depends on which of a side's rows have a match.
    pub(super) fn tracks(&self, hand: Hand) -> bool {
        match self.stock.join_type {
            JoinType::Full => true,
            JoinType::Left => hand == Hand::Left,
            JoinType::Right => hand == Hand::Right,
            _ => self.sought() == Some(hand),
        }
    }

    pub fn goal(&self, inner: Hand) -> Goal {
        match (&self.fused, self.sought()) {
            _ if self.search.is_some() => Goal::Best,
            (Some(_), _) => Goal::Aggregates,
            (_, Some(sought)) if sought != inner => Goal::Witness,
            _ => Goal::Matches,
        }
    }

    /// Lowers the join's set query. A single-index join is the product of a list and a tree.
    pub fn program(
        &self,
        inner: Hand,
        dual: bool,
        goal: Goal,
        assumptions: Assumptions<'_>,
    ) -> Result<Program> {
        let Orientation { arena, predicate, best, .. } = &self.orientations[inner];
        let (mut arena, predicate) = (arena.clone(), *predicate);
        let mut measures = Vec::new();
        if goal == Goal::Aggregates {
            measures = Folded::measures(&self.folded(inner).iter().flatten().cloned().collect::<Vec<_>>());
        }
        let mut reducers = Vec::new();
        for measure in measures {
            if let Measure::Of(fold, column) = measure {
                let field = self.keys.field(&mut arena, inner, inner, column);
                reducers.push(fold.reducer(&mut arena, field));
            }
        }
        let mut set = |hand: Hand| {
            let side = side_of(hand, inner);
            let filter = self.declared[hand].as_ref().and_then(|declared| declared.filter(&mut arena, side));
            let filtered = filter.map_or(Vec::new(), |filter| arena.fields(filter));
            let bounded = (0..self.condition_keys[hand]).map(|column| Field { side, column }).chain(filtered);
            let spec = match side {
                Side::Inner => packed_spec(bounded, &reducers),
                Side::Outer if dual => packed_spec(bounded, &[]),
                Side::Outer => list_spec(),
            };
            filter.into_iter().fold(Query::Set(side, spec), Query::filter)
        };
        let pairs = set(inner.other()).product(set(inner));
        let query = match goal {
            Goal::Matches => pairs.filter(predicate),
            Goal::Best => best.iter().copied().fold(pairs.filter(predicate), Query::best),
            Goal::Witness if matches!(self.stock.join_type, JoinType::LeftAnti | JoinType::RightAnti) => {
                pairs.all_not(&mut arena, predicate)
            }
            Goal::Witness => pairs.any(&mut arena, predicate),
            Goal::Aggregates => {
                reducers.insert(0, Measure::count_rows(&mut arena));
                pairs.filter(predicate).aggregate(&reducers)
            }
        };
        lower(arena, &query, assumptions).map_err(|error| internal_datafusion_err!("{error}"))
    }

    /// The program for people to read before there is any data.
    pub fn outline(&self, dual: bool) -> Result<Program> {
        let inner = self.likely_inner().unwrap_or(Hand::Left);
        self.program(inner, dual, self.goal(inner), Assumptions::Outline)
    }
}
