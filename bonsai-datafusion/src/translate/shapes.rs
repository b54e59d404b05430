//! Translates the predicates and distances of shapes in the plane, and the functions that make those shapes.

use bonsai_index::internal::{PlaneShape, SetOperation};
use bonsai_planner::internal::{Before, BoxesMeet, Enclosed, Planar, Relation, Type, Value, WithinDistance};
use datafusion::physical_expr::ScalarFunctionExpr;

use super::Translator;
use super::formula::Formula;
use super::geography::{Footprint, on_sphere};
use crate::Expr;
use crate::encode::{Part, plane_fields};
use crate::eval::{constant, constant_text, label};
use crate::functions::plane::{
    Action, Derivation, Gathering, Geometries, Pattern, PlaneFunction, PlaneTest, Style, axis,
};

#[derive(Clone, Copy)]
struct Geometry<'a> {
    shape: Formula<'a>,
    /// `None` if only a box round it is known.
    footprint: Option<Footprint<'a>>,
}

impl<'a> Geometry<'a> {
    fn point(x: Formula<'a>, y: Formula<'a>) -> Self {
        let footprint = Footprint { least: [x, y], greatest: [x, y], is_point: x.literal(Value::bool(true)) };
        Self { shape: x.call(Planar::Point, &[y]), footprint: Some(footprint) }
    }

    fn named(name: &str, [x, y, x_max, y_max, outline]: [Formula<'a>; 5]) -> Self {
        let shape = x.call(Planar::Named(name.into()), &[y, x_max, y_max, outline]);
        Self {
            shape,
            footprint: Some(Footprint {
                least: [x, y],
                greatest: [x_max, y_max],
                is_point: outline.equals(0),
            }),
        }
    }
}

/// Where the result of a call lies, if it is one of those that keep near their arguments.
fn enclosure(call: &ScalarFunctionExpr) -> Option<Enclosed> {
    use Derivation::*;
    let (is_in_first, may_vanish) = match (&PlaneFunction::of(call.fun())?.action, call.args().len()) {
        (Action::Centroid(_) | Action::Envelope | Action::Derive(ConvexHull | PointOnSurface), 1) => {
            (true, false)
        }
        (Action::Envelope | Action::Derive(Buffer | Simplify | UnaryUnion), _) => (true, true),
        (Action::Overlay(SetOperation::Intersection | SetOperation::Difference), _) => (true, true),
        (Action::MakeEnvelope, _) | (Action::Gather(Gathering::Collect), 2) => (false, false),
        (Action::Overlay(_) | Action::Gather(_), 2) => (false, true),
        _ => return None,
    };
    Some(Enclosed { is_in_first, may_vanish })
}

/// Whether `field` is of a shape that can be bounded through the arguments of the function that makes it.
pub(crate) fn is_field_of_enclosed(field: &Expr) -> bool {
    matches!(Part::within(field), Some((shape, Part::Plane(_))) if shape.downcast_ref().and_then(enclosure).is_some())
}

impl<'a> Translator<'a> {
    pub(super) fn plane_test(
        &self,
        test: PlaneTest,
        arguments: &[Expr],
        is_on_sphere: bool,
    ) -> Option<Formula<'a>> {
        // Asking for a shape may make it a key, which would then go unused.
        if test == PlaneTest::Relate && !Pattern::new(constant_text(arguments.get(2)?)?).ok()?.needs_contact()
        {
            return None;
        }
        let (first, second) = (self.geometry(arguments.first()?)?, self.geometry(arguments.get(1)?)?);
        let (a, b, limit) = (first.shape, second.shape, || self.expr(arguments.get(2)?));
        Some(match test {
            _ if is_on_sphere || test == PlaneTest::DistanceOnSphere => {
                on_sphere(test, [first.footprint?, second.footprint?], limit)?
            }
            PlaneTest::Holds(relation) => a.with(relation, b),
            PlaneTest::HoldsReversed(relation) => b.with(relation, a),
            PlaneTest::Disjoint => !a.with(Relation::Intersects, b),
            PlaneTest::BoxesMeet => a.with(BoxesMeet, b),
            PlaneTest::Relate => {
                let operands = Vec::from_iter(arguments.iter().map(label)).join(", ");
                a.with(Relation::Intersects, b) & self.unknown(&format!("st_relate({operands})"))
            }
            PlaneTest::Before { or_at } => {
                a.with(Before { axis: axis(constant_text(arguments.get(2)?)?).ok()?, or_at }, b)
            }
            PlaneTest::WithinDistance => a.call(WithinDistance, &[b, limit()?]),
            PlaneTest::Distance(metric) => a.with(metric, b),
            PlaneTest::DistanceOnSphere => return None,
        })
    }

