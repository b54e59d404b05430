//! Reads each file through once, to learn its columns, and remembers what it found.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use bonsai_datafusion::internal::Progress;
use datafusion::arrow::array::RecordBatch;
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

use crate::convert::Converter;
use crate::csv::Census;
use crate::dialect::Dialect;
use crate::fault::{Attempt, Fault};
use crate::genomes::{bed, gff, vcf};
use crate::input::Input;
use crate::location::Store;
use crate::options::{Options, Syntax};
use crate::parallel::{Divided, Means, blocking};
use crate::request::Request;
use crate::survey::{Layout, Survey};
use crate::workbook::Sheet;
use crate::{Notify, csv, json};

const BATCHES_READ_AHEAD: usize = 2;

type Surveys = HashMap<(usize, Path, Syntax, Options), (ObjectMeta, Arc<Survey>)>;

#[derive(Clone)]
pub(crate) struct Surveyor {
    pub syntax: Syntax,
    pub options: Options,
    progress: Arc<Progress>,
    pub notify: Notify,
    surveys: Arc<Mutex<Surveys>>,
    means: Arc<Mutex<Means>>,
}

impl std::fmt::Debug for Surveyor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (self.syntax, &self.options).fmt(f)
    }
}

impl Surveyor {
    pub fn new(progress: &Arc<Progress>, notify: &Notify) -> Self {
        Self {
            syntax: Syntax::Csv,
            options: Options::default(),
            progress: Arc::clone(progress),
            notify: Arc::clone(notify),
            surveys: Arc::default(),
            means: Arc::new(Mutex::new(Means { threads: 1, keeps_blocks: false, kept: Arc::default() })),
        }
    }

    /// It shares what it remembers with this one.
    pub fn with(&self, syntax: Syntax, options: Options) -> Self {
        Self { syntax, options, ..self.clone() }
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
        let key = (store.identity(), file.location.clone(), self.syntax, self.options.clone());
        if let Some((_, known)) = self.surveys.lock().get(&key).filter(|(surveyed, _)| surveyed == file) {
            return Ok(Arc::clone(known));
        }
        let (interest, means, syntax) = (Arc::new(()), self.means.lock().clone(), self.syntax);
        let (input, describe) = self.input((store, file), Arc::downgrade(&interest))?;
        let counted = if syntax == Syntax::Csv { means.survey(&input).await } else { None };
        let work = blocking(move || {
            let mut notes = Vec::new();
            let survey = match syntax {
                Syntax::Csv => survey_csv(&input, counted, &[], &mut notes)?,
                Syntax::Json => json::survey(&input)?,
                Syntax::Bed => bed::survey(&input)?,
                Syntax::Gff => gff::survey(&input)?,
                Syntax::Vcf => vcf::survey(&input)?,
                Syntax::Workbook => {
                    let sheet = Sheet::read(&input, &mut notes)?;
                    let survey = survey_csv(&sheet.as_input(&input), None, &sheet.textual, &mut notes)?;
                    Survey { sheet: Some(sheet), ..survey }
                }
            };
            Ok((Arc::new(Survey { path: input.location.path(), ..survey }), notes))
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
        let has_places = matches!(survey.layout, Layout::Csv(_) | Layout::Bed);
        let places = has_places.then(|| request.places_in(&survey.schema)).transpose().map_err(&failure)?;
        let converter = Converter::new(
            request,
            Arc::clone(&survey),
            self.options.formats.clone(),
            places.unwrap_or_default(),
        );
        if let Some(divided) = &survey.divided {
            let blocks = self.means.lock().read(input, divided, converter).map_err(failure);
            let batches =
                blocks.map_ok(|batches| futures::stream::iter(batches.into_iter().map(Ok))).try_flatten();
            return Ok(Box::pin(RecordBatchStreamAdapter::new(schema, batches)));
        }
        stream.spawn_blocking(move || {
            // A send fails once the stream is dropped.
            let (_interest, send) = (interest, |batch: RecordBatch| sender.blocking_send(Ok(batch)).is_ok());
            let input =
                survey.sheet.as_ref().map_or(Arc::clone(&input), |sheet| Arc::new(sheet.as_input(&input)));
            let outcome = match &survey.layout {
                Layout::Csv(dialect) => csv::read(&input, *dialect, &converter, &send),
                Layout::Json(repairs) => json::read(&input, repairs, &converter, &send),
                Layout::Bed => bed::read(&input, &converter, &send),
                Layout::Gff => gff::read(&input, &converter.request, &send),
                Layout::Vcf(samples) => vcf::read(&input, samples, &converter.request, &send),
            };
            outcome.map_err(failure)
        });
        Ok(stream.build())
    }
}

/// `counted` is there if its blocks have been read side by side.
fn survey_csv(
    input: &Input,
    counted: Option<(Census, Divided)>,
    textual: &[usize],
    notes: &mut Vec<Fault>,
) -> Attempt<Survey> {
    let (census, mut divided) = counted.unzip();
    let mut census = census.map_or_else(|| Census::of(input, Dialect::detect(input)?), Ok)?;
    if let Some(dialect) = census.above_footer(&input.options) {
        (census, divided) = (Census::of(input, dialect)?, None);
    }
    Ok(Survey { divided, ..census.survey(&input.options, textual, notes)? })
}
