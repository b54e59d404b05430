//! `%`, which has the dividend's sign. By zero, it fails for integers and is NaN for floats.

use super::{Arith, Lanes, Notation, Op, Operator, Precedence, same_number};
use crate::analysis::{Bounds, Number};
use crate::expr::Type;

pub(super) struct Remainder;

fn bound_intervals<'a>(a: Number<'a>, b: Number<'a>) -> Number<'a> {
    let (ty, zero, one) = (a.lo.ty(), a.lo.whole(0), a.lo.whole(1));
    let (first, last) = (a.lo.binary(Op::Remainder, b.lo), a.hi.binary(Op::Remainder, b.lo));
    let (largest, one_period) = if ty.is_float() {
        let (largest, one_sign) = (b.magnitude().1, zero.le(a.lo) | a.hi.le(zero));
        (largest, one_sign & (a.hi - a.lo).lt(largest) & first.le(last))
    } else {
        // One less than the divisor's size, in a way that the least integer survives.
        let largest = if ty.is_signed() { (b.hi - one).max(-one - b.lo) } else { b.hi - one };
        (largest, a.lo.binary(Arith::Div, b.lo).equals(a.hi.binary(Arith::Div, b.lo)))
    };
    let least = if ty.is_unsigned() { zero } else { a.lo.max(-largest).min(zero) };
    let rises = one_period & b.lo.equals(b.hi);
    a.combined(b).between(rises.select(first, least), rises.select(last, a.hi.min(largest).max(zero)))
}

impl Operator for Remainder {
    fn notation(&self) -> Notation {
        Notation::Infix("%", Precedence::Product)
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 2)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        if ty.is_float() {
            lanes.binary_float(ty, |a, b| a % b);
        } else if ty.is_signed() {
            lanes.binary(|a, b| (a as i64).checked_rem(b as i64).unwrap_or(0) as u64);
        } else {
            lanes.binary(|a, b| a.checked_rem(b).unwrap_or(0));
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        let result = match a.exact && b.exact {
            true => a.combined(b).exactly(a.lo.binary(Op::Remainder, b.lo)),
            false => bound_intervals(a, b),
        };
        Some(Bounds::Number(if a.lo.ty().is_integer() {
            result.failing_if(b.holds_zero())
        } else if result.exact {
            result.with_either_nan()
        } else {
            let nan = b.holds_zero() | a.is_unbounded();
            result.nan_if(nan).unbounded_if(nan.guard()).with_either_nan()
        }))
    }
}
