//! `+ - * / %`. Integers wrap and division truncates.
//!
//! Rounding to nearest never reverses the order of two exact results. So the computed `+ - * /` are monotone in each
//! operand wherever the exact ones are, and their extremes over a box lie at its corners. The exceptions each have a
//! guard that gives up the interval: NaN, a divisor that may be 0, and an integer that may wrap.

use super::{Bounds, Lanes, Number, Op, Operator, Primitive, Term, same_number};
use crate::expr::{Notation, Precedence};
use crate::value::{Range, Type, Value};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Arith {
    Add,
    Sub,
    Mul,
    Div,
}

impl Arith {
    /// The integer result, if there is one and `ty` can hold it.
    #[inline]
    pub(crate) fn checked(self, ty: Type, a: i128, b: i128) -> Option<i128> {
        let result = match self {
            Arith::Add => a.checked_add(b),
            Arith::Sub => a.checked_sub(b),
            Arith::Mul => a.checked_mul(b),
            Arith::Div => a.checked_div(b),
        };
        result.filter(|&number| ty.holds(number))
    }

    /// The result's static range, if it can neither overflow an integer nor be NaN.
    pub(crate) fn exact_range(self, a: Term<'_>, b: Term<'_>) -> Option<Range> {
        let (ty, left, right) = (a.ty(), a.range()?, b.range()?);
        if !left.is_finite() || !right.is_finite() || self == Arith::Div && right.holds_zero() {
            return None;
        }
        let at = |(a, b): (Value, Value)| match ty.is_float() {
            true => Some(Op::Arith(self).apply(&[a, b])),
            false => Some(Value::int(ty, self.checked(ty, a.as_int(), b.as_int())?)),
        };
        let corners: Option<Vec<Value>> = left.corners(right).into_iter().map(at).collect();
        let mut range = Range::spanning(corners?)?;
        if self == Arith::Mul && a.id == b.id {
            range.lo = range.lo.max(Value::whole(ty, 0));
        }
        Some(range)
    }

    /// The pairs of ends among which the least result lies, and those for the greatest.
    fn extremes<'a>(self, a: Number<'a>, b: Number<'a>) -> [Vec<(Term<'a>, Term<'a>)>; 2] {
        let sign = |n: Number<'a>| (n.lo.never_negative(), n.hi.never_positive());
        // Whether the result surely rises, and surely falls, with each operand.
        let (with_a, with_b) = match self {
            Arith::Add => ((true, false), (true, false)),
            Arith::Sub => ((true, false), (false, true)),
            Arith::Mul => (sign(b), sign(a)),
            Arith::Div => (sign(b), (sign(a).1, sign(a).0)),
        };
        let ends = |n: Number<'a>, (rises, falls): (bool, bool), greatest: bool| {
            if n.exact || rises || falls {
                vec![if rises == greatest { n.hi } else { n.lo }]
            } else {
                vec![n.lo, n.hi]
            }
        };
        [false, true].map(|greatest| {
            let rights = ends(b, with_b, greatest);
            let pairs = |left| rights.iter().map(move |&right| (left, right));
            ends(a, with_a, greatest).into_iter().flat_map(pairs).collect()
        })
    }

    /// Whether two numbers can give NaN.
    fn makes_nan<'a>(self, a: Number<'a>, b: Number<'a>) -> Term<'a> {
        match self {
            Arith::Add => (a.reaches_top() & b.reaches_bottom()) | (a.reaches_bottom() & b.reaches_top()),
            Arith::Sub => (a.reaches_top() & b.reaches_top()) | (a.reaches_bottom() & b.reaches_bottom()),
            Arith::Mul => (a.holds_zero() & b.is_unbounded()) | (a.is_unbounded() & b.holds_zero()),
            Arith::Div => (a.holds_zero() & b.holds_zero()) | (a.is_unbounded() & b.is_unbounded()),
        }
    }

    fn bound_intervals<'a>(self, a: Number<'a>, b: Number<'a>) -> Option<Number<'a>> {
        let [least, greatest] = self.extremes(a, b);
        let apply = |&(a, b): &(Term<'a>, Term<'a>)| a.binary(self, b);
        let lo = least.iter().map(apply).reduce(Term::min)?;
        let hi = greatest.iter().map(apply).reduce(Term::max)?;
        let result = a.combined(b).between(lo, hi);
        Some(if lo.ty().is_float() {
            let nan = self.makes_nan(a, b);
            let result = result.nan_if(nan).unbounded_if(nan.guard());
            if self == Arith::Div { result.unbounded_if(b.holds_zero()) } else { result }
        } else if self == Arith::Div {
            result
        } else {
            result.unbounded_if(self.overflows(a, b)?)
        })
    }

    /// Whether two integers can give a result outside their type.
    fn overflows<'a>(self, a: Number<'a>, b: Number<'a>) -> Option<Term<'a>> {
        let ends = self.extremes(a, b).concat();
        ends.into_iter()
            .map(|(a, b)| a.binary(Primitive::Overflows(self), b))
            .reduce(|a, b| a | b)
            .map(Term::guard)
    }
}

