//! The built-in scalar functions that have bound rules.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use bonsai_planner::internal::{Angle, Choice, Foreign, Library, Monotone, Op, Primitive, Sign, Type};
use datafusion::arrow::datatypes::DataType;
use datafusion::functions::{core, datetime, math, string};
use datafusion::functions_nested::{distance, extract};
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::ScalarFunctionExpr;

use super::{Formula, Translator, arithmetic_type};
use crate::Expr;
use crate::bound_rule::RuledCall;
use crate::encode::held_type;
use crate::solid::{SolidFunction, solid_tests};
use crate::spatial::{Action, SpatialFunction, spatial_tests};

/// Takes the arguments and the result's type.
type Rule = for<'a> fn(&Translator<'a>, &[Expr], &DataType) -> Option<Formula<'a>>;

static RULES: LazyLock<HashMap<String, (Arc<ScalarUDF>, Rule)>> = LazyLock::new(|| {
    let rules: &[(Arc<ScalarUDF>, Rule)] = &[
        (math::abs(), |t, x, to| Some(t.expr(x.first().filter(|_| to.is_numeric())?)?.apply(Sign::Abs))),
        (math::sqrt(), |t, x, _| t.of_floats(Monotone::Sqrt, x)),
        (math::signum(), |t, x, _| t.of_floats(Monotone::Signum, x)),
        (math::power(), |t, x, _| t.of_floats(Op::Power, x)),
        (math::isnan(), |t, x, _| t.of_floats(Primitive::IsNan, x)),
        (math::iszero(), |t, x, _| Some(t.float(x.first()?)?.equals(0.0))),
        (math::round(), |t, x, to| t.rounding(Monotone::Round, x, to)),
        (math::trunc(), |t, x, to| t.rounding(Monotone::Trunc, x, to)),
        (math::floor(), |t, x, to| t.rounding(Monotone::Floor, x, to)),
        (math::ceil(), |t, x, to| t.rounding(Monotone::Ceil, x, to)),
        (math::exp(), |t, x, _| t.of_floats(Library::Exp, x)),
        (math::ln(), |t, x, _| t.of_floats(Library::Ln, x)),
        (math::log2(), |t, x, _| t.of_floats(Library::Log2, x)),
        (math::log10(), |t, x, _| t.of_floats(Library::Log10, x)),
        (math::log(), |t, x, _| t.logarithm(x)),
        (math::cbrt(), |t, x, _| t.of_floats(Library::Cbrt, x)),
        (math::sin(), |t, x, _| t.of_floats(Angle::Sin, x)),
        (math::cos(), |t, x, _| t.of_floats(Angle::Cos, x)),
        (math::tan(), |t, x, _| t.of_floats(Angle::Tan, x)),
        (math::cot(), |t, x, _| t.of_floats(Angle::Tan, x).map(|tangent| tangent.constant(1) / tangent)),
        (math::asin(), |t, x, _| t.of_floats(Library::Asin, x)),
        (math::acos(), |t, x, _| t.of_floats(Library::Acos, x)),
        (math::atan(), |t, x, _| t.of_floats(Library::Atan, x)),
        (math::atan2(), |t, x, _| t.of_floats(Angle::Atan2, x)),
        (math::sinh(), |t, x, _| t.of_floats(Library::Sinh, x)),
        (math::cosh(), |t, x, _| t.of_floats(Library::Cosh, x)),
        (math::tanh(), |t, x, _| t.of_floats(Library::Tanh, x)),
        (math::radians(), |t, x, _| t.scaled(x, 1_f32.to_radians(), 1_f64.to_radians())),
        (math::degrees(), |t, x, _| t.scaled(x, 1_f32.to_degrees(), 1_f64.to_degrees())),
        (core::nullif(), |t, x, to| t.nullif(x, to)),
        (core::greatest(), |t, x, to| t.extreme(Choice::Greatest, x, to)),
        (core::least(), |t, x, to| t.extreme(Choice::Least, x, to)),
        (datetime::date_trunc(), |t, x, _| t.date_trunc(x)),
        (datetime::date_bin(), |t, x, _| t.date_bin(x)),
        (datetime::date_part(), |t, x, to| t.date_part(x, to)),
        (datetime::to_unixtime(), |t, x, _| t.to_unixtime(x)),
        (string::starts_with(), |t, x, _| t.starts_with(x.first()?, x.get(1)?)),
        (distance::array_distance_udf(), |t, x, _| t.distance(x)),
        (extract::array_element_udf(), |t, x, _| t.element(x)),
    ];
    rules.iter().map(|rule| (rule.0.name().to_owned(), rule.clone())).collect()
});

/// The names of the built-in functions that have a rule, in no order.
pub fn ruled_functions() -> impl Iterator<Item = &'static str> {
    RULES.keys().map(String::as_str).chain(spatial_tests()).chain(solid_tests())
}

impl<'a> Translator<'a> {
    pub(super) fn function(&self, call: &ScalarFunctionExpr, result: &DataType) -> Option<Formula<'a>> {
        if let Some(ruled) = RuledCall::of(call, self.schema) {
            let arguments =
                call.args().iter().map(|x| Some(self.expr(x)?.real())).collect::<Option<Vec<_>>>()?;
            let (first, rest) = arguments.split_first()?;
            return Some(first.call(Foreign::new(Arc::new(ruled)), rest).cast(held_type(result)?));
        }
        if let Some(function @ SpatialFunction { action: Action::Test(test), .. }) =
            SpatialFunction::of(call.fun())
        {
            let fields =
                call.args().iter().map(|x| x.return_field(self.schema).ok()).collect::<Option<Vec<_>>>()?;
            return match function.in_space(&fields).ok()? {
                Some(function) => self.solid_test(function.test, call.args()),
                None => self.spatial(*test, call.args()),
            };
        }
        if let Some(function) = SolidFunction::of(call.fun()) {
            return self.solid_test(function.test, call.args());
        }
        // A user's function may have taken the name.
        let (_, rule) = RULES.get(call.fun().name()).filter(|(builtin, _)| *call.fun() == **builtin)?;
        rule(self, call.args(), result)
    }

    /// An argument of type `Float32` or `Float64`.
    fn float(&self, argument: &Expr) -> Option<Formula<'a>> {
        arithmetic_type(&self.data_type(argument)?)
            .filter(|ty| ty.is_float())
            .and_then(|_| self.expr(argument))
    }

    fn of_floats(&self, op: impl Into<Op>, arguments: &[Expr]) -> Option<Formula<'a>> {
        let arguments = arguments.iter().map(|argument| self.float(argument)).collect::<Option<Vec<_>>>()?;
        Some(arguments.first()?.call(op, &arguments[1..]))
    }

    fn scaled(&self, arguments: &[Expr], narrow: f32, wide: f64) -> Option<Formula<'a>> {
        let angle = self.float(arguments.first()?)?;
        Some(angle * if angle.ty() == Some(Type::F32) { narrow.into() } else { wide })
    }

    fn logarithm(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let number = self.float(arguments.last()?)?;
        let base = if let [base, _] = arguments { self.float(base)? } else { number.constant(10) };
        Some(number.apply(Library::Ln) / base.apply(Library::Ln))
    }
}
