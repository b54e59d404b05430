//! Takes costly functions out of comparisons with a constant.
//!
//! `12742 * asin(sqrt(e)) <= 10` becomes `e <= t`, where bisection finds the last `t` for which
//! those very operations pass. No algebra is involved, so rounding changes nothing.

use super::{Arith, Compare, Monotone, Op, Primitive, Term};
use crate::value::{Type, Value};

const LONGEST_CHAIN: usize = 16;

/// A test that changes its outcome at most once along the numbers.
#[derive(Clone, Copy)]
struct Threshold<'t> {
    passes: &'t dyn Fn(Value) -> bool,
    /// Whether it is the small numbers that pass.
    small: bool,
}

pub(super) fn without_costly<'a>(compare: Compare, a: Term<'a>, b: Term<'a>) -> Option<Term<'a>> {
    if !matches!(compare, Compare::Lt | Compare::Le) || !a.ty().is_float() {
        return None;
    }
    let op = Op::Compare(compare);
    if let Some(limit) = b.constant() {
        return invert(a, Threshold { passes: &|value| op.apply(&[value, limit]).as_bool(), small: true }, 0);
    }
    let limit = a.constant()?;
    invert(b, Threshold { passes: &|value| op.apply(&[limit, value]).as_bool(), small: false }, 0)
}

/// `test` of `term`, as a test of what the term's deepest costly function is applied to.
fn invert<'a>(term: Term<'a>, test: Threshold<'_>, depth: usize) -> Option<Term<'a>> {
    let (op, operands) = term.as_call().filter(|_| depth < LONGEST_CHAIN)?;
    if let (Op::Primitive(Primitive::Select), &[condition, then, otherwise]) = (&op, &operands[..]) {
        let rest = invert(otherwise, test, depth + 1).filter(|_| then.constant().is_some())?;
        return Some(if (test.passes)(then.constant()?) { condition | rest } else { !condition & rest });
    }
    let at = operands.iter().position(|operand| operand.constant().is_none())?;
    let constant = match operands[..] {
        [_] => None,
        [_, _] => Some(operands[1 - at].constant().filter(|value| value.as_float().is_finite())?),
        _ => return None,
    };
    let (operand, rises) = (operands[at], rises(&op, at, constant.map_or(0.0, Value::as_float))?);
    let ty = Some(operand.ty()).filter(|ty| ty.is_float())?;
    let passes = |value: Value| {
        (test.passes)(match (constant, at) {
            (Some(constant), 0) => op.apply(&[value, constant]),
            (Some(constant), _) => op.apply(&[constant, value]),
            // A negative radicand is guarded against elsewhere.
            (None, _) if op == Monotone::Sqrt.into() => op.apply(&[value.max(Value::whole(ty, 0))]),
            (None, _) => op.apply(&[value]),
        })
    };
    let inner = Threshold { passes: &passes, small: test.small == rises };
    let is_costly = matches!(op, Op::Monotone(Monotone::Sqrt) | Op::LibraryBound(_));
    invert(operand, inner, depth + 1).or_else(|| is_costly.then(|| with_threshold(operand, inner)))
}

/// Whether an operator rises or falls with its operand `at`, if it does one of them throughout.
fn rises(op: &Op, at: usize, constant: f64) -> Option<bool> {
    match op {
        Op::LibraryBound(bound) => Some(!bound.0.falls()),
        Op::Monotone(Monotone::Sqrt)
        | Op::Cast(Type::F32 | Type::F64)
        | Op::Primitive(Primitive::Min | Primitive::Max)
        | Op::Arith(Arith::Add) => Some(true),
        Op::Arith(Arith::Sub) => Some(at == 0),
        Op::Arith(Arith::Mul) if constant != 0.0 => Some(constant > 0.0),
        Op::Arith(Arith::Div) if constant != 0.0 && at == 0 => Some(constant > 0.0),
        _ => None,
    }
}

fn with_threshold<'a>(term: Term<'a>, test: Threshold<'_>) -> Term<'a> {
    // Consecutive integers stand for consecutive floats.
    let number =
        |place: i64| Value::float(term.ty(), f64::from_bits(place.unsigned_abs()).copysign(place as f64));
    let is_below = |place: i64| (test.passes)(number(place)) == test.small;
    let infinity = f64::INFINITY.to_bits() as i64;
    let (mut below, mut above) = (-infinity - 1, infinity + 1);
    while below + 1 < above {
        let middle = below.midpoint(above);
        if is_below(middle) { below = middle } else { above = middle }
    }
    let is_small =
        if below < -infinity { term.terms.truth(false) } else { term.le(term.terms.literal(number(below))) };
    if test.small { is_small } else { !is_small }
}
