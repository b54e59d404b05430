//! Where a plan's rows go. datafusion-distributed turns each exchange into a network boundary.

use std::sync::Arc;

use bonsai_datafusion::internal::{Division, Recipe};
use datafusion::common::Result;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::config::ConfigOptions;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::{Partitioning, PhysicalExpr};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{
    ExecutionPlanProperties, StatisticsArgs, StatisticsContext, replace_children_if_necessary,
};
use datafusion_distributed::{
    BroadcastExec, DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedConfig,
};

use crate::Plan;
use crate::cells::BonsaiCellsExec;
use crate::routing::{Large, Routed};

/// A join does more for each row than a scan, and so is spread more thinly than its files would be.
const JOINED_ROWS_PER_TASK: usize = 100_000;
/// Against sending a row: each copy is also put in a tree.
const COPY_COST: usize = 2;

/// The joins of two large sides, which would do better to have neither copied to every task.
pub(crate) fn joins_to_route(plan: &Plan, workers: usize, options: &ConfigOptions) -> Result<Vec<Large>> {
    let mut joins = Vec::new();
    if workers < 2 || DistributedConfig::from_config_options(options)?.dynamic_task_count {
        return Ok(joins);
    }
    plan.apply(|plan| {
        if let Some(division) = Division::of(plan).filter(|division| division.has_cells) {
            let sizes = [0, 1].map(|side| rows(plan.children()[side]));
            let copy =
                best_copy(&division, sizes).filter(|&side| !is_cheap_to_copy(sizes, side, workers, options));
            joins.extend(copy.map(|_| Large {
                join: Arc::clone(plan),
                may_copy: division.copies.map(|copy| copy.is_some()),
            }));
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(joins)
}

/// `plan`, with the exchanges that let any number of tasks run each of its joins.
pub(crate) fn with_exchanges(
    plan: Plan,
    workers: usize,
    routed: &[Routed],
    options: &ConfigOptions,
) -> Result<Plan> {
    let (routed_here, division) = (routed.iter().find(|routed| routed.is_of(&plan)), Division::of(&plan));
    let inputs =
        plan.children().into_iter().map(|input| with_exchanges(Arc::clone(input), workers, routed, options));
    let inputs = inputs.collect::<Result<Vec<_>>>()?;
    let both = || [0, 1].map(|side| Arc::clone(&inputs[side]));
    let inputs = match (routed_here, division) {
        (Some(routed), _) => routed.shuffled(both(), options)?.into(),
        (None, Some(division)) => divided(both(), division, workers, options)?.into(),
        (None, None) => inputs,
    };
    let plan = replace_children_if_necessary(plan, inputs)?;
    Ok(sorted_again(&plan)?.unwrap_or(plan))
}

fn best_copy(division: &Division, sizes: [usize; 2]) -> Option<usize> {
    (0..2).filter(|&side| division.copies[side].is_some()).min_by_key(|&side| sizes[side])
}

fn is_cheap_to_copy(sizes: [usize; 2], side: usize, workers: usize, options: &ConfigOptions) -> bool {
    sizes[side] <= options.optimizer.hash_join_single_partition_threshold_rows
        || sizes[side].saturating_mul(COPY_COST * workers) < sizes[0].saturating_add(sizes[1])
}

/// `None` unless `plan` splits rows on keys and keeps their order. Across a network, that order is lost.
fn sorted_again(plan: &Plan) -> Result<Option<Plan>> {
    let (Some(split), Some(order), &Partitioning::Hash(_, partitions)) =
        (plan.downcast_ref::<RepartitionExec>(), plan.output_ordering(), plan.output_partitioning())
    else {
        return Ok(None);
    };
    // From several partitions it claims no order, and so the sort is not skipped.
    let mut input = Arc::clone(split.input());
    if input.output_partitioning().partition_count() == 1 {
        input = Arc::new(RepartitionExec::try_new(input, Partitioning::RoundRobinBatch(partitions.max(2)))?);
    }
    let split = Arc::new(RepartitionExec::try_new(input, split.partitioning().clone())?);
    Ok(Some(Arc::new(SortExec::new(order.clone(), split).with_preserve_partitioning(true))))
}

fn divided(
    mut inputs: [Plan; 2],
    division: Division,
    workers: usize,
    options: &ConfigOptions,
) -> Result<[Plan; 2]> {
    let split = |input: &Plan, keys: Vec<Arc<dyn PhysicalExpr>>| {
        let partitioning = Partitioning::Hash(keys, options.execution.target_partitions);
        RepartitionExec::try_new(Arc::clone(input), partitioning).map(|split| Arc::new(split) as Plan)
    };
    let sizes = inputs.each_ref().map(rows);
    let copy = best_copy(&division, sizes);
    let keys =
        division.keys.filter(|_| !copy.is_some_and(|side| is_cheap_to_copy(sizes, side, workers, options)));
    let copy = copy.and_then(|side| Some((side, division.copies[side].clone()?)));
    match (keys, copy) {
        (Some([left, right]), _) => Ok([split(&inputs[0], left)?, split(&inputs[1], right)?]),
        (None, Some((side, together))) => {
            inputs[side] = Arc::new(BroadcastExec::new(Arc::clone(&inputs[side]), 1));
            if !together.is_empty() {
                inputs[1 - side] = split(&inputs[1 - side], together)?;
            }
            Ok(inputs)
        }
        (None, None) => Ok(inputs.map(|input| Arc::new(CoalescePartitionsExec::new(input)) as Plan)),
    }
}

/// An estimate. An input of unknown size is taken to be large.
fn rows(plan: &Plan) -> usize {
    let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new());
    let own = statistics.ok().and_then(|statistics| statistics.num_rows.get_value().copied());
    own.or_else(|| plan.children().into_iter().map(rows).reduce(usize::saturating_add)).unwrap_or(usize::MAX)
}

pub(crate) fn task_count(event: DesiredTaskCountEvent<'_>) -> Option<Result<DesiredTaskCountEventResponse>> {
    let plan = event.plan;
    // DataFusion takes an operator with one partition to see every row, and datafusion-distributed
    // would still give each task a part of the scan beneath it.
    if plan.output_partitioning().partition_count() == 1 && !treats_rows_apart(plan) {
        return Some(Ok(DesiredTaskCountEventResponse::maximum(1)));
    }
    (Division::of(plan).is_some() || plan.is::<BonsaiCellsExec>())
        .then(|| Ok(DesiredTaskCountEventResponse::desired(rows(plan).div_ceil(JOINED_ROWS_PER_TASK).max(1))))
}

fn treats_rows_apart(plan: &Plan) -> bool {
    let passes_rows = plan.is::<DataSourceExec>()
        || plan.is::<FilterExec>()
        || plan.is::<ProjectionExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<BroadcastExec>()
        || plan.is::<BonsaiCellsExec>()
        || matches!(Recipe::of(plan), Ok(Some(Recipe::Parquet { .. })));
    passes_rows && plan.fetch().is_none()
}
