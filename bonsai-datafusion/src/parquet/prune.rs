//! Finds which rows of a scan's files need to be read.

use bonsai_index::internal::{Build, Counters, Verdict};
use bonsai_planner::internal::{Arena, Assumptions, Known, analyse};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, ParquetSource};
use datafusion::datasource::table_schema::TableSchema;
use datafusion::parquet::arrow::arrow_reader::{RowSelection, RowSelector};
use datafusion::parquet::file::metadata::PageIndexPolicy;
use futures::{StreamExt, stream};
use tokio::sync::OnceCell;

use super::fields::{Bounded, FileScope};
use super::footer::{Footer, fetch};
use super::statistics::RowGroup;
use super::zones::{Zone, judge_all};
use crate::Expr;
use crate::encode::Texts;
use crate::session::Settings;
use crate::translate::translate_all;

#[derive(Debug)]
pub(crate) struct Pruning {
    pub(super) config: FileScanConfig,
    /// Over the table's schema.
    pub predicates: Vec<Expr>,
    /// Whether rows that always match are counted, and not read.
    pub counts: bool,
    outcome: OnceCell<Outcome>,
}

#[derive(Debug)]
pub(super) struct Outcome {
    /// They say which rows to read.
    pub file_groups: Vec<FileGroup>,
    pub counted: u64,
    pub counters: Counters,
}

/// A file, or the part of one that a partition reads.
struct Part<'a> {
    partition: usize,
    file: &'a PartitionedFile,
    /// Without one, the file is read as it would have been.
    footer: Option<Footer>,
    /// Its row groups, with their zones.
    groups: Vec<(usize, Vec<Zone>)>,
}

fn is_open(zones: &[Zone]) -> bool {
    zones.is_empty() || zones.iter().any(|zone| zone.verdict == Verdict::Maybe)
}

impl Pruning {
    pub fn new(config: FileScanConfig, predicates: Vec<Expr>, counts: bool) -> Self {
        Self { config, predicates, counts, outcome: OnceCell::new() }
    }

    /// The *always* and *maybe* conditions for people to read, unless statistics could settle nothing.
    pub fn outline(table: &TableSchema, predicates: &[Expr]) -> Option<[String; 2]> {
        let (mut arena, texts) = (Arena::default(), Texts::new([].into_iter(), &Build::default()).ok()?);
        let mut scope = FileScope::open(table, &texts);
        let predicate = translate_all(predicates, table.table_schema(), &mut arena, &mut scope);
        let test = analyse(&mut arena, predicate, &|_| Known::Bounds, Assumptions::Outline).ok()?;
        let is_decided = |id| arena.as_literal(id).is_some();
        (!is_decided(test.always) || !is_decided(test.maybe))
            .then(|| [test.always, test.maybe].map(|id| arena.display(id)))
    }

    pub(super) fn table(&self) -> &TableSchema {
        self.config.file_source().table_schema()
    }

    /// It is found once, when the query has started and its scalar subqueries have their values.
    pub(super) async fn outcome(&self, options: &ConfigOptions) -> Result<&Outcome> {
        self.outcome.get_or_try_init(|| self.prune(options)).await
    }

    fn fields(&self) -> Result<Vec<Bounded>> {
        let texts = Texts::new([].into_iter(), &Build::default())?;
        let mut scope = FileScope::open(self.table(), &texts);
        translate_all(&self.predicates, self.table().table_schema(), &mut Arena::default(), &mut scope);
        Ok(scope.fields)
    }

