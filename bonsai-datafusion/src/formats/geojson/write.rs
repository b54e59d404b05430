//! `COPY` to a FeatureCollection, with a feature on each line. The first geometry column is the features' geometry.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::LineDelimited;
use datafusion::catalog::Session;
use datafusion::common::runtime::{JoinSet, SpawnedTask};
use datafusion::common::{DataFusionError, GetExt, Result, Statistics, not_impl_err, plan_err};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::write::ObjectWriterBuilder;
use datafusion::datasource::file_format::write::demux::DemuxedStreamReceiver;
use datafusion::datasource::file_format::{FileFormat, FileFormatFactory};
use datafusion::datasource::physical_plan::{
    FileScanConfig, FileSink, FileSinkConfig, FileSource, JsonSource,
};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::{ObjectMeta, ObjectStore};
use datafusion::physical_expr::LexRequirement;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use crate::Plan;
use crate::eval::batch_of;
use crate::functions::plane::well_known::print_geojson;
use crate::functions::plane::{Georeference, as_wkb, geometry_as_text, is_geometry};

const ENDING: &str = "geojson";

/// It only writes.
#[derive(Debug)]
pub(crate) struct GeoJsonFormat;

impl GetExt for GeoJsonFormat {
    fn get_ext(&self) -> String {
        ENDING.to_owned()
    }
}

impl FileFormatFactory for GeoJsonFormat {
    fn create(&self, _: &dyn Session, options: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        match options.keys().find(|option| option.starts_with("format.")) {
            Some(option) => plan_err!("GeoJSON has no option {option}"),
            None => Ok(self.default()),
        }
    }

    fn default(&self) -> Arc<dyn FileFormat> {
        Arc::new(Self)
    }
}

fn is_not_read<T>() -> Result<T> {
    not_impl_err!("an external table cannot be of GeoJSON; write read_geojson('path')")
}

#[async_trait]
impl FileFormat for GeoJsonFormat {
    async fn create_writer_physical_plan(
        &self,
        input: Plan,
        _: &dyn Session,
        config: FileSinkConfig,
        order: Option<LexRequirement>,
    ) -> Result<Plan> {
        let schema = input.schema();
        let Some(geometry) = schema.fields().iter().find(|field| is_geometry(field)) else {
            return plan_err!(
                "GeoJSON needs a column that is marked as geometry; apply ST_GeomFromWKB to one"
            );
        };
        let sink = GeoJsonSink { config, start: start_of_file(geometry)?, geometry: Arc::clone(geometry) };
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(sink), order)))
    }

    fn get_ext(&self) -> String {
        ENDING.to_owned()
    }

    fn get_ext_with_compression(&self, _: &FileCompressionType) -> Result<String> {
        Ok(ENDING.to_owned())
    }

    fn compression_type(&self) -> Option<FileCompressionType> {
        None
    }

    async fn infer_schema(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: &[ObjectMeta],
    ) -> Result<SchemaRef> {
        is_not_read()
    }

    async fn infer_stats(
        &self,
        _: &dyn Session,
        _: &Arc<dyn ObjectStore>,
        _: SchemaRef,
        _: &ObjectMeta,
    ) -> Result<Statistics> {
        is_not_read()
    }

    async fn create_physical_plan(&self, _: &dyn Session, _: FileScanConfig) -> Result<Plan> {
        is_not_read()
    }

    fn file_source(&self, table: TableSchema) -> Arc<dyn FileSource> {
        Arc::new(JsonSource::new(table))
    }
}

