//! Bounds on where rows come in a sort order, for searches for the best.
//!
//! A *score* is an `f64` that never falls as rows get worse. NULL scores an infinity, and NaN the
//! largest finite number, each at the end where the order puts it.

use super::{Assumptions, Known, with_bounds};
use crate::expr::{ExprId, Field};
use crate::ops::{Arena, Arith, Monotone, Node, Op, Sign, Term};
use crate::value::{Type, Value};

const LARGEST_NUMBER: f64 = f64::MAX.next_down();

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Order {
    pub metric: ExprId,
    pub descending: bool,
    pub nulls_first: bool,
}

/// Derived bounds on the scores of some rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Scores {
    pub best: ExprId,
    pub worst: ExprId,
}

impl Order {
    pub fn scores(
        self,
        arena: &mut Arena,
        known: &dyn Fn(Field) -> Known,
        assumptions: Assumptions<'_>,
    ) -> Scores {
        with_bounds(arena, self.metric, known, assumptions, |bounds| {
            let metric = bounds.as_number();
            let constant = |score: f64| metric.lo.terms.literal(Value::float(Type::F64, score));
            let score = |end: Term<'_>| {
                let float = metric.lo.terms.get(end.id).unary(Op::Cast(Type::F64));
                let finite = float.max(constant(-LARGEST_NUMBER)).min(constant(LARGEST_NUMBER));
                let number = if matches!(assumptions, Assumptions::Sketch) { float } else { finite };
                if self.descending { -number } else { number }
            };
            let (from, to, first_nan, last_nan) = match self.descending {
                false => (metric.lo, metric.hi, metric.low_nan, metric.high_nan),
                true => (metric.hi, metric.lo, metric.high_nan, metric.low_nan),
            };
            // A row that fails could be anywhere, so that it reaches the host.
            let null_at = |first: bool| {
                metric.fail | (metric.null & metric.null.terms.truth(first == self.nulls_first))
            };
            let after_numbers = last_nan.select(constant(f64::MAX), constant(f64::INFINITY));
            let before_numbers = first_nan.select(constant(f64::MIN), constant(f64::NEG_INFINITY));
            let best = first_nan.select(constant(f64::MIN), metric.number.select(score(from), after_numbers));
            let worst = last_nan.select(constant(f64::MAX), metric.number.select(score(to), before_numbers));
            Scores {
                best: null_at(true).select(constant(f64::NEG_INFINITY), best).id,
                worst: null_at(false).select(constant(f64::INFINITY), worst).id,
            }
        })
    }

    pub fn ties(self, arena: &Arena) -> Ties {
        let limit = if arena.ty(self.metric).is_float() {
            LARGEST_NUMBER
        } else {
            (1u64 << f64::MANTISSA_DIGITS) as f64
        };
        Ties { limit, one_zero: has_one_zero(arena, self.metric) }
    }
}

/// NaNs, the two zeros and large integers share scores, yet do not tie.
#[derive(Debug, Clone, Copy)]
pub struct Ties {
    limit: f64,
    one_zero: bool,
}

impl Ties {
    /// Whether all rows that have this score sort alike.
    #[inline]
    pub fn at(self, score: f64) -> bool {
        score.is_infinite() || score.abs() < self.limit && (self.one_zero || score != 0.0)
    }
}

/// A condition under which some rows all have the same value of `key`, or are all NULL in it.
pub(crate) fn is_constant(
    arena: &mut Arena,
    key: ExprId,
    known: &dyn Fn(Field) -> Known,
    assumptions: Assumptions<'_>,
) -> ExprId {
    let one_zero = has_one_zero(arena, key);
    with_bounds(arena, key, known, assumptions, |bounds| {
        let key = bounds.as_number();
        let one_number = key.lo.equals(key.hi) & (key.lo.terms.truth(one_zero) | !key.holds_zero());
        (!key.fail & !key.nan() & (!key.number | (one_number & !key.null))).id
    })
}

/// Whether an expression is never -0.0.
fn has_one_zero(arena: &Arena, id: ExprId) -> bool {
    let mut holds = std::collections::HashMap::new();
    for id in arena.reachable(&[id]) {
        let of = |index: usize| holds[&arena.operands(id)[index]];
        let positive = match arena.node(id) {
            _ if !arena.ty(id).is_float() => true,
            Node::Literal(value) => value.as_float() != 0.0 || value.as_float().is_sign_positive(),
            Node::Call(Op::Sign(Sign::Abs) | Op::Metric(_) | Op::Question(_), _) => true,
            Node::Call(Op::Arith(Arith::Mul), operands) => operands[0] == operands[1],
            Node::Call(Op::Arith(Arith::Add), _) => of(0) || of(1),
            Node::Call(
                Op::Arith(Arith::Sub) | Op::Monotone(Monotone::Sqrt | Monotone::Floor) | Op::Cast(Type::F64),
                _,
            ) => of(0),
            Node::Call(Op::Power, operands) => {
                arena.as_literal(operands[1]).is_some_and(|power| power.as_float() % 2.0 == 0.0)
            }
            _ => false,
        };
        holds.insert(id, positive);
    }
    holds[&id]
}
