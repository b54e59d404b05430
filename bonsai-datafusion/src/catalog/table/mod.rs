//! What a table holds at one moment: its batches, or a copy of its files. It relies on `formats`, and knows
//! nothing of indexes.

mod batch_set;
mod writes;

use std::any::Any;
use std::collections::HashMap;
use std::sync::{Arc, Weak};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::{
    ResolvedTableReference, Result, Statistics, TableReference, internal_datafusion_err, not_impl_err,
};
use datafusion::datasource::listing::{ListingTable, PartitionedFile};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::cache::TableScopedPath;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::object_store::ObjectMeta;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext, execute_stream};
use futures::TryStreamExt;
use tokio::sync::{Mutex, MutexGuard};

use super::pool_view::{Granting, Pool};
use super::spare::{Spare, Yielding};
use crate::Plan;
use crate::eval::file_scan;
use crate::formats::{FileTable, TreeOrder, tree_order};
use crate::progress::Progress;
pub(crate) use batch_set::BatchSet;
use batch_set::are_same;
pub(crate) use writes::SerializedWrites;

const MOST_CACHED_SCANS: usize = 8;

pub(crate) struct TableVersion {
    table: Weak<dyn TableProvider>,
    /// A scan of all columns.
    pub source: Arc<MemorySourceConfig>,
    files: Vec<Arc<LoadedFile>>,
    /// The latest comes last.
    scans: parking_lot::Mutex<Vec<CachedScan>>,
    /// The contents before these, and the batches that are new, if nothing else has changed.
    growth: Option<(Weak<TableVersion>, Vec<RecordBatch>)>,
}

struct LoadedFile {
    meta: ObjectMeta,
    batches: Vec<RecordBatch>,
    order: Option<TreeOrder>,
    _memory: MemoryReservation,
}

/// DataFusion plans a scan of an in-memory table by copying its list of batches twice, and finds its
/// statistics by reading them all. That takes longer than most traversals, so scans are kept.
#[derive(Debug, Clone)]
pub(crate) struct CachedScan {
    pub plan: Plan,
    pub statistics: Arc<Statistics>,
    /// The table's columns that it reads.
    pub columns: Vec<usize>,
}

impl TableVersion {
    pub fn scan(&self, columns: Vec<usize>, schema: &Schema) -> Result<CachedScan> {
        let mut scans = self.scans.lock();
        let kept = match scans.iter().position(|kept| kept.columns == columns) {
            Some(at) => scans.remove(at),
            None => self.plan_scan(columns, schema)?,
        };
        if scans.len() == MOST_CACHED_SCANS {
            scans.remove(0);
        }
        scans.push(kept.clone());
        Ok(kept)
    }

    fn plan_scan(&self, columns: Vec<usize>, schema: &Schema) -> Result<CachedScan> {
        let projected =
            self.source.try_swapping_with_projection(&ProjectionExprs::from_indices(&columns, schema))?;
        let projected =
            projected.ok_or_else(|| internal_datafusion_err!("a scan in memory took no projection"))?;
        let plan: Plan = Arc::new(DataSourceExec::new(projected));
        let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new())?;
        Ok(CachedScan { plan, statistics, columns })
    }

    pub fn batches(&self) -> impl Iterator<Item = &RecordBatch> {
        self.source.partitions().iter().flatten().filter(|batch| batch.num_rows() > 0)
    }

    /// Whether a table in memory holds just these rows. It never waits: during a write, it says no.
    pub fn is_of(&self, table: &MemTable) -> bool {
        let partitions: Option<Vec<_>> =
            table.batches.iter().map(|partition| partition.try_read().ok()).collect();
        partitions.is_some_and(|partitions| {
            are_same(self.batches(), partitions.iter().flat_map(|batches| batches.iter()))
        })
    }

    /// `None` unless these are `earlier` and some more batches. It spares an INSERT a search of all batches.
    pub fn added_since(&self, earlier: &Weak<TableVersion>) -> Option<&[RecordBatch]> {
        self.growth.as_ref().filter(|(before, _)| before.ptr_eq(earlier)).map(|(_, added)| &added[..])
    }

    fn growth_to(self: &Arc<Self>, source: &MemorySourceConfig) -> Option<(Weak<Self>, Vec<RecordBatch>)> {
        let (before, after, mut added) = (self.source.partitions(), source.partitions(), Vec::new());
        (before.len() == after.len()).then_some(())?;
        for (before, after) in before.iter().zip(after) {
            let (_, more) = after
                .split_at_checked(before.len())
                .filter(|(old, _)| are_same(old.iter(), before.iter()))?;
            added.extend(more.iter().filter(|batch| batch.num_rows() > 0).cloned());
        }
        Some((Arc::downgrade(self), added))
    }

    /// Whether `batches` are those of one file, that was exported in this order.
    pub fn are_in(&self, order: &TreeOrder, batches: &[RecordBatch]) -> bool {
        self.files
            .iter()
            .any(|file| file.order.as_ref() == Some(order) && are_same(file.batches.iter(), batches.iter()))
    }
}

