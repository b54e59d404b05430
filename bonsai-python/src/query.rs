//! A query that has been parsed, and runs whenever its rows are asked for.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchIterator};
use arrow::datatypes::SchemaRef;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use bonsai_datafusion::internal::geometry_as_text;
use datafusion::common::Result;
use datafusion::physical_plan::common::collect;
use datafusion::prelude::DataFrame;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::waiting::{Notes, wait};

/// `None` is NULL.
type Rows = Vec<Vec<Option<String>>>;

#[pyclass(frozen)]
pub struct Query {
    frame: Arc<DataFrame>,
    notes: Notes,
}

impl Query {
    pub fn new(frame: DataFrame, notes: Notes) -> Self {
        Self { frame: Arc::new(frame), notes }
    }

    fn run(
        &self,
        py: Python<'_>,
        adapt: impl FnOnce(DataFrame) -> Result<DataFrame> + Send + 'static,
    ) -> PyResult<(SchemaRef, Vec<RecordBatch>)> {
        let frame = Arc::clone(&self.frame);
        wait(py, &self.notes, async move {
            let stream = adapt(DataFrame::clone(&frame))?.execute_stream().await?;
            Ok((stream.schema(), collect(stream).await?))
        })
    }

    fn as_text(
        &self,
        py: Python<'_>,
        adapt: impl FnOnce(DataFrame) -> Result<DataFrame> + Send + 'static,
    ) -> PyResult<Rows> {
        let (_, batches) = self.run(py, adapt)?;
        let rows = batches.iter().map(cells).collect::<Result<Vec<_>>>();
        Ok(rows.map_err(|error| crate::Error::new_err(error.strip_backtrace()))?.concat())
    }
}

#[pymethods]
impl Query {
    fn columns(&self) -> Vec<String> {
        self.frame.schema().fields().iter().map(|field| field.name().clone()).collect()
    }

    /// The query has ended before this returns, so that its errors and Ctrl-C reach the caller as themselves.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let (schema, batches) = self.run(py, Ok)?;
        let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), c"arrow_array_stream")
    }

    fn first_rows(&self, py: Python<'_>, count: usize) -> PyResult<Rows> {
        self.as_text(py, move |frame| frame.limit(0, Some(count)))
    }

    /// Each row has a kind of plan, and its text.
    fn plans(&self, py: Python<'_>, analyze: bool) -> PyResult<Rows> {
        self.as_text(py, move |frame| frame.explain(false, analyze))
    }
}

fn cells(batch: &RecordBatch) -> Result<Rows> {
    let mut rows = vec![Vec::new(); batch.num_rows()];
    for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
        let column = geometry_as_text(field, column)?.unwrap_or_else(|| Arc::clone(column));
        let formatter = ArrayFormatter::try_new(&column, &FormatOptions::new().with_null("NULL"))?;
        let nulls = column.logical_nulls();
        for (index, row) in rows.iter_mut().enumerate() {
            let is_valid = nulls.as_ref().is_none_or(|nulls| nulls.is_valid(index));
            row.push(is_valid.then(|| formatter.value(index).try_to_string()).transpose()?);
        }
    }
    Ok(rows)
}
