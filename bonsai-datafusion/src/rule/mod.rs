//! The physical optimizer rules: they find plan fragments, price them, and put an operator of `exec` in their
//! place or decline.
//!
//! They may rely on every layer up to `exec`, and see only physical plans.

mod finish;
mod fragment;
mod grouping_sets;
mod join;
mod parquet;
mod price;
mod pushdown;
mod ranks;
mod repairs;
mod request;
mod restate;
mod reusable;
mod scan;
mod search;
mod split;
mod top_k;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::{ExecutionPlanProperties, displayable};

use crate::Plan;
use crate::catalog::{Catalog, SnapshotScanExec};
use crate::decline::{Attempt, Decline, add_note};
use crate::eval::Pipeline;
use crate::exec::join::BonsaiJoinExec;
use crate::exec::scan::BonsaiScanExec;
use crate::exec::with_replaced;
use crate::settings::Settings;
pub(crate) use parquet::ParquetRule;
pub(crate) use pushdown::FencedPushdown;
pub(crate) use ranks::RankRule;
pub(crate) use repairs::Repaired;
pub(crate) use reusable::Reusable;

#[derive(Debug)]
pub(crate) struct BonsaiRule {
    /// The session finds its indexes here.
    pub catalog: Arc<Catalog>,
}

impl PhysicalOptimizerRule for BonsaiRule {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        let settings = Settings::of(options);
        if !settings.enabled {
            add_note(|| "Bonsai is off: bonsai.enabled is false".to_owned());
            return Ok(plan);
        }
        let partitions = options.execution.target_partitions.max(1);
        let is_distributed = Settings::is_distributed(options);
        // Top down, so that the largest fragment is offered first. The walk keeps, for each node
        // above, whether a LIMIT may stop its inputs early, and the last reason why it was declined.
        let above = std::cell::RefCell::new(vec![(false, None)]);
        let enter = |plan: Plan| {
            let limited = matches!(above.borrow().last(), Some((true, _)));
            let context = Context { settings, partitions, limited, is_running: false, is_distributed };
            let (plan, reason) = match replace(&plan, context) {
                Ok(replacement) => (Transformed::yes(replacement), None),
                Err(reason) => (Transformed::no(plan), reason),
            };
            above.borrow_mut().push((limits_inputs(&plan.data, limited), reason));
            Ok(plan)
        };
        let leave = |plan: Plan| {
            if let Some((_, Some(reason))) = above.borrow_mut().pop()
                && fragment::any_partial_aggregate(&plan).is_ok()
            {
                return with_not_fused(&plan, reason).map(Transformed::yes);
            }
            let scan = SnapshotScanExec::unwrap(&plan);
            Ok(Transformed::new_transformed(Arc::clone(scan), !Arc::ptr_eq(scan, &plan)))
        };
        plan.transform_down_up(enter, leave).data()
    }

    fn name(&self) -> &str {
        "Bonsai"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Has the operator beneath an aggregate say why that was not fused with it.
fn with_not_fused(aggregate: &Plan, reason: String) -> Result<Plan> {
    let source = Pipeline::peel(aggregate.children()[0]).1;
    with_replaced(aggregate, &|plan| Arc::ptr_eq(plan, source), |plan| {
        Ok(match (plan.downcast_ref::<BonsaiJoinExec>(), plan.downcast_ref::<BonsaiScanExec>()) {
            (Some(join), _) => Arc::new(join.with_not_fused(Some(reason))),
            (_, Some(scan)) => Arc::new(scan.with_not_fused(reason)),
            _ => Arc::clone(plan),
        })
    })
}

fn limits_inputs(plan: &Plan, limited: bool) -> bool {
    let reads_all_first = plan.pipeline_behavior() == EmissionType::Final
        && plan.children().iter().all(|child| child.pipeline_behavior() != EmissionType::Final);
    plan.is::<GlobalLimitExec>() || plan.is::<LocalLimitExec>() || limited && !reads_all_first
}

#[derive(Clone, Copy)]
struct Context {
    settings: Settings,
    partitions: usize,
    /// Whether a LIMIT above may stop the fragment early.
    limited: bool,
    /// Whether the query has started. Its scalar subqueries then have their values, and its joins are chosen.
    is_running: bool,
    /// Whether the plan may be sent to workers, which know only the functions that a session lists.
    is_distributed: bool,
}

type Pattern = fn(&Plan, Context) -> Attempt<Plan>;

/// The error has the last reason that a pattern gave.
fn replace(plan: &Plan, context: Context) -> Result<Plan, Option<String>> {
    let patterns = [
        restate::replace_stages,
        finish::replace_stages,
        scan::replace_aggregate,
        join::replace_aggregate,
        search::replace_input,
        split::replace_aggregates,
        scan::replace_calls,
        join::replace_calls,
        search::replace_unfused,
        split::replace_over_product,
        grouping_sets::replace_aggregate,
        search::replace_distinct,
        search::replace_lists,
        search::replace_window,
        scan::replace_filter,
        scan::replace_exists,
        join::replace_projection,
        join::replace_join,
    ];
    let mut reasons = Vec::new();
    for pattern in patterns {
        match pattern(plan, context) {
            Ok(replacement) => return Ok(replacement),
            Err(Decline::Because(reason)) => reasons.push(reason),
            Err(Decline::Unrelated) => {}
        }
    }
    if !reasons.is_empty() {
        let node = || displayable(plan.as_ref()).one_line().to_string();
        add_note(|| format!("Declined {}\n  because {}", node().trim_end(), reasons.join("\n  and ")));
    }
    Err(reasons.pop())
}

/// Plans a join that another process has chosen, from the stock plan that it was chosen for.
pub(crate) fn join_again(
    origin: &Plan,
    fuses: bool,
    limited: bool,
    partitions: usize,
    options: &ConfigOptions,
) -> Result<Plan> {
    let context = Context {
        settings: Settings::of(options),
        partitions,
        limited,
        is_running: true,
        is_distributed: true,
    };
    let patterns: &[Pattern] = match fuses {
        true => &[join::replace_aggregate, join::replace_calls],
        false => &[search::replace_input, search::replace_window, join::replace_join],
    };
    let replacement = patterns.iter().find_map(|pattern| pattern(origin, context).ok());
    replacement.ok_or_else(|| internal_datafusion_err!("no join can be planned from {}", origin.name()))
}
