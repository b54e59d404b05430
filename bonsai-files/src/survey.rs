//! Reads each file through once, to learn its columns, and remembers what it found.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bonsai_datafusion::internal::Progress;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::Session;
use datafusion::common::utils::get_available_parallelism;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::object_store::ObjectMeta;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::SendableRecordBatchStream;
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use futures::TryStreamExt;
use parking_lot::Mutex;

use crate::Notify;
use crate::convert::Converter;
use crate::csv::Census;
use crate::fault::Fault;
use crate::input::Input;
use crate::location::Store;
use crate::options::{Options, Syntax};
use crate::parallel::{Divided, Means, blocking};
use crate::request::Request;
use crate::{csv, json};

const BATCHES_READ_AHEAD: usize = 2;

#[derive(Debug)]
pub(crate) struct Survey {
    pub schema: Schema,
    pub rows: usize,
    /// `None` for JSON.
    pub layout: Option<csv::Layout>,
    /// `None` if it is read from start to end.
    pub divided: Option<Divided>,
}

type Surveys = HashMap<(usize, Path, Options), (ObjectMeta, Arc<Survey>)>;

#[derive(Clone)]
pub(crate) struct Surveyor {
    pub syntax: Syntax,
    pub options: Options,
    progress: Arc<Progress>,
    notify: Notify,
    surveys: Arc<Mutex<Surveys>>,
    means: Arc<Mutex<Means>>,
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
            means: Arc::new(Mutex::new(Means { threads: 1, keeps_blocks: false, kept: Arc::default() })),
        }
    }

    pub fn with(&self, options: Options) -> Self {
        Self { options, ..self.clone() }
    }

    /// Follows a session's settings from now on.
    pub fn heed(&self, session: &dyn Session) {
        let mut means = self.means.lock();
        means.threads = session.config().target_partitions().min(get_available_parallelism());
        means.keeps_blocks =
            matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Infinite);
    }

    /// With how to word its faults.
    fn input(
        &self,
        (store, file): (&Store, &ObjectMeta),
        interest: Weak<()>,
    ) -> Result<(Arc<Input>, impl Fn(&Fault) -> String + use<>)> {
        let location = store.locate(file)?;
        let (name, syntax) = (location.path(), self.syntax);
        let input =
            Input { location, options: self.options.clone(), progress: Arc::clone(&self.progress), interest };
        Ok((Arc::new(input), move |fault: &Fault| fault.describe(&name, syntax)))
    }

    pub async fn survey(&self, store: &Store, file: &ObjectMeta) -> Result<Arc<Survey>> {
        let key = (store.identity(), file.location.clone(), self.options.clone());
        if let Some((_, known)) = self.surveys.lock().get(&key).filter(|(surveyed, _)| surveyed == file) {
            return Ok(Arc::clone(known));
        }
        let (interest, means, syntax) = (Arc::new(()), self.means.lock().clone(), self.syntax);
        let (input, describe) = self.input((store, file), Arc::downgrade(&interest))?;
        let (census, divided) = if syntax == Syntax::Csv { means.survey(&input).await } else { None }.unzip();
        let work = blocking(move || {
            let mut notes = Vec::new();
            let survey = match syntax {
                Syntax::Csv => {
                    csv::survey(census.map_or_else(|| Census::of(&input), Ok)?, &input.options, &mut notes)?
                }
                Syntax::Json => json::survey(&input, &mut notes)?,
            };
            Ok((Arc::new(Survey { divided, ..survey }), notes))
        });
        let (survey, notes) = work.await.map_err(|fault| DataFusionError::Execution(describe(&fault)))?;
        notes.iter().for_each(|surprise| (self.notify)(describe(surprise)));
        self.surveys.lock().insert(key, (file.clone(), Arc::clone(&survey)));
        Ok(survey)
    }

    pub async fn read(
        &self,
        store: &Store,
        file: &ObjectMeta,
        request: Request,
    ) -> Result<SendableRecordBatchStream> {
        let schema = Arc::clone(&request.schema);
        let mut stream = RecordBatchReceiverStream::builder(Arc::clone(&schema), BATCHES_READ_AHEAD);
        if file.size == 0 {
            return Ok(stream.build());
        }
        let (survey, interest, sender) = (self.survey(store, file).await?, Arc::new(()), stream.tx());
        let (input, describe) = self.input((store, file), Arc::downgrade(&interest))?;
        let failure = move |fault| DataFusionError::Execution(describe(&fault));
        let converter = |layout: &csv::Layout| {
            let places = request.places_in(&survey.schema)?;
            Ok(Converter::new(request.clone(), places, layout.decimal_separators.clone()))
        };
        let converter = survey.layout.as_ref().map(converter).transpose().map_err(&failure)?;
        match (converter, &survey.divided) {
            (Some(converter), Some(divided)) => {
                let blocks = self.means.lock().read(input, divided, converter).map_err(failure);
                let batches =
                    blocks.map_ok(|batches| futures::stream::iter(batches.into_iter().map(Ok))).try_flatten();
                return Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)));
            }
            (converter, _) => stream.spawn_blocking(move || {
                // A send fails once the stream is dropped.
                let (_interest, send) =
                    (interest, |batch: RecordBatch| sender.blocking_send(Ok(batch)).is_ok());
                let outcome = match survey.layout.as_ref().zip(converter) {
                    Some((layout, converter)) => csv::read(&input, layout, &converter, &send),
                    None => json::read(&input, &request, &send),
                };
                outcome.map_err(failure)
            }),
        }
        Ok(stream.build())
    }
}
