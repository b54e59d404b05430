//! Judges the row groups and pages of some files, and says which of their rows to read.

use bonsai_index::internal::{Counters, Verdict};
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, PageIndexPolicy};
use datafusion::physical_expr::utils::collect_columns;
use futures::{StreamExt, stream};

use super::boxes::X;
use super::nan;
use super::statistics::RowGroup;
use super::zones::{Bounded, Origin, Zone, judge_all};
use crate::Expr;
use crate::formats::{Footer, fetch, groups_of, reader};
use crate::settings::Settings;

/// Against scanning a column: no filter runs on it, and later queries are spared both.
const COST_OF_LOOKING: f64 = 0.5;

/// A file, or the part of one that a partition reads.
pub(super) struct FilePart<'a> {
    pub partition: usize,
    file: &'a PartitionedFile,
    /// Without one, the file is read as it would have been.
    pub footer: Option<Footer>,
    pub groups: Vec<GroupState>,
}

/// What is known so far of a row group.
#[derive(Default)]
pub(super) struct GroupState {
    index: usize,
    pub zones: Vec<Zone>,
    is_free_of_wraps: bool,
    free_of_nan: Vec<usize>,
    /// Whether that has just grown.
    has_shown_no_nan: bool,
}

impl GroupState {
    fn is_open(&self) -> bool {
        self.zones.is_empty() || self.zones.iter().any(|zone| zone.verdict == Verdict::Maybe)
    }
}

/// See [`Pruning`](super::Pruning).
pub(super) struct Pruner<'a> {
    pub predicates: &'a [Expr],
    pub counts: bool,
    pub limited: bool,
    pub config: &'a FileScanConfig,
    pub fields: Vec<Bounded>,
    pub options: &'a ConfigOptions,
}

