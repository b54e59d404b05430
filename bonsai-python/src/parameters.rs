//! Python's values as a statement's arguments.

use arrow::array::RecordBatch;
use arrow_pyarrow::PyArrowType;
use bonsai_datafusion::internal::Arguments;
use datafusion::common::{Result, ScalarValue};
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyDict, PyFloat, PyInt, PyList, PyString, PyTuple};

use crate::Error;

/// `None` if there are none. Plain values get the types that pyarrow would give them, in a hundredth of its time.
pub fn arguments(parameters: &Bound<'_, PyAny>, as_row: &Bound<'_, PyAny>) -> PyResult<Option<Arguments>> {
    if let Some(arguments) = all_plain(parameters) {
        return Ok((!arguments.values.is_empty()).then_some(arguments));
    }
    let row: Option<PyArrowType<RecordBatch>> = as_row.call1((parameters,))?.extract()?;
    let Some(PyArrowType(row)) = row else { return Ok(None) };
    let values: Result<_> =
        row.columns().iter().map(|column| ScalarValue::try_from_array(column, 0)).collect();
    let names = row.schema_ref().fields().iter().map(|field| field.name().clone()).collect();
    Ok(Some(Arguments {
        names: Some(names),
        values: values.map_err(|error| Error::new_err(error.strip_backtrace()))?,
    }))
}

fn all_plain(parameters: &Bound<'_, PyAny>) -> Option<Arguments> {
    let (names, values) = if let Ok(list) = parameters.cast_exact::<PyList>() {
        (None, list.iter().map(plain).collect::<Option<_>>()?)
    } else if let Ok(tuple) = parameters.cast_exact::<PyTuple>() {
        (None, tuple.iter().map(plain).collect::<Option<_>>()?)
    } else {
        let named = parameters.cast_exact::<PyDict>().ok()?.iter();
        let (names, values) = named
            .map(|(name, value)| Some((name.extract::<String>().ok()?, plain(value)?)))
            .collect::<Option<_>>()?;
        (Some(names), values)
    };
    Some(Arguments { names, values })
}

fn plain(value: Bound<'_, PyAny>) -> Option<ScalarValue> {
    Some(if let Ok(number) = value.cast_exact::<PyFloat>() {
        number.value().into()
    } else if value.is_exact_instance_of::<PyInt>() {
        value.extract::<i64>().ok()?.into()
    } else if let Ok(text) = value.cast_exact::<PyString>() {
        ScalarValue::Utf8(Some(text.to_str().ok()?.to_owned()))
    } else if let Ok(truth) = value.cast_exact::<PyBool>() {
        truth.is_true().into()
    } else if let Ok(bytes) = value.cast_exact::<PyBytes>() {
        ScalarValue::Binary(Some(bytes.as_bytes().to_vec()))
    } else {
        value.is_none().then_some(ScalarValue::Null)?
    })
}
