//! Shapes in space as values, and the predicates and measures of two.
//!
//! The rules know no geometry. They put the same few questions to a volume in place of the solids inside, and so serve any
//! shape and any volume. That is sound because a solid is a subset of its volume's interior: what misses the volume misses
//! the solid, what covers the volume contains the solid, and every distance lies between the volume's least and greatest.
//! Each such question has a [`Lean`], which says the one way that rounding may take its answer.

use super::{Bounds, Node, Number, Operator, Presence, Sign, SpaceBounds, Term};
use crate::expr::{Notation, Part, snake_case};
use crate::space::{Aabb, Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, Nature, Point3};
use crate::summary::Summary;
use crate::value::{Range, Type, Value};

/// An answer is an `f64` that is not negative. For a predicate, it is true if it is not 0.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Question {
    Intersects,
    Covers,
    Contains,
    Touches,
    Equals,
    /// Whether the first ends before the second starts, or where it starts if `or_at`.
    Before {
        axis: usize,
        or_at: bool,
    },
    Distance,
    MaxDistance,
    /// How far along the first, a ray, the second starts. A miss is answered by infinity, and is NULL.
    Hit,
}

/// Which way an answer may err. Only questions to volumes lean.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Lean {
    Exact,
    Under,
    Over,
}

impl Lean {
    /// The answer that is never wrong, and says nothing.
    #[inline]
    pub fn safe_answer(self) -> f64 {
        if self == Lean::Under { 0.0 } else { f64::INFINITY }
    }
}

/// A question in a derived expression. Only a kernel has the solids in hand to answer it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct SpaceAsk {
    pub question: Question,
    pub lean: Lean,
    pub forms: [Form; 2],
}

impl Question {
    pub fn name(self) -> String {
        match self {
            Question::Before { axis, or_at } => {
                format!("before{}_in_{}", if or_at { "_or_at" } else { "" }, ["x", "y", "z"][axis])
            }
            _ => snake_case(&self),
        }
    }

    pub fn is_predicate(self) -> bool {
        !matches!(self, Question::Distance | Question::MaxDistance | Question::Hit)
    }

    pub fn is_symmetric(self) -> bool {
        use Question::*;
        matches!(self, Intersects | Touches | Equals | Distance | MaxDistance)
    }

    /// Why it means nothing of such shapes, if so.
    pub fn objection(self, forms: [Form; 2]) -> Option<&'static str> {
        let [first, second] = forms.map(|form| form.nature() == Nature::Ray);
        match self {
            Question::Hit if !first => Some("its first argument must be a ray"),
            Question::MaxDistance if first || second => Some("a ray has no furthest point"),
            _ => None,
        }
    }

    fn ask<'a>(self, lean: Lean, a: SpaceBounds<'a>, b: SpaceBounds<'a>) -> Term<'a> {
        let terms = a.presence.some.terms;
        match a.stand_in.zip(b.stand_in) {
            Some(((a, a_form), (b, b_form))) => {
                terms.call(SpaceAsk { question: self, lean, forms: [a_form, b_form] }.into(), &[a, b])
            }
            None => terms.literal(Value::float(Type::F64, lean.safe_answer())),
        }
    }

    fn holds<'a>(self, lean: Lean, a: SpaceBounds<'a>, b: SpaceBounds<'a>) -> Term<'a> {
        // A search for the nearest hit then asks once, for its filter and for its order.
        let is_cast = |ray: SpaceBounds<'a>, target: SpaceBounds<'a>| {
            let is_standard = target.stand_in.is_some_and(|(_, form)| form.nature() != Nature::Foreign);
            self == Question::Intersects && ray.form.nature() == Nature::Ray && is_standard
        };
        if let Some((ray, target)) = [(a, b), (b, a)].into_iter().find(|&(ray, target)| is_cast(ray, target))
        {
            let distance =
                Question::Hit.ask(if lean == Lean::Over { Lean::Under } else { lean }, ray, target);
            return distance.lt(distance.top());
        }
        let answer = self.ask(lean, a, b);
        answer.whole(0).lt(answer)
    }

    /// Whether it can be true, and whether it can be false, where one side is a volume or both are.
    fn outcomes<'a>(self, a: SpaceBounds<'a>, b: SpaceBounds<'a>) -> (Term<'a>, Term<'a>) {
        let truth = |value| a.presence.some.terms.truth(value);
        // A volume's solids lie in its interior, and so in that of what covers it.
        let surrounds = |a: SpaceBounds<'a>, b: SpaceBounds<'a>| match a.form.nature() {
            Nature::Full | Nature::Foreign if a.is_uniform => Question::Covers.holds(Lean::Under, a, b),
            _ => truth(false),
        };
        let may_cover =
            |a: SpaceBounds<'a>, b: SpaceBounds<'a>| match b.is_uniform && b.form.nature() != Nature::Ray {
                true => Question::Covers.holds(Lean::Over, a, b),
                false => truth(true),
            };
        let may_meet = || Question::Intersects.holds(Lean::Over, a, b);
        let is_nested = || surrounds(a, b) | surrounds(b, a);
        match self {
            Question::Covers | Question::Contains => (may_meet() & may_cover(a, b), !surrounds(a, b)),
            Question::Equals => (may_meet() & may_cover(a, b) & may_cover(b, a), truth(true)),
            Question::Touches => (may_meet() & !is_nested(), truth(true)),
            Question::Before { axis, .. } => {
                let is_before = |a, b| Question::Before { axis, or_at: false }.holds(Lean::Under, a, b);
                (!is_before(b, a), !is_before(a, b))
            }
            _ => (may_meet(), !is_nested()),
        }
    }

    fn measure<'a>(self, a: SpaceBounds<'a>, b: SpaceBounds<'a>) -> Number<'a> {
        let exact = a.is_uniform && b.is_uniform;
        let lo = match self {
            _ if exact => self.ask(Lean::Exact, a, b),
            Question::Hit => self.ask(Lean::Under, a, b),
            _ => Question::Distance.ask(Lean::Under, a, b),
        };
        let has_ray = Question::MaxDistance.objection([a.form, b.form]).is_some();
        let hi = match (exact, has_ray) {
            (true, _) => lo,
            (_, true) => lo.top(),
            _ => Question::MaxDistance.ask(Lean::Over, a, b),
        };
        let measure = a.presence.measure(b.presence, lo, hi, exact);
        if self != Question::Hit {
            return measure;
        }
        let hits = lo.lt(lo.top());
        let misses = if exact { !hits } else { lo.terms.truth(true) };
        Number { number: measure.number & hits, null: measure.null | misses, ..measure }
    }
}

