//! Finds which rows of a scan's files need to be read.
//!
//! Files are taken in *waves*, so that few footers are held at a time, and the conditions are derived once for many.

use std::sync::Arc;

use bonsai_index::internal::{Counters, Verdict};
use bonsai_planner::internal::{Assumptions, Known, Summary, analyse};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use datafusion::parquet::file::metadata::PageIndexPolicy;
use futures::{StreamExt, stream};

use super::boxes::X;
use super::statistics::RowGroup;
use super::zones::{Bounded, Origin, Zone, find_fields, judge_all};
use crate::eval::file_scan;
use crate::exec::pool_limit;
use crate::formats::{Footer, fetch, reader};
use crate::settings::Settings;
use crate::tasks::Pacer;
use crate::{Expr, Plan};

/// The most that a wave's footers should take, in bytes and as a share of a limited pool.
const WAVE_BYTES: usize = 32 << 20;
const WAVE_SHARE: usize = 8;
/// A footer's size is known only once it is read, so waves start with one file and grow by this.
const WAVE_GROWTH: usize = 8;
const MOST_FILES_IN_WAVE: usize = 256;

pub(crate) struct Pruning {
    /// That of the scan which the predicates were found for.
    source: Arc<dyn FileSource>,
    /// Over the table's schema.
    pub predicates: Vec<Expr>,
    /// Whether rows that always match are counted, and not read.
    pub counts: bool,
}

pub(super) struct Pruned {
    pub scan: Plan,
    /// The rows that always match, and that `scan` leaves out.
    pub counted: u64,
    pub counters: Counters,
}

/// A file, or the part of one that a partition reads.
struct FilePart<'a> {
    partition: usize,
    file: &'a PartitionedFile,
    /// Without one, the file is read as it would have been.
    footer: Option<Footer>,
    groups: Vec<GroupState>,
}

/// What is known so far of a row group.
#[derive(Default)]
struct GroupState {
    index: usize,
    zones: Vec<Zone>,
    is_free_of_wraps: bool,
}

impl GroupState {
    fn is_open(&self) -> bool {
        self.zones.is_empty() || self.zones.iter().any(|zone| zone.verdict == Verdict::Maybe)
    }
}

impl Pruning {
    pub fn new(config: &FileScanConfig, predicates: Vec<Expr>, counts: bool) -> Self {
        Self { source: Arc::clone(config.file_source()), predicates, counts }
    }

    /// Whether the scan gives every row of its files that passes its filter, with the values that the files hold.
    pub fn is_possible(config: &FileScanConfig) -> bool {
        let source = config.file_source().downcast_ref::<ParquetSource>();
        config.limit.is_none()
            && config.expr_adapter_factory.is_none()
            && source.is_some_and(|source| source.table_parquet_options().global.pruning)
    }

    /// Whether the predicates hold for this scan, which a later rule may have changed. Its files may be any.
    fn fits(&self, config: &FileScanConfig) -> bool {
        let (own, other) = (&self.source, config.file_source());
        Self::is_possible(config)
            && (Arc::ptr_eq(own, other)
                || own.filter() == other.filter()
                    && own.projection() == other.projection()
                    && own.table_schema().table_schema() == other.table_schema().table_schema())
    }

    /// The *always* and *maybe* conditions for people to read, unless statistics could settle nothing.
    pub fn sketch(table: &TableSchema, predicates: &[Expr]) -> Option<[String; 2]> {
        let (mut arena, predicate, _) = find_fields(predicates, table).ok()?;
        let known = |_| Known::Summaries(vec![Summary::INTERVAL]);
        let test = analyse(&mut arena, predicate, &known, Assumptions::Sketch).ok()?;
        let is_decided = |id| arena.as_literal(id).is_some();
        (!is_decided(test.always) || !is_decided(test.maybe))
            .then(|| [test.always, test.maybe].map(|id| arena.display(id)))
    }

    pub(super) fn table(&self) -> &TableSchema {
        self.source.table_schema()
    }

