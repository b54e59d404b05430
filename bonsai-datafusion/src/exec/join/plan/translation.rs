//! A join's condition, sort key and aggregates as the planner's expressions, with either side as the inner one.

use bonsai_index::internal::Nearness;
use bonsai_planner::internal::{Arena, Best, Bitwise, Compare, ExprId, Field, Logic, Op, Type, Value};
use datafusion::physical_expr::split_conjunction;

use super::keys::{KeyFinder, Keys, TokenKey, side_of};
use super::{Purpose, StockJoin, Tokens};
use crate::eval::label;
use crate::exec::join::{Both, Hand};
use crate::exec::{Folded, IndexedRows};
use crate::translate::translate_all;

/// What a translation may make use of.
#[derive(Default)]
pub(super) struct Means<'a> {
    /// See [`KeyFinder::indexes`].
    pub indexes: Both<&'a [IndexedRows]>,
    pub tokens: Option<&'a Tokens>,
    pub scans_vectors: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Translation {
    pub keys: Keys,
    /// How many of each side's keys the condition and the sort key use.
    pub condition_keys: Both<usize>,
    /// By which side is the inner one.
    pub orientations: Both<Orientation>,
}

#[derive(Debug, Clone)]
pub(super) struct Orientation {
    pub best: Option<Best>,
    pub arena: Arena,
    pub predicate: ExprId,
    /// For each window after the first: its own conditions, and those with `predicate`.
    pub windows: Vec<(ExprId, ExprId)>,
    /// See [`Fused::fold_over`](super::Fused::fold_over); empty if nothing is fused. `None` if this side cannot be the inner.
    pub folded: Option<Vec<Option<Folded>>>,
}

impl Orientation {
    pub fn predicate_of(&self, window: usize) -> ExprId {
        window.checked_sub(1).map_or(self.predicate, |at| self.windows[at].1)
    }
}

impl Translation {
    pub fn new(
        stock: &StockJoin,
        purpose: &Purpose,
        Means { indexes, tokens, scans_vectors }: Means<'_>,
    ) -> Self {
        let (fused, search) = (purpose.fused.as_ref(), purpose.search.as_ref());
        let mut keys = Keys::default();
        let mut orientations = Both::new(|inner| {
            let mut arena = Arena::default();
            let mut finder = KeyFinder {
                keys: &mut keys,
                column_map: &stock.filter_columns,
                inner,
                indexes,
                scans_vectors,
            };
            let filters = std::slice::from_ref(&stock.filter);
            let predicate = match tokens {
                Some(tokens) => given_a_token(stock, tokens, &mut arena, &mut finder),
                None => translate_all(filters, &stock.filter_columns.schema, &mut arena, &mut finder),
            };
            finder.column_map = &stock.output;
            let best = search
                .and_then(|search| search.ranking.translate(&stock.output.schema, &mut arena, &mut finder));
            let mut windows = Vec::new();
            for window in purpose.terms.iter().flat_map(|terms| &terms.windows[1..]) {
                let own = translate_all(&window.conditions, &stock.output.schema, &mut arena, &mut finder);
                windows.push((
                    own,
                    arena.call(Logic::And.into(), &[predicate, own]).expect("both are conditions"),
                ));
            }
            let is_possible = search.is_none_or(|search| best.is_some() && search.outer != Some(inner));
            Orientation { best, arena, predicate, windows, folded: is_possible.then(Vec::new) }
        });
        let condition_keys = Both::new(|hand| keys[hand].len());
        let Orientation { arena, predicate, best, windows, .. } = &orientations[Hand::Left];
        let conditions = windows.iter().map(|window| window.0).chain([*predicate]);
        let roots = Vec::from_iter(best.iter().map(|best| best.order.metric).chain(conditions));
        let bit_sets = arena.bit_sets(&roots);
        for hand in Hand::BOTH {
            for (column, key) in keys[hand].iter_mut().enumerate() {
                let field = Field { side: side_of(hand, Hand::Left), column };
                key.read = arena.summaries_read(&roots, field);
                if bit_sets.contains(&field) && key.ty.is_integer() {
                    key.nearness = Nearness::Bits;
                }
            }
        }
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

/// The join's filter, for a pair that is found in the tree of a token that both rows have.
fn given_a_token(
    stock: &StockJoin,
    tokens: &Tokens,
    arena: &mut Arena,
    finder: &mut KeyFinder<'_>,
) -> ExprId {
    let (conjuncts, schema, inner) =
        (split_conjunction(&stock.filter), &stock.filter_columns.schema, finder.inner);
    let call = |arena: &mut Arena, op: Op, operands: [ExprId; 2]| {
        arena.call(op, &operands).expect("the types match")
    };
    let is_zero = |arena: &mut Arena, compare: Compare, id: ExprId| {
        let zero = arena.literal(Value::whole(arena.ty(id), 0));
        call(arena, compare.into(), [id, zero])
    };
    let [seen, also_seen, are_exact] = [TokenKey::Seen(0), TokenKey::Seen(1), TokenKey::IsExact].map(|key| {
        let both = Hand::BOTH.map(|hand| finder.keys.token_field(arena, hand, inner, key));
        call(arena, Bitwise::And.into(), both)
    });
    // Two signatures leave far fewer pairs in doubt than one.
    let are_new = [seen, also_seen].map(|shared| is_zero(arena, Compare::Eq, shared));
    let is_first = [call(arena, Logic::Or.into(), are_new), arena.opaque("is_first_token", Type::Bool)];
    let mut all = call(arena, Logic::Or.into(), is_first);

    let holds = [
        is_zero(arena, Compare::Ne, are_exact),
        arena.opaque(&label(conjuncts[tokens.conjunct]), Type::Bool),
    ];
    let mut holds = call(arena, Logic::Or.into(), holds);
    // A pair that only an earlier branch matches has been counted at that one's token.
    if let Some(tokenless) = &tokens.tokenless {
        let flag = finder.keys.token_field(arena, inner, inner, TokenKey::IsLast);
        let rest = translate_all(std::slice::from_ref(tokenless), schema, arena, finder);
        let cases = [(Compare::Eq, holds), (Compare::Ne, rest)].map(|(compare, then)| {
            let applies = is_zero(arena, compare, flag);
            call(arena, Logic::And.into(), [applies, then])
        });
        holds = call(arena, Logic::Or.into(), cases);
    }
    for (at, &conjunct) in conjuncts.iter().enumerate() {
        let own = match at == tokens.conjunct {
            true => holds,
            false => translate_all(std::slice::from_ref(conjunct), schema, arena, finder),
        };
        all = call(arena, Logic::And.into(), [all, own]);
    }
    all
}