impl Operator for Question {
    fn notation(&self) -> Notation {
        Notation::Function(self.name())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [Type::Shape; 2]).then_some(if self.is_predicate() { Type::Bool } else { Type::F64 })
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].space()?, operands[1].space()?);
        if !self.is_predicate() {
            return Some(Bounds::Number(
                self.measure(a, b).anything_if(a.presence.unknown | b.presence.unknown),
            ));
        }
        let (yes, no) = if a.is_uniform && b.is_uniform {
            let holds = self.holds(Lean::Exact, a, b);
            (holds, !holds)
        } else {
            self.outcomes(a, b)
        };
        Some(Bounds::Truth(a.presence.truth(b.presence, yes, no, *self == Question::Equals)))
    }
}

impl Operator for SpaceAsk {
    fn notation(&self) -> Notation {
        let suffix = match self.lean {
            Lean::Exact => "",
            Lean::Under => "_lo",
            Lean::Over => "_hi",
        };
        Notation::Function(format!("{}{suffix}", self.question.name()))
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands.len() == 2).then_some(Type::F64)
    }

    fn range(&self, _: &[Term<'_>]) -> Option<Range> {
        Range::spanning([0.0, f64::INFINITY].map(|end| Value::float(Type::F64, end)))
    }
}

/// The type of the one field that stands for a stored solid. It is NaN where the solid is empty.
pub const SOLID_FIELD: Type = Type::F32;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Solid {
    /// From its field.
    Stored(Form),
    /// From its numbers. Only a point's may vary, since another's could make no valid shape.
    Made(Form),
}

fn stored(form: Form, field: Number<'_>) -> SpaceBounds<'_> {
    let stand_in = match field.lo.node() {
        Node::Input { part: Part::Value, .. } => Some(form),
        Node::Input { part: Part::Word(Summary::Volume(volume), _), .. } if form.nature() != Nature::Ray => {
            Some(volume)
        }
        _ => None,
    };
    let stand_in = stand_in.map(|form| (field.lo, form));
    SpaceBounds { presence: Presence::marked_by(field), form, is_uniform: field.exact, stand_in }
}

fn made<'a>(form: Form, numbers: &[Number<'a>]) -> Option<SpaceBounds<'a>> {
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
    Some(SpaceBounds { presence, form, is_uniform, stand_in: Some(stand_in) })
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
        let numbers = Bounds::numbers(operands)?;
        Some(Bounds::Space(match *self {
            Solid::Stored(form) => stored(form, numbers[0]),
            Solid::Made(form) => made(form, &numbers)?,
        }))
    }
}
