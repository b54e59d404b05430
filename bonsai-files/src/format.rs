//! The surveyed formats, as DataFusion's. Its own still write CSV and JSON.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
use bonsai_datafusion::internal::wants_plain_types;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::stats::Precision;
use datafusion::common::{GetExt, Result, Statistics, plan_err};
use datafusion::datasource::file_format::csv::CsvFormatFactory;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::json::JsonFormatFactory;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{FileScanConfig, FileSinkConfig, FileSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};

use crate::location::Store;
use crate::merge::schema_of;
use crate::options::{Options, Syntax, is_own};
use crate::source::TextSource;
use crate::surveyor::Surveyor;

#[derive(Debug)]
pub(crate) struct TextFormatFactory(pub Surveyor);

impl TextFormatFactory {
    fn stock(&self) -> Option<Arc<dyn FileFormatFactory>> {
        match self.0.syntax {
            Syntax::Csv => Some(Arc::new(CsvFormatFactory::new())),
            Syntax::Json => Some(Arc::new(JsonFormatFactory::new())),
            _ => None,
        }
    }
}

impl GetExt for TextFormatFactory {
    fn get_ext(&self) -> String {
        self.0.syntax.name().to_owned()
    }
}

impl FileFormatFactory for TextFormatFactory {
    fn create(&self, state: &dyn Session, given: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        let mut options = match (Options::parse(given, self.0.syntax)?, self.stock()) {
            (None, Some(stock)) => return stock.create(state, given),
            (options, _) => options.unwrap_or_default(),
        };
        options.has_header =
            options.has_header.or((!state.config_options().catalog.has_header).then_some(false));
        let mut known = given.clone();
        known.retain(|key, _| !(is_own(key) || key == "format.quote"));
        known
            .get_mut("format.delimiter")
            .into_iter()
            .for_each(|delimiter| *delimiter = delimiter.replace("\\t", "\t"));
        let writer = self.stock().map(|stock| stock.create(state, &known)).transpose()?;
        Ok(TextFormat::shared(self.0.with(self.0.syntax, options), writer))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        TextFormat::shared(self.0.clone(), self.stock().map(|stock| stock.default()))
    }
}

#[derive(Debug)]
pub(crate) struct TextFormat {
    surveyor: Surveyor,
    writer: Option<Arc<dyn FileFormat>>,
    /// If not, the user has listed the table's columns, and they go by position.
    has_inferred: AtomicBool,
}

impl TextFormat {
    pub fn shared(surveyor: Surveyor, writer: Option<Arc<dyn FileFormat>>) -> Arc<dyn FileFormat> {
        Arc::new(Self { surveyor, writer, has_inferred: AtomicBool::new(false) })
    }

    fn surveyor_for(&self, schema: &SchemaRef) -> Surveyor {
        let types = || schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let listed = (!self.has_inferred.load(Ordering::Relaxed)).then(types);
        self.surveyor.with(self.surveyor.syntax, Options { listed, ..self.surveyor.options.clone() })
    }
}

#[async_trait]
impl FileFormat for TextFormat {
    async fn infer_schema(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        self.surveyor.heed(state);
        self.has_inferred.store(true, Ordering::Relaxed);
        if files.is_empty() {
            return plan_err!("there is no such {} file, or it is empty", self.get_ext().to_uppercase());
        }
        let store = Store::of(store, state.runtime_env())?;
        let surveys: Vec<_> = files.iter().map(|file| self.surveyor.survey(&store, file)).collect();
        let surveys: Vec<_> =
            stream::iter(surveys).buffered(state.config().target_partitions().max(1)).try_collect().await?;
        let Surveyor { options, notify, syntax, .. } = &self.surveyor;
        let is_plain = options.plain_types.unwrap_or_else(|| wants_plain_types(state.config_options()));
        let (schema, notes) = schema_of(&surveys, options, is_plain)?;
        notes.iter().for_each(|(survey, note)| notify(note.describe(&survey.path, *syntax)));
        Ok(Arc::new(schema))
    }

    async fn infer_stats(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Statistics> {
        self.surveyor.heed(state);
        let store = Store::of(store, state.runtime_env())?;
        let rows =
            if file.size == 0 { 0 } else { self.surveyor_for(&schema).survey(&store, file).await?.rows };
        Ok(Statistics::new_unknown(&schema).with_num_rows(Precision::Exact(rows)))
    }

    async fn create_physical_plan(
        &self,
        state: &dyn Session,
        config: FileScanConfig,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.surveyor.heed(state);
        Ok(DataSourceExec::from_data_source(config))
    }

    fn file_source(&self, table: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(TextSource::new(self.surveyor_for(table.file_schema()), table))
    }

    async fn create_writer_physical_plan(
        &self,
        input: Arc<dyn ExecutionPlan>,
        state: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(writer) = &self.writer else {
            return plan_err!("{} files can be read, but not written", self.get_ext().to_uppercase());
        };
        if self.surveyor.options.are_only_for_reading() {
            return plan_err!(
                "files are written only as UTF-8, with quotes and decimal points, and with no rows to skip"
            );
        }
        writer.create_writer_physical_plan(input, state, config, order).await
    }

    fn get_ext(&self) -> String {
        self.surveyor.syntax.name().to_owned()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        Ok(self.get_ext() + &compression.get_ext())
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        self.writer.as_ref()?.compression_type()
    }
}
