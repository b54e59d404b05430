//! Computes sort keys such as `sqrt(...)` as columns, before the sort.
//!
//! DataFusion 55 loses track of an order whose key calls a function with a limited domain, or compares
//! a value whose range it cannot tell, such as a `CASE`. It then rejects its own plan. Distances are such keys.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, LogicalPlanBuilder};

use super::{columns_of, is_simple, named, over_wider_input};

const LIMITED_DOMAIN: [&str; 8] = ["acos", "acosh", "asin", "atanh", "ln", "log10", "log2", "sqrt"];

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    let visit = |node| Ok(with_computed_keys(&node)?.map_or(Transformed::no(node), Transformed::yes));
    plan.transform_up_with_subqueries(visit).data()
}

fn hides_order(part: &Expr) -> bool {
    let is_plain = |operand: &Expr| matches!(operand, Expr::Column(_) | Expr::Literal(..));
    match part {
        Expr::ScalarFunction(call) => LIMITED_DOMAIN.contains(&call.name()),
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            op.negate().is_some() && !(is_plain(left) && is_plain(right))
        }
        Expr::Between(between) => !is_plain(&between.expr),
        _ => false,
    }
}

fn with_computed_keys(node: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    if !matches!(node, LogicalPlan::Sort(_) | LogicalPlan::Window(_)) {
        return Ok(None);
    }
    let mut keys: Vec<Expr> = Vec::new();
    let input = node.inputs()[0];
    let mut prefix = "__bonsai_key".to_owned();
    while node.schema().fields().iter().any(|field| field.name().starts_with(&prefix)) {
        prefix.push('_');
    }
    let column = |index: usize| Column::new_unqualified(format!("{prefix}{index}"));
    let mut compute = |key: &mut Expr| {
        if key.exists(|part| Ok(hides_order(part) && part.any_column_refs())).unwrap_or(false)
            && !key.contains_outer()
            && is_simple(key)
        {
            // The functions of one window must keep one order.
            let index = keys.iter().position(|known| known == key).unwrap_or(keys.len());
            keys.extend((index == keys.len()).then(|| key.clone()));
            *key = Expr::Column(column(index));
        }
    };
    let (mut exprs, names) = (node.expressions(), NamePreserver::new(node));
    for expr in &mut exprs {
        if matches!(node, LogicalPlan::Sort(_)) {
            compute(expr);
            continue;
        }
        let name = names.save(expr);
        let mut call = expr.clone().unalias();
        if let Expr::WindowFunction(window) = &mut call {
            window.params.partition_by.iter_mut().for_each(&mut compute);
            window.params.order_by.iter_mut().for_each(|key| compute(&mut key.expr));
            *expr = name.restore(call);
        }
    }
    if keys.is_empty() {
        return Ok(None);
    }
    let computed = keys.into_iter().enumerate().map(|(index, key)| named(key, column(index)));
    let wider = LogicalPlanBuilder::from(input.clone())
        .project(columns_of(input).into_iter().chain(computed))?
        .build()?;
    over_wider_input(node, exprs, wider).map(Some)
}
