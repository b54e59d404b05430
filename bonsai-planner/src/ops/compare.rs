//! Comparisons. In a query, floats are ordered -NaN < -inf < ... < inf < NaN, with equal zeros.

use super::{Lanes, Monotone, Notation, Op, Operator, Precedence, same_number};
use crate::analysis::{Bounds, Number, Truth};
use crate::expr::{Term, Type, Value, lane_of};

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
    fn decided(self, a: Term<'_>, b: Term<'_>) -> Option<bool> {
        if a.id == b.id {
            return Some(matches!(self, Compare::Le | Compare::Eq));
        }
        let (a, b) = (a.range()?, b.range()?);
        let (highest, lowest) = (a.hi.compare(b.lo), a.lo.compare(b.hi));
        let (surely, never) = match self {
            Compare::Lt => (highest.is_lt(), lowest.is_ge()),
            Compare::Le => (highest.is_le(), lowest.is_gt()),
            Compare::Eq => (false, highest.is_lt() || lowest.is_gt()),
            Compare::Ne => (highest.is_lt() || lowest.is_gt(), false),
        };
        (surely || never).then_some(surely)
    }

    /// Turns `sqrt(e) <= c` and its kin into a comparison of `e` with the exact threshold.
    fn without_sqrt<'a>(self, a: Term<'a>, b: Term<'a>) -> Option<Term<'a>> {
        let radicand = |term: Term<'a>| match term.as_call()? {
            (Op::Monotone(Monotone::Sqrt), operands) => Some(operands[0]),
            _ => None,
        };
        if !matches!(self, Compare::Lt | Compare::Le) {
            return None;
        }
        if a.constant().is_some() && radicand(b).is_some() {
            return Some(!self.negated(a, b));
        }
        let (radicand, limit) = (radicand(a)?, b.constant()?.as_float());
        let ty = radicand.ty();
        let passes = |e: f64| {
            let root = Value::float(ty, Value::float(ty, e).as_float().sqrt()).as_float();
            if self == Compare::Lt { root < limit } else { root <= limit }
        };
        Some(match greatest_passing(passes) {
            Some(threshold) => radicand.le(radicand.float(threshold)),
            None => a.terms.truth(false),
        })
    }
}

/// The greatest float from 0 to infinity that passes a test which all smaller ones pass too.
fn greatest_passing(passes: impl Fn(f64) -> bool) -> Option<f64> {
    let (mut passing, mut failing) = (0, f64::INFINITY.to_bits() + 1);
    while failing - passing > 1 {
        let middle = passing.midpoint(failing);
        if passes(f64::from_bits(middle)) { passing = middle } else { failing = middle }
    }
    passes(0.0).then(|| f64::from_bits(passing))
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
        self.decided(a, b).map(|outcome| a.terms.truth(outcome)).or_else(|| self.without_sqrt(a, b))
    }
}
