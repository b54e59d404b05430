//! Wraps the session's Parquet format, to mark geometry when reading and to describe it when writing.
//!
//! Scans and sinks stay DataFusion's own. geodatafusion's format cannot write, and panics on files
//! that list no geometry types.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{GetExt, Result, Statistics};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::parquet::ParquetFormat;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory, FileMeta};
use datafusion::datasource::physical_plan::parquet::metadata::DFParquetMetadata;
use datafusion::datasource::physical_plan::{FileScanConfig, FileSinkConfig, FileSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::object_store::path::Path;
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::{LexOrdering, LexRequirement, ScalarFunctionExpr};
use datafusion::physical_plan::projection::ProjectionExec;
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::geo_metadata::{GEO_KEY, encoding_of, geo_entry, geometry_columns};
use crate::Plan;
use crate::eval::{column_exprs, plain_type};
use crate::functions::plane::{Georeference, Merger, is_geometry, parse_function};

#[derive(Debug)]
pub(crate) struct GeoParquetFactory(pub Arc<dyn FileFormatFactory>);

impl GetExt for GeoParquetFactory {
    fn get_ext(&self) -> String {
        self.0.get_ext()
    }
}

impl FileFormatFactory for GeoParquetFactory {
    fn create(&self, state: &dyn Session, options: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        self.0.create(state, options).map(GeoParquet::around)
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        GeoParquet::around(self.0.default())
    }
}

#[derive(Debug)]
struct GeoParquet {
    stock: ParquetFormat,
    /// The files whose geometry is known to go with their table's.
    checked: Mutex<HashMap<Path, ObjectMeta>>,
}

impl GeoParquet {
    /// A user's own format is left as it is.
    fn around(format: Arc<dyn FileFormat>) -> Arc<dyn FileFormat> {
        let Some(stock) = format.downcast_ref::<ParquetFormat>() else { return format };
        let stock = ParquetFormat::new().with_options(stock.options().clone());
        Arc::new(Self { stock, checked: Mutex::default() })
    }

    /// The footer is in the cache by now. An encrypted one has no geometry that can be seen.
    async fn columns_of(
        &self,
        state: &dyn Session,
        store: &dyn ObjectStore,
        file: &ObjectMeta,
    ) -> HashMap<String, (&'static str, Georeference)> {
        let reader = DFParquetMetadata::new(store, file)
            .with_metadata_size_hint(self.stock.metadata_size_hint())
            .with_file_metadata_cache(Some(state.runtime_env().cache_manager.get_file_metadata_cache()));
        let metadata = reader.fetch_metadata().await;
        metadata.map(|metadata| geometry_columns(metadata.file_metadata())).unwrap_or_default()
    }

    /// Adds the geometry columns of all `files` to those of the same names. An error if they do not go together.
    async fn merge(
        &self,
        mut merged: HashMap<String, Merger>,
        state: &dyn Session,
        store: &dyn ObjectStore,
        files: Vec<&ObjectMeta>,
    ) -> Result<HashMap<String, Merger>> {
        let footers: Vec<_> = files
            .iter()
            .map(|&file| async move { (file, self.columns_of(state, store, file).await) })
            .collect();
        let mut footers =
            stream::iter(footers).buffered(state.config_options().execution.meta_fetch_concurrency.get());
        while let Some((file, columns)) = footers.next().await {
            for (name, (encoding, georeference)) in columns {
                let place = format!("column {name} of {}", file.location);
                merged.entry(name).or_default().add(place, encoding, georeference)?;
            }
        }
        if !merged.is_empty() {
            self.checked.lock().extend(files.into_iter().map(|file| (file.location.clone(), file.clone())));
        }
        Ok(merged)
    }

    /// A folder may have gained a file, or a file may have been replaced, since its table was made.
    async fn check_new_files(&self, state: &dyn Session, config: &FileScanConfig) -> Result<()> {
        let mut merged: HashMap<String, Merger> = HashMap::new();
        for field in config.file_schema().fields().iter().filter(|field| is_geometry(field)) {
            let place = format!("column {} of the table", field.name());
            merged.entry(field.name().clone()).or_default().add_field(place, field)?;
        }
        let files: Vec<_> =
            config.file_groups.iter().flat_map(|group| group.iter()).map(|file| &file.object_meta).collect();
        let is_checked = |file: &&ObjectMeta| self.checked.lock().get(&file.location) == Some(*file);
        if merged.is_empty() || files.iter().all(is_checked) {
            return Ok(());
        }
        let store = state.runtime_env().object_store(&config.object_store_url)?;
        self.merge(merged, state, store.as_ref(), files).await.map(drop)
    }
}

#[async_trait]
impl FileFormat for GeoParquet {
    async fn infer_schema(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        files: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        let schema = self.stock.infer_schema(state, store, files).await?;
        // Most tables can have no geometry, and should not pay for looking.
        let could_be_geometry =
            |field: &FieldRef| plain_type(field.data_type()).is_binary() || field.data_type().is_nested();
        if !schema.fields().iter().any(could_be_geometry) {
            return Ok(schema);
        }
        let merged = self.merge(HashMap::new(), state, store.as_ref(), files.iter().collect()).await?;
        let marked = |field: &FieldRef| match merged.get(field.name()) {
            Some(merger) if !field.data_type().is_string() => merger.mark(Field::clone(field)),
            _ => Field::clone(field),
        };
        let fields: Vec<_> = schema.fields().iter().map(marked).collect();
        Ok(Arc::new(Schema::new_with_metadata(fields, schema.metadata().clone())))
    }

    async fn create_writer_physical_plan(
        &self,
        mut input: Plan,
        state: &dyn Session,
        mut config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Plan> {
        if input.schema().fields().iter().any(|field| needs_wkb(field)) {
            input = with_wkb(input, state)?;
            config.output_schema = input.schema();
        }
        let mut options = self.stock.options().clone();
        if let Some(entry) = geo_entry(&config.output_schema) {
            let entry = options.key_value_metadata.entry(GEO_KEY.to_owned()).or_insert(Some(entry));
            // Readers of a directory look in the Arrow schema that the footer holds too.
            let mut schema = Schema::clone(&config.output_schema);
            schema.metadata.extend(entry.clone().map(|entry| (GEO_KEY.to_owned(), entry)));
            config.output_schema = Arc::new(schema);
        }
        let format = ParquetFormat::new().with_options(options);
        format.create_writer_physical_plan(input, state, config, order).await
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

    async fn infer_stats(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Statistics> {
        self.stock.infer_stats(state, store, schema, file).await
    }

    async fn infer_ordering(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Option<LexOrdering>> {
        self.stock.infer_ordering(state, store, schema, file).await
    }

    async fn infer_stats_and_ordering(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<FileMeta> {
        self.stock.infer_stats_and_ordering(state, store, schema, file).await
    }

    async fn create_physical_plan(&self, state: &dyn Session, config: FileScanConfig) -> Result<Plan> {
        self.check_new_files(state, &config).await?;
        self.stock.create_physical_plan(state, config).await
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.stock.file_source(schema)
    }
}

fn needs_wkb(field: &Field) -> bool {
    is_geometry(field) && encoding_of(field).is_none()
}

/// Converts the geometry columns that GeoParquet cannot hold as they are.
fn with_wkb(input: Plan, state: &dyn Session) -> Result<Plan> {
    let (parse, schema) = (parse_function(), input.schema());
    let mut outputs = Vec::new();
    for (mut expr, field) in column_exprs(&schema).into_iter().zip(schema.fields()) {
        if needs_wkb(field) {
            let options = Arc::clone(state.config().options());
            expr = Arc::new(ScalarFunctionExpr::try_new(Arc::clone(&parse), vec![expr], &schema, options)?);
        }
        outputs.push((expr, field.name().clone()));
    }
    Ok(Arc::new(ProjectionExec::try_new(outputs, input)?))
}
