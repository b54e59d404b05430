//! Exactly rounded functions of one number. Each is monotone as computed, on each side of 0 for `abs`, so it maps
//! an interval's ends to the ends of its image.

use super::{Bounds, Lanes, Number, Op, Operator, Term, same_number};
use crate::expr::Notation;
use crate::value::{Range, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Monotone {
    /// Fails below zero.
    Sqrt,
    /// Halves go away from zero.
    Round,
    /// Halves go to the even neighbour.
    Nearest,
    Floor,
    Ceil,
    Trunc,
    /// Both zeros give 0.
    Signum,
    /// Ten to a whole power, by repeated multiplication in the operand's type.
    Pow10,
}

impl Operator for Monotone {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 1).filter(|ty| ty.is_float())
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match self {
            Monotone::Sqrt => lanes.unary_float(ty, f64::sqrt),
            Monotone::Round => lanes.unary_float(ty, f64::round),
            Monotone::Nearest => lanes.unary_float(ty, f64::round_ties_even),
            Monotone::Floor => lanes.unary_float(ty, f64::floor),
            Monotone::Ceil => lanes.unary_float(ty, f64::ceil),
            Monotone::Trunc => lanes.unary_float(ty, f64::trunc),
            Monotone::Signum => lanes.unary_float(ty, |a| if a == 0.0 { 0.0 } else { a.signum() }),
            Monotone::Pow10 if ty == Type::F32 => lanes.unary_float(ty, |a| 10_f32.powi(a as i32).into()),
            Monotone::Pow10 => lanes.unary_float(ty, |a| 10_f64.powi(a as i32)),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        let result = a.rising(|end| end.unary(*self));
        Some(Bounds::Number(match self {
            Monotone::Sqrt => result.failing_if(a.lo.lt(a.lo.whole(0))),
            Monotone::Signum => result.with_either_nan(),
            _ => result,
        }))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let range = operands[0].range()?;
        Range::spanning([range.lo, range.hi].map(|end| Op::Monotone(*self).apply(&[end])))
    }
}

/// Negation wraps at the least integer, and `abs` fails there.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Sign {
    Neg,
    Abs,
}

impl Operator for Sign {
    fn notation(&self) -> Notation {
        if *self == Sign::Neg { Notation::Prefix("-") } else { Notation::of(self) }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 1).filter(|ty| *self == Sign::Abs || !ty.is_unsigned())
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match self {
            Sign::Neg if ty.is_float() => lanes.unary_float(Type::F64, |a| -a),
            Sign::Abs if ty.is_float() => lanes.unary_float(Type::F64, f64::abs),
            Sign::Neg => lanes.unary(|a| ty.wrap(a.wrapping_neg())),
            Sign::Abs if ty.is_signed() => lanes.unary(|a| ty.wrap((a as i64).unsigned_abs())),
            Sign::Abs => lanes.unary(|a| a),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        Some(Bounds::Number(match self {
            Sign::Neg => {
                let result = Number { lo: -a.hi, hi: -a.lo, low_nan: a.high_nan, high_nan: a.low_nan, ..a };
                if a.exact { result } else { result.unbounded_if(a.lacks_negation().guard()) }
            }
            Sign::Abs => {
                let (lo, hi) = a.magnitude();
                let low_nan = lo.terms.truth(false);
                Number { lo, hi, low_nan, high_nan: a.nan(), ..a }.failing_if(a.lacks_negation())
            }
        }))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let (ty, range) = (operands[0].ty(), operands[0].range()?);
        if ty.is_signed() && range.lo == ty.range().lo {
            return None;
        }
        let ends = [range.lo, range.hi].map(|end| Op::Sign(*self).apply(&[end]));
        let zero = (*self == Sign::Abs && range.holds_zero()).then(|| Value::whole(ty, 0));
        Range::spanning(ends.into_iter().chain(zero))
    }
}
