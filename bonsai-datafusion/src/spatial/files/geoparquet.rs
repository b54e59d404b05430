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
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::{LexOrdering, LexRequirement, ScalarFunctionExpr};
use datafusion::physical_plan::projection::ProjectionExec;
use futures::{StreamExt, stream};

use super::parquet_footer::{GEO_KEY, encoding_of, geo_entry, geometry_columns};
use crate::exec::Pipeline;
use crate::spatial::column::is_geometry;
use crate::spatial::crs::{Merger, Space};
use crate::spatial::functions;
use crate::{Expr, Plan};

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
struct GeoParquet(ParquetFormat);

impl GeoParquet {
    /// A user's own format is left as it is.
    fn around(format: Arc<dyn FileFormat>) -> Arc<dyn FileFormat> {
        match format.downcast_ref::<ParquetFormat>() {
            Some(stock) => Arc::new(Self(ParquetFormat::new().with_options(stock.options().clone()))),
            None => format,
        }
    }

    /// The footer is in the cache by now. An encrypted one has no geometry that can be seen.
    async fn columns_of(
        &self,
        state: &dyn Session,
        store: &dyn ObjectStore,
        file: &ObjectMeta,
    ) -> HashMap<String, (&'static str, Space)> {
        let reader = DFParquetMetadata::new(store, file)
            .with_metadata_size_hint(self.0.metadata_size_hint())
            .with_file_metadata_cache(Some(state.runtime_env().cache_manager.get_file_metadata_cache()));
        reader
            .fetch_metadata()
            .await
            .map(|metadata| geometry_columns(metadata.file_metadata()))
            .unwrap_or_default()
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
        let schema = self.0.infer_schema(state, store, files).await?;
        let mut merged: HashMap<String, Merger> = HashMap::new();
        let footers: Vec<_> = files
            .iter()
            .map(|file| async move { (file, self.columns_of(state, store.as_ref(), file).await) })
            .collect();
        let mut footers =
            stream::iter(footers).buffered(state.config_options().execution.meta_fetch_concurrency.get());
        while let Some((file, columns)) = footers.next().await {
            for (name, (encoding, space)) in columns {
                let place = format!("column {name} of {}", file.location);
                merged.entry(name).or_default().add(place, encoding, space)?;
            }
            // Most tables have no geometry, and should not pay for looking.
            if merged.is_empty() {
                return Ok(schema);
            }
        }
        let marked = |field: &FieldRef| match merged.get(field.name()) {
            Some(merger) if !field.data_type().is_string() => merger.mark(Field::clone(field)),
            _ => Field::clone(field),
        };
        Ok(Arc::new(Schema::new_with_metadata(
            schema.fields().iter().map(marked).collect::<Vec<_>>(),
            schema.metadata().clone(),
        )))
    }

    async fn create_writer_physical_plan(
        &self,
        input: Plan,
        state: &dyn Session,
        mut config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Plan> {
        let mut input = input;
        if input.schema().fields().iter().any(|field| needs_wkb(field)) {
            input = with_wkb(input, state)?;
            config.output_schema = input.schema();
        }
        let mut options = self.0.options().clone();
        if let Some(entry) = geo_entry(&config.output_schema) {
            let entry = options.key_value_metadata.entry(GEO_KEY.to_owned()).or_insert(Some(entry));
            // Readers of a directory look in the Arrow schema that the footer holds too.
            let mut schema = Schema::clone(&config.output_schema);
            schema.metadata.extend(entry.clone().map(|entry| (GEO_KEY.to_owned(), entry)));
            config.output_schema = Arc::new(schema);
        }
        ParquetFormat::new()
            .with_options(options)
            .create_writer_physical_plan(input, state, config, order)
            .await
    }

    fn get_ext(&self) -> String {
        self.0.get_ext()
    }

    fn get_ext_with_compression(&self, compression: &FileCompressionType) -> Result<String> {
        self.0.get_ext_with_compression(compression)
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        self.0.compression_type()
    }

    async fn infer_stats(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Statistics> {
        self.0.infer_stats(state, store, schema, file).await
    }

    async fn infer_ordering(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<Option<LexOrdering>> {
        self.0.infer_ordering(state, store, schema, file).await
    }

    async fn infer_stats_and_ordering(
        &self,
        state: &dyn Session,
        store: &Arc<dyn ObjectStore>,
        schema: SchemaRef,
        file: &ObjectMeta,
    ) -> Result<FileMeta> {
        self.0.infer_stats_and_ordering(state, store, schema, file).await
    }

    async fn create_physical_plan(&self, state: &dyn Session, config: FileScanConfig) -> Result<Plan> {
        self.0.create_physical_plan(state, config).await
    }

    fn file_source(&self, schema: TableSchema) -> Arc<dyn FileSource> {
        self.0.file_source(schema)
    }
}

fn needs_wkb(field: &Field) -> bool {
    is_geometry(field) && encoding_of(field).is_none()
}

/// Converts the geometry columns that GeoParquet cannot hold as they are.
fn with_wkb(input: Plan, state: &dyn Session) -> Result<Plan> {
    let (parse, schema) = (functions::parse(), input.schema());
    let output = |(column, field): (Expr, &FieldRef)| {
        let options = Arc::clone(state.config().options());
        let expr: Expr = match needs_wkb(field) {
            true => {
                Arc::new(ScalarFunctionExpr::try_new(Arc::clone(&parse), vec![column], &schema, options)?)
            }
            false => column,
        };
        Ok((expr, field.name().clone()))
    };
    let outputs = Pipeline::columns(&schema)
        .into_iter()
        .zip(schema.fields())
        .map(output)
        .collect::<Result<Vec<_>>>()?;
    Ok(Arc::new(ProjectionExec::try_new(outputs, input)?))
}
