//! Casts between numbers. All are monotone. One to an integer truncates, and fails on NaN and on
//! what does not fit.

use super::{Lanes, Notation, Op, Operator, narrow, same_number};
use crate::analysis::{Bounds, Number};
use crate::expr::{Range, Term, Type, Value};

/// Whether some number of `a` does not fit the integer type `target`.
fn misfits(a: Number<'_>, target: Type) -> Term<'_> {
    let (source, limits) = (a.lo.ty(), target.range());
    let (below, above) = (limits.lo.as_int() - 1, limits.hi.as_int() + 1);
    let limit = |number: i128| match source.is_float() {
        // `above` is a power of two, and `below` can only round towards zero, which is safe.
        true => Some(a.lo.float(number as f64)),
        false => source.holds(number).then(|| a.lo.terms.literal(Value::int(source, number))),
    };
    let never = a.lo.terms.truth(false);
    limit(below).map_or(never, |limit| a.lo.le(limit)) | limit(above).map_or(never, |limit| limit.le(a.hi))
}

/// A type, as an operator, is the cast to it.
impl Operator for Type {
    fn notation(&self) -> Notation {
        Notation::Function(self.to_string().into())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, 1).and((*self != Type::Bool).then_some(*self))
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
        let a = operands[0].number()?;
        let result = a.rising(|end| end.unary(Op::Cast(*self)));
        if self.is_float() {
            return Some(Bounds::Number(result));
        }
        let never = a.lo.terms.truth(false);
        let result = Number { number: a.number | a.nan(), low_nan: never, high_nan: never, ..result };
        Some(Bounds::Number(result.failing_if(a.nan() | misfits(a, *self))))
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
