//! Operators whose result is one of their operands, or lies between them.

use super::{Bounds, Number, Operator, Term, same_number};
use crate::value::Type;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Choice {
    /// `case(condition, then, otherwise)`. Only the branch that a row takes can fail.
    Case,
    /// Skips NULL, and puts NaN where sorting does.
    Greatest,
    Least,
    /// Some number from the lesser operand to the greater, and no telling which.
    Between,
    /// The first operand, whose numbers are known to lie in the second's interval too.
    Within,
}

/// `flags`, with the interval of those alternatives whose conditions hold.
fn hull<'a>(flags: Number<'a>, alternatives: &[(Term<'a>, Number<'a>)]) -> Number<'a> {
    let possible = alternatives.iter().map(|&(taken, value)| (taken & value.number, value.lo, value.hi));
    let merge = |(had, lo, hi): (Term<'a>, Term<'a>, Term<'a>), (has, from, to): (Term<'a>, _, _)| {
        (
            had | has,
            has.select(had.select(lo.min(from), from), lo),
            has.select(had.select(hi.max(to), to), hi),
        )
    };
    let none = (flags.lo.terms.truth(false), flags.lo, flags.hi);
    let (number, lo, hi) = possible.fold(none, merge);
    Number { number, ..flags.between(lo, hi) }
}

fn case<'a>(operands: &[Bounds<'a>]) -> Option<Number<'a>> {
    let (condition, a, b) = (operands[0].truth()?, operands[1].number()?, operands[2].number()?);
    let (first, second) = (condition.yes, condition.no | condition.null);
    let either = |flag: fn(Number<'a>) -> Term<'a>| (first & flag(a)) | (second & flag(b));
    let flags = Number {
        number: either(|n| n.number),
        null: either(|n| n.null),
        low_nan: either(|n| n.low_nan),
        high_nan: either(|n| n.high_nan),
        fail: condition.fail | either(|n| n.fail),
        ..a
    };
    if (!first).id != second.id {
        return Some(hull(flags, &[(first, a), (second, b)]));
    }
    let chosen = flags.between(first.select(a.lo, b.lo), first.select(a.hi, b.hi));
    Some(Number { exact: a.exact && b.exact, ..chosen })
}

fn extreme<'a>(a: Number<'a>, b: Number<'a>, greatest: bool) -> Number<'a> {
    let nans = |n: Number<'a>| if greatest { (n.low_nan, n.high_nan) } else { (n.high_nan, n.low_nan) };
    let ((a_loses, a_wins), (b_loses, b_wins)) = (nans(a), nans(b));
    let (a_yields, b_yields) = (a.null | a_loses, b.null | b_loses);
    let (losing_nan, winning_nan) = ((a_loses & b_yields) | (b_loses & a_yields), a_wins | b_wins);
    let (low_nan, high_nan) = if greatest { (losing_nan, winning_nan) } else { (winning_nan, losing_nan) };

    let pick = if greatest { Term::max } else { Term::min };
    let both = a.combined(b).between(pick(a.lo, b.lo), pick(a.hi, b.hi));
    let flags = Number { null: a.null & b.null, low_nan, high_nan, ..both };
    let result = hull(flags, &[(a.lo.terms.truth(true), both), (b_yields, a), (a_yields, b)]);
    // Of two zeros, `pick` may take the wrong one.
    let exact = a.exact && b.exact && a.lo.ty().is_integer() && (a_yields | b_yields).is(false);
    Number { exact, ..result }
}

impl Operator for Choice {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(if *self == Choice::Case { operands.strip_prefix(&[Type::Bool])? } else { operands }, 2)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        if *self == Choice::Case {
            return case(operands).map(Bounds::Number);
        }
        let (a, b) = (operands[0].number()?, operands[1].number()?);
        Some(Bounds::Number(match self {
            Choice::Between => a.combined(b).between(a.lo.min(b.lo), a.hi.max(b.hi)),
            Choice::Within if a.exact => a,
            Choice::Within => a.between(a.lo.max(b.lo), a.hi.min(b.hi)),
            _ => extreme(a, b, *self == Choice::Greatest),
        }))
    }
}