    /// The query must have started, so that its scalar subqueries have their values.
    pub(super) async fn prune(&self, scan: &Plan, context: &TaskContext) -> Result<Pruned> {
        let (mut counted, mut counters) = (0, Counters::default());
        let Some(config) = file_scan(scan).filter(|config| self.fits(config)) else {
            return Ok(Pruned { scan: Arc::clone(scan), counted, counters });
        };
        let (_, _, fields) = find_fields(&self.predicates, self.table())?;
        let pruner = Pruner { pruning: self, config, fields, options: context.session_config().options() };
        let memory = MemoryConsumer::new("BonsaiParquetExec").register(context.memory_pool());
        let budget = pool_limit(context).map_or(WAVE_BYTES, |bytes| WAVE_BYTES.min(bytes / WAVE_SHARE));
        let mut files = Vec::new();
        for (partition, group) in config.file_groups.iter().enumerate() {
            files.extend(group.iter().map(|file| (partition, file)));
        }
        let mut narrowed = config.clone();
        narrowed.file_groups.fill(FileGroup::default());
        let (mut rest, mut size, mut largest, mut pacer) = (&files[..], 1, 1, Pacer::new());
        while !rest.is_empty() {
            size = size.min(rest.len());
            // Like DataFusion's reader, it may hold one footer that the pool has no room for.
            while memory.try_resize(size * largest).is_err() && size > 1 {
                size /= 2;
            }
            let wave;
            (wave, rest) = rest.split_at(size);
            for part in pruner.judged(wave, &mut counters).await? {
                largest = largest.max(part.footer.as_ref().map_or(0, |footer| footer.metadata.memory_size()));
                let zones = part.groups.iter().flat_map(|group| &group.zones);
                let taken = zones.filter(|zone| self.counts && zone.verdict == Verdict::Always);
                counted += taken.map(|zone| zone.rows.end - zone.rows.start).sum::<u64>();
                if let Some(file) = pruner.to_read(&part) {
                    narrowed.file_groups[part.partition].push(file);
                }
            }
            size = (budget / largest).min(WAVE_GROWTH * size).clamp(1, MOST_FILES_IN_WAVE);
            pacer.pace().await;
        }
        Ok(Pruned { scan: DataSourceExec::from_data_source(narrowed), counted, counters })
    }
}

struct Pruner<'a> {
    pruning: &'a Pruning,
    config: &'a FileScanConfig,
    fields: Vec<Bounded>,
    options: &'a ConfigOptions,
}

