//! Monotone functions from the system's maths library. They are not correctly rounded, so their
//! bounds are estimates, moved outwards by several times the library's error.

use super::{End, Lanes, Notation, Operator, same_number};
use crate::analysis::{Bounds, Number, library_error};
use crate::expr::{Range, Term, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Library {
    Exp,
    Ln,
    Log2,
    Log10,
    Cbrt,
    Asin,
    Acos,
    Atan,
    Sinh,
    /// Of an operand that is not negative.
    Cosh,
    Tanh,
}

impl Library {
    fn function(self) -> fn(f64) -> f64 {
        match self {
            Library::Exp => f64::exp,
            Library::Ln => f64::ln,
            Library::Log2 => f64::log2,
            Library::Log10 => f64::log10,
            Library::Cbrt => f64::cbrt,
            Library::Asin => f64::asin,
            Library::Acos => f64::acos,
            Library::Atan => f64::atan,
            Library::Sinh => f64::sinh,
            Library::Cosh => f64::cosh,
            Library::Tanh => f64::tanh,
        }
    }

    /// Outside this, the result is NaN.
    fn domain(self) -> (f64, f64) {
        match self {
            Library::Ln | Library::Log2 | Library::Log10 => (0.0, f64::INFINITY),
            Library::Asin | Library::Acos => (-1.0, 1.0),
            _ => (f64::NEG_INFINITY, f64::INFINITY),
        }
    }

    pub(super) fn falls(self) -> bool {
        self == Library::Acos
    }

    /// The result, moved by `steps` times the error. It is monotone on all numbers, but for rounding.
    fn estimate(self, ty: Type, operand: f64, steps: f64) -> f64 {
        let (from, to) = self.domain();
        let operand = if self == Library::Cosh { operand.max(0.0) } else { operand.clamp(from, to) };
        // A result that overflowed may stand for a finite one.
        let result = self.function()(operand).clamp(f64::MIN, f64::MAX);
        let moved = result + steps * (result.abs() * library_error(ty) + ty.least_normal());
        if matches!(self, Library::Exp | Library::Acos) { moved.max(0.0) } else { moved }
    }
}

impl Operator for Library {
    fn notation(&self) -> Notation {
        Notation::of(self)
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 1).filter(|ty| ty.is_float())
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        let (from, to) = if *self == Library::Cosh { a.magnitude() } else { (a.lo, a.hi) };
        let (least, greatest) = if self.falls() { (to, from) } else { (from, to) };
        let (first, last) = (a.lo.float(self.domain().0), a.lo.float(self.domain().1));
        let result = a
            .between(least.unary(LibraryBound(*self, End::Lo)), greatest.unary(LibraryBound(*self, End::Hi)))
            .nan_if(a.lo.lt(first) | last.lt(a.hi));
        let outside = (a.hi.lt(first) | last.lt(a.lo)).guard();
        Some(Bounds::Number(Number { number: a.number & !outside, ..result }.with_either_nan()))
    }
}

/// A bound on what a library function gives here, and anywhere on the side that the bound faces away from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct LibraryBound(pub Library, pub End);

impl Operator for LibraryBound {
    fn notation(&self) -> Notation {
        Notation::Function(format!("{:?}_{:?}", self.0, self.1).to_lowercase().into())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        self.0.result_type(operands)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        let steps = if self.1 == End::Lo { -1.0 } else { 1.0 };
        lanes.unary_float(ty, |a| self.0.estimate(ty, a, steps));
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let (ty, Range { lo, hi }) = (operands[0].ty(), operands[0].range()?);
        let ends = [(lo, -2.0), (lo, 2.0), (hi, -2.0), (hi, 2.0)];
        Range::spanning(ends.map(|(end, steps)| Value::float(ty, self.0.estimate(ty, end.as_float(), steps))))
    }
}
