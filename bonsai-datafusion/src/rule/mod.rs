//! The physical optimizer rules: they find plan fragments, price them, and put an operator of `exec` in their
//! place or decline.
//!
//! They may rely on every layer up to `exec`, and see only physical plans.

mod fragment;
mod join;
mod parquet;
mod price;
mod pushdown;
mod repairs;
mod scan;
mod search;
mod split;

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
use crate::settings::Settings;
pub(crate) use parquet::ParquetRule;
pub(crate) use pushdown::FencedPushdown;
pub(crate) use repairs::Repaired;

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
        // Top down, so that the largest fragment is offered first. The walk keeps, for each node
        // above, whether a LIMIT may stop its inputs early.
        let limits = std::cell::RefCell::new(vec![false]);
        let enter = |plan: Plan| {
            let limited = limits.borrow().last() == Some(&true);
            let replacement = replace(&plan, Context { settings, partitions, limited, is_running: false });
            let plan = replacement.map_or(Transformed::no(plan), Transformed::yes);
            limits.borrow_mut().push(limits_inputs(&plan.data, limited));
            Ok(plan)
        };
        let leave = |plan: Plan| {
            limits.borrow_mut().pop();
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
}

type Pattern = fn(&Plan, Context) -> Attempt<Plan>;

fn replace(plan: &Plan, context: Context) -> Option<Plan> {
    let patterns = [
        scan::replace_aggregate,
        join::replace_aggregate,
        search::replace_input,
        split::replace_aggregates,
        search::replace_window,
        scan::replace_filter,
        scan::replace_exists,
        join::replace_projection,
        join::replace_join,
    ];
    let mut reasons = Vec::new();
    for pattern in patterns {
        match pattern(plan, context) {
            Ok(replacement) => return Some(replacement),
            Err(Decline::Because(reason)) => reasons.push(reason),
            Err(Decline::Unrelated) => {}
        }
    }
    if !reasons.is_empty() {
        let node = || displayable(plan.as_ref()).one_line().to_string();
        add_note(|| format!("Declined {}\n  because {}", node().trim_end(), reasons.join("\n  and ")));
    }
    None
}

/// Plans a join that another process has chosen, from the stock plan that it was chosen for.
pub(crate) fn join_again(
    origin: &Plan,
    fuses: bool,
    limited: bool,
    partitions: usize,
    options: &ConfigOptions,
) -> Result<Plan> {
    let context = Context { settings: Settings::of(options), partitions, limited, is_running: true };
    let patterns: &[Pattern] = match fuses {
        true => &[join::replace_aggregate],
        false => &[search::replace_input, search::replace_window, join::replace_join],
    };
    let replacement = patterns.iter().find_map(|pattern| pattern(origin, context).ok());
    replacement.ok_or_else(|| internal_datafusion_err!("no join can be planned from {}", origin.name()))
}
