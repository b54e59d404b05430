//! Translates the predicates and distances of shapes, in the plane and in space.

use bonsai_index::internal::{EARTH_RADIUS, PlaneShape};
use bonsai_planner::internal::{
    Angle, Before, Choice, LARGEST_COORDINATE, Library, MOST_NUMBERS, Monotone, Planar, Primitive, Question,
    Relation, Solid, Type, Value, WithinDistance,
};
use datafusion::physical_expr::ScalarFunctionExpr;

use super::Translator;
use super::formula::Formula;
use crate::Expr;
use crate::encode::{Part, plane_fields};
use crate::eval::{constant, constant_text};
use crate::functions::plane::{Geometries, PlaneFunction, PlaneTest, axis};
use crate::functions::space::{SolidKind, SpaceTest, makes_point, space_axis};

#[derive(Clone, Copy)]
struct Geometry<'a> {
    shape: Formula<'a>,
    /// Its coordinates, where it `is_point`.
    place: [Formula<'a>; 2],
    is_point: Formula<'a>,
}

impl<'a> Geometry<'a> {
    fn point(x: Formula<'a>, y: Formula<'a>) -> Self {
        Self { shape: x.call(Planar::Point, &[y]), place: [x, y], is_point: x.literal(Value::bool(true)) }
    }

    fn named(name: &str, [x, y, x_max, y_max, outline]: [Formula<'a>; 5]) -> Self {
        let shape = x.call(Planar::Named(name.into()), &[y, x_max, y_max, outline]);
        Self { shape, place: [x, y], is_point: outline.equals(0) }
    }
}

impl<'a> Translator<'a> {
    pub(super) fn plane_test(&self, test: PlaneTest, arguments: &[Expr]) -> Option<Formula<'a>> {
        let (first, second) = (self.geometry(arguments.first()?)?, self.geometry(arguments.get(1)?)?);
        let (a, b) = (first.shape, second.shape);
        Some(match test {
            PlaneTest::Holds(relation) => a.with(relation, b),
            PlaneTest::HoldsReversed(relation) => b.with(relation, a),
            PlaneTest::Disjoint => !a.with(Relation::Intersects, b),
            PlaneTest::Before { or_at } => {
                a.with(Before { axis: axis(constant_text(arguments.get(2)?)?).ok()?, or_at }, b)
            }
            PlaneTest::WithinDistance => a.call(WithinDistance, &[b, self.expr(arguments.get(2)?)?]),
            PlaneTest::Distance(metric) => a.with(metric, b),
            PlaneTest::DistanceOnSphere => great_circle(first, second),
        })
    }

    fn geometry(&self, expr: &Expr) -> Option<Geometry<'a>> {
        if constant(expr).is_some() {
            return self.constant_geometry(expr);
        }
        if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>()
            && PlaneFunction::of(call.fun())
                .is_some_and(|function| function.is_plain_point(call.args().len()))
        {
            return Some(Geometry::point(self.expr(&call.args()[0])?, self.expr(&call.args()[1])?));
        }
        let fields: Vec<_> =
            plane_fields(expr).iter().map(|field| self.field(field)).collect::<Option<_>>()?;
        let name = self.arena.borrow().display(fields.last()?.id?);
        Some(Geometry::named(&name, fields.try_into().ok()?))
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

    pub(super) fn space_test(&self, test: SpaceTest, arguments: &[Expr]) -> Option<Formula<'a>> {
        // Asking for a shape may make it a key, which would then go unused.
        let shapes = || Some((self.space_shape(arguments.first()?)?, self.space_shape(arguments.get(1)?)?));
        match test {
            SpaceTest::Asks(question) => shapes().map(|(a, b)| a.with(question, b)),
            SpaceTest::AsksReversed(question) => shapes().map(|(a, b)| b.with(question, a)),
            SpaceTest::Disjoint => shapes().map(|(a, b)| !a.with(Question::Intersects, b)),
            SpaceTest::WithinDistance => {
                let (a, b) = shapes()?;
                Some(a.call(WithinDistance, &[b, self.expr(arguments.get(2)?)?]))
            }
            SpaceTest::Before { or_at } => {
                let axis = space_axis(constant_text(arguments.get(2)?)?).ok()?;
                shapes().map(|(a, b)| a.with(Question::Before { axis, or_at }, b))
            }
            SpaceTest::ClosestPoint => None,
        }
    }

    fn space_shape(&self, expr: &Expr) -> Option<Formula<'a>> {
        let kind = SolidKind::of(&self.data_type(expr)?)?;
        let form = kind.form();
        let numbers: Vec<Formula<'a>> = if let Some(scalar) = constant(expr) {
            let (shapes, mut numbers) = (kind.read(&scalar.to_array().ok()?).ok()?, [0.0; MOST_NUMBERS]);
            let numbers = shapes.get(0, &mut numbers);
            let number = |at: usize| {
                let value = Value::float(Type::F64, numbers.map_or(f64::NAN, |numbers| numbers[at]));
                self.formula(
                    |arena| if shapes.is_null(0) { arena.null(Type::F64) } else { arena.literal(value) },
                )
            };
            (0..form.numbers()).map(number).collect()
        } else if let Some(field) = self.field(&Part::Space(kind).of(expr)) {
            return Some(field.apply(Solid::Stored(form)));
        } else {
            point_coordinates(expr)?.iter().map(|coordinate| self.expr(coordinate)).collect::<Option<_>>()?
        };
        Some(numbers[0].call(Solid::Made(form), &numbers[1..]))
    }
}

/// The haversine formula, step for step as the function computes it. Other shapes than points go to the host.
fn great_circle<'a>(a: Geometry<'a>, b: Geometry<'a>) -> Formula<'a> {
    let [along, across] =
        [0, 1].map(|axis| ((a.place[axis] - b.place[axis]) * 0.5_f64.to_radians()).apply(Angle::Sin));
    let [a_cosine, b_cosine] = [a, b].map(|point| (point.place[1] * 1_f64.to_radians()).apply(Angle::Cos));
    let squared = across * across + a_cosine * b_cosine * (along * along);
    let angle =
        squared.with(Choice::Greatest, 0).with(Choice::Least, 1).apply(Monotone::Sqrt).apply(Library::Asin)
            * 2;

    let coordinates = [a.place, b.place].into_iter().flatten();
    let is_missing = |number: Formula<'a>| number.is_null() | number.apply(Primitive::IsNan);
    let any_missing =
        coordinates.clone().map(is_missing).fold(angle.literal(Value::bool(false)), |any, next| any | next);
    let limits = coordinates.zip([LARGEST_COORDINATE, 90.0].into_iter().cycle());
    let usable = limits.map(|(number, limit)| is_missing(number) | number.is_no_larger(limit));
    let are_points = usable.fold(a.is_point & b.is_point, |all, next| all & next);
    any_missing.choose(angle.null(), angle * EARTH_RADIUS).provided(are_points)
}

/// The arguments of a call of `point3`.
pub(crate) fn point_coordinates(expr: &Expr) -> Option<&[Expr]> {
    let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
    makes_point(call.fun()).then(|| call.args())
}
