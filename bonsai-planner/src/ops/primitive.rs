//! Operators that bounds are made of. Of these, queries use only `IsNan`.

use super::{Arith, Bounds, Compare, Lanes, Operator, Term, Truth, same_number};
use crate::expr::Notation;
use crate::facts::Kinds;
use crate::value::{Range, Type, lane_of};
use crate::with_widest_vectors;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Primitive {
    Min,
    Max,
    /// `select(condition, then, otherwise)`.
    Select,
    IsNan,
    /// Whether stored kinds include one of these.
    Has(Kinds),
    /// Whether an operation on two integers has no result in their type.
    Overflows(Arith),
}

impl Primitive {
    fn choose<T: PartialOrd>(self, lanes: Lanes<'_>, read: impl Fn(u64) -> T) {
        match self {
            Primitive::Min => lanes.binary(|a, b| if read(a) < read(b) { a } else { b }),
            _ => lanes.binary(|a, b| if read(b) < read(a) { a } else { b }),
        }
    }
}

impl Operator for Primitive {
    fn notation(&self) -> Notation {
        match self {
            Primitive::Has(kinds) => Notation::Function(format!("has_{kinds}")),
            Primitive::Overflows(op) => Notation::Function(format!("{op:?}_overflows").to_lowercase()),
            _ => Notation::of(self),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        match self {
            Primitive::Min | Primitive::Max => same_number(operands, 2),
            Primitive::Select => same_number(operands.strip_prefix(&[Type::Bool])?, 2),
            Primitive::IsNan => same_number(operands, 1)?.is_float().then_some(Type::Bool),
            Primitive::Has(_) => (operands == [Type::U8]).then_some(Type::Bool),
            Primitive::Overflows(_) => same_number(operands, 2)?.is_integer().then_some(Type::Bool),
        }
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match *self {
            Primitive::Min | Primitive::Max => match ty {
                Type::F32 | Type::F64 => self.choose(lanes, f64::from_bits),
                Type::U64 => self.choose(lanes, |lane| lane),
                _ => self.choose(lanes, |lane| lane as i64),
            },
            Primitive::Select => with_widest_vectors!({
                let choices = lanes.operands[1].iter().zip(lanes.operands[2]);
                for ((out, mask), (a, b)) in lanes.out.iter_mut().zip(lanes.operands[0]).zip(choices) {
                    *out = (a & mask) | (b & !mask);
                }
            }),
            Primitive::IsNan => lanes.unary(|a| lane_of(f64::from_bits(a).is_nan())),
            Primitive::Has(kinds) => lanes.unary(|a| lane_of(a & u64::from(kinds.bits()) != 0)),
            Primitive::Overflows(op) => {
                lanes.binary(|a, b| lane_of(op.checked(ty, ty.int_in(a), ty.int_in(b)).is_none()));
            }
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number().filter(|_| *self == Primitive::IsNan)?;
        Some(Bounds::Truth(Truth { yes: a.nan(), no: a.number, null: a.null, fail: a.fail }))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let [.., a, b] = operands else { return None };
        let (a, b) = (a.range()?, b.range()?);
        match self {
            Primitive::Min => Some(Range { lo: a.lo.min(b.lo), hi: a.hi.min(b.hi) }),
            Primitive::Max => Some(Range { lo: a.lo.max(b.lo), hi: a.hi.max(b.hi) }),
            Primitive::Select => Some(a.union(b)),
            _ => None,
        }
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        let never = operands[0].terms.truth(false);
        match (self, operands) {
            (Primitive::Min | Primitive::Max, &[a, b]) => {
                let in_order = |&(a, b): &(Term<'a>, Term<'a>)| Compare::Le.decided(a, b) == Some(true);
                let (least, greatest) = [(a, b), (b, a)].into_iter().find(in_order)?;
                Some(if *self == Primitive::Min { least } else { greatest })
            }
            (Primitive::Select, &[_, a, b]) if a.id == b.id => Some(a),
            (Primitive::Select, &[condition, a, b]) => {
                Some(if condition.constant()?.as_bool() { a } else { b })
            }
            (Primitive::IsNan, &[a]) => a.range().map(|_| never),
            (Primitive::Overflows(op), &[a, b]) => op.exact_range(a, b).map(|_| never),
            _ => None,
        }
    }
}
