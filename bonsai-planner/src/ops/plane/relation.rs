//! Predicates of two shapes: topological relations, and order along an axis.
//!
//! A shape lies in its box and touches every side of it. So shapes meet only if their boxes do, and one covers another only
//! if its box does. A box that no edge of a shape meets is wholly inside or outside it, and so is all that the box holds.

use super::PlaneAsk;
use crate::expr::Notation;
use crate::ops::{Bounds, Compare, Operator};
use crate::value::Type;

/// As the OGC defines them. The others are these negated, or with their operands swapped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Relation {
    Intersects,
    Contains,
    Covers,
    Equals,
    Touches,
    Crosses,
    Overlaps,
}

impl Relation {
    /// Whether it holds when the second shape lies in the first one's interior.
    pub fn holds_around(self) -> bool {
        matches!(self, Relation::Intersects | Relation::Contains | Relation::Covers)
    }

    /// Whether it holds of a point and the same point.
    pub fn holds_of_one_point(self) -> bool {
        self.holds_around() || self == Relation::Equals
    }
}

fn of_two_shapes(operands: &[Type]) -> Option<Type> {
    (operands == [Type::Shape; 2]).then_some(Type::Bool)
}

impl Operator for Relation {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        of_two_shapes(operands)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].plane()?, operands[1].plane()?);
        let (terms, two_points) = (a.outline.terms, a.only_points && b.only_points);
        let mut yes = match self {
            Relation::Contains | Relation::Covers => a.may_cover(b),
            Relation::Equals => a.may_cover(b) & b.may_cover(a),
            Relation::Touches if two_points => terms.truth(false),
            Relation::Crosses | Relation::Overlaps if a.only_points || b.only_points => terms.truth(false),
            _ => a.may_meet(b),
        };
        let mut no = terms.truth(true);
        if two_points {
            if self.holds_of_one_point() {
                no = !a.on_each_axis(b, |a, b| a.to.le(b.from) & b.to.le(a.from));
            }
        } else if a.is_uniform && b.is_uniform {
            let holds = PlaneAsk::Relate(*self).of(a, b);
            (yes, no) = (yes & !holds.equals(holds.whole(0)), !holds.equals(holds.whole(1)));
        } else if a.has_one_outline() || b.has_one_outline() {
            let (place, holds_inside) = match a.is_uniform {
                true => (PlaneAsk::place(a, b), self.holds_around()),
                false => (PlaneAsk::place(b, a), *self == Relation::Intersects),
            };
            let [outside, inside] = [0, 1].map(|answer| place.equals(place.whole(answer)));
            (yes, no) = if holds_inside { (yes & !outside, !inside) } else { (yes & !outside & !inside, no) };
        }
        Some(Bounds::Truth(a.presence.truth(b.presence, yes, no, *self == Relation::Equals)))
    }
}

/// Whether the first shape ends before the second starts, or where it starts if `or_at`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Before {
    pub axis: usize,
    pub or_at: bool,
}

impl Operator for Before {
    fn notation(&self) -> Notation {
        let (or_at, axis) = (if self.or_at { "_or_at" } else { "" }, ["x", "y"][self.axis]);
        Notation::Function(format!("before{or_at}_in_{axis}"))
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        of_two_shapes(operands).filter(|_| self.axis < 2)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].plane()?, operands[1].plane()?);
        let (first, second) = (a.axes[self.axis], b.axes[self.axis]);
        let compare = if self.or_at { Compare::Le } else { Compare::Lt };
        let yes = first.first_end.binary(compare, second.last_start);
        Some(Bounds::Truth(a.presence.truth(b.presence, yes, !first.to.binary(compare, second.from), false)))
    }
}

/// Whether two shapes' boxes share a point.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct BoxesMeet;

impl Operator for BoxesMeet {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        of_two_shapes(operands)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].plane()?, operands[1].plane()?);
        let all_meet = a.on_each_axis(b, |a, b| a.last_start.le(b.first_end) & b.last_start.le(a.first_end));
        Some(Bounds::Truth(a.presence.truth(b.presence, a.may_meet(b), !all_meet, false)))
    }
}
