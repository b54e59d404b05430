//! Writes an index's table as Parquet, in tree order.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bonsai_index::internal::Build;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Float64Type, Schema};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, not_impl_err, plan_err};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties};

use super::index::Segment;
use crate::eval::{BatchedRows, can_gather, is_text, plain_type, slices};
use crate::formats::{ExportEntry, GEO_KEY, TreeOrder, geo_entry};
use crate::functions::plane::{Geometries, is_geometry};
use crate::progress::Progress;
use crate::tasks::{in_background, index_error};

/// Splits fall on powers of two, so each page and each row group is a subtree.
const PAGE_ROWS: usize = 1 << 13;
const GROUP_ROWS: usize = 1 << 20;
/// Rows are gathered from all over the table, which is faster for many at a time.
const GATHERED_ROWS: usize = 1 << 16;
/// A file of such a name would not be read as Parquet, and may be the table's own source.
const OTHER_FORMATS: [&str; 8] = ["arrow", "csv", "json", "jsonl", "ndjson", "tab", "tsv", "txt"];

pub(crate) struct Export {
    path: PathBuf,
}

impl Export {
    pub fn to(path: &str) -> Result<Self> {
        if path.contains("://") {
            return not_impl_err!("bonsai_export writes only local files, and '{path}' is a URL");
        }
        let is_other = Path::new(path).symlink_metadata().is_ok() && !Path::new(path).is_file();
        if path.is_empty() || path.ends_with(std::path::is_separator) || is_other {
            return plan_err!("bonsai_export writes one file, and '{path}' names none");
        }
        let ending = Path::new(path).extension().unwrap_or_default();
        if OTHER_FORMATS.iter().any(|other| ending.eq_ignore_ascii_case(other)) {
            return plan_err!("bonsai_export writes only Parquet, and '{path}' is named as another format");
        }
        Ok(Self { path: std::fs::canonicalize(path).unwrap_or_else(|_| path.into()) })
    }

    /// Returns the number of rows. Until it does, the path keeps whatever it held.
    pub async fn write(
        self,
        segment: Arc<Segment>,
        order: TreeOrder,
        progress: Arc<Progress>,
    ) -> Result<usize> {
        in_background(false, move |build| {
            let unwritable =
                |error: std::io::Error| exec_datafusion_err!("cannot write {}: {error}", self.path.display());
            let (rows, order_of_rows) = (storable(&segment.rows)?, segment.tree.layout.row_numbers());
            let temporary = self.temporary().map_err(unwritable)?;
            let entry = ExportEntry::new(order, PAGE_ROWS as u64);
            write_rows(temporary.as_file(), &rows, order_of_rows, entry, &progress, build)
                .map_err(|error| error.context(format!("writing {}", self.path.display())))?;
            temporary.as_file().sync_all().map_err(unwritable)?;
            build.check().map_err(index_error)?;
            temporary.persist(&self.path).map_err(|failure| unwritable(failure.error))?;
            Ok(segment.rows.len())
        })
        .await
    }

    /// A file beside the path, with the permissions that the path has or would get.
    fn temporary(&self) -> std::io::Result<tempfile::NamedTempFile> {
        let folder =
            self.path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let file = tempfile::Builder::new()
            .prefix(".bonsai-export-")
            .make_in(folder, |path| File::create_new(path))?;
        if let Ok(old) = self.path.metadata() {
            file.as_file().set_permissions(old.permissions())?;
        }
        Ok(file)
    }
}

/// The same rows, with dictionaries that have room for any row group's values, and that the writer takes.
fn storable(table: &BatchedRows) -> Result<BatchedRows> {
    fn widened(field: &FieldRef) -> FieldRef {
        use DataType::*;
        let data_type = match field.data_type() {
            Dictionary(key, values) => {
                let key = if key.primitive_width() < Some(4) { Box::new(Int32) } else { key.clone() };
                match **values {
                    Utf8View => Dictionary(key, Box::new(Utf8)),
                    BinaryView => Dictionary(key, Box::new(Binary)),
                    _ => Dictionary(key, values.clone()),
                }
            }
            List(item) => List(widened(item)),
            LargeList(item) => LargeList(widened(item)),
            Struct(fields) => Struct(fields.iter().map(widened).collect()),
            other => other.clone(),
        };
        Arc::new(Field::clone(field).with_data_type(data_type))
    }
    let fields: Fields = table.schema().fields().iter().map(widened).collect();
    if let Some(field) = fields.iter().find(|field| !can_gather(field.data_type())) {
        return not_impl_err!("column {} of type {} cannot be exported", field.name(), field.data_type());
    }
    let schema = Arc::new(Schema::new_with_metadata(fields, table.schema().metadata().clone()));
    let convert = |batch: &RecordBatch| {
        let columns = batch.columns().iter().zip(schema.fields());
        let columns = columns.map(|(column, field)| cast(column, field.data_type()));
        Ok(RecordBatch::try_new(Arc::clone(&schema), columns.collect::<Result<_, _>>()?)?)
    };
    let batches = table.batches().iter().map(convert).collect::<Result<_>>()?;
    Ok(BatchedRows::new(schema, batches))
}

