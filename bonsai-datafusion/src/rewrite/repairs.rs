//! Steers DataFusion's logical optimizer round two faults.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::join_keys::with_keys_kept;
use super::{has_subqueries, with_nodes_changed};
use crate::settings::Settings;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// One of DataFusion's rules that walk the plan themselves, with a repair of the plan before it.
#[derive(Debug)]
struct Repaired {
    rule: Rule,
    repair: fn(LogicalPlan) -> Result<LogicalPlan>,
}

pub(crate) fn repaired(rule: &Rule) -> Rule {
    let repair = match rule.name() {
        "eliminate_cross_join" => with_keys_kept,
        "optimize_projections" => with_fresh_schemas,
        _ => return Arc::clone(rule),
    };
    Arc::new(Repaired { rule: Arc::clone(rule), repair })
}

impl OptimizerRule for Repaired {
    fn name(&self) -> &str {
        self.rule.name()
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let plan = if Settings::of(&config.options()).enabled { (self.repair)(plan)? } else { plan };
        self.rule.rewrite(plan, config)
    }
}

/// Moving a struct's field down the plan reorders columns. If there is a subquery, the nodes above are not told.
fn with_fresh_schemas(plan: LogicalPlan) -> Result<LogicalPlan> {
    let has_moved_field = |node: &LogicalPlan| {
        node.schema().fields().iter().any(|field| field.name().starts_with("__datafusion_extracted"))
    };
    let passes_columns_on = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Window(_))
            && node.inputs().into_iter().any(has_moved_field)
    };
    if !has_subqueries(&plan) {
        return Ok(plan);
    }
    with_nodes_changed(plan, passes_columns_on, LogicalPlan::recompute_schema)
}
