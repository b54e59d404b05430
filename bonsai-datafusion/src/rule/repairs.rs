//! Steers DataFusion's physical optimizer round four faults, which Bonsai's plans meet more than its own do.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::expressions::CaseExpr;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::projection::remove_unnecessary_projections;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;

use crate::Plan;
use crate::exec::ranks::window_calls;
use crate::exec::stock::with_projections_lifted;
use crate::rewrite::HIDDEN_PREFIX;
use crate::settings::Settings;

const PROJECTION_PUSHDOWN: &str = "ProjectionPushdown";

/// One of DataFusion's rules, with a repair of the plan before it.
#[derive(Debug)]
pub(crate) struct Repaired {
    rule: Arc<dyn PhysicalOptimizerRule + Send + Sync>,
    repair: fn(Plan) -> Result<Plan>,
}

impl Repaired {
    /// `None` if the rule needs no repair.
    pub fn new(rule: &Arc<dyn PhysicalOptimizerRule + Send + Sync>) -> Option<Self> {
        let repair: fn(Plan) -> Result<Plan> = match rule.name() {
            "EnsureRequirements" => |plan| with_keys_forgotten(plan, Above::Nothing),
            PROJECTION_PUSHDOWN => with_projections_lifted,
            "SanityCheckPlan" => with_merges_proven,
            _ => return None,
        };
        Some(Self { rule: Arc::clone(rule), repair })
    }
}

impl PhysicalOptimizerRule for Repaired {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        if !Settings::of(options).enabled {
            return self.rule.optimize(plan, options);
        }
        let plan = (self.repair)(plan)?;
        if self.name() == PROJECTION_PUSHDOWN && plan.exists(has_guarded_loop)? {
            return plan.transform_down(remove_unnecessary_projections).data();
        }
        self.rule.optimize(plan, options)
    }

    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }
}

/// Whether a rewrite may have put a `CASE` round a value that could fail, in a nested loop's filter. DataFusion would take the value
/// out, and compute it for every row of its side.
fn has_guarded_loop(plan: &Plan) -> Result<bool> {
    let Some(filter) = plan.downcast_ref::<NestedLoopJoinExec>().and_then(NestedLoopJoinExec::filter) else {
        return Ok(false);
    };
    let is_rewritten = filter.schema().fields().iter().any(|field| field.name().starts_with(HIDDEN_PREFIX));
    Ok(is_rewritten && filter.expression().exists(|part| Ok(part.is::<CaseExpr>()))?)
}

/// DataFusion rejects a merge of sorted partitions if its interval analysis fails on a key, as on `-(x * y)` or `sqrt(x)`.
/// A sort asks nothing of its input.
fn with_merges_proven(plan: Plan) -> Result<Plan> {
    let repair = |plan: Plan| match plan.downcast_ref::<SortPreservingMergeExec>() {
        Some(merge) if !merge.input().equivalence_properties().ordering_satisfy(merge.expr().clone())? => {
            let rows = Arc::new(CoalescePartitionsExec::new(Arc::clone(merge.input())));
            Ok(Transformed::yes(
                Arc::new(SortExec::new(merge.expr().clone(), rows).with_fetch(merge.fetch())) as Plan,
            ))
        }
        _ => Ok(Transformed::no(plan)),
    };
    plan.transform_up(repair).data()
}

/// What lies above an operator, up to the nearest join or union.
#[derive(Clone, Copy, PartialEq)]
enum Above {
    Nothing,
    /// A sort or window on several keys.
    LongOrder,
    /// Beneath that, another sort or window.
    TwoOrders,
}

/// DataFusion knows that a group's key is unique, but takes it to stay the first column through any projection. If the rows
/// come to be ordered by that column, it sorts them by no further key. A union with nothing makes it forget.
#[recursive::recursive]
fn with_keys_forgotten(plan: Plan, above: Above) -> Result<Plan> {
    let sort = plan.downcast_ref::<SortExec>().map(|sort| sort.expr().len());
    let calls = window_calls(&plan);
    let window = calls.and_then(<[_]>::first).map(|call| call.partition_by().len() + call.order_by().len());
    let is_grouped = plan.downcast_ref::<AggregateExec>().is_some_and(|own| !own.group_expr().is_empty());
    let forgets = is_grouped && above == Above::TwoOrders;
    let beneath = match (above, sort.or(window)) {
        _ if plan.children().len() != 1 => Above::Nothing,
        (Above::Nothing, Some(2..)) => Above::LongOrder,
        (Above::LongOrder, Some(_)) => Above::TwoOrders,
        _ if forgets => Above::LongOrder,
        _ => above,
    };
    let repair = |input: Plan| {
        let repaired = with_keys_forgotten(Arc::clone(&input), beneath)?;
        let is_new = !Arc::ptr_eq(&repaired, &input);
        Ok(Transformed::new_transformed(repaired, is_new))
    };
    let plan = plan.map_children(repair).data()?;
    if forgets {
        UnionExec::try_new(vec![Arc::clone(&plan), Arc::new(EmptyExec::new(plan.schema()))])
    } else {
        Ok(plan)
    }
}