fn properties(schema: &Schema) -> WriterProperties {
    let mut builder = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .set_statistics_enabled(EnabledStatistics::Page)
        .set_max_row_group_row_count(Some(GROUP_ROWS))
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_key_value_metadata(geo_entry(schema).map(|entry| vec![KeyValue::new(GEO_KEY.to_owned(), entry)]))
        // To read one page, a reader must read its column's dictionary too.
        .set_dictionary_enabled(false);
    for text in schema.fields().iter().filter(|field| is_text(field.data_type()) && !is_geometry(field)) {
        builder = builder.set_column_dictionary_enabled(vec![text.name().clone()].into(), true);
    }
    builder.build()
}

fn write_rows(
    file: &File,
    table: &BatchedRows,
    row_numbers: &[u32],
    mut entry: ExportEntry,
    progress: &Arc<Progress>,
    build: &Build,
) -> Result<()> {
    let (schema, rows) = (table.schema(), table.len());
    let mut writer = ArrowWriter::try_new(file, Arc::clone(schema), Some(properties(schema)))?;
    entry.free_of_nan = float_paths(schema.fields());
    let geometries = schema.fields().iter().filter(|field| is_geometry(field));
    entry.boxes = geometries.map(|field| (field.name().clone(), Vec::new())).collect();
    for start in (0..rows).step_by(GATHERED_ROWS) {
        build.check().map_err(index_error)?;
        let _step = progress.step(format!("Exporting row {start} of {rows}"));
        let batch = table.take(&row_numbers[start..rows.min(start + GATHERED_ROWS)])?;
        entry.free_of_nan.retain(|path| {
            batch.column_by_name(&path[0]).is_some_and(|column| is_free_of_nan(column, &path[1..]))
        });
        for page in slices(&batch, PAGE_ROWS) {
            for (field, column) in schema.fields().iter().zip(page.columns()) {
                if let Some(boxes) = entry.boxes.get_mut(field.name()) {
                    boxes.push(box_round(field, column));
                }
            }
            writer.write(&page)?;
        }
    }
    writer.flush()?;
    let entry = entry
        .for_footer(writer.flushed_row_groups())
        .map_err(|error| DataFusionError::External(error.into()))?;
    writer.append_key_value_metadata(entry);
    writer.close()?;
    Ok(())
}

fn float_paths(fields: &Fields) -> Vec<Vec<String>> {
    let paths = fields.iter().flat_map(|field| {
        let beneath = match plain_type(field.data_type()) {
            DataType::Struct(fields) => float_paths(fields),
            plain => Vec::from_iter(plain.is_floating().then(Vec::new)),
        };
        beneath.into_iter().map(|rest| [vec![field.name().clone()], rest].concat())
    });
    paths.collect()
}

fn is_free_of_nan(array: &ArrayRef, path: &[String]) -> bool {
    match path {
        [] => cast(array, &DataType::Float64)
            .is_ok_and(|floats| !floats.as_primitive::<Float64Type>().iter().flatten().any(f64::is_nan)),
        [name, rest @ ..] => array
            .as_struct_opt()
            .and_then(|fields| fields.column_by_name(name))
            .is_some_and(|field| is_free_of_nan(field, rest)),
    }
}

/// `None` if there is no shape, or one is malformed.
fn box_round(field: &Field, column: &ArrayRef) -> Option<[f64; 4]> {
    let (mut geometries, mut all) = (Geometries::new(field, column).ok()?, None::<[f64; 4]>);
    for row in 0..column.len() {
        if let Some(own) = geometries.shape(row).ok()?.and_then(|shape| shape.borrowed().extent()) {
            let [x, y, x_max, y_max] = all.unwrap_or([own.min.x, own.min.y, own.max.x, own.max.y]);
            all = Some([x.min(own.min.x), y.min(own.min.y), x_max.max(own.max.x), y_max.max(own.max.y)]);
        }
    }
    all
}
