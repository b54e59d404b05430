//! What a shape can be over some rows: whether there is one at all, and the box or the volume that holds them.

use super::{Number, Term, Truth};
use crate::space::Form;

#[derive(Clone, Copy)]
pub(crate) struct Presence<'a> {
    /// Whether some shape is neither empty nor NULL.
    pub some: Term<'a>,
    pub empty: Term<'a>,
    pub null: Term<'a>,
    /// Where this holds, nothing is known of a function of the shape.
    pub unknown: Term<'a>,
}

impl<'a> Presence<'a> {
    /// Of a stored shape, from a field that is NaN where the shape is empty.
    pub fn marked_by(field: Number<'a>) -> Self {
        Self { some: field.number, empty: field.nan(), null: field.null, unknown: field.fail }
    }

    /// Of a shape that is made of `numbers`, and that fails if one is beyond `largest`.
    pub fn made_of(numbers: &[Number<'a>], largest: f64) -> Option<Self> {
        let all = numbers.iter().copied().reduce(Number::combined)?;
        let largest = all.lo.float(largest);
        let is_too_far = |n: &Number<'a>| n.number & (n.lo.lt(-largest) | largest.lt(n.hi));
        let unknown = numbers.iter().map(is_too_far).fold(all.fail, |any, next| any | next);
        Some(Self { unknown, ..Self::marked_by(all) })
    }

    /// A predicate that shapes can make `yes` or `no`, and that is false of an empty shape, except
    /// of two if `of_two_empty`.
    pub fn truth(self, other: Self, yes: Term<'a>, no: Term<'a>, of_two_empty: bool) -> Truth<'a> {
        let (both, empty) = (self.some & other.some, self.empty & other.empty);
        let one_empty = (self.empty & other.some) | (self.some & other.empty);
        let (outcome, unknown) = (yes.terms.truth(of_two_empty), (self.unknown | other.unknown).guard());
        Truth {
            yes: (both & yes) | (empty & outcome) | unknown,
            no: (both & no) | (empty & !outcome) | one_empty | unknown,
            null: self.null | other.null | unknown,
            fail: unknown,
        }
    }

    /// A measure that is NULL of an empty shape. Add [`Presence::unknown`] to it last.
    pub fn measure(self, other: Self, lo: Term<'a>, hi: Term<'a>, exact: bool) -> Number<'a> {
        let (never, null) = (lo.terms.truth(false), self.null | other.null | self.empty | other.empty);
        let number = self.some & other.some;
        Number { lo, hi, exact, number, null, low_nan: never, high_nan: never, fail: never }
    }
}

/// The box that holds some shapes in the plane, and how far each must reach.
#[derive(Clone, Copy)]
pub(crate) struct PlaneBounds<'a> {
    /// Like the outline, these mean nothing unless there is some shape.
    pub axes: [Reach<'a>; 2],
    /// Which shape it is, if it is uniform: see [`PlaneAsk`](super::PlaneAsk).
    pub outline: Term<'a>,
    pub is_uniform: bool,
    pub only_points: bool,
    pub presence: Presence<'a>,
}

/// On one axis, every shape starts from `from` to `last_start`, and ends from `first_end` to `to`.
#[derive(Clone, Copy)]
pub(crate) struct Reach<'a> {
    pub from: Term<'a>,
    pub last_start: Term<'a>,
    pub first_end: Term<'a>,
    pub to: Term<'a>,
}

impl<'a> PlaneBounds<'a> {
    /// Whether it is one shape that is more than its box, so that asking it can decide more.
    pub fn has_one_outline(self) -> bool {
        self.is_uniform && !self.only_points
    }

    pub fn on_each_axis(self, other: Self, test: impl Fn(Reach<'a>, Reach<'a>) -> Term<'a>) -> Term<'a> {
        test(self.axes[0], other.axes[0]) & test(self.axes[1], other.axes[1])
    }

    pub fn may_meet(self, other: Self) -> Term<'a> {
        self.on_each_axis(other, |a, b| a.from.le(b.to) & b.from.le(a.to))
    }

    pub fn may_cover(self, other: Self) -> Term<'a> {
        self.on_each_axis(other, |a, b| a.from.le(b.last_start) & b.first_end.le(a.to))
    }
}

/// What a solid can be over some rows.
#[derive(Clone, Copy)]
pub(crate) struct SpaceBounds<'a> {
    pub presence: Presence<'a>,
    pub form: Form,
    pub is_uniform: bool,
    /// What can be asked about: the solid itself if it is uniform, and otherwise a volume round all.
    pub stand_in: Option<(Term<'a>, Form)>,
}
