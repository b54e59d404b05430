//! The built-in scalar functions that have bound rules, and CASE. Each formula takes DataFusion's steps in its order.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use bonsai_planner::internal::{
    Angle, Bitwise, Choice, Compare, Foreign, Library, Monotone, Op, Primitive, SequenceMetric, Sign, Type,
};
use datafusion::arrow::array::Array;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::functions::{core, datetime, math, string, unicode};
use datafusion::functions_nested::make_array::make_array_udf;
use datafusion::functions_nested::{array_has, cosine_distance, distance, extract, inner_product};
use datafusion::logical_expr::ScalarUDF;
use datafusion::physical_expr::expressions::{CaseExpr, CastExpr, lit};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

use super::compare::compare_bits;
use super::formula::{Formula, balanced};
use super::{Sharing, Translator};
use crate::Expr;
use crate::encode::{LONGEST_LIST, Part, held_type};
use crate::eval::{arithmetic_type, constant};
use crate::functions::bound_rule::RuledCall;
use crate::functions::dialect::{BitCount, TextMetric};
use crate::functions::plane::{Action, Marking, PlaneFunction, plane_tests};
use crate::functions::space::{SpaceFunction, makes_point, space_tests};

/// Takes the arguments and the result's type.
type CallRule = for<'a> fn(&Translator<'a>, &[Expr], &DataType) -> Option<Formula<'a>>;

static RULES: LazyLock<HashMap<String, (Arc<ScalarUDF>, CallRule)>> = LazyLock::new(|| {
    let rules: &[(Arc<ScalarUDF>, CallRule)] = &[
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
        (string::levenshtein(), |t, x, to| {
            Some(t.text_metric(SequenceMetric::Levenshtein, x)?.cast(held_type(to)?))
        }),
        (unicode::character_length(), |t, x, to| Some(t.length(x.first()?)?.cast(held_type(to)?))),
        (Arc::new(BitCount.into()), |t, x, _| {
            Some(t.expr(x.first()?)?.apply(Bitwise::Count).cast(Type::I64))
        }),
        (distance::array_distance_udf(), |t, x, _| t.distance(x).or_else(|| t.vector_distance(x))),
        (cosine_distance::cosine_distance_udf(), |t, x, _| t.cosine_distance(x)),
        (inner_product::inner_product_udf(), |t, x, _| t.inner_product(x)),
        (array_has::array_has_udf(), |t, x, _| t.inclusion(Sharing::Element, x)),
        (array_has::array_has_any_udf(), |t, x, _| t.inclusion(Sharing::Any, x)),
        (array_has::array_has_all_udf(), |t, x, _| t.inclusion(Sharing::All, x)),
        (extract::array_element_udf(), |t, x, _| t.element(x)),
    ];
    rules.iter().map(|rule| (rule.0.name().to_owned(), rule.clone())).collect()
});

/// The names of the built-in functions that have a rule, in no order.
pub fn ruled_functions() -> impl Iterator<Item = &'static str> {
    let of_text = TextMetric::ALL.map(|function| function.name);
    RULES.keys().map(String::as_str).chain(of_text).chain(plane_tests()).chain(space_tests())
}

/// Whether some calls of it are bounded through their arguments.
pub(crate) fn has_rule(function: &ScalarUDF) -> bool {
    let is_seen_through = |plane: &PlaneFunction| {
        matches!(plane.action, Action::Test(_) | Action::Parse(Marking::Spherical)) || plane.is_plain_point(2)
    };
    RULES.get(function.name()).is_some_and(|(builtin, _)| **builtin == *function)
        || function.inner().is::<TextMetric>()
        || RuledCall::has_rule(function)
        || PlaneFunction::of(function).is_some_and(is_seen_through)
        || SpaceFunction::of(function).is_some()
        || makes_point(function)
        || *function == *make_array_udf()
}

