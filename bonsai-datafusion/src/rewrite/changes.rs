//! Keeps DELETE and UPDATE to the rows that they name, with Bonsai on or off.
//!
//! DataFusion hands a table only the plain filters of such a statement's plan. Whatever else narrows the rows is lost, and
//! more rows are changed.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, LogicalPlanBuilder, WriteOp, lit};

use super::{has_node, has_subqueries};

fn as_change(plan: &LogicalPlan) -> Option<&DmlStatement> {
    let LogicalPlan::Dml(change) = plan else { return None };
    matches!(change.op, WriteOp::Delete | WriteOp::Update).then_some(change)
}

/// Whether it is a DELETE or an UPDATE. One with a subquery or a LIMIT is an error.
pub(super) fn changes_rows(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| {
        let Some(change) = as_change(node) else { return Ok(false) };
        let part = match &*change.input {
            rows if has_subqueries(rows) => "a subquery",
            rows if has_node(rows, |node| matches!(node, LogicalPlan::Limit(_))) => "a LIMIT",
            _ => return Ok(true),
        };
        let (verb, table) = (change.op.name().to_uppercase(), &change.table_name);
        not_impl_err!(
            "{part} in the {verb} of {table} is not supported; use CREATE OR REPLACE TABLE ... AS SELECT"
        )
    })
}

/// The optimizer drops a filter that nothing can pass, and its table with it. This gives such a change a filter again.
pub(crate) fn with_filter_restored(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let is_empty = |node: &LogicalPlan| matches!(node, LogicalPlan::EmptyRelation(_));
    let Some(change) = as_change(plan).filter(|change| has_node(&change.input, is_empty)) else {
        return Ok(None);
    };
    let table = LogicalPlanBuilder::scan(change.table_name.clone(), Arc::clone(&change.target), None)?;
    let input = Arc::new(table.filter(lit(false))?.build()?);
    Ok(Some(LogicalPlan::Dml(DmlStatement { input, ..change.clone() })))
}
