//! Questions to a shape itself, which bounds ask where boxes cannot tell.
//!
//! A shape is passed as `outline, x, y`. An outline of 0 is the point `(x, y)`. Any other counts from
//! 1 among the outlines of the field that it comes from, or of the arena if it is a literal.
//!
//! A probe may always answer [`UNSURE`]. So each condition has a cheap form with no probes, which
//! is sound too, and which leaves few lanes for the full one.

use std::collections::HashMap;

use super::{Lanes, Metric, Notation, Op, Operator, Relation};
use crate::analysis::Volume;
use crate::expr::{Arena, ExprId, Range, Term, Terms, Type, Value};

pub const UNSURE: f64 = -1.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Probe {
    /// Of an outline and a box's corners: 1 if the box lies in its interior, and 0 if they are disjoint.
    Place,
    /// Of two shapes: 1 if it holds, and 0 if not.
    Relate(Relation),
    Measure(Metric),
}

impl Probe {
    pub(super) fn place<'a>(uniform: Volume<'a>, varying: Volume<'a>) -> Term<'a> {
        let [x, y] = varying.axes;
        x.from.terms.call(Probe::Place.into(), &[uniform.outline, x.from, y.from, x.to, y.to])
    }

    /// This, of two uniform shapes.
    pub(super) fn of<'a>(self, a: Volume<'a>, b: Volume<'a>) -> Term<'a> {
        let operands = [a, b].map(|shape| [shape.outline, shape.axes[0].from, shape.axes[1].from]);
        a.outline.terms.call(self.into(), operands.as_flattened())
    }
}

impl Operator for Probe {
    fn notation(&self) -> Notation {
        match self {
            Probe::Place => Notation::of(self),
            Probe::Relate(relation) => Notation::of(relation),
            Probe::Measure(metric) => metric.notation(),
        }
    }

    fn result_type(&self, operands: &[Type]) -> Option<Type> {
        use Type::{F64, U32};
        let wanted: &[Type] =
            if *self == Probe::Place { &[U32, F64, F64, F64, F64] } else { &[U32, F64, F64, U32, F64, F64] };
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

/// Derived expressions with every probe unsure, in an arena of their own. `None` if they have no probe.
pub fn without_probes(arena: &Arena, roots: &[ExprId]) -> Option<(Arena, Vec<ExprId>)> {
    arena.has_operator(roots, |op| matches!(op, Op::Probe(_))).then_some(())?;
    let terms = Terms::new(arena.clone(), true);
    let mut replaced: HashMap<ExprId, Term<'_>> = HashMap::new();
    for id in arena.reachable(roots) {
        let term = match terms.get(id).as_call() {
            Some((Op::Probe(_), _)) => terms.literal(Value::float(Type::F64, UNSURE)),
            Some((op, operands)) => {
                terms.call(op, &operands.iter().map(|operand| replaced[&operand.id]).collect::<Vec<_>>())
            }
            None => terms.get(id),
        };
        replaced.insert(id, term);
    }
    let roots = roots.iter().map(|root| replaced[root].id).collect();
    Some((terms.into_arena(), roots))
}
