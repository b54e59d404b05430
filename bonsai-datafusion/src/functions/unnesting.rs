//! The functions that unnested subqueries need. No session lists them.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Int64Type};
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::{Result, exec_err, not_impl_datafusion_err};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};

static ANY_ARGUMENTS: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));

/// Bytes that are equal just where all of `values` have the same bits or are both NULL.
pub(crate) fn key_of(values: Vec<Expr>) -> Expr {
    ScalarUDF::from(Key).call(values)
}

/// `value`, or an error if a scalar subquery had more `rows` than one.
pub(crate) fn only_row(value: Expr, rows: Expr) -> Expr {
    ScalarUDF::from(OnlyRow).call(vec![value, rows])
}

/// `value`, of which the optimizer no longer knows that it is unique.
pub(crate) fn opaque(value: Expr) -> Expr {
    only_row(value, lit(1_i64))
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct Key;

impl ScalarUDFImpl for Key {
    fn name(&self) -> &str {
        "subquery_key"
    }

    fn signature(&self) -> &Signature {
        &ANY_ARGUMENTS
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Binary)
    }

    fn return_field_from_args(&self, _: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(Field::new(self.name(), DataType::Binary, false)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let columns = ColumnarValue::values_to_arrays(&call.args)?;
        let fields = columns.iter().map(|column| SortField::new(column.data_type().clone()));
        let converter = RowConverter::new(fields.collect()).map_err(|_| {
            let types = Vec::from_iter(columns.iter().map(|column| column.data_type().to_string()));
            not_impl_datafusion_err!(
                "this subquery cannot read outer columns of the types {}",
                types.join(", ")
            )
        })?;
        Ok(ColumnarValue::Array(Arc::new(converter.convert_columns(&columns)?.try_into_binary()?)))
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct OnlyRow;

impl ScalarUDFImpl for OnlyRow {
    fn name(&self) -> &str {
        "only_row"
    }

    fn signature(&self) -> &Signature {
        &ANY_ARGUMENTS
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        Ok(types[0].clone())
    }

    fn return_field_from_args(&self, call: ReturnFieldArgs<'_>) -> Result<FieldRef> {
        Ok(Arc::new(Field::clone(&call.arg_fields[0]).with_name(self.name()).with_nullable(true)))
    }

    fn invoke_with_args(&self, mut call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let counts = call.args[1].to_array(call.number_rows)?;
        match counts.as_primitive::<Int64Type>().iter().flatten().find(|&rows| rows > 1) {
            Some(rows) => exec_err!("a scalar subquery returned more than one row: {rows}"),
            None => Ok(call.args.swap_remove(0)),
        }
    }
}
