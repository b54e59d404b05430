//! Operators that mark where a formula stops describing a function. Rows there go to the host.

use super::{Bounds, Number, Operator, Sign, Term};
use crate::value::Type;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Proviso {
    /// `provided(condition, value)`: anything at all where the condition is false.
    Provided,
    /// `fallible(condition, value)`: where the condition is false, it may also be NULL or fail.
    Fallible,
    /// An `f64` that stands for an integer, and so may have been rounded if it is large.
    Approximate,
}

/// Below this, `f64` arithmetic on integers is exact, and a rounded quotient is on the right side
/// of every whole and every half.
pub const EXACT_INTEGERS: f64 = (1u64 << 50) as f64;
/// Covers the rounding of a result, and that of a large power of ten in it.
const RELATIVE_ERROR: f64 = 32.0 * f64::EPSILON;

fn approximate(a: Number<'_>) -> Number<'_> {
    fn is_large(end: Term<'_>) -> Term<'_> {
        end.float(EXACT_INTEGERS).le(end.unary(Sign::Abs)).guard()
    }
    let large = is_large(a.lo) | is_large(a.hi);
    if large.is(false) {
        return a;
    }
    let wide = a.widened(RELATIVE_ERROR);
    a.between(large.select(wide.lo, a.lo), large.select(wide.hi, a.hi))
}

impl Operator for Proviso {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        match (self, operands) {
            (Proviso::Approximate, [Type::F64]) => Some(Type::F64),
            (Proviso::Provided | Proviso::Fallible, &[Type::Bool, ty]) => Some(ty),
            _ => None,
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        if *self == Proviso::Approximate {
            return Some(Bounds::Number(approximate(operands[0].number()?)));
        }
        let unknown = operands[0].truth()?.no.guard();
        Some(match (self, operands[1]) {
            (Proviso::Provided, Bounds::Number(a)) => Bounds::Number(a.anything_if(unknown)),
            (_, Bounds::Number(a)) => {
                Bounds::Number(Number { null: a.null | unknown, fail: a.fail | unknown, ..a })
            }
            (_, Bounds::Plane(_) | Bounds::Space(_)) => return None,
            (_, Bounds::Truth(a)) => Bounds::Truth(a.anything_if(unknown)),
        })
    }

    fn voids<'a>(&self, operands: &[Bounds<'a>]) -> Option<Term<'a>> {
        operands[0].truth().filter(|_| *self == Proviso::Provided).map(|condition| condition.no)
    }
}
