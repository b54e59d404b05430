//! Steers DataFusion's logical optimizer round three faults.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::{Join, JoinType, LogicalPlan, lit};
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::join_keys::with_keys_kept;
use super::{columns_of, has_subqueries, named, projected, with_nodes_changed};
use crate::settings::Settings;

type Rule = Arc<dyn OptimizerRule + Send + Sync>;

/// One of DataFusion's rules that walk the plan themselves, with a repair of the plan before it.
#[derive(Debug)]
struct Repaired {
    rule: Rule,
    repair: fn(LogicalPlan) -> Result<LogicalPlan>,
}

pub(crate) fn repaired(rule: &Rule) -> Rule {
    let repair: fn(LogicalPlan) -> Result<LogicalPlan> = match rule.name() {
        "eliminate_cross_join" => with_keys_kept,
        "optimize_projections" => |plan| with_fresh_schemas(with_false_marks(plan)?),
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

fn has_moved_field(node: &LogicalPlan) -> bool {
    node.schema().fields().iter().any(|field| field.name().starts_with("__datafusion_extracted"))
}

/// A mark takes its table's name from the columns of the right side. If that is empty, a moved field may be all that is left of them.
fn with_false_marks(plan: LogicalPlan) -> Result<LogicalPlan> {
    let marks_nothing = |node: &LogicalPlan| match node {
        LogicalPlan::Join(Join { join_type: JoinType::LeftMark, right, .. }) => {
            has_moved_field(right) && is_empty(right)
        }
        _ => false,
    };
    with_nodes_changed(plan, marks_nothing, |join| {
        let left = join.inputs()[0];
        let mark = join.schema().columns().pop().map(|name| named(lit(false), name));
        projected(left.clone(), columns_of(left).into_iter().chain(mark))
    })
}

fn is_empty(mut plan: &LogicalPlan) -> bool {
    while let LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_) = plan {
        plan = plan.inputs()[0];
    }
    matches!(plan, LogicalPlan::EmptyRelation(rows) if !rows.produce_one_row)
}

/// Moving a struct's field down the plan reorders columns. If there is a subquery, the nodes above are not told.
fn with_fresh_schemas(plan: LogicalPlan) -> Result<LogicalPlan> {
    let passes_columns_on = |node: &LogicalPlan| {
        matches!(node, LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Window(_))
            && node.inputs().into_iter().any(has_moved_field)
    };
    if !has_subqueries(&plan) {
        return Ok(plan);
    }
    with_nodes_changed(plan, passes_columns_on, LogicalPlan::recompute_schema)
}
