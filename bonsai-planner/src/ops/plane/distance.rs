//! Distances between shapes. They are NULL if either shape is empty.
//!
//! Between points, both are `sqrt(dx * dx + dy * dy)`. Exact tests keep every other distance within
//! the very formulas that are applied to boxes here, so those need no widening.

use super::PlaneAsk;
use crate::expr::Notation;
use crate::ops::{Bounds, Monotone, Operator, PlaneBounds, Presence, Question, Reach, Term};
use crate::value::{Type, Value};

/// Far more than the rounding of a distance to an edge, as a share of the two boxes' extent.
const RELATIVE_ERROR: f64 = 1e-12;
/// The square of less than this underflows.
const ABSOLUTE_ERROR: f64 = 1e-150;

/// Over all pairs of one point from each shape.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Metric {
    Least,
    Greatest,
}

fn length([x, y]: [Term<'_>; 2]) -> Term<'_> {
    (x * x + y * y).unary(Monotone::Sqrt)
}

impl Metric {
    fn between_boxes<'a>(self, a: PlaneBounds<'a>, b: PlaneBounds<'a>) -> (Term<'a>, Term<'a>) {
        let each_axis =
            |of: fn(Reach<'a>, Reach<'a>) -> Term<'a>| [0, 1].map(|at| of(a.axes[at], b.axes[at]));
        let gap = each_axis(|a, b| (a.from - b.to).max(b.from - a.to).max(a.to.whole(0)));
        let furthest = length(each_axis(|a, b| (a.from - b.to).min(b.from - a.to)));
        if self == Metric::Least || a.only_points && b.only_points {
            return (length(gap), furthest);
        }
        // Shapes reach every side of their boxes.
        let span =
            each_axis(|a, b| (a.first_end - b.last_start).max(b.first_end - a.last_start).max(a.to.whole(0)));
        (length([span[0], gap[1]]).max(length([gap[0], span[1]])), furthest)
    }

    /// A distance changes no faster than a point moves, so that of a box's centre bounds the rest.
    fn narrowed<'a>(
        self,
        uniform: PlaneBounds<'a>,
        varying: PlaneBounds<'a>,
        lo: Term<'a>,
        hi: Term<'a>,
    ) -> (Term<'a>, Term<'a>) {
        let middles = varying.axes.map(|axis| (axis.from + axis.to) * lo.float(0.5));
        let radius = length(
            [0, 1].map(|at| (middles[at] - varying.axes[at].from).max(varying.axes[at].to - middles[at])),
        );
        let centre = PlaneBounds {
            axes: middles.map(|at| Reach { from: at, last_start: at, first_end: at, to: at }),
            outline: lo.terms.literal(Value::int(Type::U32, 0)),
            ..varying
        };
        let distance = PlaneAsk::Measure(self).of(uniform, centre);
        let slack = radius + hi * hi.float(RELATIVE_ERROR) + hi.float(ABSOLUTE_ERROR);
        let is_known = lo.whole(0).le(distance);
        let (lo, hi) =
            (is_known.select(lo.max(distance - slack), lo), is_known.select(hi.min(distance + slack), hi));
        match self {
            Metric::Least => {
                (lo, PlaneAsk::place(uniform, varying).equals(hi.whole(1)).select(hi.whole(0), hi))
            }
            Metric::Greatest => (lo, hi),
        }
    }
}

impl Operator for Metric {
    fn notation(&self) -> Notation {
        Notation::Function(if *self == Metric::Least { "distance" } else { "max_distance" }.into())
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [Type::Shape; 2]).then_some(Type::F64)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b) = (operands[0].plane()?, operands[1].plane()?);
        let exact = a.is_uniform && b.is_uniform && a.only_points && b.only_points;
        let (lo, hi) = self.between_boxes(a, b);
        let (lo, hi) = if exact {
            let distance = length([0, 1].map(|at| a.axes[at].from - b.axes[at].from));
            (distance, distance)
        } else if a.is_uniform && b.is_uniform {
            let distance = PlaneAsk::Measure(*self).of(a, b);
            let is_known = lo.whole(0).le(distance);
            (is_known.select(distance, lo), is_known.select(distance, hi))
        } else if a.has_one_outline() {
            self.narrowed(a, b, lo, hi)
        } else if b.has_one_outline() {
            self.narrowed(b, a, lo, hi)
        } else {
            (lo, hi)
        };
        let (a, b) = (a.presence, b.presence);
        Some(Bounds::Number(a.measure(b, lo, hi, exact).anything_if(a.unknown | b.unknown)))
    }
}

/// `within_distance(a, b, limit)`, in the plane or in space. It is false of an empty shape or a NaN
/// limit, and fails on a negative limit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct WithinDistance;

impl Operator for WithinDistance {
    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        (operands == [Type::Shape, Type::Shape, Type::F64]).then_some(Type::Bool)
    }

    fn bound<'a>(&self, operands: &[Bounds<'a>], _: bool) -> Option<Bounds<'a>> {
        let (a, b, limit) = (operands[0].presence()?, operands[1].presence()?, operands[2].number()?);
        let in_space = || Question::Distance.bound(operands, false);
        let distance = Metric::Least.bound(operands, false).or_else(in_space)?.number()?;
        let yes = limit.number & distance.lo.le(limit.hi);
        let no = limit.nan() | (limit.number & !distance.hi.le(limit.lo));
        let unknown = a.unknown | limit.fail | (limit.number & limit.lo.lt(limit.lo.whole(0)));
        let truth = Presence { unknown, null: a.null | limit.null, ..a }.truth(b, yes, no, false);
        Some(Bounds::Truth(truth))
    }
}
