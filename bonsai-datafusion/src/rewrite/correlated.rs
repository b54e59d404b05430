//! Rewrites the correlated subqueries that DataFusion cannot run: those with a LIMIT, and
//! aggregates whose correlation is not an equality. They become joins, which the physical rule
//! then turns into searches or fused aggregates.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder, lit};

use super::dependent::Dependent;
use super::{is_simple, over_wider_input};

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    // Numbers the rewrites, whose hidden columns need names of their own.
    let mut count = 0;
    let rewrite = |plan: LogicalPlan| {
        let plan = if count > 0 { plan.recompute_schema()? } else { plan };
        let rewritten = match &plan {
            LogicalPlan::Join(join) => lateral(join, count)?,
            _ => scalars(&plan, &mut count)?,
        };
        count += usize::from(rewritten.is_some());
        Ok(Transformed::new_transformed(rewritten.unwrap_or(plan), count > 0))
    };
    plan.transform_down_up_with_subqueries(filter_before_lateral, rewrite).data()
}

fn lateral_subquery(join: &Join, serial: usize) -> Option<Dependent> {
    let right = if let LogicalPlan::SubqueryAlias(alias) = &*join.right { &alias.input } else { &join.right };
    let LogicalPlan::Subquery(subquery) = &**right else { return None };
    let unconditional = join.filter.as_ref().is_none_or(|filter| *filter == lit(true));
    let is_plain = join.on.is_empty()
        && (join.join_type == JoinType::Inner || join.join_type == JoinType::Left && unconditional);
    is_plain.then(|| Dependent::of(&subquery.subquery, join.left.schema(), serial))?
}

fn lateral(join: &Join, serial: usize) -> Result<Option<LogicalPlan>> {
    let Some(dependent) = lateral_subquery(join, serial) else { return Ok(None) };
    let plan = dependent.apply(&join.left, join.join_type, join.right.schema().columns())?;
    let filter = join.filter.clone().filter(|_| join.join_type == JoinType::Inner);
    filtered(plan, filter).map(Some)
}

fn filtered(plan: LogicalPlan, condition: Option<Expr>) -> Result<LogicalPlan> {
    let Some(condition) = condition else { return Ok(plan) };
    LogicalPlanBuilder::from(plan).filter(condition)?.build()
}

/// Moves conditions on the outer rows beneath a lateral join. They could not pass its rewrite.
fn filter_before_lateral(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
    let join = match &*filter.input {
        LogicalPlan::Join(join) if lateral_subquery(join, 0).is_some() => join,
        _ => return Ok(Transformed::no(plan)),
    };
    let is_outer = |part: &Expr| {
        is_simple(part)
            && !part.contains_outer()
            && part.column_refs().iter().all(|column| join.left.schema().has_column(column))
    };
    let (before, after): (Vec<_>, Vec<_>) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(is_outer);
    let Some(before) = conjunction(before) else { return Ok(Transformed::no(plan)) };
    let left = Arc::new(LogicalPlanBuilder::from(Arc::clone(&join.left)).filter(before)?.build()?);
    let joined = LogicalPlanBuilder::from(LogicalPlan::Join(Join { left, ..join.clone() }));
    joined.filter(conjunction(after).unwrap_or(lit(true)))?.build().map(Transformed::yes)
}

/// Computes each scalar subquery of a node as one more column of its input.
fn scalars(plan: &LogicalPlan, count: &mut usize) -> Result<Option<LogicalPlan>> {
    let takes_subqueries =
        matches!(plan, LogicalPlan::Projection(_) | LogicalPlan::Filter(_) | LogicalPlan::Aggregate(_));
    if !takes_subqueries || !plan.expressions().iter().any(Expr::contains_scalar_subquery) {
        return Ok(None);
    }
    let (mut input, before) = (plan.inputs()[0].clone(), *count);
    if let LogicalPlan::Filter(filter) = plan {
        // The other conditions may guard the subquery, and they spare it rows.
        let parts = split_conjunction(&filter.predicate).into_iter();
        let plain = parts.filter(|part| is_simple(part) && !part.contains_outer());
        input = filtered(input, conjunction(plain.cloned()))?;
    }
    let mut compute = |expr: Expr| {
        let Expr::ScalarSubquery(subquery) = &expr else { return Ok(Transformed::no(expr)) };
        let dependent = Dependent::of(&subquery.subquery, input.schema(), *count);
        let Some(dependent) = dependent.filter(Dependent::is_scalar) else {
            return Ok(Transformed::no(expr));
        };
        let value = dependent.hidden("value");
        input = dependent.apply(&input, JoinType::Left, vec![value.clone()])?;
        *count += 1;
        Ok(Transformed::yes(Expr::Column(value)))
    };
    let names = NamePreserver::new(plan);
    let rewrite = |expr: Expr| Ok(names.save(&expr).restore(expr.transform_up(&mut compute)?.data));
    let exprs = plan.expressions().into_iter().map(rewrite).collect::<Result<Vec<_>>>()?;
    if *count == before {
        return Ok(None);
    }
    over_wider_input(plan, exprs, input).map(Some)
}
