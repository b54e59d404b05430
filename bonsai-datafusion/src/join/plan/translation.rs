//! A join's condition, sort key and aggregates, in terms of keys that each side computes.

use bonsai_planner::internal::{Arena, Best, ExprId};

use super::keys::{KeyFinder, Keys};
use super::{Fused, JoinSearch, StockJoin};
use crate::exec::{Folded, IndexedRows};
use crate::join::{Both, Hand};
use crate::translate::translate_all;

#[derive(Debug)]
pub(super) struct Translation {
    pub keys: Keys,
    /// How many of each side's keys the condition and the sort key use.
    pub condition_keys: Both<usize>,
    /// By which side is the inner one.
    pub orientations: Both<Orientation>,
}

#[derive(Debug)]
pub(super) struct Orientation {
    pub best: Option<Best>,
    pub arena: Arena,
    pub predicate: ExprId,
    /// See [`Fused::fold_over`]; empty if nothing is fused. `None` if this side cannot be the inner.
    pub folded: Option<Vec<Option<Folded>>>,
}

impl Translation {
    /// See [`KeyFinder::indexes`].
    pub fn new(
        stock: &StockJoin,
        fused: Option<&Fused>,
        search: Option<&JoinSearch>,
        indexes: Both<&[IndexedRows]>,
    ) -> Self {
        let mut keys = Keys::default();
        let mut orientations = Both::new(|inner| {
            let mut arena = Arena::default();
            let mut finder = KeyFinder { keys: &mut keys, wiring: &stock.filter_columns, inner, indexes };
            let predicate = translate_all(
                std::slice::from_ref(&stock.filter),
                &stock.filter_columns.schema,
                &mut arena,
                &mut finder,
            );
            finder.wiring = &stock.output;
            let best = search
                .and_then(|search| search.ranking.translate(&stock.output.schema, &mut arena, &mut finder));
            let is_possible = search.is_none_or(|search| best.is_some() && search.outer != Some(inner));
            Orientation { best, arena, predicate, folded: is_possible.then(Vec::new) }
        });
        let condition_keys = Both::new(|hand| keys.0[hand].len());
        for (inner, fused) in Hand::BOTH.into_iter().filter_map(|hand| Some((hand, fused?))) {
            orientations[inner].folded = fused.fold_over(inner, &stock.inputs[inner].schema(), &mut keys);
        }
        Self { keys, condition_keys, orientations }
    }

    /// The sides that may be the inner one.
    pub fn inner_choices(&self) -> impl Iterator<Item = Hand> {
        Hand::BOTH.into_iter().filter(|&hand| self.orientations[hand].folded.is_some())
    }
}
