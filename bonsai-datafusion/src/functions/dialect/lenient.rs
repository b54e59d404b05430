//! Wider forms of two of DataFusion's functions: `abs` of a duration, and `coalesce` of a date or time and text.
//!
//! A session's own functions are never replaced. These stand in only within a statement that the originals refuse.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue, internal_err, plan_err};
use datafusion::functions::{core, math};
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, lit,
};

use crate::functions::SIGNATURE;

#[derive(Debug, PartialEq, Eq, Hash)]
enum Lenient {
    Abs,
    Coalesce,
}

/// `None` unless `function` is DataFusion's own, and has one.
pub(crate) fn lenient_form(function: &ScalarUDF) -> Option<Arc<ScalarUDF>> {
    let lenient =
        [Lenient::Abs, Lenient::Coalesce].into_iter().find(|lenient| lenient.name() == function.name())?;
    (*lenient.original() == *function).then(|| Arc::new(lenient.into()))
}

fn is_length(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Duration(_) | DataType::Interval(_))
}

impl Lenient {
    fn original(&self) -> Arc<ScalarUDF> {
        if *self == Lenient::Abs { math::abs() } else { core::coalesce() }
    }
}

impl ScalarUDFImpl for Lenient {
    fn name(&self) -> &str {
        if *self == Lenient::Abs { "abs" } else { "coalesce" }
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match (self, types) {
            (Lenient::Abs, [own]) if is_length(own) || own.is_numeric() || own.is_null() => {
                Ok(types.to_vec())
            }
            (Lenient::Abs, [DataType::Dictionary(_, values)]) => {
                self.coerce_types(std::slice::from_ref(values))
            }
            (Lenient::Abs, _) => plan_err!("abs takes a number, a duration or an interval"),
            (Lenient::Coalesce, _) => {
                let time = types.iter().find(|own| own.is_temporal());
                let read = types.iter().map(|own| time.filter(|_| own.is_string()).unwrap_or(own).clone());
                self.original().coerce_types(&Vec::from_iter(read))
            }
        }
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types.iter().find(|own| !own.is_null()).cloned().unwrap_or(DataType::Null))
    }

    /// Its later arguments must not be computed early.
    fn short_circuits(&self) -> bool {
        *self == Lenient::Coalesce
    }

    fn simplify(&self, arguments: Vec<Expr>, context: &SimplifyContext) -> Result<ExprSimplifyResult> {
        Ok(ExprSimplifyResult::Simplified(match &arguments[..] {
            [length] if *self == Lenient::Abs && is_length(&context.get_data_type(length)?) => {
                // DataFusion does not negate a duration.
                let zero = lit(ScalarValue::new_zero(&context.get_data_type(length)?)?);
                core::greatest().call(vec![length.clone(), zero - length.clone()])
            }
            _ => self.original().call(arguments),
        }))
    }

    fn invoke_with_args(&self, _: ScalarFunctionArgs) -> Result<ColumnarValue> {
        internal_err!("the optimizer did not simplify {}", self.name())
    }
}
