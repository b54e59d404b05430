//! DataFusion's own expressions and batches: what can be said of them, and their exact evaluation.
//!
//! It relies on no other module, and knows nothing of Bonsai's functions, indexes or operators.

mod compact;
mod exact;
mod inspect;
mod lists;
mod parameter;
mod pipeline;
mod regexes;
mod rows;
mod short_keys;

use std::sync::Arc;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::Type;
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringViewArray, StructArray, new_null_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{cast, concat, take};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::Column;

use crate::{Expr, Plan};
pub(crate) use compact::{can_compact, compacted, with_a_value, without_unviewed_bytes};
pub(crate) use exact::{guarded, guarded_filter, passing};
pub(crate) use inspect::{
    arguments_of, constant, constant_text, folded, has_late_value, inlined, is_immutable, is_manageable,
    is_movable, is_portable, is_uniform, label, never_fails, same_expr, substitute, uncast, uncast_string,
    with_known_values, wraps,
};
pub(crate) use lists::{Lists, element_type, is_constant_without_elements};
pub(crate) use parameter::{Parameter, ParameterValues};
pub(crate) use pipeline::{Inlined, Pipeline};
pub(crate) use rows::{BatchedRows, can_gather};
pub(crate) use short_keys::{ShortDictionaries, short_capacity, with_shared_dictionaries};

/// A dictionary's value type, or any other type itself.
pub(crate) fn plain_type(data_type: &DataType) -> &DataType {
    match data_type {
        DataType::Dictionary(_, values) => plain_type(values),
        _ => data_type,
    }
}

/// It is 0 unless the type is a decimal.
pub(crate) fn scale_of(data_type: &DataType) -> i32 {
    use DataType::*;
    match *data_type {
        Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) | Decimal256(_, scale) => {
            scale.into()
        }
        _ => 0,
    }
}

pub(crate) fn is_text(data_type: &DataType) -> bool {
    use DataType::*;
    let plain = plain_type(data_type);
    plain.is_string() || matches!(plain, Binary | LargeBinary | BinaryView | FixedSizeBinary(_))
}

/// Text as `BinaryView`. Arrow's direct cast of a dictionary makes its NULL values empty.
pub(crate) fn as_bytes(array: &ArrayRef) -> Result<ArrayRef> {
    converted(&converted(array, plain_type(array.data_type()))?, &DataType::BinaryView)
}

/// Strings of any kind as views.
pub(crate) fn as_strings(array: &ArrayRef) -> Result<StringViewArray> {
    Ok(converted(&decoded(array)?, &DataType::Utf8View)?.as_string_view().clone())
}

/// Arrow's cast to the same type copies the list of buffers, which is long after a join.
fn converted(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    Ok(if array.data_type() == to { Arc::clone(array) } else { cast(array, to)? })
}

/// A dictionary's values in its place, or any other array itself.
pub(crate) fn decoded(array: &ArrayRef) -> Result<ArrayRef> {
    match array.as_any_dictionary_opt() {
        Some(encoded) => decoded(&take(encoded.values(), encoded.keys(), None)?),
        None => Ok(Arc::clone(array)),
    }
}

/// Its dictionaries have one value, since Arrow's `LIKE` panics on one with none.
pub(crate) fn null_column(data_type: &DataType, rows: usize) -> ArrayRef {
    match data_type {
        DataType::Dictionary(_, values) => {
            new_null_array(data_type, rows).as_any_dictionary().with_values(null_column(values, 1))
        }
        DataType::Struct(fields) if !fields.is_empty() => {
            let columns = fields.iter().map(|field| null_column(field.data_type(), rows)).collect();
            Arc::new(StructArray::new(fields.clone(), columns, Some(NullBuffer::new_null(rows))))
        }
        _ => new_null_array(data_type, rows),
    }
}

/// The planner's type for a value whose arithmetic the planner reproduces.
pub(crate) fn arithmetic_type(data_type: &DataType) -> Option<Type> {
    key_type(data_type)
        .filter(|_| data_type.is_integer() || matches!(data_type, DataType::Float32 | DataType::Float64))
}

pub(crate) fn evaluate(expr: &Expr, batch: &RecordBatch) -> Result<ArrayRef> {
    expr.evaluate(batch)?.into_array(batch.num_rows())
}

/// A batch that may have no columns.
pub(crate) fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// There must be at least one array.
pub(crate) fn concatenated(arrays: &[ArrayRef]) -> Result<ArrayRef> {
    with_a_value(&concat(&arrays.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}

/// The bytes of an array's own rows, which may be few of its buffers', and those that it views.
pub(crate) fn sizes(array: &ArrayRef) -> (usize, usize) {
    match array.data_type() {
        DataType::Utf8View => (16 * array.len(), array.as_string_view().total_buffer_bytes_used()),
        DataType::BinaryView => (16 * array.len(), array.as_binary_view().total_buffer_bytes_used()),
        _ => (array.to_data().get_slice_memory_size().unwrap_or_else(|_| array.get_array_memory_size()), 0),
    }
}

/// `batch` in pieces of at most `rows`.
pub(crate) fn slices(batch: &RecordBatch, rows: usize) -> impl Iterator<Item = RecordBatch> {
    (0..batch.num_rows())
        .step_by(rows)
        .map(move |start| batch.slice(start, rows.min(batch.num_rows() - start)))
}

pub(crate) fn column_expr(name: &str, index: usize) -> Expr {
    Arc::new(Column::new(name, index))
}

/// An expression for each column.
pub(crate) fn column_exprs(schema: &Schema) -> Vec<Expr> {
    schema.fields().iter().enumerate().map(|(index, field)| column_expr(field.name(), index)).collect()
}

/// What `plan` reads, if it is a scan of files.
pub(crate) fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}