    async fn prune(&self, options: &ConfigOptions) -> Result<Outcome> {
        let files = self
            .config
            .file_groups
            .iter()
            .enumerate()
            .flat_map(|(partition, group)| group.iter().map(move |file| (partition, file)));
        let concurrency = options.execution.meta_fetch_concurrency.get();
        let reads: Vec<_> = files.map(|(partition, file)| self.part(partition, file)).collect();
        let mut parts: Vec<Part<'_>> = stream::iter(reads).buffered(concurrency).collect().await;
        let (fields, mut counters) = (self.fields()?, Counters::default());
        self.judge(&mut parts, &fields, false, options, &mut counters)?;

        let source = self.config.file_source().downcast_ref::<ParquetSource>();
        if source.is_some_and(|source| source.table_parquet_options().global.enable_page_index) {
            let open = parts.iter_mut().filter(|part| part.groups.iter().any(|(_, zones)| is_open(zones)));
            let reads: Vec<_> = open.map(|part| self.read_page_index(part)).collect();
            stream::iter(reads).buffered(concurrency).count().await;
            self.judge(&mut parts, &fields, true, options, &mut counters)?;
        }

        let (mut file_groups, mut counted) = (vec![FileGroup::default(); self.config.file_groups.len()], 0);
        for part in &parts {
            let taken = part
                .groups
                .iter()
                .flat_map(|(_, zones)| zones)
                .filter(|zone| self.counts && zone.verdict == Verdict::Always);
            counted += taken.map(|zone| zone.rows.end - zone.rows.start).sum::<u64>();
            self.to_read(part).into_iter().for_each(|file| file_groups[part.partition].push(file));
        }
        Ok(Outcome { file_groups, counted, counters })
    }

    async fn part<'a>(&self, partition: usize, file: &'a PartitionedFile) -> Part<'a> {
        let is_plain = file.extensions.is_empty() && file.arrow_schema.is_none();
        let footer =
            fetch(&self.config, file, PageIndexPolicy::Skip).await.filter(|_| is_plain).and_then(Footer::new);
        let groups = footer.iter().flat_map(|footer| footer.metadata.row_groups().iter().enumerate());
        // As DataFusion's reader assigns them.
        let own = groups.filter(|(_, group)| {
            let offset = group
                .columns()
                .first()
                .map(|chunk| chunk.dictionary_page_offset().unwrap_or(chunk.data_page_offset()));
            group.num_rows() > 0
                && file.range.as_ref().zip(offset).is_none_or(|(range, offset)| range.contains(offset))
        });
        Part { partition, file, groups: own.map(|(index, _)| (index, Vec::new())).collect(), footer }
    }

    async fn read_page_index(&self, part: &mut Part<'_>) {
        if let (Some(footer), Some(metadata)) =
            (&mut part.footer, fetch(&self.config, part.file, PageIndexPolicy::Optional).await)
            && metadata.row_groups().len() == footer.first_rows.len()
        {
            footer.metadata = metadata;
        }
    }

    /// Replaces the zones of the row groups that are not yet settled.
    fn judge(
        &self,
        parts: &mut [Part<'_>],
        fields: &[Bounded],
        by_page: bool,
        options: &ConfigOptions,
        counters: &mut Counters,
    ) -> Result<()> {
        let (mut groups, mut slots, assumes_no_nan) =
            (Vec::new(), Vec::new(), Settings::of(options).assume_no_nan);
        for Part { file, footer, groups: own, .. } in parts {
            let Some(footer) =
                footer.as_ref().filter(|footer| !by_page || footer.metadata.column_index().is_some())
            else {
                continue;
            };
            for (index, zones) in own.iter_mut().filter(|(_, zones)| is_open(zones)) {
                groups.push(RowGroup {
                    footer,
                    partition_values: &file.partition_values,
                    index: *index,
                    by_page,
                    assumes_no_nan,
                });
                slots.push(zones);
            }
        }
        for (slot, zones) in
            slots.into_iter().zip(judge_all(&self.predicates, self.table(), fields, &groups)?)
        {
            let count = |verdict| zones.iter().filter(|zone| zone.verdict == verdict).count() as u64;
            counters.nodes_visited += zones.len() as u64;
            counters.nodes_pruned += count(Verdict::Never);
            counters.nodes_included += count(Verdict::Always);
            *slot = zones;
        }
        Ok(())
    }

    /// `None` if none of its rows is needed.
    fn to_read(&self, part: &Part<'_>) -> Option<PartitionedFile> {
        let Some(footer) = &part.footer else { return Some(part.file.clone()) };
        let is_read =
            |zone: &Zone| zone.verdict == Verdict::Maybe || zone.verdict == Verdict::Always && !self.counts;
        let mut plan = ParquetAccessPlan::new_none(footer.first_rows.len());
        for (index, zones) in part.groups.iter().filter(|(_, zones)| zones.iter().any(is_read)) {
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
