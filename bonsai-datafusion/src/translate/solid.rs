//! Translates the predicates and distances of 3D shapes.

use bonsai_planner::internal::{MOST_NUMBERS, Question, Solid, Type, Value, WithinDistance};
use datafusion::physical_expr::ScalarFunctionExpr;

use super::literal::{constant, constant_text};
use super::{Formula, Translator};
use crate::Expr;
use crate::encode::Part;
use crate::solid::{Kind, SolidTest, makes_point, solid_axis};

impl<'a> Translator<'a> {
    pub(super) fn solid_test(&self, test: SolidTest, arguments: &[Expr]) -> Option<Formula<'a>> {
        // Asking for a shape may make it a key, which would then go unused.
        let shapes = || Some((self.solid(arguments.first()?)?, self.solid(arguments.get(1)?)?));
        match test {
            SolidTest::Asks(question) => shapes().map(|(a, b)| a.with(question, b)),
            SolidTest::AsksReversed(question) => shapes().map(|(a, b)| b.with(question, a)),
            SolidTest::Disjoint => shapes().map(|(a, b)| !a.with(Question::Intersects, b)),
            SolidTest::WithinDistance => {
                let (a, b) = shapes()?;
                Some(a.call(WithinDistance, &[b, self.expr(arguments.get(2)?)?]))
            }
            SolidTest::Before { or_at } => {
                let axis = solid_axis(constant_text(arguments.get(2)?)?).ok()?;
                shapes().map(|(a, b)| a.with(Question::Before { axis, or_at }, b))
            }
            SolidTest::ClosestPoint => None,
        }
    }

    fn solid(&self, expr: &Expr) -> Option<Formula<'a>> {
        let kind = Kind::of(&self.data_type(expr)?)?;
        let form = kind.form();
        let numbers: Vec<Formula<'a>> = if let Some(scalar) = constant(expr) {
            let (solids, mut numbers) = (kind.read(&scalar.to_array().ok()?).ok()?, [0.0; MOST_NUMBERS]);
            let numbers = solids.get(0, &mut numbers);
            let number = |at: usize| {
                let value = Value::float(Type::F64, numbers.map_or(f64::NAN, |numbers| numbers[at]));
                self.formula(
                    |arena| if solids.is_null(0) { arena.null(Type::F64) } else { arena.literal(value) },
                )
            };
            (0..form.numbers()).map(number).collect()
        } else if let Some(field) = self.field(&Part::Solid(kind).of(expr)) {
            return Some(field.apply(Solid::Stored(form)));
        } else {
            point_coordinates(expr)?.iter().map(|coordinate| self.expr(coordinate)).collect::<Option<_>>()?
        };
        Some(numbers[0].call(Solid::Made(form), &numbers[1..]))
    }
}

/// The arguments of a call of `point3`.
pub(crate) fn point_coordinates(expr: &Expr) -> Option<&[Expr]> {
    expr.downcast_ref::<ScalarFunctionExpr>()
        .filter(|call| makes_point(call.fun()))
        .map(ScalarFunctionExpr::args)
}
