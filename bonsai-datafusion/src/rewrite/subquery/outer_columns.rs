//! Mends what DataFusion's SQL planner leaves out of a subquery's reach.
//!
//! A sort lacks the columns that only its subqueries read. And an aggregate of outer columns alone belongs to the outer
//! query, but is planned inside the subquery.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result, plan_err};
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, LogicalPlan};

use super::expressions::first_and_count;
use crate::functions::unnesting::only_row;
use crate::rewrite::scope::{
    as_own, free_in, holds, is_correlated, is_input_of, map_parts, map_subquery, subquery_of,
    with_lateral_marked,
};
use crate::rewrite::{columns_of, has_part, is_simple, named, over_wider_input, projected, widened};

pub(super) fn provide(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut count = 0;
    let mend = |node: LogicalPlan| {
        Ok(Transformed::yes(match node {
            LogicalPlan::Join(join) => LogicalPlan::Join(with_lateral_marked(join)),
            _ if !has_part(&node, |part| subquery_of(part).is_some()) => return Ok(Transformed::no(node)),
            _ => with_sorted_columns(with_outer_aggregates(map_parts(node, as_nullable)?, &mut count)?)?,
        }))
    };
    plan.transform_up_with_subqueries(mend).data()
}

/// A scalar subquery with no row is NULL, but DataFusion takes it to be as nullable as its column.
fn as_nullable(part: Expr) -> Result<Expr> {
    fn has_a_row(plan: &LogicalPlan) -> bool {
        match plan {
            LogicalPlan::Projection(select) => has_a_row(&select.input),
            LogicalPlan::Aggregate(aggregate) => aggregate.group_expr.is_empty(),
            other => matches!(other, LogicalPlan::EmptyRelation(rows) if rows.produce_one_row),
        }
    }
    let is_mistaken = |plan: &LogicalPlan| {
        !plan.schema().field(0).is_nullable() && !has_a_row(plan) && !is_correlated(plan)
    };
    if !matches!(&part, Expr::ScalarSubquery(own) if is_mistaken(&own.subquery)) {
        return Ok(part);
    }
    map_subquery(part, |plan| {
        let column = plan.schema().columns().swap_remove(0);
        let (value, rows) = (Column::new_unqualified("value"), Column::new_unqualified("rows"));
        let counted = first_and_count(plan, &value, &rows)?;
        projected(counted, [named(only_row(Expr::Column(value), Expr::Column(rows)), column)])
    })
}

fn with_sorted_columns(node: LogicalPlan) -> Result<LogicalPlan> {
    let LogicalPlan::Sort(sort) = &node else { return Ok(node) };
    let LogicalPlan::Projection(select) = &*sort.input else { return Ok(node) };
    let subqueries = |key: &Expr| free_in(key, |column| !holds(select.input.schema(), column));
    let mut missing = Vec::from_iter(sort.expr.iter().flat_map(|key| subqueries(&key.expr)));
    missing.retain(|column| holds(select.input.schema(), column) && !holds(&select.schema, column));
    missing.sort();
    missing.dedup();
    if missing.is_empty() {
        return Ok(node);
    }
    // The select list may have given another value the same name.
    let pairs = Vec::from_iter(missing.into_iter().map(|column| {
        let name = Column::new_unqualified(format!("__bonsai_sorted {}", column.flat_name()));
        (column, name)
    }));
    let more = pairs.iter().map(|(column, name)| named(Expr::Column(column.clone()), name.clone()));
    let input = projected(LogicalPlan::clone(&select.input), select.expr.iter().cloned().chain(more))?;
    let rebind = |part| map_subquery(part, |plan| crate::rewrite::scope::rebind(plan, &pairs));
    over_wider_input(&node, map_parts(node.clone(), rebind)?.expressions(), input)
}

