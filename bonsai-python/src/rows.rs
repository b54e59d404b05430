//! Arrow's rows as Python's tuples.

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::*;
use arrow_pyarrow::ToPyArrow;
use pyo3::IntoPyObjectExt;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

pub fn tuples<'py>(py: Python<'py>, batches: &[RecordBatch]) -> PyResult<Bound<'py, PyList>> {
    let rows = PyList::empty(py);
    for batch in batches {
        py.check_signals()?;
        let columns =
            batch.columns().iter().map(|column| values(py, column)).collect::<PyResult<Vec<_>>>()?;
        for row in 0..batch.num_rows() {
            rows.append(PyTuple::new(py, columns.iter().map(|column| &column[row]))?)?;
        }
    }
    Ok(rows)
}

/// What pyarrow gives, which is only asked for the less common types.
fn values<'py>(py: Python<'py>, column: &ArrayRef) -> PyResult<Vec<Bound<'py, PyAny>>> {
    fn each<'py>(
        py: Python<'py>,
        values: impl IntoIterator<Item: IntoPyObject<'py>>,
    ) -> PyResult<Vec<Bound<'py, PyAny>>> {
        values.into_iter().map(|value| value.into_bound_py_any(py)).collect()
    }
    match column.data_type() {
        DataType::Int32 => each(py, column.as_primitive::<Int32Type>()),
        DataType::Int64 => each(py, column.as_primitive::<Int64Type>()),
        DataType::UInt32 => each(py, column.as_primitive::<UInt32Type>()),
        DataType::UInt64 => each(py, column.as_primitive::<UInt64Type>()),
        DataType::Float32 => each(py, column.as_primitive::<Float32Type>()),
        DataType::Float64 => each(py, column.as_primitive::<Float64Type>()),
        DataType::Boolean => each(py, column.as_boolean()),
        DataType::Utf8 => each(py, column.as_string::<i32>()),
        DataType::LargeUtf8 => each(py, column.as_string::<i64>()),
        DataType::Utf8View => each(py, column.as_string_view()),
        _ => column.to_data().to_pyarrow(py)?.call_method0("to_pylist")?.extract(),
    }
}