    fn geometry(&self, expr: &Expr) -> Option<Geometry<'a>> {
        if constant(expr).is_some() {
            return self.constant_geometry(expr);
        }
        let fields = plane_fields(expr);
        let (unparsed, _) = Part::within(&fields[0])?;
        let call = unparsed.downcast_ref::<ScalarFunctionExpr>();
        let is_point = |call: &&ScalarFunctionExpr| {
            PlaneFunction::of(call.fun()).is_some_and(|function| function.is_plain_point(call.args().len()))
        };
        if let Some([x, y, ..]) = call.filter(is_point).map(ScalarFunctionExpr::args) {
            return Some(Geometry::point(self.expr(x)?, self.expr(y)?));
        }
        let stored = || {
            let fields: Vec<_> = fields.iter().map(|field| self.field(field)).collect::<Option<_>>()?;
            let name = self.arena.borrow().display(fields.last()?.id?);
            Some(Geometry::named(&name, fields.try_into().ok()?))
        };
        stored().or_else(|| Some(Geometry { shape: self.enclosed(call?)?, footprint: None }))
    }

    fn enclosed(&self, call: &ScalarFunctionExpr) -> Option<Formula<'a>> {
        let (enclosed, arguments) = (enclosure(call)?, call.args());
        let number = |number: f64| self.formula(|arena| arena.literal(Value::float(Type::F64, number)));
        let shape = |at: usize| Some(self.geometry(&arguments[at])?.shape);
        let corner = |at: usize| {
            Some(Geometry::point(self.expr(&arguments[at])?, self.expr(&arguments[at + 1])?).shape)
        };
        let (first, second, margin) = match (&PlaneFunction::of(call.fun())?.action, arguments) {
            (Action::MakeEnvelope, _) => (corner(0)?, Some(corner(2)?), number(0.0)),
            (Action::Overlay(_) | Action::Gather(_), _) => (shape(0)?, Some(shape(1)?), number(0.0)),
            (Action::Derive(Derivation::Buffer), [_, distance, style]) => {
                let reach = Style::of_each(&constant(style)?.to_array().ok()?).ok()?.first()?.reach();
                (shape(0)?, None, self.expr(distance)? * reach)
            }
            // Its tolerance moves nothing, but may fail.
            (Action::Derive(Derivation::Simplify), [_, tolerance]) => {
                (shape(0)?, None, self.expr(tolerance)? * 0.0)
            }
            (_, [_, distance]) => (shape(0)?, None, self.expr(distance)?),
            _ => (shape(0)?, None, number(0.0)),
        };
        Some(first.call(enclosed, &[second.unwrap_or(first), margin]))
    }

    fn constant_geometry(&self, expr: &Expr) -> Option<Geometry<'a>> {
        let (field, array) = (expr.return_field(self.schema).ok()?, constant(expr)?.to_array().ok()?);
        let mut geometries = Geometries::new(&field, &array).ok()?;
        let number = |number: f64| self.formula(|arena| arena.literal(Value::float(Type::F64, number)));
        let shape = geometries.shape(0).ok()?;
        let extent = shape.as_ref().and_then(|shape| shape.borrowed().extent());
        Some(match (shape, extent) {
            (Some(PlaneShape::Outline(outline)), Some(extent)) => {
                let [x, y, x_max, y_max] =
                    [extent.min.x, extent.min.y, extent.max.x, extent.max.y].map(number);
                let name = geometries.quote(0).ok()?;
                Geometry::named(&name, [x, y, x_max, y_max, self.formula(|arena| arena.outline(outline))])
            }
            (_, Some(extent)) => Geometry::point(number(extent.min.x), number(extent.min.y)),
            (Some(_), None) => Geometry::point(number(f64::NAN), number(f64::NAN)),
            (None, None) => Geometry::point(number(0.0).null(), number(0.0).null()),
        })
    }
}
