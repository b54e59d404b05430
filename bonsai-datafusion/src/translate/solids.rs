//! Translates the predicates and distances of shapes in space.

use bonsai_planner::internal::{MOST_NUMBERS, Question, Solid, Type, Value, WithinDistance};
use datafusion::physical_expr::ScalarFunctionExpr;

use super::Translator;
use super::formula::Formula;
use crate::Expr;
use crate::encode::Part;
use crate::eval::{constant, constant_text};
use crate::functions::space::{SolidKind, SpaceTest, makes_point, space_axis};

impl<'a> Translator<'a> {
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

/// The arguments of a call of `point3`.
pub(crate) fn point_coordinates(expr: &Expr) -> Option<&[Expr]> {
    let call = expr.downcast_ref::<ScalarFunctionExpr>()?;
    makes_point(call.fun()).then(|| call.args())
}
