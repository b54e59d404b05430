//! Bound rules for users' functions. A rule travels with its function, and so never outlives it under its name.
//!
//! It relies only on `eval`, and knows nothing of shapes.

mod call;
mod check;

use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::RangeInclusive;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{Result, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ExpressionPlacement, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature, Volatility,
};

pub(crate) use call::RuledCall;

/// How a function's result moves as one argument grows and the others stay as they are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trend {
    /// It never falls.
    Rising,
    /// It never rises.
    Falling,
}

type OnIntervals = dyn Fn(&[RangeInclusive<f64>]) -> Option<RangeInclusive<f64>> + Send + Sync;

enum Method {
    Monotone(Vec<Trend>),
    Interval(Box<OnIntervals>),
}

/// Says what a scalar function can give on a range of arguments, so that queries prune through it.
///
/// A rule applies to calls with one to eight arguments, where they and the result are integers,
/// floats, dates, times, timestamps or durations. Times count as the integers that Arrow stores.
/// The function itself still decides every row with a NaN argument, and every row with a NULL one
/// unless it [is strict](datafusion::logical_expr::ScalarUDFImpl::is_strict).
///
/// **A wrong rule gives wrong rows.** Test each with [`BoundRule::check`].
///
/// ```
/// use std::sync::Arc;
///
/// use bonsai_datafusion::{BonsaiExt, BoundRule, Trend};
/// use datafusion::arrow::array::{AsArray, Float64Array};
/// use datafusion::arrow::datatypes::{DataType::Float64, Float64Type};
/// use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
/// use datafusion::prelude::SessionContext;
///
/// # fn main() -> datafusion::error::Result<()> {
/// let to_kelvin = |arguments: &[ColumnarValue]| {
///     let celsius = &ColumnarValue::values_to_arrays(arguments)?[0];
///     let kelvin: Float64Array = celsius.as_primitive::<Float64Type>().unary(|degrees| degrees + 273.15);
///     Ok(ColumnarValue::Array(Arc::new(kelvin)))
/// };
/// let kelvin = create_udf("kelvin", vec![Float64], Float64, Volatility::Immutable, Arc::new(to_kelvin));
///
/// assert!(BoundRule::monotone([Trend::Falling]).check(&kelvin, &[Float64]).is_err());
/// let rule = BoundRule::monotone([Trend::Rising]);
/// rule.check(&kelvin, &[Float64])?;
/// SessionContext::new().with_bonsai()?.register_udf(rule.attach(kelvin)?);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct BoundRule(Arc<Method>);

impl BoundRule {
    /// A rule for a function whose computed results follow one trend in each argument.
    ///
    /// Bonsai calls the function on the two extreme corners of a range. If both give numbers, all
    /// arguments between them must give numbers between those. A corner need not be a row's
    /// arguments; where the function fails on one, or gives NULL or NaN, nothing is pruned.
    pub fn monotone(trends: impl IntoIterator<Item = Trend>) -> Self {
        Self(Arc::new(Method::Monotone(trends.into_iter().collect())))
    }

    /// A rule that maps a range for each argument to a range that holds every result.
    ///
    /// The ranges are never empty or NaN, but may be infinite. `bounds` must allow for the
    /// function's rounding, and return `None` if it may fail or give NULL or NaN in them.
    pub fn interval(
        bounds: impl Fn(&[RangeInclusive<f64>]) -> Option<RangeInclusive<f64>> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Method::Interval(Box::new(bounds))))
    }

    /// `function` with this rule, to register in its place. It works without Bonsai too.
    ///
    /// Give the function its aliases first: [`ScalarUDF::with_aliases`] hides a rule.
    ///
    /// # Errors
    ///
    /// If the function is volatile or asynchronous.
    pub fn attach(&self, function: ScalarUDF) -> Result<ScalarUDF> {
        let name = function.name();
        if function.signature().volatility == Volatility::Volatile {
            return plan_err!("{name} is volatile, so it cannot have a bound rule");
        }
        if function.as_async().is_some() {
            return plan_err!("{name} is asynchronous, so it cannot have a bound rule");
        }
        Ok(ScalarUDF::new_from_impl(RuledFunction { function, rule: self.clone() }))
    }

    /// Tests this rule against `function` on thousands of ranges of arguments of these types: wide
    /// and narrow, of all sizes, and at the types' limits. They are the same in every run.
    ///
    /// Passing is evidence, not proof: a fault in one small region may go unseen.
    ///
    /// # Errors
    ///
    /// With arguments whose result the rule excludes; or if the rule does not apply to such a
    /// call, or bounds none of the ranges.
    pub fn check(&self, function: &ScalarUDF, argument_types: &[DataType]) -> Result<()> {
        check::check(&self.attach(function.clone())?, argument_types)
    }
}

impl fmt::Debug for BoundRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Method::Monotone(trends) => write!(f, "BoundRule::monotone({trends:?})"),
            Method::Interval(_) => f.write_str("BoundRule::interval(..)"),
        }
    }
}

#[derive(Debug)]
struct RuledFunction {
    function: ScalarUDF,
    rule: BoundRule,
}

impl PartialEq for RuledFunction {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function && Arc::ptr_eq(&self.rule.0, &other.rule.0)
    }
}

impl Eq for RuledFunction {}

impl Hash for RuledFunction {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.function.hash(state);
    }
}

macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $ty:ty),*) -> $result:ty;)*) => {$(
        fn $name(&self, $($argument: $ty),*) -> $result {
            self.function.inner().$name($($argument),*)
        }
    )*};
}

impl ScalarUDFImpl for RuledFunction {
    delegate! {
        fn name() -> &str;
        fn aliases() -> &[String];
        fn schema_name(arguments: &[Expr]) -> Result<String>;
        fn signature() -> &Signature;
        fn return_type(types: &[DataType]) -> Result<DataType>;
        fn return_field_from_args(arguments: ReturnFieldArgs<'_>) -> Result<FieldRef>;
        fn coerce_types(types: &[DataType]) -> Result<Vec<DataType>>;
        fn is_strict() -> bool;
        fn short_circuits() -> bool;
        fn invoke_with_args(arguments: ScalarFunctionArgs) -> Result<ColumnarValue>;
        fn simplify(arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult>;
        fn preimage(arguments: &[Expr], value: &Expr, context: &SimplifyContext) -> Result<PreimageResult>;
        fn evaluate_bounds(inputs: &[&Interval]) -> Result<Interval>;
        fn propagate_constraints(result: &Interval, inputs: &[&Interval]) -> Result<Option<Vec<Interval>>>;
        fn output_ordering(inputs: &[ExprProperties]) -> Result<SortProperties>;
        fn preserves_lex_ordering(inputs: &[ExprProperties]) -> Result<bool>;
        fn strictly_order_preserving(inputs: &[ExprProperties]) -> Result<bool>;
        fn placement(arguments: &[ExpressionPlacement]) -> ExpressionPlacement;
        fn documentation() -> Option<&Documentation>;
    }

    fn conditional_arguments<'a>(&self, arguments: &'a [Expr]) -> Option<(Vec<&'a Expr>, Vec<&'a Expr>)> {
        self.function.inner().conditional_arguments(arguments)
    }

    fn with_updated_config(&self, options: &ConfigOptions) -> Option<ScalarUDF> {
        let function = self.function.inner().with_updated_config(options)?;
        Some(ScalarUDF::new_from_impl(Self { function, rule: self.rule.clone() }))
    }
}
