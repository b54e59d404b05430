//! Gives the rows of a join's input that come from chosen rows of its Parquet files, any number of times.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::{ParquetAccessPlan, RowGroupAccess};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::parquet::arrow::arrow_reader::RowSelection;
use datafusion::parquet::file::metadata::PageIndexPolicy;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::{collect, replace_children_if_necessary};
use tokio::runtime::Handle;

use super::{BonsaiParquetExec, Pruning};
use crate::Plan;
use crate::eval::{file_scan, is_portable};
use crate::formats::{fetch, groups_of};

/// Consecutive rows of a file.
#[derive(Debug, Clone)]
pub(crate) struct Slice {
    pub file: usize,
    pub rows: Range<usize>,
}

pub(crate) struct Slices {
    /// The filters and projections above the scan, from the bottom up.
    stages: Vec<Plan>,
    scan: FileScanConfig,
    /// Each with where its row groups start, and where the last one ends.
    files: Vec<(PartitionedFile, Vec<usize>)>,
    whole: Vec<Slice>,
    context: Arc<TaskContext>,
    runtime: Handle,
}

impl Slices {
    /// `None` unless `input` comes row by row from local Parquet files. Fetching rows again would cost more than spilling.
    pub async fn of(input: &Plan, context: &Arc<TaskContext>) -> Option<Self> {
        let (mut plan, mut stages) = (Some(input).filter(|input| is_repeatable(input))?, Vec::new());
        while let [child] = plan.children()[..] {
            stages.extend((!only_moves_rows(plan)).then(|| Arc::clone(plan)));
            plan = child;
        }
        stages.reverse();
        let is_local = |scan: &&FileScanConfig| scan.object_store_url == ObjectStoreUrl::local_filesystem();
        let mut scan = file_scan(plan).filter(is_local).filter(|scan| Pruning::is_possible(scan))?.clone();
        let (mut files, mut whole) = (Vec::new(), Vec::<Slice>::new());
        scan.output_partitioning = None;
        for part in std::mem::take(&mut scan.file_groups).into_iter().flat_map(FileGroup::into_inner) {
            let metadata =
                fetch(&scan, &part, PageIndexPolicy::Skip).await.filter(|_| part.extensions.is_empty())?;
            let mut starts = vec![0_usize];
            for group in metadata.row_groups() {
                starts.push(starts[starts.len() - 1].checked_add(group.num_rows().try_into().ok()?)?);
            }
            for run in groups_of(&metadata, &part).chunk_by(|a, b| a + 1 == *b) {
                whole.push(Slice { file: files.len(), rows: starts[run[0]]..starts[run[run.len() - 1] + 1] });
            }
            files.push((part, starts));
        }
        Some(Self { stages, scan, files, whole, context: Arc::clone(context), runtime: Handle::current() })
    }

    /// Whether some of the files' rows may not come out.
    pub fn has_filter(&self) -> bool {
        self.scan.file_source().filter().is_some() || self.stages.iter().any(|stage| stage.is::<FilterExec>())
    }

    /// All the rows, in ascending slices of at most `rows`.
    pub fn cut(&self, rows: usize) -> Vec<Slice> {
        let cut = |Slice { file, rows: all }: Slice| {
            all.clone().step_by(rows).map(move |start| Slice { file, rows: start..all.end.min(start + rows) })
        };
        self.whole.iter().cloned().flat_map(cut).collect()
    }

    /// What comes of some ascending slices of one file, in their order. It blocks the thread.
    pub fn read(&self, slices: &[Slice]) -> Result<Vec<RecordBatch>> {
        let (file, starts) = &self.files[slices[0].file];
        let mut access = ParquetAccessPlan::new_none(starts.len() - 1);
        let first = starts.partition_point(|&start| start <= slices[0].rows.start) - 1;
        let last = starts.partition_point(|&start| start < slices[slices.len() - 1].rows.end);
        for group in first..last {
            let (start, end) = (starts[group], starts[group + 1]);
            let within = |slice: &Slice| {
                slice.rows.start.clamp(start, end) - start..slice.rows.end.clamp(start, end) - start
            };
            let rows = RowSelection::from_consecutive_ranges(
                slices.iter().map(within).filter(|rows| !rows.is_empty()),
                end - start,
            );
            if rows.selects_any() {
                access.set(group, RowGroupAccess::Selection(rows));
            }
        }
        let mut scan = self.scan.clone();
        scan.file_groups = vec![FileGroup::new(vec![file.clone().with_extension(access)])];
        let above = |plan, stage: &Plan| replace_children_if_necessary(Arc::clone(stage), vec![plan]);
        let plan = self.stages.iter().try_fold(DataSourceExec::from_data_source(scan) as Plan, above)?;
        self.runtime.block_on(collect(plan, Arc::clone(&self.context)))
    }
}

/// Whether `plan` only scans, filters and computes, and gives the same rows each time that it runs.
pub(crate) fn is_repeatable(plan: &Plan) -> bool {
    let mut is_steady = true;
    let visit = plan.apply_expressions(&mut |expr| {
        is_steady &= is_portable(expr);
        Ok(TreeNodeRecursion::Continue)
    });
    let passes_rows = plan.is::<DataSourceExec>()
        || plan.is::<FilterExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<UnionExec>()
        || only_moves_rows(plan);
    passes_rows
        && visit.is_ok()
        && is_steady
        && plan.fetch().is_none()
        && plan.children().into_iter().all(is_repeatable)
}

/// Whether `plan` gives just its input's rows, or those of them that a filter above it may pass.
fn only_moves_rows(plan: &Plan) -> bool {
    let moves =
        plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() || plan.is::<CooperativeExec>();
    moves && plan.fetch().is_none()
        || plan.downcast_ref::<BonsaiParquetExec>().is_some_and(|scan| !scan.pruning.counts)
}
