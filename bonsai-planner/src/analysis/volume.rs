//! What a shape can be over some rows: the box that holds them all, and how far each must reach.

use super::Truth;
use crate::expr::Term;

#[derive(Clone, Copy)]
pub(crate) struct Volume<'a> {
    /// Like the outline, these mean nothing unless `solid` holds.
    pub axes: [Reach<'a>; 2],
    /// Which shape it is, if it is uniform: see [`Probe`](crate::ops::Probe).
    pub outline: Term<'a>,
    pub is_uniform: bool,
    pub only_points: bool,
    /// Whether some shape is neither empty nor NULL.
    pub solid: Term<'a>,
    pub empty: Term<'a>,
    pub null: Term<'a>,
    /// Where this holds, nothing is known of a function of the shape.
    pub doubt: Term<'a>,
}

/// On one axis, every shape starts from `from` to `last_start`, and ends from `first_end` to `to`.
#[derive(Clone, Copy)]
pub(crate) struct Reach<'a> {
    pub from: Term<'a>,
    pub last_start: Term<'a>,
    pub first_end: Term<'a>,
    pub to: Term<'a>,
}

impl<'a> Volume<'a> {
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

    /// A predicate that solid shapes can make `yes` or `no`, and that is false of an empty shape,
    /// except of two if `of_two_empty`.
    pub fn truth(self, other: Self, yes: Term<'a>, no: Term<'a>, of_two_empty: bool) -> Truth<'a> {
        let (solid, empty) = (self.solid & other.solid, self.empty & other.empty);
        let one_empty = (self.empty & other.solid) | (self.solid & other.empty);
        let (outcome, doubt) = (yes.terms.truth(of_two_empty), (self.doubt | other.doubt).guard());
        Truth {
            yes: (solid & yes) | (empty & outcome) | doubt,
            no: (solid & no) | (empty & !outcome) | one_empty | doubt,
            null: self.null | other.null | doubt,
            fail: doubt,
        }
    }
}