impl Pruner<'_> {
    /// Each step reads more, but only of the row groups that the last has left open.
    pub async fn judged<'a>(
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
        let by_page = source.is_some_and(|source| source.table_parquet_options().global.enable_page_index);
        if by_page {
            let open = parts.iter_mut().filter(|part| part.groups.iter().any(GroupState::is_open));
            let reads: Vec<_> = open.map(|part| self.read_page_index(part)).collect();
            stream::iter(reads).buffered(concurrency).count().await;
            self.judge(&mut parts, true, |footer, _| footer.metadata.column_index().is_some(), counters)?;
        }

        self.look_for_nan(&mut parts, by_page, counters).await?;
        self.judge(&mut parts, by_page, |_, group| group.has_shown_no_nan, counters)?;
        for (footer, groups) in parts.iter().filter_map(|part| Some((part.footer.as_ref()?, &part.groups))) {
            let known = groups.iter().filter(|group| !group.free_of_nan.is_empty());
            known.for_each(|group| nan::remember(&footer.metadata, group.index, &group.free_of_nan));
        }
        Ok(parts)
    }

    async fn part<'a>(&self, partition: usize, file: &'a PartitionedFile) -> FilePart<'a> {
        let is_plain = file.extensions.is_empty() && file.arrow_schema.is_none();
        let footer =
            fetch(self.config, file, PageIndexPolicy::Skip).await.filter(|_| is_plain).and_then(Footer::new);
        let mut found = footer.as_ref().map(|footer| nan::recall(&footer.metadata)).unwrap_or_default();
        let state = |index| GroupState {
            index,
            free_of_nan: found.remove(&index).unwrap_or_default(),
            ..GroupState::default()
        };
        let groups = footer.iter().flat_map(|footer| groups_of(&footer.metadata, file)).map(state).collect();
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
                let statistics = RowGroup {
                    footer,
                    partition_values,
                    index,
                    by_page,
                    assumes_no_nan,
                    free_of_nan: &[],
                    is_free_of_wraps,
                };
                open.push((*file, statistics, group));
            }
        }
        open
    }

    /// Reads the float columns of a row group where only a NaN could match, if that costs less than it would save.
    async fn look_for_nan(
        &self,
        parts: &mut [FilePart<'_>],
        by_page: bool,
        counters: &mut Counters,
    ) -> Result<()> {
        let floats = Vec::from_iter(self.fields.iter().filter_map(Bounded::float_path));
        if floats.is_empty() || self.limited || Settings::of(self.options).assume_no_nan {
            return Ok(());
        }
        let open = self.open_groups(parts, by_page);
        let mut best = vec![(0.0, Vec::new()); open.len()];
        // One column is often enough, as for a box.
        for paths in floats.chunks(1).filter(|_| floats.len() > 1).chain([&floats[..]]) {
            let hoped = |(_, statistics, group): &(_, RowGroup<'_>, &mut GroupState)| {
                let leaves = paths.iter().filter_map(|path| Some(statistics.footer.leaf(path)?.0));
                Vec::from_iter(
                    group
                        .free_of_nan
                        .iter()
                        .copied()
                        .chain(leaves.filter(|leaf| !group.free_of_nan.contains(leaf))),
                )
            };
            let hoped = Vec::from_iter(open.iter().map(hoped));
            let hopeful = open
                .iter()
                .zip(&hoped)
                .map(|((_, statistics, _), free_of_nan)| RowGroup { free_of_nan, ..*statistics });
            let judged = self.zones(&Vec::from_iter(hopeful))?;
            for (at, (_, statistics, group)) in open.iter().enumerate() {
                let leaves = &hoped[at][group.free_of_nan.len()..];
                let spared = self.rows_to_read(&group.zones) - self.rows_to_read(&judged[at]);
                let gain = spared / statistics.rows() as f64 * self.bytes_scanned(statistics)
                    - COST_OF_LOOKING * statistics.bytes(|leaf, _| leaves.contains(&leaf));
                if gain > best[at].0 {
                    best[at] = (gain, leaves.to_vec());
                }
            }
        }
        let mut checks = Vec::new();
        for ((file, statistics, group), (_, leaves)) in
            open.into_iter().zip(best).filter(|(_, best)| !best.1.is_empty())
        {
            counters.rows_tested += statistics.rows();
            checks.push(async move {
                if let Some(batches) =
                    reader(self.config, file).and_then(|reader| statistics.read(leaves.clone(), reader))
                    && SpawnedTask::spawn(nan::finds_none(batches)).join_unwind().await.unwrap_or(false)
                {
                    group.free_of_nan.extend(leaves);
                    group.has_shown_no_nan = true;
                }
            });
        }
        stream::iter(checks).buffer_unordered(self.options.execution.target_partitions.max(1)).count().await;
        Ok(())
    }

    fn bytes_scanned(&self, group: &RowGroup<'_>) -> f64 {
        let projected =
            self.config.file_source().projection().into_iter().flat_map(|projection| projection.iter());
        let read =
            Vec::from_iter(projected.map(|one| &one.expr).chain(self.predicates).flat_map(collect_columns));
        group.bytes(|_, chunk: &ColumnChunkMetaData| {
            read.iter()
                .any(|column| chunk.column_path().parts().first().is_some_and(|name| name == column.name()))
        })
    }

    fn is_read(&self, zone: &Zone) -> bool {
        zone.verdict == Verdict::Maybe || zone.verdict == Verdict::Always && !self.counts
    }

    fn rows_to_read(&self, zones: &[Zone]) -> f64 {
        zones
            .iter()
            .filter(|zone| self.is_read(zone))
            .map(|zone| (zone.rows.end - zone.rows.start) as f64)
            .sum()
    }

    fn zones(&self, groups: &[RowGroup<'_>]) -> Result<Vec<Vec<Zone>>> {
        judge_all(self.predicates, self.config.file_source().table_schema(), &self.fields, groups)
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
        let known = statistics.into_iter().zip(&groups);
        let known =
            known.map(|(statistics, group)| RowGroup { free_of_nan: &group.free_of_nan, ..statistics });
        let judged = self.zones(&Vec::from_iter(known))?;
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
    pub fn to_read(&self, part: &FilePart<'_>) -> Option<PartitionedFile> {
        let Some(footer) = &part.footer else { return Some(part.file.clone()) };
        let is_read = |zone: &Zone| self.is_read(zone);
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