fn square(a: Number<'_>) -> Number<'_> {
    let (near, far) = a.magnitude();
    let result = a.between(near * near, far * far);
    if far.ty().is_float() {
        return result;
    }
    result.unbounded_if((a.lacks_negation() | far.binary(Primitive::Overflows(Arith::Mul), far)).guard())
}

fn division_fails<'a>(a: Number<'a>, b: Number<'a>) -> Term<'a> {
    let minus_one = b.lo.whole(-1);
    b.holds_zero() | (a.lacks_negation() & b.lo.le(minus_one) & minus_one.le(b.hi))
}

impl Operator for Arith {
    fn notation(&self) -> Notation {
        match self {
            Arith::Add => Notation::Infix("+", Precedence::Sum),
            Arith::Sub => Notation::Infix("-", Precedence::Sum),
            Arith::Mul => Notation::Infix("*", Precedence::Product),
            Arith::Div => Notation::Infix("/", Precedence::Product),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 2)
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        match (self, ty.is_float()) {
            (Arith::Add, true) => lanes.binary_float(ty, |a, b| a + b),
            (Arith::Sub, true) => lanes.binary_float(ty, |a, b| a - b),
            (Arith::Mul, true) => lanes.binary_float(ty, |a, b| a * b),
            (Arith::Div, true) => lanes.binary_float(ty, |a, b| a / b),
            (Arith::Add, false) => lanes.binary(|a, b| ty.wrap(a.wrapping_add(b))),
            (Arith::Sub, false) => lanes.binary(|a, b| ty.wrap(a.wrapping_sub(b))),
            (Arith::Mul, false) => lanes.binary(|a, b| ty.wrap(a.wrapping_mul(b))),
            (Arith::Div, false) if ty.is_signed() => {
                lanes.binary(|a, b| ty.wrap((a as i64).checked_div(b as i64).unwrap_or(0) as u64));
            }
            (Arith::Div, false) => lanes.binary(|a, b| a.checked_div(b).unwrap_or(0)),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], repeated: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        let result = if a.exact && b.exact {
            a.combined(b).exactly(a.lo.binary(*self, b.lo))
        } else if repeated && *self == Arith::Mul {
            square(a)
        } else {
            self.bound_intervals(a, b)?
        };
        let fallible = *self == Arith::Div && a.lo.ty().is_integer();
        Some(Bounds::Number(if fallible { result.failing_if(division_fails(a, b)) } else { result }))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        self.exact_range(operands[0], operands[1])
    }

    /// Dividing by a power of two is multiplying by its reciprocal, which is faster.
    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        let divisor =
            operands[1].constant().filter(|value| *self == Arith::Div && value.ty().is_float())?.as_float();
        let is_power_of_two = divisor == f64::from(divisor as u32) && (divisor as u32).is_power_of_two();
        is_power_of_two.then(|| operands[0] * operands[0].float(1.0 / divisor))
    }
}

/// Integer `+`, `-` or `*` in a formula that holds only if nothing overflows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Checked(pub Arith);

impl Operator for Checked {
    fn notation(&self) -> Notation {
        self.0.notation()
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 2).filter(|ty| ty.is_integer() && self.0 != Arith::Div)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        let result = self.0.bound(operands, false)?.number()?;
        Some(Bounds::Number(result.anything_if(result.number & self.0.overflows(a, b)?)))
    }

    fn voids<'a>(&self, operands: &[Bounds<'a>]) -> Option<Term<'a>> {
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        Some(a.number & b.number & self.0.overflows(a, b)?)
    }
}

/// It has the dividend's sign. By zero, it fails for integers and is NaN for floats.
#[derive(Debug)]
pub(crate) struct Remainder;

/// Within one period of one divisor, the remainder rises with the dividend. Otherwise it is no larger than either.
fn remainders<'a>(a: Number<'a>, b: Number<'a>) -> Number<'a> {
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
            false => remainders(a, b),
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
