//! AND, OR, NOT and IS NULL, with SQL's three values.
//!
//! A row that gives some result has operands that give it, and each of those is flagged. So the truth table, applied to
//! the flags, flags the result. It may flag more, since the operands' flags may come from different rows.

use super::{Bounds, Lanes, Op, Operator, Term, Truth};
use crate::expr::{Notation, Precedence};
use crate::value::Type;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Logic {
    And,
    Or,
    Not,
}

/// Moving a NOT inwards recurses.
const DEEPEST_NEGATED: u32 = 200;

impl Operator for Logic {
    fn notation(&self) -> Notation {
        match self {
            Logic::And => Notation::Infix("&&", Precedence::And),
            Logic::Or => Notation::Infix("||", Precedence::Or),
            Logic::Not => Notation::Prefix("!"),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let count = if *self == Logic::Not { 1 } else { 2 };
        (operands == &[Type::Bool; 2][..count]).then_some(Type::Bool)
    }

    fn evaluate(&self, _: Type, lanes: Lanes<'_>) {
        match self {
            Logic::And => lanes.binary(|a, b| a & b),
            Logic::Or => lanes.binary(|a, b| a | b),
            Logic::Not => lanes.unary(|a| !a),
        }
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].truth()?;
        Some(Bounds::Truth(match self {
            Logic::Not => not(a),
            Logic::And => and(a, operands[1].truth()?),
            Logic::Or => not(and(not(a), not(operands[1].truth()?))),
        }))
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        let &[a, b] = operands else {
            return push_negation(operands[0]);
        };
        let neutral = *self == Logic::And;
        if b.is(neutral) || a.is(!neutral) || a.id == b.id {
            Some(a)
        } else if matches!(a.as_call(), Some((Op::Compare(_), _))) && (!a).id == b.id {
            // IS NULL of a comparison comes to this.
            Some(a.terms.truth(!neutral))
        } else {
            (a.is(neutral) || b.is(!neutral)).then_some(b)
        }
    }
}

fn not(a: Truth<'_>) -> Truth<'_> {
    Truth { yes: a.no, no: a.yes, ..a }
}

fn and<'a>(a: Truth<'a>, b: Truth<'a>) -> Truth<'a> {
    Truth {
        yes: a.yes & b.yes,
        no: a.no | b.no,
        null: (a.null & (b.yes | b.null)) | (a.yes & b.null),
        // A false left side guards the right.
        fail: a.fail | ((a.yes | a.null) & b.fail),
    }
}

/// Moves a NOT inwards until a comparison absorbs it. On a single row, "not false" then becomes
/// the very term for "true", and the kernel computes it once.
fn push_negation(term: Term<'_>) -> Option<Term<'_>> {
    let (op, operands) = term.as_call().filter(|_| term.depth() < DEEPEST_NEGATED)?;
    match (op, &operands[..]) {
        (Op::Logic(Logic::Not), &[a]) => Some(a),
        (Op::Logic(Logic::And), &[a, b]) => Some(!a | !b),
        (Op::Logic(Logic::Or), &[a, b]) => Some(!a & !b),
        (Op::Compare(compare), &[a, b]) => Some(compare.negated(a, b)),
        _ => None,
    }
}

#[derive(Debug)]
pub(crate) struct IsNull;

impl Operator for IsNull {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        matches!(operands, [ty] if *ty != Type::Shape).then_some(Type::Bool)
    }

    fn evaluate(&self, _: Type, lanes: Lanes<'_>) {
        // A derived expression always has a value.
        lanes.unary(|_| 0);
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (yes, no, fail) = match operands[0] {
            Bounds::Truth(a) => (a.null, a.yes | a.no, a.fail),
            Bounds::Number(a) => (a.null, a.number | a.nan(), a.fail),
            Bounds::Plane(_) | Bounds::Space(_) => return None,
        };
        Some(Bounds::Truth(Truth { yes, no, null: yes.terms.truth(false), fail }))
    }
}
