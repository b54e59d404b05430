//! Shares a scan's files among tasks.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileGroup, FileGroupPartitioner, FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion_distributed::{DistributedLeafExec, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse};

use crate::Plan;

pub(crate) fn files_of(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

pub(crate) fn is_parquet(files: &FileScanConfig) -> bool {
    files.file_source().is::<ParquetSource>()
}

/// The library's own way fails unless the files divide evenly, which sorted ones often do not.
pub(crate) fn shares(event: ScaleUpLeafNodeEvent<'_>) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let (files, tasks) = (files_of(event.plan)?, event.task_count);
    let partitions = files.file_groups.len();
    let dealt = |group: &FileGroup| {
        Vec::from_iter((0..tasks).map(|task| group.iter().skip(task).step_by(tasks).cloned().collect()))
    };
    let mut groups: Vec<FileGroup> = FileGroupPartitioner::new()
        .with_target_partitions(partitions * tasks)
        .with_repartition_file_min_size(0)
        .with_preserve_order_within_groups(!files.output_ordering.is_empty())
        .repartition_file_groups(&files.file_groups)
        .filter(|groups| groups.len() <= partitions * tasks)
        .unwrap_or_else(|| files.file_groups.iter().flat_map(dealt).collect());
    groups.resize(partitions * tasks, FileGroup::default());
    let share = |task: usize| {
        let mut share = files.clone();
        share.file_groups = groups.iter().skip(task).step_by(tasks).cloned().collect();
        DataSourceExec::from_data_source(share) as Plan
    };
    let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), (0..tasks).map(share));
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}
