//! One Parquet file's metadata, and the entry that an export adds to it.
//!
//! `docs/files.md` describes the entry, and files that have it must keep opening.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, FieldRef, Schema};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::parquet::arrow::arrow_reader::ArrowReaderOptions;
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::{KeyValue, PageIndexPolicy, ParquetMetaData, RowGroupMetaData};
use datafusion::physical_plan::metrics::ExecutionPlanMetricsSet;
use serde::{Deserialize, Serialize};

use super::geo_metadata::{BoxColumns, box_columns, footer_value};

pub(crate) struct Footer {
    pub metadata: Arc<ParquetMetaData>,
    pub entry: Option<ExportEntry>,
    pub box_columns: HashMap<String, BoxColumns>,
    /// The number of each row group's first row.
    pub first_rows: Vec<u64>,
    schema: Schema,
}

/// The scan's own reader, which has its cache.
pub(crate) fn reader(
    config: &FileScanConfig,
    file: &PartitionedFile,
) -> Option<Box<dyn AsyncFileReader + Send>> {
    let source = config.file_source().downcast_ref::<ParquetSource>()?;
    let hint = source.table_parquet_options().global.metadata_size_hint;
    let factory = source.parquet_file_reader_factory()?;
    factory.create_reader(0, file.clone(), hint, &ExecutionPlanMetricsSet::new()).ok()
}

/// If it fails, the scan will say why.
pub(crate) async fn fetch(
    config: &FileScanConfig,
    file: &PartitionedFile,
    pages: PageIndexPolicy,
) -> Option<Arc<ParquetMetaData>> {
    let options = ArrowReaderOptions::new().with_page_index_policy(pages);
    reader(config, file)?.get_metadata(Some(&options)).await.ok()
}

/// The row groups with rows that belong to a file's part, as DataFusion's reader assigns them.
pub(crate) fn groups_of(metadata: &ParquetMetaData, part: &PartitionedFile) -> Vec<usize> {
    let is_own = |&index: &usize| {
        let group = metadata.row_group(index);
        let first = group.columns().first();
        let offset = first.map(|chunk| chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()));
        group.num_rows() > 0
            && part.range.as_ref().zip(offset).is_none_or(|(range, offset)| range.contains(offset))
    };
    (0..metadata.num_row_groups()).filter(is_own).collect()
}

/// The order of an exported file.
pub(crate) async fn tree_order(config: &FileScanConfig, file: &PartitionedFile) -> Option<TreeOrder> {
    ExportEntry::read(&*fetch(config, file, PageIndexPolicy::Skip).await?).map(|entry| entry.order)
}

impl Footer {
    pub fn new(metadata: Arc<ParquetMetaData>) -> Option<Self> {
        let (file, mut rows) = (metadata.file_metadata(), 0_u64);
        let schema = parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata()).ok()?;
        let mut first_rows = Vec::new();
        for group in metadata.row_groups() {
            first_rows.push(rows);
            rows = rows.checked_add(group.num_rows().try_into().ok()?)?;
        }
        let (entry, box_columns) = (ExportEntry::read(&metadata), box_columns(file));
        Some(Self { entry, box_columns, first_rows, schema, metadata })
    }

    /// The index and the field of a column that lies in no list.
    pub fn leaf(&self, path: &[String]) -> Option<(usize, &FieldRef)> {
        let columns = self.metadata.file_metadata().schema_descr().columns();
        let index =
            columns.iter().position(|column| column.path().parts() == path && column.max_rep_level() == 0)?;
        let mut field = self.schema.fields().find(path.first()?)?.1;
        for name in &path[1..] {
            let DataType::Struct(fields) = field.data_type() else { return None };
            field = fields.find(name)?.1;
        }
        Some((index, field))
    }
}

const KEY: &str = "bonsai";
const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TreeOrder {
    pub keys: Vec<String>,
    pub leaf_size: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ExportEntry {
    version: u32,
    #[serde(flatten)]
    pub order: TreeOrder,
    /// The paths of float columns.
    pub free_of_nan: Vec<Vec<String>>,
    pub rows_per_box: u64,
    /// For each geometry column, the box round each run of rows, unless it has no shape.
    pub boxes: BTreeMap<String, Vec<Option<[f64; 4]>>>,
}

impl ExportEntry {
    pub fn new(order: TreeOrder, rows_per_box: u64) -> Self {
        Self { version: VERSION, order, free_of_nan: Vec::new(), rows_per_box, boxes: BTreeMap::new() }
    }

    /// `None` if the file has none, or one that is unknown, damaged, or copied from another file.
    pub fn read(metadata: &ParquetMetaData) -> Option<Self> {
        let (check, json) = footer_value(metadata.file_metadata(), KEY)?.split_once(' ')?;
        (check == checksum(json, metadata.row_groups())).then_some(())?;
        let entry: Self = serde_json::from_str(json).ok()?;
        (entry.version == VERSION && entry.rows_per_box > 0).then_some(entry)
    }

    pub fn for_footer(&self, row_groups: &[RowGroupMetaData]) -> serde_json::Result<KeyValue> {
        let json = serde_json::to_string(self)?;
        Ok(KeyValue::new(KEY.to_owned(), format!("{} {json}", checksum(&json, row_groups))))
    }
}

/// It covers the file's layout too, since other programs copy footer entries to files of other rows.
fn checksum(json: &str, row_groups: &[RowGroupMetaData]) -> String {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(json.as_bytes());
    for group in row_groups {
        hasher.update(&group.num_rows().to_le_bytes());
        for chunk in group.columns() {
            hasher.update(&chunk.data_page_offset().to_le_bytes());
            hasher.update(&chunk.compressed_size().to_le_bytes());
        }
    }
    format!("{:08x}", hasher.finalize())
}
