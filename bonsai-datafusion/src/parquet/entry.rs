//! The footer entry of an exported file. `docs/files.md` describes it, and files that have it must keep opening.

use std::collections::BTreeMap;

use datafusion::parquet::file::metadata::{KeyValue, ParquetMetaData, RowGroupMetaData};
use serde::{Deserialize, Serialize};

const KEY: &str = "bonsai";
const VERSION: u32 = 1;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct TreeOrder {
    pub keys: Vec<String>,
    pub leaf_size: usize,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    version: u32,
    #[serde(flatten)]
    pub order: TreeOrder,
    /// The paths of float columns.
    pub free_of_nan: Vec<Vec<String>>,
    pub rows_per_box: u64,
    /// For each geometry column, the box round each run of rows, unless it has no shape.
    pub boxes: BTreeMap<String, Vec<Option<[f64; 4]>>>,
}

impl Entry {
    pub fn new(order: TreeOrder, rows_per_box: u64) -> Self {
        Self { version: VERSION, order, free_of_nan: Vec::new(), rows_per_box, boxes: BTreeMap::new() }
    }

    /// `None` if the file has none, or one that is unknown, damaged, or copied from another file.
    pub fn read(metadata: &ParquetMetaData) -> Option<Self> {
        let pair = metadata.file_metadata().key_value_metadata()?.iter().find(|pair| pair.key == KEY)?;
        let (check, json) = pair.value.as_ref()?.split_once(' ')?;
        (check == checksum(json, metadata.row_groups())).then_some(())?;
        serde_json::from_str(json)
            .ok()
            .filter(|entry: &Self| entry.version == VERSION && entry.rows_per_box > 0)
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
        let chunks =
            group.columns().iter().flat_map(|chunk| [chunk.data_page_offset(), chunk.compressed_size()]);
        std::iter::once(group.num_rows())
            .chain(chunks)
            .for_each(|number| hasher.update(&number.to_le_bytes()));
    }
    format!("{:08x}", hasher.finalize())
}
