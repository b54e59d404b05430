//! Fragments of the stock plan.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::Partitioning;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_coop::EnsureCooperative;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, replace_children_if_necessary};

use super::ranks::RankExec;
use crate::Plan;
use crate::eval::{column_expr, file_scan};

/// `fragment` after the rules that follow Bonsai's, with at most `partitions` partitions. It runs in place of an
/// operator that finds it would not pay.
pub(crate) fn runnable(fragment: Plan, partitions: usize, options: &ConfigOptions) -> Result<Plan> {
    let mut plan = with_projections_lifted(reset_plan_states(fragment)?)?;
    let rules: [&dyn PhysicalOptimizerRule; 3] =
        [&EnsureRequirements::new(), &ProjectionPushdown::new(), &EnsureCooperative::new()];
    for rule in rules {
        plan = rule.optimize(plan, options)?;
    }
    let improved = |plan: Plan| -> Result<Transformed<Plan>> {
        // Beneath an aggregate, a loop would not yield until a whole batch had met every row.
        if plan.is::<NestedLoopJoinExec>() {
            return Ok(Transformed::yes(Arc::new(CooperativeExec::new(plan))));
        }
        Ok(RankExec::of(&plan).map_or(Transformed::no(plan), |ranks| Transformed::yes(Arc::new(ranks))))
    };
    plan = plan.transform_up(improved).data()?;
    if plan.output_partitioning().partition_count() > partitions {
        plan = Arc::new(RepartitionExec::try_new(plan, Partitioning::RoundRobinBatch(partitions))?);
    }
    Ok(plan)
}

/// When `ProjectionPushdown` adds columns to a nested-loop join's left input, it shifts the join's own projection, even
/// where that numbers only the right's columns. Such a projection is safe above the join.
pub(crate) fn with_projections_lifted(plan: Plan) -> Result<Plan> {
    let lift = |plan: Plan| {
        let keeps_right = |join: &&NestedLoopJoinExec| {
            matches!(join.join_type(), JoinType::RightSemi | JoinType::RightAnti)
        };
        let join = plan.downcast_ref::<NestedLoopJoinExec>().filter(keeps_right);
        let Some((join, columns)) = join.and_then(|join| Some((join, join.projection().as_ref()?))) else {
            return Ok(Transformed::no(plan));
        };
        let schema = plan.schema();
        let output = |(at, &column): (usize, &usize)| {
            let name = schema.field(at).name();
            (column_expr(name, column), name.clone())
        };
        let outputs = Vec::from_iter(columns.iter().enumerate().map(output));
        Ok(Transformed::yes(
            Arc::new(ProjectionExec::try_new(outputs, Arc::new(join.with_projection(None)?))?) as Plan,
        ))
    };
    plan.transform_up(lift).data()
}

/// `plan` with the first operator that `is_target` replaced. Above that, each has one input.
pub(crate) fn with_replaced(
    plan: &Plan,
    is_target: &dyn Fn(&Plan) -> bool,
    replace: impl FnOnce(&Plan) -> Result<Plan>,
) -> Result<Plan> {
    match plan.children()[..] {
        [input] if !is_target(plan) => {
            replace_children_if_necessary(Arc::clone(plan), vec![with_replaced(input, is_target, replace)?])
        }
        _ => replace(plan),
    }
}

/// Whether some of `plan`'s rows come from files.
pub(crate) fn reads_files(plan: &Plan) -> bool {
    file_scan(plan).is_some() || plan.children().into_iter().any(reads_files)
}
