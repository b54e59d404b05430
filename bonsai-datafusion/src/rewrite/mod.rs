//! Logical rewrites, for queries that DataFusion cannot run, or runs wrongly.
//!
//! All but `repairs`, `join_keys`, `rounding` and `semi_joins` come before the optimizer, which drops the outer columns that only a subquery uses. They give plans of stock
//! operators, and rely on `exec` only for rows that are computed once and read twice.

mod changes;
mod frames;
mod join_keys;
mod lenient_calls;
mod neighbours;
mod repairs;
mod rounding;
mod scope;
mod semi_joins;
mod shared;
mod sort_keys;
mod subquery;
mod targets;
mod times;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder};
use datafusion::optimizer::AnalyzerRule;

use crate::settings::Settings;
use changes::changes_rows;
pub(crate) use changes::with_filter_restored;
pub(crate) use repairs::repaired;
pub(crate) use rounding::RoundedDecimals;
pub use scope::map_parts;
use scope::subquery_of;
pub(crate) use scope::{as_lateral, as_outer};
pub(crate) use semi_joins::SemiJoins;
pub(crate) use shared::{shared, with_shared_planned};
pub(crate) use subquery::{HIDDEN_PREFIX, ROW_ALIAS};
pub(crate) use times::{TimesWithoutSeconds, with_seconds};

#[derive(Debug)]
pub(crate) struct BonsaiRewrites;

impl AnalyzerRule for BonsaiRewrites {
    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        let plan = targets::rewrite(plan)?;
        if changes_rows(&plan)? || !Settings::of(options).enabled {
            return Ok(plan);
        }
        let plan = neighbours::rewrite(lenient_calls::rewrite(plan)?)?;
        frames::rewrite(sort_keys::rewrite(subquery::rewrite(plan)?)?)
    }

    fn name(&self) -> &str {
        "bonsai_rewrites"
    }
}

/// Whether `test` is true of some part of the node's own expressions.
fn has_part(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> bool {
    let found = node.apply_expressions(|expr| {
        Ok(if contains(expr, &test) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    });
    matches!(found, Ok(TreeNodeRecursion::Stop))
}

fn contains(expr: &Expr, test: impl Fn(&Expr) -> bool) -> bool {
    matches!(expr.exists(|part| Ok(test(part))), Ok(true))
}

/// Whether `test` is true of some node, in subqueries too.
pub fn has_node(plan: &LogicalPlan, test: impl Fn(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| {
        Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    matches!(plan.apply_with_subqueries(visit), Ok(TreeNodeRecursion::Stop))
}

/// `plan` with a `change` made to each node that `is_wanted`, in subqueries too. If none is, it is not rebuilt.
fn with_nodes_changed(
    plan: LogicalPlan,
    is_wanted: impl Fn(&LogicalPlan) -> bool,
    change: impl Fn(LogicalPlan) -> Result<LogicalPlan>,
) -> Result<LogicalPlan> {
    if !has_node(&plan, &is_wanted) {
        return Ok(plan);
    }
    let rewrite = |node: LogicalPlan| match is_wanted(&node) {
        true => change(node).map(Transformed::yes),
        false => Ok(Transformed::no(node)),
    };
    Ok(plan.transform_up_with_subqueries(rewrite)?.data)
}

fn has_subqueries(plan: &LogicalPlan) -> bool {
    // The walk shows each subquery as a node of its own.
    has_node(plan, |node| matches!(node, LogicalPlan::Subquery(_)))
}

pub(crate) fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

pub(crate) fn named(expr: Expr, column: Column) -> Expr {
    match expr {
        Expr::Column(own) if own == column => Expr::Column(own),
        _ => expr.unalias().alias_qualified(column.relation, column.name),
    }
}

pub(crate) fn projected(plan: LogicalPlan, exprs: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let projection = datafusion::logical_expr::Projection::try_new(Vec::from_iter(exprs), plan.into());
    projection.map(LogicalPlan::Projection)
}

/// `plan`'s columns, and some more.
fn widened(plan: LogicalPlan, more: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let columns = columns_of(&plan);
    projected(plan, columns.into_iter().chain(more))
}

pub(crate) fn filtered(plan: LogicalPlan, conditions: impl IntoIterator<Item = Expr>) -> Result<LogicalPlan> {
    let Some(condition) = conjunction(conditions) else { return Ok(plan) };
    LogicalPlanBuilder::from(plan).filter(condition)?.build()
}

/// `node` with other expressions and a wider input, and with no more columns than it had.
fn over_wider_input(node: &LogicalPlan, exprs: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    // `with_new_exprs` panics on a DISTINCT ON that has an order.
    let (mut exprs, mut input) = (exprs.into_iter(), Some(input));
    let rewritten = node.clone().map_expressions(|old| Ok(Transformed::yes(exprs.next().unwrap_or(old))))?;
    let rewritten = rewritten.data.map_children(|old| Ok(Transformed::yes(input.take().unwrap_or(old))))?;
    let rewritten = rewritten.data.recompute_schema()?;
    if rewritten.schema().fields().len() == node.schema().fields().len() {
        return Ok(rewritten);
    }
    projected(rewritten, columns_of(node))
}

/// Whether an expression can be moved, and computed any number of times.
fn is_simple(expr: &Expr) -> bool {
    !expr.is_volatile() && !contains(expr, |part| subquery_of(part).is_some())
}
