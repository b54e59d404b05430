//! One run of a query, whose rows are taken as they come.

use std::collections::VecDeque;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow_pyarrow::PyArrowType;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, StreamExt, TryStreamExt};
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::PyList;

use crate::Error;
use crate::rows::tuples;
use crate::waiting::{Notes, wait};

/// A result of fewer bytes is computed whole before any of it is given.
pub const FIRST_BYTES: usize = 16 << 20;
/// Handing rows from one thread to another costs about as much as making this many bytes of them.
const LATER_BYTES: usize = 1 << 20;

enum Rest {
    Running(SendableRecordBatchStream),
    Ended,
    /// It has failed or been cancelled, which must not pass for its end.
    Lost,
}

#[pyclass]
pub struct Reader {
    schema: SchemaRef,
    ready: VecDeque<RecordBatch>,
    /// The lock only makes it `Sync`.
    rest: Mutex<Rest>,
    notes: Notes,
}

fn bytes_of(batch: &RecordBatch) -> usize {
    let own = batch.columns().iter().map(|column| {
        column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size())
    });
    own.sum::<usize>().max(batch.num_rows())
}

impl Reader {
    pub fn of_batches(schema: SchemaRef, batches: Vec<RecordBatch>, notes: Notes) -> Self {
        Self { schema, ready: batches.into(), rest: Mutex::new(Rest::Ended), notes }
    }

    /// Runs `stream` until it has given so many `bytes`, or has ended.
    pub async fn start(stream: SendableRecordBatchStream, bytes: usize, notes: Notes) -> Result<Self> {
        Self::fill(stream, bytes, true, notes).await
    }

    /// Unless it `is_patient`, it waits only for its first rows.
    async fn fill(
        mut stream: SendableRecordBatchStream,
        bytes: usize,
        is_patient: bool,
        notes: Notes,
    ) -> Result<Self> {
        let (mut reader, mut held) = (Self::of_batches(stream.schema(), Vec::new(), notes), 0);
        while held < bytes {
            let next = if is_patient || held == 0 {
                Some(stream.try_next().await)
            } else {
                stream.try_next().now_or_never()
            };
            match next.transpose()? {
                None => break,
                Some(None) => return Ok(reader),
                Some(Some(batch)) => {
                    held += bytes_of(&batch);
                    reader.ready.push_back(batch);
                }
            }
        }
        Ok(Self { rest: Mutex::new(Rest::Running(stream)), ..reader })
    }

    /// All its rows, if it has them.
    pub fn whole(&mut self) -> Option<Vec<RecordBatch>> {
        matches!(self.rest.get_mut(), Rest::Ended).then(|| std::mem::take(&mut self.ready).into())
    }

    pub fn into_stream(self) -> SendableRecordBatchStream {
        let rest = if let Rest::Running(rest) = self.rest.into_inner() { Some(rest) } else { None };
        let ready = futures::stream::iter(self.ready.into_iter().map(Ok));
        Box::pin(RecordBatchStreamAdapter::new(
            self.schema,
            ready.chain(futures::stream::iter(rest).flatten()),
        ))
    }

    /// `None` at the end. It is never empty.
    fn next_rows(&mut self, py: Python<'_>) -> PyResult<Option<RecordBatch>> {
        loop {
            if let Some(batch) =
                std::iter::from_fn(|| self.ready.pop_front()).find(|batch| batch.num_rows() > 0)
            {
                return Ok(Some(batch));
            }
            match std::mem::replace(self.rest.get_mut(), Rest::Lost) {
                Rest::Running(stream) => {
                    *self = wait(py, &self.notes, Self::fill(stream, LATER_BYTES, false, self.notes.clone()))?
                }
                Rest::Lost => {
                    return Err(Error::new_err(
                        "the query has failed or been cancelled, so its other rows are lost",
                    ));
                }
                Rest::Ended => {
                    *self.rest.get_mut() = Rest::Ended;
                    return Ok(None);
                }
            }
        }
    }
}

#[pymethods]
impl Reader {
    #[getter(schema)]
    fn arrow_schema(&self) -> PyArrowType<Schema> {
        PyArrowType(self.schema.as_ref().clone())
    }

    fn next_batch(&mut self, py: Python<'_>) -> PyResult<Option<PyArrowType<RecordBatch>>> {
        Ok(self.next_rows(py)?.map(PyArrowType))
    }

    /// It is empty only at the end.
    fn next_tuples<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        let batch = self.next_rows(py)?;
        tuples(py, batch.as_slice())
            .inspect_err(|_| (self.ready, *self.rest.get_mut()) = (VecDeque::new(), Rest::Lost))
    }
}

/// For Arrow's C interface, which any thread may call.
impl Iterator for Reader {
    type Item = Result<RecordBatch, ArrowError>;

    fn next(&mut self) -> Option<Self::Item> {
        if !self.ready.is_empty() || matches!(self.rest.get_mut(), Rest::Ended) {
            return self.ready.pop_front().map(Ok);
        }
        // The interface's messages end at a NUL.
        let next =
            Python::try_attach(|py| self.next_rows(py).map_err(|error| error.to_string().replace('\0', "")));
        next.unwrap_or_else(|| Err("Python is shutting down".to_owned()))
            .map_err(|cause| ArrowError::ExternalError(cause.into()))
            .transpose()
    }
}

impl RecordBatchReader for Reader {
    fn schema(&self) -> SchemaRef {
        SchemaRef::clone(&self.schema)
    }
}
