//! A shape that a function makes of others, of which only a box is known. It is never uniform, so it is asked nothing.

use crate::ops::{Bounds, LARGEST_COORDINATE, Operator, PlaneBounds, Presence, Reach, Term};
use crate::value::{Type, Value};

/// Far more than a constructor's rounding, as a share of its largest coordinate.
const RELATIVE_ERROR: f64 = 1e-12;
const ABSOLUTE_ERROR: f64 = 1e-150;

/// `enclosed(a, b, margin)`: some shape in the box round `a` and `b`, grown by `margin`. The two may be one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Enclosed {
    /// Whether the box round `a` will do.
    pub is_in_first: bool,
    /// Whether it may be empty or NULL though no operand is.
    pub may_vanish: bool,
}

impl Operator for Enclosed {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [Type::Shape, Type::Shape, Type::F64]).then_some(Type::Shape)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b, margin) = (operands[0].plane()?, operands[1].plane()?, operands[2].number()?);
        let (first, second, terms) = (a.presence, b.presence, margin.lo.terms);
        let of_those_present = |pick: fn(Term<'a>, Term<'a>) -> Term<'a>, a: Term<'a>, b: Term<'a>| {
            if a.id == b.id { a } else { first.some.select(second.some.select(pick(a, b), a), b) }
        };
        let both = [0, 1].map(|at| {
            let (a, b) = (a.axes[at], b.axes[at]);
            [of_those_present(Term::min, a.from, b.from), of_those_present(Term::max, a.to, b.to)]
        });
        let growth = margin.number.select(margin.hi.max(margin.hi.whole(0)), margin.hi.whole(0));
        let size = both.map(|[from, to]| (-from).max(to));
        let size = size[0].max(size[1]) + growth;
        let growth = growth + size * size.float(RELATIVE_ERROR) + size.float(ABSOLUTE_ERROR);
        let ends = if self.is_in_first { a.axes.map(|axis| [axis.from, axis.to]) } else { both };
        let axes = ends.map(|[from, to]| (from - growth, to + growth));

        let (any, vanishes) = (first.some | second.some, terms.truth(self.may_vanish));
        let is_too_far = (any & size.float(LARGEST_COORDINATE / 2.0).lt(size))
            | (margin.number & size.float(LARGEST_COORDINATE / 2.0).lt(margin.hi.max(-margin.lo)));
        let presence = Presence {
            some: if self.is_in_first { first.some } else { any },
            empty: first.empty | second.empty | vanishes,
            null: first.null | second.null | margin.null | vanishes,
            unknown: first.unknown | second.unknown | margin.fail | margin.nan() | is_too_far,
        };
        Some(Bounds::Plane(PlaneBounds {
            axes: axes.map(|(from, to)| Reach { from, last_start: to, first_end: from, to }),
            outline: terms.literal(Value::int(Type::U32, 0)),
            is_uniform: false,
            only_points: false,
            presence,
        }))
    }
}
