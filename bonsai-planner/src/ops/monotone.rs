//! Functions whose computed values never decrease, so that they map an interval's ends.

use super::{Lanes, Notation, Op, Operator, same_number};
use crate::analysis::Bounds;
use crate::expr::{Range, Term, Type};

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
    fn notation(&self) -> Notation {
        Notation::of(self)
    }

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
