//! `power`. It fails for zero to a negative power.
//!
//! The system's `pow` is not correctly rounded, and so not quite monotone. Intervals are widened
//! by several times its error.

use super::{Lanes, Monotone, Notation, Op, Operator};
use crate::analysis::{Bounds, Number, library_error};
use crate::expr::{Range, Term, Type, Value};

pub(super) struct Power;

fn is_odd(exponent: f64) -> bool {
    exponent.abs() % 2.0 == 1.0
}

/// `power` is monotone in each operand while the other is fixed and the base is not negative.
fn varying<'a>(base: Number<'a>, exponent: Number<'a>) -> Option<Number<'a>> {
    let (both, zero) = (base.combined(exponent), base.lo.whole(0));
    let result = if base.exact && exponent.exact {
        both.exactly(base.lo.binary(Op::Power, exponent.lo))
    } else {
        let (near, far) = base.magnitude();
        let corners =
            [near, far].map(|size| [exponent.lo, exponent.hi].map(|power| size.binary(Op::Power, power)));
        let [least, greatest] = [Term::min, Term::max].map(|pick| corners.concat().into_iter().reduce(pick));
        let sizes = both.between(least?, greatest?).widened(library_error(Type::F64));
        let negative = base.lo.lt(zero);
        let one_whole_power =
            exponent.lo.equals(exponent.hi) & exponent.lo.equals(exponent.lo.unary(Monotone::Floor));
        sizes
            .between(negative.select(-sizes.hi, sizes.lo.max(zero)), sizes.hi)
            .nan_if(negative & !one_whole_power)
    };
    // NaN to the power 0 is 1, and so is 1 to the power NaN.
    Some(result.failing_if(base.holds_zero() & exponent.lo.lt(zero)).anything_if(both.nan()))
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
        let Some(power) = constant.map(Value::as_float) else {
            return varying(base, exponent).map(Bounds::Number);
        };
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
            let mut result = base.between(raise(from), raise(to)).widened(library_error(Type::F64));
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