/// Follows the table of one name.
pub(crate) struct TableWatch {
    pub table: ResolvedTableReference,
    pub progress: Arc<Progress>,
    spare: Weak<dyn Spare>,
    latest: Mutex<Option<Arc<TableVersion>>>,
}

/// The right to read or to write the table.
pub(crate) struct TableGuard<'a> {
    watch: &'a TableWatch,
    latest: MutexGuard<'a, Option<Arc<TableVersion>>>,
}

impl TableWatch {
    pub fn new(table: ResolvedTableReference, progress: Arc<Progress>, spare: Weak<dyn Spare>) -> Self {
        Self { table, progress, spare, latest: Mutex::default() }
    }

    /// The pool for what users have asked to be kept.
    pub fn pool(&self, session: &dyn Session) -> Pool {
        Yielding(Weak::clone(&self.spare)).view_of(&session.runtime_env().memory_pool)
    }

    pub async fn lock(&self) -> TableGuard<'_> {
        TableGuard { watch: self, latest: self.latest.lock().await }
    }

    /// Lets go of a table that no longer exists. False if it still does, as it does while it is being replaced.
    pub fn forget_if_gone(&self) -> bool {
        self.latest.try_lock().is_ok_and(|mut latest| {
            latest.take_if(|table_version| table_version.table.strong_count() == 0);
            latest.is_none()
        })
    }
}

impl TableGuard<'_> {
    /// The very same contents, for as long as the table is unchanged.
    pub async fn version(&mut self, table: &Table, session: &dyn Session) -> Result<Arc<TableVersion>> {
        self.latest.take_if(|latest| !is_same_table(&latest.table, table));
        let changed = if let Some(memory) = table.downcast_ref::<MemTable>() {
            let source = batches_if_changed(memory, self.latest.as_deref(), session).await?;
            source.map(|source| (source, Vec::new()))
        } else if let Some(files) = FileTable::of(table.as_ref()) {
            self.files_if_changed(files, session).await?
        } else {
            return not_impl_err!(
                "'{0}' is neither in memory nor in files, so its changes cannot be seen; \
                 to index it, copy it with CREATE TABLE ... AS SELECT * FROM {0}",
                self.watch.table.table
            );
        };
        if let Some((source, files)) = changed {
            let growth = self.latest.as_ref().and_then(|latest| latest.growth_to(&source));
            let (table, scans) = (Arc::downgrade(table), Default::default());
            *self.latest = Some(Arc::new(TableVersion { table, source, files, scans, growth }));
        }
        self.latest.clone().ok_or_else(|| internal_datafusion_err!("a table was never read"))
    }

    async fn files_if_changed(
        &mut self,
        FileTable { table, listing, .. }: FileTable<'_>,
        session: &dyn Session,
    ) -> Result<Option<(Arc<MemorySourceConfig>, Vec<Arc<LoadedFile>>)>> {
        forget_listing(listing, session);
        let scan = table.scan(session, None, &[], None).await?;
        let (config, name) = (file_scan(&scan), &*self.watch.table.table);
        if config.is_none() && !scan.is::<EmptyExec>() {
            return not_impl_err!("the files of '{name}' are read in a way that cannot be followed");
        }
        let mut listed: Vec<_> =
            config.iter().flat_map(|config| &config.file_groups).flat_map(FileGroup::iter).collect();
        listed.sort_by_key(|file| file.path());
        let metas = listed.iter().map(|file| &file.object_meta);
        if self.latest.as_ref().is_some_and(|latest| latest.files.iter().map(|file| &file.meta).eq(metas)) {
            return Ok(None);
        }
        // The copies of changed files give their memory back before any is read.
        let known = self.latest.take().into_iter().flat_map(|latest| latest.files.clone());
        let mut known: HashMap<_, _> = known.map(|file| (file.meta.location.clone(), file)).collect();
        let reuse =
            |file: &&PartitionedFile| known.remove(file.path()).filter(|old| old.meta == file.object_meta);
        let (unchanged, mut files): (Vec<_>, _) = (listed.iter().map(reuse).collect(), Vec::new());
        drop(known);
        for ((config, file), unchanged) in config.into_iter().cycle().zip(&listed).zip(unchanged) {
            files.push(match unchanged {
                Some(known) => known,
                None => {
                    let _step = self.watch.progress.step(format!(
                        "Reading file {} of {}",
                        files.len() + 1,
                        listed.len()
                    ));
                    Arc::new(load(config, file, self.watch, session).await?)
                }
            });
        }
        let batches = files.iter().flat_map(|file| file.batches.iter().cloned()).collect();
        Ok(Some((Arc::new(MemorySourceConfig::try_new(&[batches], table.schema(), None)?), files)))
    }
}

