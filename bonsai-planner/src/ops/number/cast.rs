//! Casts between numbers. All are monotone. One to an integer truncates, and fails on NaN and on
//! what does not fit. False is 0 and true is 1.

use crate::expr::Notation;
use crate::ops::{Bounds, Lanes, Number, Op, Operator, Term, narrow};
use crate::value::{Range, Type, Value};

/// The first numbers of `end`'s type that may not fit the integer type `target`, below and above it.
fn limits(end: Term<'_>, target: Type) -> [Option<Term<'_>>; 2] {
    let (source, range) = (end.ty(), target.range());
    [range.lo.as_int() - 1, range.hi.as_int() + 1].map(|number| match source.is_float() {
        // The upper one is a power of two, and the lower can only round towards zero, which is safe.
        true => Some(end.float(number as f64)),
        false => source.holds(number).then(|| end.terms.literal(Value::int(source, number))),
    })
}

/// Whether some number of `a` may be too small for the integer type `target`, and too large.
fn misfits(a: Number<'_>, target: Type) -> (Term<'_>, Term<'_>) {
    let ([below, above], never) = (limits(a.lo, target), a.lo.terms.truth(false));
    (below.map_or(never, |limit| a.lo.le(limit)), above.map_or(never, |limit| limit.le(a.hi)))
}

/// A type, as an operator, is the cast to it.
impl Operator for Type {
    fn notation(&self) -> Notation {
        Notation::Function(self.to_string())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands.len() == 1 && *self != Type::Bool).then_some(*self)
    }

    fn evaluate(&self, source: Type, lanes: Lanes<'_>) {
        let target = *self;
        match (source, target) {
            (Type::F32 | Type::F64, Type::F32 | Type::F64) => lanes.unary_float(target, |a| a),
            (Type::F32 | Type::F64, Type::U64) => lanes.unary(|a| f64::from_bits(a) as u64),
            (Type::F32 | Type::F64, _) => lanes.unary(|a| target.wrap(f64::from_bits(a) as i64 as u64)),
            (Type::U64, Type::F64) => lanes.unary(|a| (a as f64).to_bits()),
            (_, Type::F64) => lanes.unary(|a| (a as i64 as f64).to_bits()),
            // Going through `f64` would round twice.
            (Type::U64, Type::F32) => lanes.unary(|a| narrow(f64::from(a as f32))),
            (_, Type::F32) => lanes.unary(|a| narrow(f64::from(a as i64 as f32))),
            _ => lanes.unary(|a| target.wrap(a)),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].as_number();
        let result = a.rising(|end| end.unary(Op::Cast(*self)));
        if self.is_float() {
            return Some(Bounds::Number(result));
        }
        let never = a.lo.terms.truth(false);
        let result = Number { number: a.number | a.nan(), low_nan: never, high_nan: never, ..result };
        let (too_small, too_large) = misfits(a, *self);
        Some(Bounds::Number(result.failing_if(a.nan() | (too_small | too_large))))
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let range = operands[0].range()?;
        let whole = |end: Value| if end.ty().is_float() { end.as_float() as i128 } else { end.as_int() };
        let fits = self.is_float() || self.holds(whole(range.lo)) && self.holds(whole(range.hi));
        Range::spanning([range.lo, range.hi].map(|end| Op::Cast(*self).apply(&[end]))).filter(|_| fits)
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        Some(operands[0]).filter(|operand| operand.ty() == *self)
    }
}

/// A cast to an integer type that gives NULL where it would fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TryCast(pub Type);

impl Operator for TryCast {
    fn notation(&self) -> Notation {
        Notation::Function(format!("try_{}", self.0))
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        self.0.result_type(operands).filter(|ty| ty.is_integer())
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].as_number();
        let ((too_small, too_large), [below, above]) = (misfits(a, self.0), limits(a.lo, self.0));
        let never = a.lo.terms.truth(false);
        let none_fits =
            below.map_or(never, |limit| a.hi.lt(limit)) | above.map_or(never, |limit| limit.le(a.lo));
        let Number { lo, hi, .. } = a.rising(|end| end.unary(Op::Cast(self.0)));
        let misfit = too_small | too_large;
        Some(Bounds::Number(Number {
            lo: too_small.select(lo.bottom(), lo),
            hi: too_large.select(hi.top(), hi),
            exact: a.exact && misfit.is(false),
            number: a.number & !none_fits,
            null: a.null | a.nan() | (a.number & misfit),
            low_nan: never,
            high_nan: never,
            fail: a.fail,
        }))
    }
}
