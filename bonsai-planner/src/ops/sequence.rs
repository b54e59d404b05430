//! Distances between sequences: strings, and vectors of any length.
//!
//! No lane holds a sequence. A tree holds a *handle* for each, which is NULL where the sequence is, and a few numbers from
//! which a formula bounds the distance. That formula serves for nodes. For a pair of rows, Rust measures the distance itself.

use super::{Bounds, Op, Operator, Refined, Term};
use crate::expr::{Notation, snake_case};
use crate::value::{Range, Type, Value};

pub const HANDLE: Type = Type::U32;

/// `metric(at_least, at_most, limit, handle, handle)`. The first two must bound it for each pair of rows. Past the
/// limit, it is enough to know that it is past.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SequenceMetric {
    Levenshtein,
    Damerau,
    Hamming,
    Jaro,
    JaroWinkler,
    /// Of two vectors, in single precision.
    SquaredGap,
    /// The same, with each scaled to length 1.
    SquaredUnitGap,
}

impl SequenceMetric {
    pub fn counts_edits(self) -> bool {
        matches!(self, Self::Levenshtein | Self::Damerau | Self::Hamming)
    }
}

impl Operator for SequenceMetric {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let ty = if self.counts_edits() { Type::I64 } else { Type::F64 };
        (operands == [ty, ty, Type::F64, HANDLE, HANDLE]).then_some(ty)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let &[at_least, at_most, limit, a, b] = &Bounds::numbers(operands)?[..] else { return None };
        let (mut lo, mut hi) = (at_least.lo, at_most.hi);
        if a.exact && b.exact && a.lo.constant().and(b.lo.constant()).is_none() {
            let measured = lo.terms.call(SequenceAsk(*self).into(), &[a.lo, b.lo, limit.hi]);
            let value = measured.unary(Op::Cast(lo.ty()));
            let asked_hi = measured.le(limit.hi).select(value, hi);
            (lo, hi) = (lo.binary(Refined, value), hi.binary(Refined, asked_hi));
        }
        Some(Bounds::Number(a.combined(b).between(lo, hi)))
    }
}

/// `ask(handle, handle, limit)`: the distance, or any number from past the limit up to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SequenceAsk(pub SequenceMetric);

impl Operator for SequenceAsk {
    fn notation(&self) -> Notation {
        Notation::Function(snake_case(&self.0))
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [HANDLE, HANDLE, Type::F64]).then_some(Type::F64)
    }

    fn range(&self, _: &[Term<'_>]) -> Option<Range> {
        let most = if self.0.counts_edits() { i32::MAX.into() } else { 1e60 };
        Range::spanning([0.0, most].map(|end| Value::float(Type::F64, end)))
    }
}
