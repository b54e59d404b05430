//! `power` with a constant exponent. It fails for zero to a negative power.
//!
//! The system's `pow` is not correctly rounded, and so not quite monotone. Intervals are widened
//! by several times its error.

use super::{Lanes, Notation, Op, Operator};
use crate::analysis::{Bounds, Number};
use crate::expr::{Range, Term, Type, Value};

pub(super) struct Power;

const RELATIVE_ERROR: f64 = 8.0 * f64::EPSILON;

fn slack(end: Term<'_>) -> Term<'_> {
    let size = if end.never_negative() { end } else { end.unary(super::Sign::Abs) };
    size * end.float(RELATIVE_ERROR) + end.float(f64::MIN_POSITIVE)
}

fn widened<'a>(base: Number<'a>, lo: Term<'a>, hi: Term<'a>) -> Number<'a> {
    // An end that overflowed may stand for a finite result.
    let (lo, hi) = (lo.min(lo.float(f64::MAX)), hi.max(hi.float(f64::MIN)));
    base.between(lo - slack(lo), hi + slack(hi))
}

fn is_odd(exponent: f64) -> bool {
    exponent.abs() % 2.0 == 1.0
}

impl Operator for Power {
    fn notation(&self) -> Notation {
        Notation::Function("power".into())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [Type::F64; 2]).then_some(Type::F64)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        lanes.binary_float(ty, f64::powf);
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (base, exponent) = (operands[0].number()?, operands[1].number()?);
        let constant = exponent.constant().filter(|e| e.as_float().is_finite() && e.as_float() != 0.0);
        let power = constant?.as_float();
        // A library may clear a NaN's sign, but none sets it.
        let base = Number { high_nan: base.nan(), ..base };
        let squares = power == 2.0;
        let raise = |end: Term<'a>| if squares { end * end } else { end.binary(Op::Power, exponent.lo) };

        // Even on one row, a widened product is far cheaper than `pow`, and it rarely leaves doubt.
        let result = if base.exact && !squares {
            base.exactly(raise(base.lo))
        } else {
            let (from, to) = if is_odd(power) { (base.lo, base.hi) } else { base.magnitude() };
            let (from, to) = if power < 0.0 { (to, from) } else { (from, to) };
            let mut result = widened(base, raise(from), raise(to));
            if !is_odd(power) {
                result.lo = result.lo.max(result.lo.whole(0));
            }
            if power.fract() == 0.0 { result } else { result.nan_if(base.lo.lt(base.lo.whole(0))) }
        };
        Some(Bounds::Number(if power < 0.0 { result.failing_if(base.holds_zero()) } else { result }))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let (base, power) = (operands[0].range()?, operands[1].constant()?.as_float());
        let unsigned = operands[0].never_negative();
        if !unsigned && power.fract() != 0.0 {
            return None;
        }
        let far = base.lo.as_float().abs().max(base.hi.as_float().abs());
        let hi = if power > 0.0 { 2.0 * far.powf(power) + 1.0 } else { f64::INFINITY };
        // Zero may be -0, whose odd negative powers are -inf.
        let lo = if is_odd(power) && !(unsigned && power > 0.0) { -hi } else { 0.0 };
        Range::spanning([lo, hi].map(|end| Value::float(Type::F64, end)))
    }
}
