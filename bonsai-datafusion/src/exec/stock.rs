//! Fragments of the stock plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::Partitioning;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_coop::EnsureCooperative;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, replace_children_if_necessary};

use crate::Plan;
use crate::eval::file_scan;

/// `fragment` after the rules that follow Bonsai's, with at most `partitions` partitions. It runs in place of an
/// operator that finds it would not pay.
pub(crate) fn runnable(fragment: Plan, partitions: usize, options: &ConfigOptions) -> Result<Plan> {
    let mut plan = reset_plan_states(fragment)?;
    let rules: [&dyn PhysicalOptimizerRule; 3] =
        [&EnsureRequirements::new(), &ProjectionPushdown::new(), &EnsureCooperative::new()];
    for rule in rules {
        plan = rule.optimize(plan, options)?;
    }
    if plan.output_partitioning().partition_count() > partitions {
        plan = Arc::new(RepartitionExec::try_new(plan, Partitioning::RoundRobinBatch(partitions))?);
    }
    Ok(plan)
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
