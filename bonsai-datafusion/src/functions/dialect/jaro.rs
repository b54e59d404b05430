//! The Jaro and Jaro-Winkler similarities of two strings, by their characters. A third argument is a least score, below
//! which the result is 0.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, Float64Array};
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::common::{Result, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature};

use crate::eval::is_text;
use crate::functions::SIGNATURE;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum Jaro {
    Plain,
    Winkler,
}

impl ScalarUDFImpl for Jaro {
    fn name(&self) -> &str {
        if *self == Jaro::Plain { "jaro_similarity" } else { "jaro_winkler_similarity" }
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        let fits = |(at, own): (usize, &DataType)| {
            own.is_null() || if at < 2 { is_text(own) } else { own.is_numeric() }
        };
        if !matches!(types.len(), 2 | 3) || !types.iter().enumerate().all(fits) {
            return plan_err!("{} takes two strings, and perhaps a least score", self.name());
        }
        Ok([DataType::Utf8View, DataType::Utf8View, DataType::Float64][..types.len()].to_vec())
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Float64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let similarity = if *self == Jaro::Plain { strsim::jaro } else { strsim::jaro_winkler };
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let least = columns.get(2).map(|least| least.as_primitive::<Float64Type>());
        let mut least = least.into_iter().flatten().chain(std::iter::repeat(Some(0.0)));
        let scores = columns[0].as_string_view().iter().zip(columns[1].as_string_view()).map(|(a, b)| {
            let (least, a, b) = (least.next()??, a?, b?);
            // The library scores two empty strings 1.
            Some(
                Some(if a.is_empty() { 0.0 } else { similarity(a, b) })
                    .filter(|&score| score >= least)
                    .unwrap_or(0.0),
            )
        });
        Ok(ColumnarValue::Array(Arc::new(scores.collect::<Float64Array>())))
    }
}
