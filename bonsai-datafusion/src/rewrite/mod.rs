//! Logical rewrites, for queries that users of searches write and DataFusion cannot run.
//!
//! They come before the optimizer, which drops the outer columns that only a subquery uses. They rely only on
//! `settings`, and give plans of stock operators.

mod correlated;
mod dependent;
mod sort_keys;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, WriteOp};
use datafusion::optimizer::AnalyzerRule;

use crate::settings::Settings;

#[derive(Debug)]
pub(crate) struct BonsaiRewrites;

impl AnalyzerRule for BonsaiRewrites {
    fn analyze(&self, plan: LogicalPlan, options: &ConfigOptions) -> Result<LogicalPlan> {
        // DataFusion hands a table only the plain filters of these, so a join in one would be ignored.
        let changes_rows = |node: &LogicalPlan| {
            Ok(matches!(node, LogicalPlan::Dml(dml) if matches!(dml.op, WriteOp::Delete | WriteOp::Update)))
        };
        if Settings::of(options).enabled && !plan.exists(changes_rows)? {
            sort_keys::rewrite(correlated::rewrite(plan)?)
        } else {
            Ok(plan)
        }
    }

    fn name(&self) -> &str {
        "bonsai_rewrites"
    }
}

fn columns_of(plan: &LogicalPlan) -> Vec<Expr> {
    plan.schema().columns().into_iter().map(Expr::Column).collect()
}

fn named(expr: Expr, column: Column) -> Expr {
    expr.alias_qualified(column.relation, column.name)
}

/// `node` with other expressions and a wider input, and with no more columns than it had.
fn over_wider_input(node: &LogicalPlan, exprs: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    let rewritten = node.with_new_exprs(exprs, vec![input])?;
    if rewritten.schema().fields().len() == node.schema().fields().len() {
        return Ok(rewritten);
    }
    LogicalPlanBuilder::from(rewritten).project(columns_of(node))?.build()
}

/// Whether an expression can be moved, and computed any number of times.
fn is_simple(expr: &Expr) -> bool {
    let is_subquery = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)
        ))
    };
    !expr.is_volatile() && matches!(expr.exists(is_subquery), Ok(false))
}
