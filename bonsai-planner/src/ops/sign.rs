//! Negation, which wraps at the least integer, and `abs`, which fails there.

use super::{Lanes, Notation, Op, Operator, same_number};
use crate::analysis::{Bounds, Number};
use crate::expr::{Range, Term, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Sign {
    Neg,
    Abs,
}

impl Operator for Sign {
    fn notation(&self) -> Notation {
        match self {
            Sign::Neg => Notation::Prefix("-"),
            Sign::Abs => Notation::Function("abs".into()),
        }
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
