//! A user's function with its rule. The rule travels with the function, and so never outlives it
//! under its name.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::interval_arithmetic::Interval;
use datafusion::logical_expr::preimage::PreimageResult;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, Documentation, Expr, ExpressionPlacement, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF,
    ScalarUDFImpl, Signature,
};

use super::BoundRule;

#[derive(Debug)]
pub(super) struct Ruled {
    pub function: ScalarUDF,
    pub rule: BoundRule,
}

impl PartialEq for Ruled {
    fn eq(&self, other: &Self) -> bool {
        self.function == other.function && Arc::ptr_eq(&self.rule.0, &other.rule.0)
    }
}

impl Eq for Ruled {}

impl Hash for Ruled {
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

impl ScalarUDFImpl for Ruled {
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
