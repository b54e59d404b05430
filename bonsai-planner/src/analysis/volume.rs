//! What a shape in the plane can be over some rows: the box that holds them all, and how far each must reach.

use super::Presence;
use crate::expr::Term;

#[derive(Clone, Copy)]
pub(crate) struct Volume<'a> {
    /// Like the outline, these mean nothing unless there is some shape.
    pub axes: [Reach<'a>; 2],
    /// Which shape it is, if it is uniform: see [`Probe`](crate::ops::Probe).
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
}
