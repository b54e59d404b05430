//! A query that has been parsed, and runs whenever its rows are asked for.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchReader};
use arrow::datatypes::{Field, Schema, SchemaRef};
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use bonsai_datafusion::internal::{Planned, geometry_as_text};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::file_format::format_as_file_type;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::common::collect;
use datafusion::prelude::DataFrame;
use parking_lot::Mutex;
use pyo3::prelude::*;
use pyo3::types::{PyCapsule, PyList};

use crate::reader::{FIRST_BYTES, Reader};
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
    /// A run that has begun and has too many rows to keep. It serves whoever asks first.
    started: Mutex<Option<Reader>>,
    notes: Notes,
}

impl Query {
    pub fn new(planned: Planned, notes: Notes) -> Self {
        Self { planned: Arc::new(planned), finished: None, started: Mutex::default(), notes }
    }

    /// Its rows, if they take no other thread.
    fn at_hand(&self, py: Python<'_>) -> Option<Batches> {
        match (&self.finished, &*self.planned) {
            (None, Planned::Bound(bound)) => {
                py.detach(|| bound.look_up()).map(|rows| (rows.schema(), vec![rows]))
            }
            (finished, _) => finished.clone(),
        }
    }

    fn stream_of_rows(&self) -> impl Future<Output = Result<SendableRecordBatchStream>> + Send + use<> {
        let (planned, started) = (Arc::clone(&self.planned), self.started.lock().take());
        async move {
            match (started, &*planned) {
                (Some(started), _) => Ok(started.into_stream()),
                (None, Planned::Bound(bound)) => bound.stream().await,
                (None, Planned::Frame(frame)) => DataFrame::clone(frame).execute_stream().await,
            }
        }
    }

    /// It has run until it has given so many `bytes`, so that most errors and Ctrl-C reach the caller as themselves.
    fn start(&self, py: Python<'_>, bytes: usize) -> PyResult<Reader> {
        let is_started = self.started.lock().is_some();
        if let Some((schema, batches)) = (!is_started).then(|| self.at_hand(py)).flatten() {
            return Ok(Reader::of_batches(schema, batches, self.notes.clone()));
        }
        let (stream, notes) = (self.stream_of_rows(), self.notes.clone());
        wait(py, &self.notes, async move { Reader::start(stream.await?, bytes, notes).await })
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

/// Its columns are numbered, since a table cannot have two of one name.
fn kept_rows(schema: &Schema, batches: Vec<RecordBatch>) -> Result<LogicalPlan> {
    let fields = schema
        .fields()
        .iter()
        .enumerate()
        .map(|(place, field)| Field::clone(field).with_name(place.to_string()));
    let schema = Arc::new(Schema::new(Vec::from_iter(fields)));
    let batches =
        batches.iter().map(|batch| RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec()));
    let table = MemTable::try_new(Arc::clone(&schema), vec![batches.collect::<Result<_, _>>()?])?;
    LogicalPlanBuilder::scan("rows", provider_as_source(Arc::new(table)), None)?.build()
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
    /// The name and the type of each.
    fn columns(&self, py: Python<'_>) -> PyResult<Vec<(String, String)>> {
        let described = |frame: &DataFrame| {
            frame
                .schema()
                .fields()
                .iter()
                .map(|field| (field.name().clone(), field.data_type().to_string()))
                .collect()
        };
        if let Planned::Frame(frame) = &*self.planned {
            return Ok(described(frame));
        }
        let planned = Arc::clone(&self.planned);
        wait(py, &self.notes, async move { Ok(described(&frame_of(&planned)?)) })
    }

    /// Runs it now, and gives a query that has the rows of that run.
    fn execute(&self, py: Python<'_>) -> PyResult<Self> {
        let mut reader = self.start(py, FIRST_BYTES)?;
        let finished = reader.whole().map(|batches| (reader.schema(), batches));
        let started = Mutex::new(finished.is_none().then_some(reader));
        Ok(Self { planned: Arc::clone(&self.planned), finished, started, notes: self.notes.clone() })
    }

    fn tuples<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        tuples(py, &self.start(py, usize::MAX)?.whole().unwrap_or_default())
    }

    fn reader(&self, py: Python<'_>) -> PyResult<Reader> {
        self.start(py, FIRST_BYTES)
    }

    /// If it `is_whole`, the query has ended before this returns.
    fn stream<'py>(&self, py: Python<'py>, is_whole: bool) -> PyResult<Bound<'py, PyCapsule>> {
        let reader = self.start(py, if is_whole { usize::MAX } else { FIRST_BYTES })?;
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), c"arrow_array_stream")
    }

    /// Writes one file, as COPY does. Its columns get these `names`.
    fn write(
        &self,
        py: Python<'_>,
        path: String,
        format: String,
        names: Vec<String>,
        options: HashMap<String, String>,
    ) -> PyResult<()> {
        let finished = self.finished.clone();
        let copy = move |frame: DataFrame| {
            let (state, mut plan) = frame.into_parts();
            if let Some((schema, batches)) = finished {
                plan = kept_rows(&schema, batches)?;
            }
            let renamed = plan
                .schema()
                .columns()
                .into_iter()
                .zip(names)
                .map(|(column, name)| Expr::Column(column).alias(name));
            let rows = LogicalPlanBuilder::from(plan.clone()).project(renamed)?.build()?;
            let factory = state
                .get_file_format_factory(&format)
                .ok_or_else(|| plan_datafusion_err!("there is no format {format}"))?;
            let options = options.into_iter().map(|(name, value)| (format!("format.{name}"), value));
            let options = options.chain([("single_file_output".to_owned(), true.to_string())]).collect();
            Ok(DataFrame::new(
                state,
                LogicalPlanBuilder::copy_to(rows, path, format_as_file_type(factory), options, Vec::new())?
                    .build()?,
            ))
        };
        self.run(py, copy).map(drop)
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