impl<'a> Translator<'a> {
    pub(super) fn function(&self, call: &ScalarFunctionExpr, result: &DataType) -> Option<Formula<'a>> {
        if let Some(ruled) = RuledCall::of(call, self.schema) {
            let arguments =
                call.args().iter().map(|x| Some(self.expr(x)?.real())).collect::<Option<Vec<_>>>()?;
            let (first, rest) = arguments.split_first()?;
            return Some(first.call(Foreign::new(Arc::new(ruled)), rest).cast(held_type(result)?));
        }
        if let Some(function) = PlaneFunction::of(call.fun())
            && let Action::Test(test) = &function.action
        {
            let fields =
                call.args().iter().map(|x| x.return_field(self.schema).ok()).collect::<Option<Vec<_>>>()?;
            return match function.in_space(&fields).ok()? {
                Some(function) => self.space_test(function.test, call.args()),
                None => {
                    let is_on_sphere =
                        function.is_on_sphere(call.return_field(self.schema).ok()?.as_ref(), fields.len());
                    self.plane_test(*test, call.args(), is_on_sphere)
                }
            };
        }
        if let Some(function) = SpaceFunction::of(call.fun()) {
            return self.space_test(function.test, call.args());
        }
        if let Some(function) = call.fun().inner().downcast_ref::<TextMetric>() {
            return self.text_metric(function.metric, call.args());
        }
        // A user's function may have taken the name.
        let (_, rule) = RULES.get(call.fun().name()).filter(|(builtin, _)| *call.fun() == **builtin)?;
        rule(self, call.args(), result)
    }

    fn float(&self, argument: &Expr) -> Option<Formula<'a>> {
        let is_float = matches!(self.data_type(argument)?, DataType::Float32 | DataType::Float64);
        is_float.then(|| self.expr(argument))?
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

    fn distance(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [from, to] = arguments else { return None };
        let (from, to) = (self.elements(from)?, self.elements(to)?);
        if from.len() != to.len() {
            return None;
        }
        let square = |(a, b)| {
            let difference = self.expr(a).filter(|a| a.ty() == Some(Type::F64))? - self.expr(b)?;
            Some(difference * difference)
        };
        let squares = from.iter().zip(&to).map(square).collect::<Option<Vec<_>>>()?;
        let sum = squares.into_iter().reduce(|sum, square| sum + square).filter(|sum| !sum.has_opaque())?;
        Some(sum.apply(Monotone::Sqrt))
    }

    fn element(&self, arguments: &[Expr]) -> Option<Formula<'a>> {
        let [list, position] = arguments else { return None };
        let &ScalarValue::Int64(Some(position @ 1..)) = constant(position)? else { return None };
        self.expr(self.elements(list)?.get(position as usize - 1)?)
    }

    /// Each is NULL where the list is.
    fn elements(&self, list: &Expr) -> Option<Vec<Expr>> {
        let elements: Vec<Expr> = if let Some(scalar) = constant(list).filter(|scalar| !scalar.is_null()) {
            let values = match scalar {
                ScalarValue::List(lists) => lists.value(0),
                ScalarValue::LargeList(lists) => lists.value(0),
                ScalarValue::FixedSizeList(lists) => lists.value(0),
                _ => return None,
            };
            let element = |index| ScalarValue::try_from_array(&values, index).ok().map(lit);
            (0..values.len().min(LONGEST_LIST + 1)).map(element).collect::<Option<_>>()?
        } else if let DataType::FixedSizeList(..) = self.data_type(list)? {
            Part::all_of(&self.data_type(list)?)?.into_iter().map(|part| part.of(list)).collect()
        } else if let Some(cast) = list.downcast_ref::<CastExpr>() {
            let (DataType::List(item) | DataType::LargeList(item)) = cast.cast_type() else { return None };
            let widened = |element| self.widened(element, item.data_type());
            self.elements(cast.expr())?.into_iter().map(widened).collect::<Option<_>>()?
        } else {
            let call = list.downcast_ref::<ScalarFunctionExpr>()?;
            (*call.fun() == *make_array_udf()).then(|| call.args().to_vec())?
        };
        (elements.len() <= LONGEST_LIST).then_some(elements)
    }

    /// `None` if the cast could fail, which would fail the list's other elements too.
    fn widened(&self, element: Expr, to: &DataType) -> Option<Expr> {
        let from = self.data_type(&element)?;
        if from == *to {
            return Some(element);
        }
        arithmetic_type(&from).filter(|_| *to == DataType::Float64)?;
        Some(Arc::new(CastExpr::new(element, to.clone(), None)))
    }

    pub(super) fn case(&self, case: &CaseExpr, result: &DataType) -> Option<Formula<'a>> {
        let base = match case.expr() {
            Some(base) => Some((self.number(base)?, self.data_type(base)?)),
            None => None,
        };
        let mut branches = Vec::new();
        for (when, then) in case.when_then_expr() {
            let condition = match &base {
                Some((base, data_type)) => compare_bits(Compare::Eq, *base, self.alike(when, data_type)?),
                None => self.expr(when)?,
            };
            branches.push((condition, self.alike(then, result)?));
        }
        let otherwise =
            match case.else_expr().filter(|expr| !constant(expr).is_some_and(|scalar| scalar.is_null())) {
                Some(expr) => self.alike(expr, result)?,
                None => branches.first()?.1.null(),
            };
        let chosen =
            branches.into_iter().rfold(otherwise, |rest, (condition, then)| condition.choose(then, rest));
        Some(as_type(chosen, result))
    }

    fn nullif(&self, arguments: &[Expr], result: &DataType) -> Option<Formula<'a>> {
        let [value, unwanted] = arguments else { return None };
        let (value, unwanted) = (self.alike(value, result)?, self.alike(unwanted, result)?);
        Some(as_type(compare_bits(Compare::Eq, value, unwanted).choose(value.null(), value), result))
    }

    fn extreme(&self, which: Choice, arguments: &[Expr], result: &DataType) -> Option<Formula<'a>> {
        let values = arguments.iter().map(|argument| self.alike(argument, result)).collect::<Option<_>>()?;
        Some(as_type(balanced(values, which)?, result))
    }

    /// `expr` as a number, if it has the type `expected`.
    fn alike(&self, expr: &Expr, expected: &DataType) -> Option<Formula<'a>> {
        self.data_type(expr).filter(|found| found == expected).and_then(|_| self.number(expr))
    }
}

fn as_type<'a>(number: Formula<'a>, data_type: &DataType) -> Formula<'a> {
    if *data_type == DataType::Boolean { number.is_not_zero() } else { number }
}
