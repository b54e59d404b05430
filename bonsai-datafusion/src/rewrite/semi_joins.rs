//! Makes a semi join of an inner one, where only one side is read and copies of a row change nothing, as in
//! `id IN (SELECT a.id FROM a JOIN b ON ...)`. Each row then stops at its first match.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Expr, Join, LogicalPlan};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::{has_part, is_simple};
use crate::settings::Settings;

/// It follows the rule that puts a projection of what is read above each join.
#[derive(Debug)]
pub(crate) struct SemiJoins;

impl OptimizerRule for SemiJoins {
    fn name(&self) -> &str {
        "bonsai_semi_joins"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::TopDown)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        use JoinType::*;
        let mut are_sets = match &plan {
            LogicalPlan::Join(Join { join_type: LeftSemi | LeftAnti | LeftMark, .. }) => [false, true],
            LogicalPlan::Join(Join { join_type: RightSemi | RightAnti | RightMark, .. }) => [true, false],
            _ => return Ok(Transformed::no(plan)),
        }
        .into_iter();
        let applies = Settings::of(&config.options()).enabled && !is_volatile(&plan);
        plan.map_children(|input| match are_sets.next() == Some(true) && applies {
            true => as_set(input),
            false => Ok(Transformed::no(input)),
        })
    }
}

fn is_volatile(node: &LogicalPlan) -> bool {
    has_part(node, Expr::is_volatile_node)
}

/// A plan with the same distinct rows.
#[recursive::recursive]
fn as_set(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    use LogicalPlan::{Filter, Projection, SubqueryAlias, Union};
    let keeps_sets = match &plan {
        LogicalPlan::Join(join) => join.join_type == JoinType::Inner,
        other => matches!(other, Filter(_) | Projection(_) | SubqueryAlias(_) | Union(_)),
    };
    if !keeps_sets || is_volatile(&plan) {
        return Ok(Transformed::no(plan));
    }
    plan.map_children(as_set)?.transform_data(|mut plan| {
        let Projection(select) = &mut plan else { return Ok(Transformed::no(plan)) };
        let join = match &*select.input {
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner && join.filter.is_some() => join,
            _ => return Ok(Transformed::no(plan)),
        };
        let read = Vec::from_iter(select.expr.iter().flat_map(Expr::column_refs));
        let sides = [(&join.left, JoinType::LeftSemi), (&join.right, JoinType::RightSemi)];
        let sole =
            sides.into_iter().find(|(side, _)| read.iter().all(|column| side.schema().has_column(column)));
        let Some((_, join_type)) =
            sole.filter(|_| select.expr.iter().all(is_simple) && !is_volatile(&select.input))
        else {
            return Ok(Transformed::no(plan));
        };
        select.input = Arc::new(LogicalPlan::Join(Join { join_type, ..join.clone() }).recompute_schema()?);
        Ok(Transformed::yes(plan))
    })
}
