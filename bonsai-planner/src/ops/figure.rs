//! Shapes in the plane, as values that are made of the numbers that a tree holds for them.

use std::sync::Arc;

use super::{Notation, Operator};
use crate::analysis::{Bounds, Number, Presence, Reach, Volume};
use crate::expr::{Type, Value};

/// The types of a shape's fields: its box's least x and y, its greatest x and y, and its outline.
/// The box is NaN for an empty shape, and NULL for a NULL one.
pub const SHAPE_FIELDS: [Type; 5] = [Type::F64, Type::F64, Type::F64, Type::F64, Type::U32];

/// Exact tests multiply coordinates, and would overflow beyond this.
pub const LARGEST_COORDINATE: f64 = 1e150;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Figure {
    /// `point(x, y)`, which is empty if either is NaN.
    Point,
    /// Any shape, from its [`SHAPE_FIELDS`]. The name is only for display.
    Named(Arc<str>),
}

fn reach<'a>(start: Number<'a>, end: Number<'a>) -> Reach<'a> {
    Reach { from: start.lo, last_start: start.hi, first_end: end.lo, to: end.hi }
}

fn point<'a>(x: Number<'a>, y: Number<'a>) -> Option<Volume<'a>> {
    Some(Volume {
        axes: [reach(x, x), reach(y, y)],
        outline: x.lo.terms.literal(Value::int(Type::U32, 0)),
        is_uniform: x.exact && y.exact,
        only_points: true,
        presence: Presence::made_of(&[x, y], LARGEST_COORDINATE)?,
    })
}

fn boxed<'a>([x_min, y_min, x_max, y_max, outline]: [Number<'a>; 5]) -> Volume<'a> {
    let only_points = outline.hi.equals(outline.hi.whole(0)).is(true);
    let (x_max, y_max) = if only_points { (x_min, y_min) } else { (x_max, y_max) };
    Volume {
        axes: [reach(x_min, x_max), reach(y_min, y_max)],
        outline: if only_points { outline.lo.whole(0) } else { outline.lo },
        is_uniform: outline.exact,
        only_points,
        presence: Presence::marked_by(x_min),
    }
}

impl Operator for Figure {
    fn notation(&self) -> Notation {
        match self {
            Figure::Point => Notation::of(self),
            Figure::Named(name) => Notation::Name(name.to_string()),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let count = if *self == Figure::Point { 2 } else { SHAPE_FIELDS.len() };
        (operands == &SHAPE_FIELDS[..count]).then_some(Type::Shape)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let numbers: Vec<Number<'a>> =
            operands.iter().map(|bounds| bounds.number()).collect::<Option<_>>()?;
        Some(Bounds::Shape(match numbers[..] {
            [x, y] => point(x, y)?,
            _ => boxed(numbers.try_into().ok()?),
        }))
    }
}
