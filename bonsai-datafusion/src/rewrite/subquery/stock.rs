//! The subqueries that DataFusion plans well, which keep its plan.

use datafusion::logical_expr::expr::{Exists, InSubquery};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};
use datafusion::optimizer::{Analyzer, Optimizer, OptimizerConfig, OptimizerContext};

use crate::rewrite::scope::{free_in, is_correlated, is_input_of, subquery_of};
use crate::rewrite::{has_node, has_part, is_simple};

/// Whether it is a subquery that has one value for the whole query. DataFusion computes that first.
pub(super) fn is_constant(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarSubquery(subquery) if !is_correlated(&subquery.subquery))
}

/// Whether a conjunct of WHERE becomes a semi or anti join.
pub(super) fn plans_conjunct(conjunct: &Expr) -> bool {
    let is_plain = |plan: &LogicalPlan| match plan {
        _ if !is_correlated(plan) => true,
        LogicalPlan::Projection(select) => {
            select.expr.iter().all(is_inner) && correlations(&select.input).is_some()
        }
        _ => false,
    };
    match conjunct {
        Expr::Exists(Exists { subquery, .. }) => is_plain(&subquery.subquery),
        // It heeds NULLs only where there is no other condition.
        Expr::InSubquery(InSubquery { expr, subquery, negated }) => {
            matches!(**expr, Expr::Column(_))
                && if *negated { !is_correlated(&subquery.subquery) } else { is_plain(&subquery.subquery) }
        }
        _ => false,
    }
}

/// Whether a scalar subquery in a filter or a select list becomes a join to groups.
pub(super) fn plans_scalar(plan: &LogicalPlan) -> bool {
    let LogicalPlan::Projection(select) = plan else { return false };
    let LogicalPlan::Aggregate(aggregate) = &*select.input else { return false };
    let is_known = |call: &Expr| matches!(call, Expr::AggregateFunction(call) if ["count", "sum", "avg", "min", "max"].contains(&call.func.name()));
    let is_key = |inner: &Expr, outer: &Expr| {
        let types = [inner, outer].map(|side| side.get_type(aggregate.input.schema()).ok());
        // It puts the key beside the result, which must not have the same name.
        let is_column =
            matches!(inner, Expr::Column(key) if !select.schema.has_column_with_unqualified_name(&key.name));
        is_column && matches!(outer, Expr::OuterReferenceColumn(..)) && types[0] == types[1]
    };
    let is_equality = |test: &&Expr| {
        matches!(test, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if is_key(left, right) || is_key(right, left))
    };
    aggregate.group_expr.is_empty()
        && aggregate.aggr_expr.iter().all(is_known)
        && select.expr.iter().chain(&aggregate.aggr_expr).all(is_inner)
        && correlations(&aggregate.input).is_some_and(|tests| tests.iter().all(is_equality))
}

/// Whether DataFusion's own rules leave no subquery that it cannot run.
pub(super) fn plans_all(plan: &LogicalPlan) -> bool {
    let context = OptimizerContext::new();
    let analyzed = Analyzer::new().execute_and_check(plan.clone(), &context.options(), |_, _| {});
    let optimized = analyzed.and_then(|plan| Optimizer::new().optimize(plan, &context, |_, _| {}));
    let is_left = |part: &Expr| {
        matches!(part, Expr::OuterReferenceColumn(..)) || subquery_of(part).is_some() && !is_constant(part)
    };
    optimized.is_ok_and(|plan| !has_node(&plan, |node| has_part(node, is_left)))
}

fn is_inner(expr: &Expr) -> bool {
    is_simple(expr) && !expr.contains_outer()
}

/// The correlated conjuncts of `plan`, if it is a filter and all its correlation is plainly in those.
fn correlations(plan: &LogicalPlan) -> Option<Vec<&Expr>> {
    let LogicalPlan::Filter(filter) = plan else { return None };
    let mut tests = split_conjunction(&filter.predicate);
    tests.retain(|test| !free_in(test, |column| is_input_of(plan, column)).is_empty());
    let is_plain = |test: &&Expr| is_simple(test) && test.any_column_refs();
    (!is_correlated(&filter.input) && tests.iter().all(is_plain)).then_some(tests)
}
