//! The bits of integers: their summary, `& | ^ << >>`, and their count.
//!
//! Over some rows, an integer's bits are known by two words: the AND of its values, and their OR. A bit of the first is 1
//! in every row, and a bit that the second lacks is 0 in every row. `& | ^` make each bit from the same bit of their
//! operands, and a shift or a cast only moves or copies bits. So the result's words follow from theirs, bit by bit.

use super::{Bounds, Choice, Compare, Lanes, Number, Op, Operator, Propagation, Term, same_number};
use crate::expr::Notation;
use crate::summary::{Summary, Words};
use crate::value::{Range, Type, Value};

pub const BITS: Summary =
    Summary::Words(&Words { names: &["and", "or"], types: Type::INTEGERS, pattern: "Bits({}.and, {}.or)" });

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Bitwise {
    And,
    Or,
    Xor,
    /// A shift goes by its count modulo the type's width.
    Shl,
    /// It copies a signed integer's sign.
    Shr,
    /// How many of the type's bits are set.
    Count,
    /// Sets every bit below the highest that is set. Only bounds use it.
    Smear,
}

/// The bits that are surely 1, and those that may be.
#[derive(Clone, Copy)]
struct KnownBits<'a> {
    sure: Term<'a>,
    possible: Term<'a>,
}

fn and<'a>(a: Term<'a>, b: Term<'a>) -> Term<'a> {
    a.binary(Bitwise::And, b)
}

fn or<'a>(a: Term<'a>, b: Term<'a>) -> Term<'a> {
    a.binary(Bitwise::Or, b)
}

/// The bits of `a` that `b` lacks.
fn without<'a>(a: Term<'a>, b: Term<'a>) -> Term<'a> {
    and(a, b.binary(Bitwise::Xor, b.whole(-1)))
}

fn smear(lane: u64) -> u64 {
    u64::MAX.unbounded_shr(lane.leading_zeros())
}

impl<'a> KnownBits<'a> {
    /// With no words, as in a file's statistics, an interval still gives the leading bits that its ends share.
    fn of(&(bounds, words): &(Bounds<'a>, Option<&[Term<'a>]>)) -> Option<Self> {
        let Number { lo, hi, exact, .. } = bounds.number().filter(|number| number.lo.ty().is_integer())?;
        Some(match words {
            _ if exact => Self { sure: lo, possible: lo },
            Some(&[sure, possible]) => Self { sure, possible },
            _ => {
                let varying = lo.binary(Bitwise::Xor, hi).unary(Bitwise::Smear);
                Self { sure: without(lo, varying), possible: or(lo, varying) }
            }
        })
    }

    fn each(self, step: impl Fn(Term<'a>) -> Term<'a>) -> Self {
        Self { sure: step(self.sure), possible: step(self.possible) }
    }

    /// The bits in which the two differ in every pair of rows.
    fn differing(self, other: Self) -> Term<'a> {
        or(without(self.sure, other.possible), without(other.sure, self.possible))
    }

    /// Each bit adds to a number, but for a sign, which takes from it.
    fn interval(self) -> (Term<'a>, Term<'a>) {
        let Self { sure, possible } = self;
        match possible.never_negative() {
            true => (sure, possible),
            false => (or(sure, and(possible, sure.bottom())), and(possible, or(sure, sure.top()))),
        }
    }
}

impl Operator for Bitwise {
    fn notation(&self) -> Notation {
        Notation::Function(format!("bit_{self:?}").to_lowercase())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        same_number(operands, if matches!(self, Bitwise::Smear | Bitwise::Count) { 1 } else { 2 })
            .filter(|ty| ty.is_integer())
    }

    fn evaluate(&self, ty: Type, lanes: Lanes<'_>) {
        let count = |lane: u64| lane as u32 % ty.bits();
        match self {
            Bitwise::And => lanes.binary(|a, b| a & b),
            Bitwise::Or => lanes.binary(|a, b| a | b),
            Bitwise::Xor => lanes.binary(|a, b| a ^ b),
            Bitwise::Shl => lanes.binary(|a, b| ty.wrap(a << count(b))),
            Bitwise::Shr => lanes.binary(|a, b| (ty.int_in(a) >> count(b)) as u64),
            Bitwise::Count => lanes.unary(|a| (a << (64 - ty.bits())).count_ones().into()),
            Bitwise::Smear => lanes.unary(smear),
        }
    }

