//! A query that has been parsed, and runs whenever its rows are asked for.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchIterator};
use arrow::datatypes::SchemaRef;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use bonsai_datafusion::internal::{Planned, geometry_as_text};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::common::collect;
use datafusion::prelude::DataFrame;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use crate::rows::tuples;
use crate::waiting::{Notes, wait};

/// `None` is NULL.
type Rows = Vec<Vec<Option<String>>>;

type Batches = (SchemaRef, Vec<RecordBatch>);

#[pyclass(frozen)]
pub struct Query {
    planned: Arc<Planned>,
    /// Its rows, if it has been run once and for all.
    finished: Option<Batches>,
    notes: Notes,
}

impl Query {
    pub fn new(planned: Planned, notes: Notes) -> Self {
        Self { planned: Arc::new(planned), finished: None, notes }
    }

    fn all_rows(&self, py: Python<'_>) -> PyResult<Batches> {
        if let Some(finished) = &self.finished {
            return Ok(finished.clone());
        }
        let Planned::Bound(bound) = &*self.planned else { return self.run(py, Ok) };
        if let Some(rows) = py.detach(|| bound.look_up()) {
            return Ok((rows.schema(), vec![rows]));
        }
        let bound = bound.clone();
        wait(py, &self.notes, async move { collected(bound.stream().await?).await })
    }

    fn run(
        &self,
        py: Python<'_>,
        adapt: impl FnOnce(DataFrame) -> Result<DataFrame> + Send + 'static,
    ) -> PyResult<Batches> {
        let planned = Arc::clone(&self.planned);
        wait(
            py,
            &self.notes,
            async move { collected(adapt(frame_of(&planned)?)?.execute_stream().await?).await },
        )
    }
}

fn frame_of(planned: &Planned) -> Result<DataFrame> {
    match planned {
        Planned::Frame(frame) => Ok(DataFrame::clone(frame)),
        Planned::Bound(bound) => bound.frame(),
    }
}

async fn collected(stream: SendableRecordBatchStream) -> Result<Batches> {
    Ok((stream.schema(), collect(stream).await?))
}

/// The first `count` rows.
fn as_text(batches: &[RecordBatch], count: usize) -> PyResult<Rows> {
    let mut rows = Vec::new();
    for batch in batches {
        let wanted = batch.slice(0, batch.num_rows().min(count - rows.len()));
        rows.extend(cells(&wanted).map_err(|error| crate::Error::new_err(error.strip_backtrace()))?);
    }
    Ok(rows)
}

#[pymethods]
impl Query {
    fn columns(&self, py: Python<'_>) -> PyResult<Vec<String>> {
        let names =
            |frame: &DataFrame| frame.schema().fields().iter().map(|field| field.name().clone()).collect();
        if let Planned::Frame(frame) = &*self.planned {
            return Ok(names(frame));
        }
        let planned = Arc::clone(&self.planned);
        wait(py, &self.notes, async move { Ok(names(&frame_of(&planned)?)) })
    }

    /// Runs it now, and gives a query that always has those rows.
    fn finish(&self, py: Python<'_>) -> PyResult<Self> {
        Ok(Self {
            planned: Arc::clone(&self.planned),
            finished: Some(self.all_rows(py)?),
            notes: self.notes.clone(),
        })
    }

    fn tuples<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        tuples(py, &self.all_rows(py)?.1)
    }

    /// The query has ended before this returns, so that its errors and Ctrl-C reach the caller as themselves.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let (schema, batches) = self.all_rows(py)?;
        let reader = RecordBatchIterator::new(batches.into_iter().map(Ok), schema);
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), c"arrow_array_stream")
    }

    fn first_rows(&self, py: Python<'_>, count: usize) -> PyResult<Rows> {
        match &self.finished {
            Some((_, batches)) => as_text(batches, count),
            None => as_text(&self.run(py, move |frame| frame.limit(0, Some(count)))?.1, count),
        }
    }

    /// Each row has a kind of plan, and its text.
    fn plans(&self, py: Python<'_>, analyze: bool) -> PyResult<Rows> {
        as_text(&self.run(py, move |frame| frame.explain(false, analyze))?.1, usize::MAX)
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