/// The standard has only longitude and latitude. Any other system is named as GDAL names it.
fn start_of_file(geometry: &Field) -> Result<String> {
    let georeference = Georeference::of(geometry);
    let member = match georeference.crs.filter(|crs| !crs.is_longitude_latitude()) {
        None => String::new(),
        Some(crs) => match crs.code() {
            Some(code) => {
                let name = format!("urn:ogc:def:crs:{}", code.replacen(':', "::", 1));
                format!(r#""crs":{},"#, json!({"type": "name", "properties": {"name": name}}))
            }
            None => {
                return plan_err!(
                    "GeoJSON cannot name {}; write ST_Transform({}, 4326)",
                    crs.label(),
                    geometry.name()
                );
            }
        },
    };
    Ok(format!(r#"{{"type":"FeatureCollection",{member}"features":["#))
}

#[derive(Debug)]
struct GeoJsonSink {
    config: FileSinkConfig,
    start: String,
    geometry: Arc<Field>,
}

/// Each follows a comma and a line feed.
fn features(batch: &RecordBatch, geometry: &Field) -> Result<Vec<u8>> {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    let own = batch.schema_ref().index_of(geometry.name())?;
    for (_, (field, column)) in
        batch.schema_ref().fields().iter().zip(batch.columns()).enumerate().filter(|(at, _)| *at != own)
    {
        let column = geometry_as_text(field, column)?.unwrap_or_else(|| Arc::clone(column));
        fields.push(Field::new(field.name(), column.data_type().clone(), true));
        columns.push(column);
    }
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, LineDelimited>(Vec::new());
    writer.write(&batch_of(&Arc::new(Schema::new(fields)), columns, batch.num_rows())?)?;
    let (lines, mut text) = (writer.into_inner(), Vec::new());
    for (shape, properties) in
        as_wkb(geometry, batch.column(own))?.iter().zip(lines.split(|&byte| byte == b'\n'))
    {
        let shape = shape.map_or(Ok("null".to_owned()), |wkb| print_geojson(wkb, usize::MAX))?;
        let parts: [&[u8]; 5] = [
            b",\n{\"type\":\"Feature\",\"properties\":",
            properties,
            b",\"geometry\":",
            shape.as_bytes(),
            b"}",
        ];
        text.extend(parts.concat());
    }
    Ok(text)
}

#[async_trait]
impl FileSink for GeoJsonSink {
    fn config(&self) -> &FileSinkConfig {
        &self.config
    }

    async fn spawn_writer_tasks_and_join(
        &self,
        _: &Arc<TaskContext>,
        demux: SpawnedTask<Result<()>>,
        mut files: DemuxedStreamReceiver,
        store: Arc<dyn ObjectStore>,
    ) -> Result<u64> {
        let mut writers = JoinSet::new();
        while let Some((path, mut batches)) = files.recv().await {
            let mut file =
                ObjectWriterBuilder::new(FileCompressionType::UNCOMPRESSED, &path, Arc::clone(&store))
                    .build()?;
            let (start, geometry) = (self.start.clone(), Arc::clone(&self.geometry));
            writers.spawn(async move {
                let mut rows = 0;
                file.write_all(start.as_bytes()).await?;
                while let Some(batch) = batches.recv().await {
                    let text = features(&batch, &geometry)?;
                    file.write_all(text.get(usize::from(rows == 0)..).unwrap_or_default()).await?;
                    rows += batch.num_rows() as u64;
                }
                Ok::<_, DataFusionError>((file, rows))
            });
        }
        let mut written = Vec::new();
        while let Some(writer) = writers.join_next().await {
            written.push(writer.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??);
        }
        // No file takes its name unless the query has succeeded.
        demux.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??;
        for (file, _) in &mut written {
            file.write_all(b"\n]}\n").await?;
            file.shutdown().await?;
        }
        Ok(written.iter().map(|(_, rows)| rows).sum())
    }
}

#[async_trait]
impl DataSink for GeoJsonSink {
    fn schema(&self) -> &SchemaRef {
        self.config.output_schema()
    }

    async fn write_all(&self, data: SendableRecordBatchStream, context: &Arc<TaskContext>) -> Result<u64> {
        FileSink::write_all(self, data, context).await
    }
}

impl DisplayAs for GeoJsonSink {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "GeoJsonSink({})", self.config.original_url)
    }
}