    /// Where an operand varies, the interval comes from the words, in [`Bits::step`].
    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let a = operands[0].number()?;
        if *self == Bitwise::Count {
            return Some(Bounds::Number(match a.exact {
                true => a.exactly(a.lo.unary(*self)),
                false => a.between(a.lo.whole(0), a.lo.whole(a.lo.ty().bits() as i8)),
            }));
        }
        let b = operands.get(1)?.number()?;
        Some(Bounds::Number(match a.exact && b.exact {
            true => a.combined(b).exactly(a.lo.binary(*self, b.lo)),
            false => a.combined(b).between(a.lo.bottom(), a.lo.top()),
        }))
    }

    fn reads(&self) -> Option<&'static dyn Propagation> {
        Some(&Bits)
    }

    fn range(&self, operands: &[Term<'_>]) -> Option<Range> {
        let highest =
            operands.iter().map(|term| Some(term.range().filter(|_| term.never_negative())?.hi.lane()));
        let hi = match self {
            Bitwise::And => highest.flatten().min()?,
            Bitwise::Or | Bitwise::Xor | Bitwise::Smear => smear(highest.reduce(|a, b| Some(a? | b?))??),
            Bitwise::Count => operands[0].ty().bits().into(),
            Bitwise::Shl | Bitwise::Shr => return None,
        };
        Range::spanning([0, hi].map(|end| Value::from_lane(operands[0].ty(), end)))
    }

    fn simplify<'a>(&self, operands: &[Term<'a>]) -> Option<Term<'a>> {
        let &[a, b] = operands else { return None };
        let is = |term: Term<'a>, number| term.id == term.whole(number).id;
        [(a, b), (b, a)].into_iter().find_map(|(term, other)| match self {
            Bitwise::And if is(other, 0) => Some(other),
            Bitwise::And if is(other, -1) => Some(term),
            Bitwise::Or | Bitwise::Xor if is(other, 0) => Some(term),
            _ => None,
        })
    }
}

struct Bits;

impl Propagation for Bits {
    fn summary(&self) -> Summary {
        BITS
    }

    fn step<'a>(
        &self,
        op: &Op,
        operands: &[(Bounds<'a>, Option<&[Term<'a>]>)],
        result: &mut Bounds<'a>,
    ) -> Option<Vec<Term<'a>>> {
        let (of, has_words) =
            (|at: usize| KnownBits::of(operands.get(at)?), operands.iter().any(|(_, words)| words.is_some()));
        let bits = match (op, result) {
            (Op::Bitwise(Bitwise::Count), Bounds::Number(result)) => {
                let counts = of(0)?.each(|word| word.unary(Bitwise::Count));
                (result.lo, result.hi) = (counts.sure, counts.possible);
                return None;
            }
            (&Op::Bitwise(op), Bounds::Number(result)) if !result.exact => {
                let (a, b, count) = (of(0)?, of(1)?, operands[1].0.number()?);
                let bits = match op {
                    Bitwise::And | Bitwise::Or => KnownBits {
                        sure: a.sure.binary(op, b.sure),
                        possible: a.possible.binary(op, b.possible),
                    },
                    Bitwise::Xor => KnownBits {
                        sure: a.differing(b),
                        possible: without(or(a.possible, b.possible), and(a.sure, b.sure)),
                    },
                    _ => count.exact.then(|| a.each(|word| word.binary(op, count.lo)))?,
                };
                let Number { lo, hi, .. } = operands[0].0.number()?;
                // A shift to the right never falls, so it keeps all that the interval knows.
                (result.lo, result.hi) = match op {
                    Bitwise::Shr => (lo.binary(op, count.lo), hi.binary(op, count.lo)),
                    _ => bits.interval(),
                };
                bits
            }
            _ if !has_words => return None,
            // A row on which it fails must count as any number.
            (&Op::Cast(target), Bounds::Number(result)) if target.is_integer() && result.fail.is(false) => {
                of(0)?.each(|word| word.unary(Op::Cast(target)))
            }
            (Op::Choice(Choice::Case), _) => {
                let condition = operands[0].0.truth()?;
                let [a, b] =
                    [(1, condition.yes), (2, condition.no | condition.null)].map(|(at, is_taken)| {
                        let (KnownBits { sure, possible }, counts) =
                            (of(at)?, is_taken & operands[at].0.number()?.number);
                        Some((counts.select(sure, sure.whole(-1)), counts.select(possible, sure.whole(0))))
                    });
                KnownBits { sure: and(a?.0, b?.0), possible: or(a?.1, b?.1) }
            }
            (&Op::Compare(compare @ (Compare::Eq | Compare::Ne)), Bounds::Truth(result)) => {
                let differing = of(0)?.differing(of(1)?);
                let equal = if compare == Compare::Eq { &mut result.yes } else { &mut result.no };
                *equal = *equal & differing.equals(differing.whole(0));
                return None;
            }
            _ => return None,
        };
        Some(vec![bits.sure, bits.possible])
    }
}