/// Computes in the query of `node` each aggregate of its columns that its subqueries have.
fn with_outer_aggregates(node: LogicalPlan, count: &mut usize) -> Result<LogicalPlan> {
    let [input] = node.inputs()[..] else { return Ok(node) };
    let input = input.clone();
    let rows = ungrouped(&node).clone();
    let mut calls: Vec<Expr> = Vec::new();
    let mut take = |call: &Expr| {
        let outer = free_in(call, |_| false);
        if call.any_column_refs()
            || !is_simple(call)
            || !outer.iter().any(|column| holds(rows.schema(), column))
        {
            return Ok(None);
        }
        *count += 1;
        let name = Column::new_unqualified(format!("__bonsai_aggregate{count}"));
        calls.push(named(as_own(call.clone(), |column| holds(rows.schema(), column))?, name.clone()));
        Ok(Some(Expr::OuterReferenceColumn(call.to_field(rows.schema())?.1, name)))
    };
    let changed = map_parts(node.clone(), |part| {
        map_subquery(part, |plan| without_calls(plan, &|_| false, &mut take))
    })?;
    if calls.is_empty() {
        return Ok(node);
    }
    let input = match (&node, with_calls(&input, &calls, matches!(node, LogicalPlan::Sort(_)))?) {
        (_, Some(input)) => input,
        (LogicalPlan::Projection(select), _) if !select.expr.iter().any(Expr::any_column_refs) => {
            LogicalPlan::Aggregate(Aggregate::try_new(Arc::new(input), Vec::new(), calls)?)
        }
        _ => {
            let call = calls[0].clone().unalias();
            return plan_err!(
                "{call} reads only an outer query's columns, so it must be in that query's HAVING, or in a select list that is grouped"
            );
        }
    };
    // The columns pass up to the select list, whose subqueries may read them.
    let changed = changed.map_children(|_| Ok(Transformed::yes(input.clone())))?.data.recompute_schema()?;
    if matches!(node, LogicalPlan::Sort(_)) { projected(changed, columns_of(&node)) } else { Ok(changed) }
}

/// The rows that the query of `node` has before it groups them.
fn ungrouped(node: &LogicalPlan) -> &LogicalPlan {
    let mut input = node.inputs()[0];
    if let (LogicalPlan::Sort(_), LogicalPlan::Projection(select)) = (node, input) {
        input = &select.input;
    }
    let mut below = input;
    while let LogicalPlan::Filter(_) | LogicalPlan::Window(_) = below {
        below = below.inputs()[0];
    }
    if let LogicalPlan::Aggregate(aggregate) = below { &aggregate.input } else { input }
}

/// `plan`, with more `calls` in the aggregate of its own query. `None` if that has none.
fn with_calls(plan: &LogicalPlan, calls: &[Expr], is_sorted: bool) -> Result<Option<LogicalPlan>> {
    Ok(match plan {
        LogicalPlan::Aggregate(own) => {
            let calls = [&own.aggr_expr, calls].concat();
            Some(LogicalPlan::Aggregate(Aggregate::try_new(
                Arc::clone(&own.input),
                own.group_expr.clone(),
                calls,
            )?))
        }
        LogicalPlan::Filter(_) | LogicalPlan::Window(_) => with_calls(plan.inputs()[0], calls, false)?
            .map(|input| plan.with_new_exprs(plan.expressions(), vec![input]))
            .transpose()?,
        LogicalPlan::Projection(select) if is_sorted => {
            let results =
                calls.iter().map(|call| Expr::Column(Column::new_unqualified(call.qualified_name().1)));
            let exprs = select.expr.iter().cloned().chain(results);
            with_calls(&select.input, calls, false)?.map(|input| projected(input, exprs)).transpose()?
        }
        _ => None,
    })
}

/// `plan`, with what `take` gives in place of the aggregate calls that it takes. It is not offered those that read a
/// column which `is_nearer`, since they belong to a query in between.
#[recursive::recursive]
fn without_calls(
    plan: LogicalPlan,
    is_nearer: &dyn Fn(&Column) -> bool,
    take: &mut dyn FnMut(&Expr) -> Result<Option<Expr>>,
) -> Result<LogicalPlan> {
    let plan =
        plan.map_children(|input| without_calls(input, is_nearer, take).map(Transformed::yes)).data()?;
    let scope = plan.clone();
    let in_scope = |column: &Column| is_nearer(column) || is_input_of(&scope, column);
    let plan = map_parts(plan, |part| map_subquery(part, |nested| without_calls(nested, &in_scope, take)))?;
    let LogicalPlan::Aggregate(aggregate) = &plan else { return Ok(plan) };
    let (mut kept, mut taken) = (Vec::new(), Vec::new());
    for call in &aggregate.aggr_expr {
        match if free_in(call, |_| false).iter().any(is_nearer) { None } else { take(call)? } {
            Some(outer) => taken.push(named(outer, Column::new_unqualified(call.qualified_name().1))),
            None => kept.push(call.clone()),
        }
    }
    let (input, groups) = (Arc::clone(&aggregate.input), aggregate.group_expr.clone());
    match (taken.is_empty(), kept.is_empty() && groups.is_empty()) {
        (true, _) => Ok(plan),
        (_, true) => projected(Arc::unwrap_or_clone(input), taken),
        _ => {
            let all = widened(LogicalPlan::Aggregate(Aggregate::try_new(input, groups, kept)?), taken)?;
            projected(all, columns_of(&plan))
        }
    }
}
