//! How many of an integer's bits are set, in the width of its type.

use std::sync::Arc;

use datafusion::arrow::array::{Int64Array, downcast_integer_array};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err, plan_err};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDFImpl, Signature};

use crate::eval::plain_type;
use crate::functions::SIGNATURE;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct BitCount;

impl ScalarUDFImpl for BitCount {
    fn name(&self) -> &str {
        "bit_count"
    }

    fn signature(&self) -> &Signature {
        &SIGNATURE
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match types {
            [DataType::Null] => Ok(vec![DataType::Int64]),
            [own] if plain_type(own).is_integer() => Ok(vec![plain_type(own).clone()]),
            _ => plan_err!("bit_count takes one integer"),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let integers = call.args[0].to_array(call.number_rows)?;
        let integers = integers.as_ref();
        let counts: Int64Array = downcast_integer_array!(
            integers => integers.unary(|integer| integer.count_ones().into()),
            other => return internal_err!("bit_count was given {other}"),
        );
        Ok(ColumnarValue::Array(Arc::new(counts)))
    }
}