/// DataFusion keeps a folder's list of files for ever.
pub(super) fn forget_listing(table: &ListingTable, session: &dyn Session) {
    if let Some(cache) = session.runtime_env().cache_manager.get_list_files_cache() {
        for url in table.table_paths() {
            let (table, path) = (url.get_table_ref().clone(), url.prefix().clone());
            cache.remove(&TableScopedPath { table, path });
        }
    }
}

async fn load(
    config: &FileScanConfig,
    file: &PartitionedFile,
    watch: &TableWatch,
    session: &dyn Session,
) -> Result<LoadedFile> {
    let consumer = MemoryConsumer::new(format!("the indexed copy of table {}", watch.table.table));
    let (memory, mut alone) = (consumer.register(&watch.pool(session)), config.clone());
    (alone.file_groups, alone.output_partitioning) = (vec![FileGroup::new(vec![file.clone()])], None);
    let mut stream = execute_stream(DataSourceExec::from_data_source(alone), session.task_ctx())?;
    let mut batches = Vec::new();
    while let Some(batch) = stream.try_next().await? {
        memory.try_grow(datafusion::common::utils::memory::get_record_batch_memory_size(&batch))?;
        batches.push(batch);
    }
    let order = tree_order(config, file).await;
    Ok(LoadedFile { meta: file.object_meta.clone(), batches, order, _memory: memory })
}

impl std::fmt::Debug for TableWatch {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.table.fmt(f)
    }
}

async fn batches_if_changed(
    table: &MemTable,
    latest: Option<&TableVersion>,
    session: &dyn Session,
) -> Result<Option<Arc<MemorySourceConfig>>> {
    let mut partitions = Vec::new();
    for partition in &table.batches {
        partitions.push(partition.read().await);
    }
    let batches = || partitions.iter().flat_map(|batches| batches.iter());
    if latest.is_some_and(|latest| are_same(latest.batches(), batches())) {
        return Ok(None);
    }
    drop(partitions);
    let scan = table.scan(session, None, &[], None).await?;
    let source = scan.downcast_ref::<DataSourceExec>().map(|scan| Arc::clone(scan.data_source()));
    let source = source.and_then(|source| (source as Arc<dyn Any + Send + Sync>).downcast().ok());
    source.map(Some).ok_or_else(|| internal_datafusion_err!("a table in memory was not scanned from memory"))
}

/// It leaves out a partition that is being written.
pub(super) fn rows_in(table: &MemTable) -> usize {
    let partitions = table.batches.iter().filter_map(|partition| partition.try_read().ok());
    partitions.map(|batches| batches.iter().map(RecordBatch::num_rows).sum::<usize>()).sum()
}

pub(super) fn resolve(name: &TableReference, session: &dyn Session) -> ResolvedTableReference {
    let defaults = &session.config_options().catalog;
    name.clone().resolve(&defaults.default_catalog, &defaults.default_schema)
}

pub(crate) type Table = Arc<dyn TableProvider>;

pub(super) fn is_same_table(held: &Weak<dyn TableProvider>, table: &Table) -> bool {
    std::ptr::addr_eq(held.as_ptr(), Arc::as_ptr(table))
}
