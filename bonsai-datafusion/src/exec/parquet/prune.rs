//! Finds which rows of a scan's files need to be read.
//!
//! Files are taken in *waves*, so that few footers are held at a time, and the conditions are derived once for many.

use std::sync::Arc;

use bonsai_index::internal::{Counters, Verdict};
use bonsai_planner::internal::{Assumptions, Known, Summary, analyse};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::table_schema::TableSchema;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryConsumer;

use super::wave::Pruner;
use super::zones::find_fields;
use crate::eval::file_scan;
use crate::exec::pool_limit;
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
    /// Whether a LIMIT above may stop the scan early. No column is then read beforehand to look for NaN.
    pub limited: bool,
}

pub(super) struct Pruned {
    pub scan: Plan,
    /// The rows that always match, and that `scan` leaves out.
    pub counted: u64,
    pub counters: Counters,
}

impl Pruning {
    pub fn new(config: &FileScanConfig, predicates: Vec<Expr>, counts: bool, limited: bool) -> Self {
        Self { source: Arc::clone(config.file_source()), predicates, counts, limited }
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
        let (Self { predicates, counts, limited, .. }, options) = (self, context.session_config().options());
        let pruner = Pruner { predicates, counts: *counts, limited: *limited, config, fields, options };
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