impl Pruner<'_> {
    /// Each step reads more, but only of the row groups that the last has left open.
    async fn judged<'a>(
        &self,
        wave: &[(usize, &'a PartitionedFile)],
        counters: &mut Counters,
    ) -> Result<Vec<FilePart<'a>>> {
        let concurrency = self.options.execution.meta_fetch_concurrency.get();
        let reads: Vec<_> = wave.iter().map(|&(partition, file)| self.part(partition, file)).collect();
        let mut parts: Vec<FilePart<'_>> = stream::iter(reads).buffered(concurrency).collect().await;
        self.judge(&mut parts, false, |_, _| true, counters)?;

        self.look_for_wraps(&mut parts).await;
        self.judge(&mut parts, false, |_, group| group.is_free_of_wraps, counters)?;

        let source = self.config.file_source().downcast_ref::<ParquetSource>();
        if source.is_some_and(|source| source.table_parquet_options().global.enable_page_index) {
            let open = parts.iter_mut().filter(|part| part.groups.iter().any(GroupState::is_open));
            let reads: Vec<_> = open.map(|part| self.read_page_index(part)).collect();
            stream::iter(reads).buffered(concurrency).count().await;
            self.judge(&mut parts, true, |footer, _| footer.metadata.column_index().is_some(), counters)?;
        }
        Ok(parts)
    }

    async fn part<'a>(&self, partition: usize, file: &'a PartitionedFile) -> FilePart<'a> {
        let is_plain = file.extensions.is_empty() && file.arrow_schema.is_none();
        let footer =
            fetch(self.config, file, PageIndexPolicy::Skip).await.filter(|_| is_plain).and_then(Footer::new);
        let groups = footer.iter().flat_map(|footer| footer.metadata.row_groups().iter().enumerate());
        // As DataFusion's reader assigns them.
        let own = groups.filter(|(_, group)| {
            let first = group.columns().first();
            let offset =
                first.map(|chunk| chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()));
            group.num_rows() > 0
                && file.range.as_ref().zip(offset).is_none_or(|(range, offset)| range.contains(offset))
        });
        let groups = own.map(|(index, _)| GroupState { index, ..GroupState::default() }).collect();
        FilePart { partition, file, groups, footer }
    }

    /// The row groups that are not yet settled, each with its file and its statistics.
    fn open_groups<'a>(
        &self,
        parts: &'a mut [FilePart<'_>],
        by_page: bool,
    ) -> Vec<(&'a PartitionedFile, RowGroup<'a>, &'a mut GroupState)> {
        let (mut open, assumes_no_nan) = (Vec::new(), Settings::of(self.options).assume_no_nan);
        for FilePart { file, footer, groups, .. } in parts {
            let Some(footer) = footer.as_ref() else { continue };
            for group in groups.iter_mut().filter(|group| group.is_open()) {
                let (partition_values, &GroupState { index, is_free_of_wraps, .. }) =
                    (&file.partition_values, &*group);
                let statistics =
                    RowGroup { footer, partition_values, index, by_page, assumes_no_nan, is_free_of_wraps };
                open.push((*file, statistics, group));
            }
        }
        open
    }

    async fn look_for_wraps(&self, parts: &mut [FilePart<'_>]) {
        let is_wanted =
            |column: &str| self.fields.iter().any(|field| field.origin == Origin::Axis(column.into(), X));
        let mut checks = Vec::new();
        for (file, statistics, group) in self.open_groups(parts, false) {
            let coverings = statistics.coverings_to_check(is_wanted);
            checks.extend((!coverings.is_empty()).then_some(async move {
                if let Some(reader) = reader(self.config, file) {
                    group.is_free_of_wraps = statistics.finds_wrap(&coverings, reader).await == Some(false);
                }
            }));
        }
        // No more row groups are in memory than in the scan itself.
        stream::iter(checks).buffer_unordered(self.options.execution.target_partitions.max(1)).count().await;
    }

    async fn read_page_index(&self, part: &mut FilePart<'_>) {
        if let (Some(footer), Some(metadata)) =
            (&mut part.footer, fetch(self.config, part.file, PageIndexPolicy::Optional).await)
            && metadata.row_groups().len() == footer.first_rows.len()
        {
            footer.metadata = metadata;
        }
    }

    /// Replaces the zones of the open row groups of which more is known than before.
    fn judge(
        &self,
        parts: &mut [FilePart<'_>],
        by_page: bool,
        knows_more: impl Fn(&Footer, &GroupState) -> bool,
        counters: &mut Counters,
    ) -> Result<()> {
        let open = self.open_groups(parts, by_page).into_iter();
        let (statistics, groups): (Vec<_>, Vec<_>) = open
            .filter(|(_, statistics, group)| knows_more(statistics.footer, group))
            .map(|(_, statistics, group)| (statistics, group))
            .unzip();
        let judged = judge_all(&self.pruning.predicates, self.pruning.table(), &self.fields, &statistics)?;
        for (group, zones) in groups.into_iter().zip(judged) {
            let count = |verdict| zones.iter().filter(|zone| zone.verdict == verdict).count() as u64;
            counters.nodes_visited += zones.len() as u64;
            counters.nodes_pruned += count(Verdict::Never);
            counters.nodes_included += count(Verdict::Always);
            group.zones = zones;
        }
        Ok(())
    }

    /// `None` if none of its rows is needed.
    fn to_read(&self, part: &FilePart<'_>) -> Option<PartitionedFile> {
        let Some(footer) = &part.footer else { return Some(part.file.clone()) };
        let is_read = |zone: &Zone| {
            zone.verdict == Verdict::Maybe || zone.verdict == Verdict::Always && !self.pruning.counts
        };
        let mut plan = ParquetAccessPlan::new_none(footer.first_rows.len());
        let needed = part.groups.iter().filter(|group| group.zones.iter().any(is_read));
        for GroupState { index, zones, .. } in needed {
            let selector = |zone: &Zone| RowSelector {
                row_count: (zone.rows.end - zone.rows.start) as usize,
                skip: !is_read(zone),
            };
            let some = || RowGroupAccess::Selection(zones.iter().map(selector).collect::<RowSelection>());
            plan.set(*index, if zones.iter().all(is_read) { RowGroupAccess::Scan } else { some() });
        }
        let is_needed = plan.row_group_index_iter().next().is_some();
        is_needed.then(|| part.file.clone().with_extension(plan))
    }
}
