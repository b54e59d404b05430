//! Reads each file through once, to learn its columns, and remembers what it found.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bonsai_datafusion::internal::Progress;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::local::LocalFileSystem;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::RecordBatchReceiverStream;
use parking_lot::Mutex;

use crate::Notify;
use crate::fault::{Attempt, Fault};
use crate::input::Input;
use crate::options::{Options, Syntax};
use crate::{csv, json};

const BATCHES_READ_AHEAD: usize = 2;

#[derive(Debug)]
pub(crate) struct Survey {
    pub schema: Schema,
    pub rows: usize,
    /// `None` for JSON.
    pub layout: Option<csv::Layout>,
}

/// The columns that a scan wants.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub schema: SchemaRef,
    /// If the user has listed the table's columns: how many there are, and the places of those that are wanted.
    pub positions: Option<(usize, Vec<usize>)>,
    pub batch_size: usize,
}

impl Request {
    pub fn places_in(&self, file: &Schema) -> Attempt<Vec<Option<usize>>> {
        match &self.positions {
            None => Ok(self.schema.fields().iter().map(|field| file.index_of(field.name()).ok()).collect()),
            Some((columns, places)) if *columns == file.fields().len() => {
                Ok(places.iter().copied().map(Some).collect())
            }
            Some((columns, _)) => Err(Fault::new(format!(
                "there are {} columns, but the table has {columns}",
                file.fields().len()
            ))),
        }
    }
}

type Surveys = HashMap<(Path, Options), (ObjectMeta, Arc<Survey>)>;

#[derive(Clone)]
pub(crate) struct Surveyor {
    pub syntax: Syntax,
    pub options: Options,
    progress: Arc<Progress>,
    notify: Notify,
    surveys: Arc<Mutex<Surveys>>,
}

impl std::fmt::Debug for Surveyor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (self.syntax, &self.options).fmt(f)
    }
}

impl Surveyor {
    pub fn new(syntax: Syntax, progress: &Arc<Progress>, notify: &Notify) -> Self {
        Self {
            syntax,
            options: Options::default(),
            progress: Arc::clone(progress),
            notify: Arc::clone(notify),
            surveys: Arc::default(),
        }
    }

    pub fn with(&self, options: Options) -> Self {
        Self { options, ..self.clone() }
    }

    fn input(&self, file: &ObjectMeta, interest: Weak<()>) -> Result<Input> {
        let path = LocalFileSystem::new().path_to_filesystem(&file.location)?;
        Ok(Input { path, options: self.options.clone(), progress: Arc::clone(&self.progress), interest })
    }

    pub async fn survey(&self, file: &ObjectMeta) -> Result<Arc<Survey>> {
        let key = (file.location.clone(), self.options.clone());
        if let Some((_, known)) = self.surveys.lock().get(&key).filter(|(surveyed, _)| surveyed == file) {
            return Ok(Arc::clone(known));
        }
        let interest = Arc::new(());
        let (input, syntax, notify) =
            (self.input(file, Arc::downgrade(&interest))?, self.syntax, Arc::clone(&self.notify));
        let work = SpawnedTask::spawn_blocking(move || {
            let (mut notes, describe) =
                (Vec::new(), |fault: &Fault| fault.describe(&input.path.to_string_lossy(), syntax));
            let survey = if syntax == Syntax::Csv { csv::survey } else { json::survey }(&input, &mut notes);
            let survey = survey.map_err(|fault| DataFusionError::Execution(describe(&fault)))?;
            notes.iter().for_each(|surprise| notify(describe(surprise)));
            Ok::<_, DataFusionError>(Arc::new(survey))
        });
        let survey =
            work.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??;
        self.surveys.lock().insert(key, (file.clone(), Arc::clone(&survey)));
        Ok(survey)
    }

    pub async fn read(&self, file: &ObjectMeta, request: Request) -> Result<SendableRecordBatchStream> {
        let mut stream = RecordBatchReceiverStream::builder(Arc::clone(&request.schema), BATCHES_READ_AHEAD);
        if file.size > 0 {
            let (survey, interest, sender, syntax) =
                (self.survey(file).await?, Arc::new(()), stream.tx(), self.syntax);
            let input = self.input(file, Arc::downgrade(&interest))?;
            stream.spawn_blocking(move || {
                // A send fails once the stream is dropped.
                let (_interest, send) =
                    (interest, |batch: RecordBatch| sender.blocking_send(Ok(batch)).is_ok());
                let outcome = match &survey.layout {
                    Some(layout) => csv::read(&input, &survey.schema, layout, &request, &send),
                    None => json::read(&input, &request, &send),
                };
                outcome.map_err(|fault| {
                    DataFusionError::Execution(fault.describe(&input.path.to_string_lossy(), syntax))
                })
            });
        }
        Ok(stream.build())
    }
}
