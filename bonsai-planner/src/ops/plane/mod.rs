//! Shapes in the plane, as values that are made of the numbers that a tree holds for them.
//!
//! Rules compare boxes, and where one shape is uniform they also ask the shape itself. A [`PlaneAsk`] may always answer
//! [`UNSURE`]. So each condition has a cheap form that asks nothing, which is sound too, and leaves few lanes for the full one.

mod distance;
mod enclosed;
mod relation;

use std::sync::Arc;

pub use {distance::*, enclosed::*, relation::*};

use super::{Bounds, Lanes, Number, Operator, PlaneBounds, Presence, Reach, Term};
use crate::expr::Notation;
use crate::value::{Range, Type, Value};

/// The types of a shape's fields: its box's least x and y, its greatest x and y, and its outline.
/// The box is NaN for an empty shape, and NULL for a NULL one.
pub const PLANE_FIELDS: [Type; 5] = [Type::F64, Type::F64, Type::F64, Type::F64, Type::U32];

/// Exact tests multiply coordinates, and would overflow beyond this.
pub const LARGEST_COORDINATE: f64 = 1e150;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Planar {
    /// `point(x, y)`, which is empty if either is NaN.
    Point,
    /// Any shape, from its [`PLANE_FIELDS`]. The name is only for display.
    Named(Arc<str>),
}

fn reach<'a>(start: Number<'a>, end: Number<'a>) -> Reach<'a> {
    Reach { from: start.lo, last_start: start.hi, first_end: end.lo, to: end.hi }
}

fn point<'a>(x: Number<'a>, y: Number<'a>) -> Option<PlaneBounds<'a>> {
    Some(PlaneBounds {
        axes: [reach(x, x), reach(y, y)],
        outline: x.lo.terms.literal(Value::int(Type::U32, 0)),
        is_uniform: x.exact && y.exact,
        only_points: true,
        presence: Presence::made_of(&[x, y], LARGEST_COORDINATE)?,
    })
}

fn boxed<'a>([x_min, y_min, x_max, y_max, outline]: [Number<'a>; 5]) -> PlaneBounds<'a> {
    let only_points = outline.hi.equals(outline.hi.whole(0)).is(true);
    let (x_max, y_max) = if only_points { (x_min, y_min) } else { (x_max, y_max) };
    PlaneBounds {
        axes: [reach(x_min, x_max), reach(y_min, y_max)],
        outline: if only_points { outline.lo.whole(0) } else { outline.lo },
        is_uniform: outline.exact,
        only_points,
        presence: Presence::marked_by(x_min),
    }
}

impl Operator for Planar {
    fn notation(&self) -> Notation {
        match self {
            Planar::Point => Notation::of(self),
            Planar::Named(name) => Notation::Name(name.to_string()),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let count = if *self == Planar::Point { 2 } else { PLANE_FIELDS.len() };
        (operands == &PLANE_FIELDS[..count]).then_some(Type::Shape)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let numbers = Bounds::numbers(operands)?;
        Some(Bounds::Plane(match numbers[..] {
            [x, y] => point(x, y)?,
            _ => boxed(numbers.try_into().ok()?),
        }))
    }
}

pub const UNSURE: f64 = -1.0;

/// A question in a derived expression. A shape is passed as `outline, x, y`. An outline of 0 is the point `(x, y)`. Any
/// other counts from 1 among the outlines of the field that it comes from, or of the arena if it is a literal.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum PlaneAsk {
    /// Of an outline and a box's corners: 1 if the box lies in its interior, and 0 if they are disjoint.
    Place,
    /// Of two shapes: 1 if it holds, and 0 if not.
    Relate(Relation),
    Measure(Metric),
}

impl PlaneAsk {
    pub(super) fn place<'a>(uniform: PlaneBounds<'a>, varying: PlaneBounds<'a>) -> Term<'a> {
        let [x, y] = varying.axes;
        x.from.terms.call(PlaneAsk::Place.into(), &[uniform.outline, x.from, y.from, x.to, y.to])
    }

    /// This, of two uniform shapes.
    pub(super) fn of<'a>(self, a: PlaneBounds<'a>, b: PlaneBounds<'a>) -> Term<'a> {
        let operands = [a, b].map(|shape| [shape.outline, shape.axes[0].from, shape.axes[1].from]);
        a.outline.terms.call(self.into(), operands.as_flattened())
    }
}

impl Operator for PlaneAsk {
    fn notation(&self) -> Notation {
        match self {
            PlaneAsk::Place => Notation::of(self),
            PlaneAsk::Relate(relation) => Notation::of(relation),
            PlaneAsk::Measure(metric) => metric.notation(),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        use Type::{F64, U32};
        let wanted: &[Type] = if *self == PlaneAsk::Place {
            &[U32, F64, F64, F64, F64]
        } else {
            &[U32, F64, F64, U32, F64, F64]
        };
        (operands == wanted).then_some(F64)
    }

    /// Only a kernel has the outlines in hand.
    fn evaluate(&self, _: Type, lanes: Lanes<'_>) {
        lanes.out.fill(UNSURE.to_bits());
    }

    fn range(&self, _: &[Term<'_>]) -> Option<Range> {
        Range::spanning([UNSURE, f64::INFINITY].map(|end| Value::float(Type::F64, end)))
    }
}
