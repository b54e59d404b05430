//! Comparisons. In a query, floats are ordered -NaN < -inf < ... < inf < NaN, with equal zeros.
//!
//! If some row has `a < b`, then `a.lo <= a < b <= b.hi`. So an outcome is impossible where the most favourable ends fail.

use super::threshold::without_costly;
use super::{Bounds, Lanes, Number, Operator, Term, Truth, same_number};
use crate::expr::{Notation, Precedence};
use crate::value::{Type, lane_of};

/// `a > b` is written `b < a`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Compare {
    Lt,
    Le,
    Eq,
    Ne,
}

impl Compare {
    pub(super) fn negated<'a>(self, a: Term<'a>, b: Term<'a>) -> Term<'a> {
        match self {
            Compare::Lt => b.le(a),
            Compare::Le => b.lt(a),
            Compare::Eq => a.binary(Compare::Ne, b),
            Compare::Ne => a.equals(b),
        }
    }

    fn on_lanes<T: PartialOrd>(self, lanes: Lanes<'_>, read: impl Fn(u64) -> T) {
        match self {
            Compare::Lt => lanes.binary(|a, b| lane_of(read(a) < read(b))),
            Compare::Le => lanes.binary(|a, b| lane_of(read(a) <= read(b))),
            Compare::Eq => lanes.binary(|a, b| lane_of(read(a) == read(b))),
            Compare::Ne => lanes.binary(|a, b| lane_of(read(a) != read(b))),
        }
    }

    /// Whether some value of `a` and some value of `b` compare so.
    fn possible<'a>(self, a: Number<'a>, b: Number<'a>) -> Term<'a> {
        let numbers = match self {
            Compare::Lt | Compare::Le => a.lo.binary(self, b.hi),
            _ if a.exact && b.exact => a.lo.binary(self, b.lo),
            Compare::Eq => a.lo.le(b.hi) & b.lo.le(a.hi),
            Compare::Ne => a.lo.lt(b.hi) | b.lo.lt(a.hi),
        };
        let below =
            |a: Number<'a>, b: Number<'a>| (a.low_nan & (b.number | b.high_nan)) | (a.number & b.high_nan);
        // NaNs of one sign are ordered by their other bits, which are not tracked.
        let alike = (a.low_nan & b.low_nan) | (a.high_nan & b.high_nan);
        let nans = match self {
            Compare::Lt | Compare::Le => alike | below(a, b),
            Compare::Eq => alike,
            Compare::Ne => alike | below(a, b) | below(b, a),
        };
        (a.number & b.number & numbers) | nans
    }

    /// The outcome, where the operands' static ranges decide it.
    pub(super) fn decided(self, a: Term<'_>, b: Term<'_>) -> Option<bool> {
        if a.id == b.id {
            return Some(matches!(self, Compare::Le | Compare::Eq));
        }
        let (a, b) = (a.range()?, b.range()?);
        let (highest, lowest) = (a.hi.compare(b.lo), a.lo.compare(b.hi));
        let (same, apart) = (highest.is_eq() && lowest.is_eq(), highest.is_lt() || lowest.is_gt());
        let (surely, never) = match self {
            Compare::Lt => (highest.is_lt(), lowest.is_ge()),
            Compare::Le => (highest.is_le(), lowest.is_gt()),
            Compare::Eq => (same, apart),
            Compare::Ne => (apart, same),
        };
        (surely || never).then_some(surely)
    }
}

impl Operator for Compare {
    fn notation(&self) -> Notation {
        let symbol = match self {
            Compare::Lt => "<",
            Compare::Le => "<=",
            Compare::Eq => "==",
            Compare::Ne => "!=",
        };
        Notation::Infix(symbol, Precedence::Compare)
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 2).map(|_| Type::Bool)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match ty {
            Type::F32 | Type::F64 => self.on_lanes(lanes, f64::from_bits),
            Type::U64 => self.on_lanes(lanes, |lane| lane),
            _ => self.on_lanes(lanes, |lane| lane as i64),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        let no = match self {
            Compare::Lt => Compare::Le.possible(b, a),
            Compare::Le => Compare::Lt.possible(b, a),
            Compare::Eq => Compare::Ne.possible(a, b),
            Compare::Ne => Compare::Eq.possible(a, b),
        };
        let yes = self.possible(a, b);
        Some(Bounds::Truth(Truth { yes, no, null: a.null | b.null, fail: a.fail | b.fail }))
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        let (a, b) = (operands[0], operands[1]);
        self.decided(a, b).map(|outcome| a.terms.truth(outcome)).or_else(|| without_costly(*self, a, b))
    }
}
