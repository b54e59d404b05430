//! Runs a fragment of the stock plan in place of a Bonsai operator that finds it would not pay.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::Partitioning;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_coop::EnsureCooperative;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::repartition::RepartitionExec;

use crate::Plan;

/// `fragment` after the rules that follow Bonsai's, with at most `partitions` partitions.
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
