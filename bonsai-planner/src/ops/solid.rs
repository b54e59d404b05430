//! Shapes in space, as values.

use super::{Notation, Operator, Sign};
use crate::analysis::{Bounds, Number, Presence};
use crate::expr::{Node, Part, Term, Type};
use crate::shape::{Aabb, Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, Nature, Point3};

/// The type of the one field that stands for a stored solid. It is NaN where the solid is empty.
pub const SOLID_FIELD: Type = Type::F32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Solid {
    /// From its field.
    Stored(Form),
    /// From its numbers. Only a point's may vary, since another's could make no valid shape.
    Made(Form),
}

/// What a solid can be over some rows.
#[derive(Clone, Copy)]
pub(crate) struct Body<'a> {
    pub presence: Presence<'a>,
    pub form: Form,
    pub is_uniform: bool,
    /// What can be asked about: the solid itself if it is uniform, and otherwise a volume round all.
    pub stand_in: Option<(Term<'a>, Form)>,
}

fn stored(form: Form, field: Number<'_>) -> Body<'_> {
    let stand_in = match field.lo.node() {
        Node::Input { part: Part::Value, .. } => Some(form),
        Node::Input { part: Part::Volume(volume), .. } if form.nature() != Nature::Ray => Some(volume),
        _ => None,
    };
    let stand_in = stand_in.map(|form| (field.lo, form));
    Body { presence: Presence::marked_by(field), form, is_uniform: field.exact, stand_in }
}

fn made<'a>(form: Form, numbers: &[Number<'a>]) -> Option<Body<'a>> {
    let presence = Presence::made_of(numbers, LARGEST_NUMBER)?;
    let of = |form, numbers: &[Term<'a>]| (presence.some.terms.call(Solid::Made(form).into(), numbers), form);
    let is_uniform = numbers.iter().all(|number| number.exact);
    let stand_in = if is_uniform {
        of(form, &numbers.iter().map(|number| number.lo).collect::<Vec<_>>())
    } else if form.is::<Point3>() {
        let margin = |end: Term<'a>| end.unary(Sign::Abs) * end.float(MARGIN) + end.float(LEAST_MARGIN);
        let low = numbers.iter().map(|number| number.lo - margin(number.lo));
        let high = numbers.iter().map(|number| number.hi + margin(number.hi));
        of(Form::of::<Aabb>(), &low.chain(high).collect::<Vec<_>>())
    } else {
        return None;
    };
    Some(Body { presence, form, is_uniform, stand_in: Some(stand_in) })
}

impl Operator for Solid {
    fn notation(&self) -> Notation {
        match self {
            Solid::Stored(_) => Notation::Prefix(""),
            Solid::Made(form) => Notation::Function(form.name().into()),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        let (ty, count) = match self {
            Solid::Stored(_) => (SOLID_FIELD, 1),
            Solid::Made(form) => (Type::F64, form.numbers()),
        };
        (operands.len() == count && operands.iter().all(|&operand| operand == ty)).then_some(Type::Shape)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let numbers: Vec<Number<'a>> =
            operands.iter().map(|bounds| bounds.number()).collect::<Option<_>>()?;
        Some(Bounds::Solid(match *self {
            Solid::Stored(form) => stored(form, numbers[0]),
            Solid::Made(form) => made(form, &numbers)?,
        }))
    }
}
