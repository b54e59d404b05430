//! Which column chunks hold no NaN. Statistics leave NaN out, so most chunks must be read to tell.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use datafusion::arrow::array::{Array, ArrayRef, AsArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float32Type, Float64Type};
use datafusion::parquet::arrow::async_reader::{AsyncFileReader, ParquetRecordBatchStream};
use datafusion::parquet::basic::ColumnOrder;
use datafusion::parquet::file::metadata::ParquetMetaData;
use datafusion::parquet::file::statistics::Statistics;
use futures::TryStreamExt;
use parking_lot::Mutex;

/// The releases 1.x of Spark's writer in which any NaN becomes its chunk's maximum.
const RANKS_NAN_LAST: std::ops::RangeInclusive<u32> = 10..=16;

/// For each row group, its leaves that were read and had none.
type Findings = HashMap<usize, Vec<usize>>;

/// By the address of a footer. What is found of a file then lasts just as long as DataFusion trusts its footer.
#[derive(Default)]
struct Known {
    files: HashMap<usize, (Weak<ParquetMetaData>, Findings)>,
    /// How many were alive when the others were last dropped.
    alive: usize,
}

static KNOWN: LazyLock<Mutex<Known>> = LazyLock::new(Mutex::default);

pub(super) fn recall(footer: &Arc<ParquetMetaData>) -> Findings {
    KNOWN
        .lock()
        .files
        .get(&Arc::as_ptr(footer).addr())
        .map(|(_, findings)| findings.clone())
        .unwrap_or_default()
}

pub(super) fn remember(footer: &Arc<ParquetMetaData>, group: usize, leaves: &[usize]) {
    let Known { files, alive } = &mut *KNOWN.lock();
    if files.len() > 2 * *alive {
        files.retain(|_, (footer, _)| footer.strong_count() > 0);
        *alive = files.len();
    }
    // The weak reference keeps the address from being used again.
    let file =
        files.entry(Arc::as_ptr(footer).addr()).or_insert_with(|| (Arc::downgrade(footer), Findings::new()));
    file.1.insert(group, leaves.to_vec());
}

/// Whether a chunk's own statistics show that it has none.
pub(super) fn is_ruled_out(footer: &ParquetMetaData, group: usize, leaf: usize) -> bool {
    let file = footer.file_metadata();
    let version = file.created_by().and_then(|writer| writer.strip_prefix("parquet-mr version 1."));
    let release = version.and_then(|version| version.split('.').next()?.parse().ok());
    let greatest = match footer.row_group(group).column(leaf).statistics() {
        Some(Statistics::Float(statistics)) => statistics.max_opt().map(|&max| f64::from(max)),
        Some(Statistics::Double(statistics)) => statistics.max_opt().copied(),
        _ => None,
    };
    release.is_some_and(|release| RANKS_NAN_LAST.contains(&release))
        && matches!(file.column_order(leaf), ColumnOrder::TYPE_DEFINED_ORDER(_))
        && greatest.is_some_and(|greatest| !greatest.is_nan())
}

/// False too if reading fails.
pub(super) async fn finds_none(mut batches: ParquetRecordBatchStream<Box<dyn AsyncFileReader>>) -> bool {
    loop {
        match batches.try_next().await {
            Ok(Some(batch)) if !batch.columns().iter().any(may_hold_nan) => {
                tokio::task::coop::consume_budget().await
            }
            end => return matches!(end, Ok(None)),
        }
    }
}

fn may_hold_nan(array: &ArrayRef) -> bool {
    // A loop that cannot end early is vectorised.
    match array.data_type() {
        DataType::Struct(_) => array.as_struct().columns().iter().any(may_hold_nan),
        DataType::Float32 => {
            array.as_primitive::<Float32Type>().values().iter().fold(false, |any, x| any | x.is_nan())
        }
        DataType::Float64 => {
            array.as_primitive::<Float64Type>().values().iter().fold(false, |any, x| any | x.is_nan())
        }
        _ => cast(array, &DataType::Float64).map_or(true, |doubles| may_hold_nan(&doubles)),
    }
}
