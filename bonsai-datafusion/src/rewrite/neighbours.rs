//! Turns a join on `ST_KNN(a, b, k)` into a lateral search: for each row that has `a`, the `k` nearest rows that have `b`.
//!
//! As in Sedona, the join's other conditions test the pairs that this finds.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{JoinType, Result, ScalarValue, plan_err};
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{Expr, Join, LogicalPlan, LogicalPlanBuilder};

use super::{as_lateral, as_outer, columns_of, filtered, has_node, has_part, projected};
use crate::functions::plane::{Action, PlaneFunction, plane_function};

pub(super) fn rewrite(plan: LogicalPlan) -> Result<LogicalPlan> {
    if !has_node(&plan, |node| has_part(node, is_call)) {
        return Ok(plan);
    }
    let rewrite = |node: LogicalPlan| match node {
        _ if !has_part(&node, is_call) => Ok(Transformed::no(node)),
        LogicalPlan::Join(join) => searched(join).map(Transformed::yes),
        LogicalPlan::Filter(filter) => {
            let (calls, rest): (Vec<_>, Vec<_>) =
                split_conjunction_owned(filter.predicate).into_iter().partition(is_call);
            filtered(with_calls(Arc::unwrap_or_clone(filter.input), calls)?, rest).map(Transformed::yes)
        }
        _ => misplaced(),
    };
    let plan = plan.transform_up_with_subqueries(rewrite).data()?;
    if has_node(&plan, |node| has_part(node, is_call)) { misplaced() } else { Ok(plan) }
}

fn is_call(expr: &Expr) -> bool {
    matches!(expr, Expr::ScalarFunction(call) if PlaneFunction::of(&call.func).is_some_and(|own| own.action == Action::Neighbours))
}

fn misplaced<T>() -> Result<T> {
    plan_err!(
        "ST_KNN must be a condition of a join, outside OR and NOT, with one geometry from each side; for the rows nearest to one shape, write ORDER BY a <-> b LIMIT k"
    )
}

fn is_over(expr: &Expr, plan: &LogicalPlan) -> bool {
    expr.any_column_refs() && expr.column_refs().into_iter().all(|column| plan.schema().has_column(column))
}

/// Gives each call of a WHERE clause to the join that has its two tables on either side.
fn with_calls(plan: LogicalPlan, calls: Vec<Expr>) -> Result<LogicalPlan> {
    let mut join = match plan {
        _ if calls.is_empty() => return Ok(plan),
        LogicalPlan::Join(join) if join.join_type == JoinType::Inner => join,
        _ => return misplaced(),
    };
    let (of_left, rest): (Vec<_>, Vec<_>) = calls.into_iter().partition(|call| is_over(call, &join.left));
    let (of_right, own): (Vec<_>, Vec<_>) = rest.into_iter().partition(|call| is_over(call, &join.right));
    join.left = Arc::new(with_calls(LogicalPlan::clone(&join.left), of_left)?);
    join.right = Arc::new(with_calls(LogicalPlan::clone(&join.right), of_right)?);
    if own.is_empty() {
        return Ok(LogicalPlan::Join(join));
    }
    join.filter = conjunction(own.into_iter().chain(join.filter.take()));
    searched(join)
}

fn searched(join: Join) -> Result<LogicalPlan> {
    let columns = columns_of(&LogicalPlan::Join(join.clone()));
    let conditions = join.filter.into_iter().flat_map(split_conjunction_owned);
    let (calls, mut rest): (Vec<_>, Vec<_>) = conditions.partition(is_call);
    rest.extend(join.on.into_iter().map(|(left, right)| left.eq(right)));
    let [Expr::ScalarFunction(call)] = &calls[..] else { return misplaced() };
    let [from, to, options @ ..] = &call.args[..] else { return misplaced() };
    let (left, right) = (Arc::unwrap_or_clone(join.left), Arc::unwrap_or_clone(join.right));
    let (askers, candidates, outer_join) =
        match [from, to].map(|shape| (is_over(shape, &left), is_over(shape, &right))) {
            [(true, _), (_, true)] => (left, right, JoinType::Left),
            [(_, true), (true, _)] => (right, left, JoinType::Right),
            _ => return misplaced(),
        };
    if matches!(&candidates, LogicalPlan::Join(pairs) if pairs.filter.is_none() && pairs.on.is_empty()) {
        return plan_err!("ST_KNN would search a product of tables; write JOIN ... ON ST_KNN(...)");
    }
    let count = match options.first().map(Expr::as_literal) {
        None => 1,
        Some(Some(&ScalarValue::Int64(Some(count @ 1..)))) => count as usize,
        Some(_) => {
            return plan_err!("ST_KNN takes a constant whole number of rows from 1, not {}", options[0]);
        }
    };
    let measure = match options.get(1).map(Expr::as_literal) {
        None | Some(Some(ScalarValue::Boolean(Some(false)))) => "st_distance",
        Some(Some(ScalarValue::Boolean(Some(true)))) => "st_distancesphere",
        Some(_) => return plan_err!("the last argument of ST_KNN must be true or false, not {}", options[1]),
    };

    let outer = |expr: Expr| as_outer(expr, askers.schema());
    let is_somewhere = |shape: &Expr| !plane_function("st_isempty").call(vec![shape.clone()]);
    let distance = outer(plane_function(measure).call(vec![from.clone(), to.clone()]))?;
    let nearest = |conditions: Vec<Expr>| {
        let placed = filtered(candidates.clone(), conditions)?;
        LogicalPlanBuilder::from(placed)
            .sort([distance.clone().sort(true, false)])?
            .limit(0, Some(count))?
            .build()
    };
    let pairs = if join.join_type == JoinType::Inner {
        let askers = filtered(askers.clone(), [is_somewhere(from)])?;
        filtered(as_lateral(askers, nearest(vec![is_somewhere(to)])?, JoinType::Inner)?, rest)?
    } else if join.join_type == outer_join {
        let found = nearest(vec![is_somewhere(to), outer(is_somewhere(from))?])?;
        let kept = filtered(found, rest.into_iter().map(outer).collect::<Result<Vec<_>>>()?)?;
        as_lateral(askers.clone(), kept, JoinType::Left)?
    } else {
        return plan_err!(
            "a join on ST_KNN must be inner, or keep the side of its first geometry; this is a {} join",
            join.join_type
        );
    };
    projected(pairs, columns)
}
