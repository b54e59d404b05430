//! A copy in memory of some columns of local files, which is used for as long as the files are unchanged.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use datafusion::arrow::array::{Array, ArrayRef, make_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::{MemTable, Session};
use datafusion::common::cast::as_float64_array;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{Result, exec_err, resources_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::object_store::local::LocalFileSystem;
use datafusion::physical_plan::execute_stream;
use futures::TryStreamExt;

use crate::catalog::pool_view::Pool;
use crate::catalog::table::{Table, forget_listing};
use crate::formats::FileTable;

/// A file system's clock moves in steps, within which a second write leaves no trace. Some keep only whole seconds.
const FINE_STEP: Duration = Duration::from_millis(20);
const COARSE_STEP: Duration = Duration::from_secs(2);

/// What makes two tables of files the same. A path in a query is a new table each time.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Reading {
    schema: SchemaRef,
    paths_and_options: String,
}

impl Reading {
    /// `None` unless the files are local.
    pub fn of(FileTable { table, listing, lister }: FileTable) -> Option<Self> {
        let (paths, options) = (listing.table_paths(), listing.options());
        let paths_and_options = format!("{paths:?} {options:?} {lister:?}");
        paths
            .iter()
            .all(|url| url.scheme() == "file")
            .then(|| Self { schema: table.schema(), paths_and_options })
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Stamp {
    path: PathBuf,
    bytes: u64,
    written: SystemTime,
    /// When anything about it was changed. No program can set this back, as `cp -p` does the other.
    changed: SystemTime,
}

pub(super) async fn stamps(table: FileTable<'_>, session: &dyn Session) -> Result<Vec<Stamp>> {
    forget_listing(table.listing, session);
    let mut stamps = Vec::new();
    for file in table.files(session).await? {
        let path = LocalFileSystem::new().path_to_filesystem(&file.location)?;
        let metadata = std::fs::metadata(&path)?;
        let written = metadata.modified()?;
        stamps.push(Stamp {
            path,
            bytes: metadata.len(),
            written,
            changed: changed(&metadata).unwrap_or(written),
        });
    }
    stamps.sort();
    Ok(stamps)
}

#[cfg(unix)]
fn changed(metadata: &std::fs::Metadata) -> Option<SystemTime> {
    use std::os::unix::fs::MetadataExt;
    let since = Duration::new(metadata.ctime().try_into().ok()?, metadata.ctime_nsec().try_into().ok()?);
    SystemTime::UNIX_EPOCH.checked_add(since)
}

#[cfg(not(unix))]
fn changed(_: &std::fs::Metadata) -> Option<SystemTime> {
    None
}

impl Stamp {
    /// How long it is until any further write is sure to change it.
    fn settles_in(&self) -> Duration {
        let is_coarse =
            self.changed.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|since| since.subsec_nanos() == 0);
        let step = if is_coarse { COARSE_STEP } else { FINE_STEP };
        step.saturating_sub(self.changed.elapsed().unwrap_or_default())
    }
}

pub(super) struct FileCopy {
    pub stamps: Vec<Stamp>,
    /// It has just the columns that were asked for, in that order.
    pub table: Table,
    _memory: MemoryReservation,
}

impl FileCopy {
    pub async fn load(
        files: FileTable<'_>,
        columns: &Vec<usize>,
        pool: &Pool,
        session: &dyn Session,
    ) -> Result<Self> {
        let (stamps, memory) =
            (stamps(files, session).await?, MemoryConsumer::new("a copy of files").register(pool));
        // A copy is seldom smaller than its share of the files, so one that cannot fit is not begun.
        let bytes: u64 = stamps.iter().map(|stamp| stamp.bytes).sum();
        if memory
            .try_grow(bytes as usize / files.table.schema().fields().len().max(1) * columns.len())
            .is_err()
        {
            return resources_err!("the files are too large to copy");
        }
        memory.free();
        let wait = stamps.iter().map(Stamp::settles_in).max().unwrap_or_default();
        let _ = tokio::task::spawn_blocking(move || std::thread::sleep(wait)).await;

        let scan = files.table.scan(session, Some(columns), &[], None).await?;
        let has_statistics = files.listing.options().format.get_ext() == "parquet";
        let (mut stream, mut batches) = (execute_stream(Arc::clone(&scan), session.task_ctx())?, Vec::new());
        while let Some(batch) = stream.try_next().await? {
            memory.try_grow(get_record_batch_memory_size(&batch))?;
            if has_statistics && batch.columns().iter().any(has_nan) {
                return exec_err!(
                    "statistics leave NaN out, so a copy might not give the rows that the files do"
                );
            }
            batches.push(batch);
        }
        Ok(Self {
            stamps,
            table: Arc::new(MemTable::try_new(scan.schema(), vec![batches])?),
            _memory: memory,
        })
    }
}

fn has_nan(array: &ArrayRef) -> bool {
    if !array.data_type().is_floating() {
        return array.data_type().primitive_width().is_none()
            && array.to_data().child_data().iter().any(|child| has_nan(&make_array(child.clone())));
    }
    let Ok(floats) = cast(array, &DataType::Float64) else { return true };
    as_float64_array(&floats).is_ok_and(|floats| floats.iter().flatten().any(f64::is_nan))
}
