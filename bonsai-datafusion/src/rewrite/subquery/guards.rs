//! Keeps a condition that moves into a join from failing on rows that the join would have dropped.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator, cast, lit, when};

use super::conditions::{conjuncts_of, covers, is_of_one_table, is_plain_inner};
use super::expressions::is_fallible;
use crate::rewrite::{contains, is_simple};

/// `test`, with each part that could fail computed only where the conditions of `join`, and the `others`, hold.
///
/// A guard reads both sides, so a guarded value of one table is no key. Those get one only if ordinary data makes them fail.
pub(super) fn guarded(test: Expr, join: &LogicalPlan, others: &[Expr]) -> Result<Expr> {
    let (lowest, schema) = (lowest_join_covering(&test, join), join.schema());
    let wrap = |part: Expr| {
        let data_type = part.get_type(schema).ok();
        let is_value = data_type.as_ref().is_some_and(|own| own.is_primitive() || own.is_string());
        // A function's arguments may be constants, or marked. DataFusion may take a `CASE` in a list for a constant.
        let is_whole = is_value || matches!(part, Expr::ScalarFunction(_) | Expr::InList(_));
        if !is_whole || !is_simple(&part) {
            let is_list = matches!(part, Expr::InList(_));
            let next = if is_list { TreeNodeRecursion::Jump } else { TreeNodeRecursion::Continue };
            return Ok(Transformed::new(part, false, next));
        }
        let is_test = data_type == Some(DataType::Boolean);
        let guard = if (is_value || is_test) && contains(&part, |own| often_fails(own, schema)) {
            conditions_of(join, others)
        } else if is_value && contains(&part, is_fallible) && !is_of_one_table(join, &part) {
            conditions_of(lowest, others)
        } else {
            None
        };
        let wrapped = match guard {
            // DataFusion makes an AND of a `CASE` of truths, and may compute both sides of that.
            Some(guard) if is_test => when(guard, cast(part, DataType::Int8)).end()?.eq(lit(1_i8)),
            Some(guard) => when(guard, part).end()?,
            None => return Ok(Transformed::new(part, false, TreeNodeRecursion::Jump)),
        };
        Ok(Transformed::new(wrapped, true, TreeNodeRecursion::Jump))
    };
    test.transform_down(wrap).data()
}

/// A division by a column, text that is parsed, or a root or logarithm of one column.
fn often_fails(part: &Expr, schema: &DFSchema) -> bool {
    let is_text =
        |value: &Expr| value.any_column_refs() && value.get_type(schema).is_ok_and(|own| own.is_string());
    match part {
        Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
            right.any_column_refs()
        }
        Expr::BinaryExpr(_) => is_fallible(part),
        Expr::Cast(own) => is_text(&own.expr) && !part.get_type(schema).is_ok_and(|own| own.is_string()),
        Expr::ScalarFunction(call) => match call.name() {
            "sqrt" | "ln" | "log" | "log2" | "log10" => part.column_refs().len() == 1,
            name => name.starts_with("to_") && call.args.first().is_some_and(is_text),
        },
        _ => false,
    }
}

fn lowest_join_covering<'a>(test: &Expr, plan: &'a LogicalPlan) -> &'a LogicalPlan {
    let LogicalPlan::Join(join) = plan else { return plan };
    let is_lower = |side: &&Arc<LogicalPlan>| {
        matches!(&***side, LogicalPlan::Join(own) if is_plain_inner(own)) && covers(side, test)
    };
    [&join.left, &join.right]
        .into_iter()
        .find(is_lower)
        .map_or(plan, |lower| lowest_join_covering(test, lower))
}

/// The simple conditions of `plan`'s inner joins, with those of the `others` that it covers.
fn conditions_of(plan: &LogicalPlan, others: &[Expr]) -> Option<Expr> {
    let (mut all, mut pending) = (others.to_vec(), vec![plan]);
    while let Some(node) = pending.pop() {
        if let LogicalPlan::Join(join) = node
            && is_plain_inner(join)
        {
            all.splice(..0, conjuncts_of(join));
            pending.extend(node.inputs());
        }
    }
    conjunction(
        all.into_iter().filter(|guard| is_simple(guard) && !guard.is_volatile() && covers(plan, guard)),
    )
}
