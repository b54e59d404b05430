//! Monotone functions from the system's maths library, and `power`.
//!
//! They are not correctly rounded, and so not quite monotone as computed. But the true function is, and both a row's
//! result and an end's lie within the library's error of it. So an end that is moved out by several times that error
//! bounds every row.

use crate::expr::Notation;
use crate::ops::{Bounds, End, Lanes, Monotone, Number, Op, Operator, Term, library_error, same_number};
use crate::value::{Range, Type, Value};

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

    pub(crate) fn falls(self) -> bool {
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
        Notation::Function(format!("{:?}_{:?}", self.0, self.1).to_lowercase())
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

/// It fails for zero to a negative power.
#[derive(Debug)]
pub(crate) struct Power;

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

        // Even on one row, a widened product is far cheaper than `pow`, and it rarely leaves a row undecided.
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
