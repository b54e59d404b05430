//! CSV and JSON as file formats. DataFusion's own still write them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use async_trait::async_trait;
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
use crate::options::{OWN, Options, Syntax};
use crate::source::TextSource;
use crate::survey::Surveyor;

pub(crate) fn format_name(path: &str) -> Option<&'static str> {
    let path = path.to_lowercase();
    let plain = [".gz", ".bz2", ".xz", ".zst"].into_iter().find_map(|ending| path.strip_suffix(ending));
    match plain.unwrap_or(&path).rsplit_once('.')?.1 {
        "csv" | "tsv" | "tab" | "txt" => Some("csv"),
        "json" | "jsonl" | "ndjson" => Some("json"),
        "parquet" => Some("parquet"),
        "arrow" => Some("arrow"),
        _ => None,
    }
}

#[derive(Debug)]
pub(crate) struct TextFormatFactory {
    stock: Arc<dyn FileFormatFactory>,
    surveyor: Surveyor,
}

impl TextFormatFactory {
    pub fn new(surveyor: Surveyor) -> Self {
        let stock: Arc<dyn FileFormatFactory> = match surveyor.syntax {
            Syntax::Csv => Arc::new(CsvFormatFactory::new()),
            Syntax::Json => Arc::new(JsonFormatFactory::new()),
        };
        Self { stock, surveyor }
    }

    fn format(&self, stock: Arc<dyn FileFormat>, options: Options) -> Arc<dyn FileFormat> {
        Arc::new(TextFormat {
            stock,
            surveyor: self.surveyor.with(options),
            has_inferred: AtomicBool::new(false),
        })
    }
}

impl GetExt for TextFormatFactory {
    fn get_ext(&self) -> String {
        self.stock.get_ext()
    }
}

impl FileFormatFactory for TextFormatFactory {
    fn create(&self, state: &dyn Session, given: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        let Some(mut options) = Options::parse(given, self.surveyor.syntax)? else {
            return self.stock.create(state, given);
        };
        options.has_header =
            options.has_header.or((!state.config_options().catalog.has_header).then_some(false));
        let mut known = given.clone();
        known.retain(|key, _| !(OWN.contains(&key.as_str()) || key == "format.quote"));
        known
            .get_mut("format.delimiter")
            .into_iter()
            .for_each(|delimiter| *delimiter = delimiter.replace("\\t", "\t"));
        Ok(self.format(self.stock.create(state, &known)?, options))
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        self.format(self.stock.default(), Options::default())
    }
}

#[derive(Debug)]
struct TextFormat {
    stock: Arc<dyn FileFormat>,
    surveyor: Surveyor,
    /// If not, the user has listed the table's columns, and they go by position.
    has_inferred: AtomicBool,
}

impl TextFormat {
    fn surveyor_for(&self, schema: &SchemaRef) -> Surveyor {
        let types = || schema.fields().iter().map(|field| field.data_type().clone()).collect();
        let listed = (!self.has_inferred.load(Ordering::Relaxed)).then(types);
        self.surveyor.with(Options { listed, ..self.surveyor.options.clone() })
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
        schema_of(&surveys).map(Arc::new)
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
        if self.surveyor.options.are_only_for_reading() {
            return plan_err!(
                "files are written only as UTF-8, with quotes and decimal points, and with no rows to skip"
            );
        }
        self.stock.create_writer_physical_plan(input, state, config, order).await
    }

    fn get_ext(&self) -> String {
        self.stock.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.stock.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        self.stock.compression_type()
    }
}
