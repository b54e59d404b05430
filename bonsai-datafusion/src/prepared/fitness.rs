//! Which statements can have one plan for any values of their parameters.

use datafusion::catalog::MemTable;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::{Expr, LogicalPlan, Volatility};

pub(super) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> bool {
    let visit = |node: &LogicalPlan| {
        Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    !matches!(plan.apply_with_subqueries(visit), Ok(TreeNodeRecursion::Continue))
}

pub(super) fn any_part(node: &LogicalPlan, mut test: impl FnMut(&Expr) -> bool) -> bool {
    node.expressions().iter().any(|expr| has(expr, &mut test))
}

pub(super) fn has(expr: &Expr, mut test: impl FnMut(&Expr) -> bool) -> bool {
    expr.exists(|part| Ok(test(part))).unwrap_or(true)
}

/// Whether a query reads only tables in memory, and nothing that is fixed when it is planned, as `now()` is.
pub(super) fn can_be_kept(query: &LogicalPlan) -> bool {
    use LogicalPlan::*;
    let is_of_the_moment = |part: &Expr| match part {
        Expr::ScalarFunction(call) => call.func.signature().volatility == Volatility::Stable,
        _ => matches!(part, Expr::ScalarVariable(..)),
    };
    !any_node(query, |node| match node {
        TableScan(scan) => !source_as_provider(&scan.source).is_ok_and(|table| table.is::<MemTable>()),
        Statement(_) | Explain(_) | Analyze(_) | Dml(_) | Ddl(_) | Copy(_) | DescribeTable(_) => true,
        _ => any_part(node, is_of_the_moment),
    })
}

/// The placeholders that DataFusion reads while it plans, as in LIMIT. Each of their values needs a plan of its own.
pub(super) fn fixed_placeholders(query: &LogicalPlan) -> Vec<String> {
    use LogicalPlan::*;
    let mut fixed = Vec::new();
    let mut fix = |expr: &Expr| {
        has(expr, |part| {
            fixed.extend(if let Expr::Placeholder(placeholder) = part {
                Some(placeholder.id.clone())
            } else {
                None
            });
            false
        })
    };
    any_node(query, |node| {
        let only_computes =
            matches!(node, Projection(_) | Filter(_) | Sort(_) | Aggregate(_) | Join(_) | TableScan(_));
        any_part(node, |part| match part {
            _ if !only_computes => fix(part),
            Expr::AggregateFunction(call) => call.params.args.iter().skip(1).any(&mut fix),
            // These may take the type of their result from a value.
            Expr::ScalarFunction(call) if call.name() == "trunc" || call.name() == "round" => {
                call.args.iter().skip(1).any(&mut fix)
            }
            _ => false,
        })
    });
    fixed
}

/// Of an optimized plan: whether it can be run again, and loses nothing by not knowing its parameters.
pub(super) fn serves_any_values(plan: &LogicalPlan) -> bool {
    !any_node(plan, |node| match node {
        LogicalPlan::Subquery(_) | LogicalPlan::RecursiveQuery(_) | LogicalPlan::Extension(_) => true,
        // The choice of a join's tokens and keys depends on the constants in its condition.
        LogicalPlan::Join(join) => join.on.is_empty() || join.filter.is_some(),
        _ => false,
    })
}
