//! Turns an EXISTS that reads both sides of a join into a comparison with a value of one side, which bounds the search of the other.
//!
//! | Written | Becomes |
//! | --- | --- |
//! | Whether any row beats a value | Whether the best row does |
//! | Whether a row's one group has a value | Whether the value of that group is it |

use datafusion::common::{Column, Result};
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator, Sort,
    binary_expr,
};

use super::conditions::conjuncts_of;
use super::expressions::{can_fail, with_same_existence};
use super::pairs::{Opened, as_equality};
use crate::rewrite::scope::{as_own, free_columns, free_in, holds, is_correlated, rebind, subquery};
use crate::rewrite::{columns_of, filtered, is_simple, named, projected};

/// `test`, which is one of the `conditions` on a join's pairs, with a scalar subquery that reads one side. `None` unless
/// it is an EXISTS that reads the other side only in one comparison. With `only_lookups`, it must find its rows by keys.
pub(super) fn against_the_best(
    test: &Expr,
    join: &Join,
    conditions: &[Expr],
    only_lookups: bool,
) -> Result<Option<Expr>> {
    let (own, is_negated) = match test {
        Expr::Exists(Exists { subquery, negated }) => (with_same_existence(&subquery.subquery), *negated),
        Expr::Not(test) => {
            return Ok(against_the_best(test, join, conditions, only_lookups)?.map(|test| !test));
        }
        _ => return Ok(None),
    };
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = &own else { return Ok(None) };
    let on = [&conjuncts_of(join), conditions].concat();
    if !is_simple(predicate) {
        return Ok(None);
    }
    for (side, other) in [(&join.left, &join.right), (&join.right, &join.left)] {
        let equal = on.iter().flat_map(as_equality).filter_map(|(from, to)| {
            let types = [from.get_type(other.schema()).ok()?, to.get_type(side.schema()).ok()?];
            // The two zeros are equal, but not the same.
            let is_same = types[0] == types[1] && !types[0].is_floating() && !types[0].is_nested();
            Some((from.try_as_col()?.clone(), to.try_as_col()?.clone())).filter(|_| is_same)
        });
        let rebound = rebind(own.clone(), &Vec::from_iter(equal))?;
        let LogicalPlan::Filter(Filter { predicate, input: rows, .. }) = rebound else { continue };
        let is_of_side = |columns: Vec<Column>| columns.iter().all(|column| holds(side.schema(), column));
        let (kept, rest): (Vec<_>, Vec<_>) = split_conjunction_owned(predicate)
            .into_iter()
            .partition(|test| is_of_side(free_in(test, |_| false)));
        let [Expr::BinaryExpr(BinaryExpr { left, op, right })] = &rest[..] else { continue };
        let (key, op, limit) =
            if right.any_column_refs() { (right, op.swap(), left) } else { (left, Some(*op), right) };
        let (kept, of_rows): (Vec<_>, Vec<_>) = kept.into_iter().partition(Expr::contains_outer);
        let rows = filtered(LogicalPlan::clone(&rows), of_rows)?;
        let looked_up = lookup_keys(&kept, &rows).filter(|_| key.try_as_col().is_some());
        // The subquery will run for rows that have no pair too.
        if looked_up.is_none() && (only_lookups || can_fail(&own) && on.len() > 1) {
            continue;
        }
        let op = match op {
            Some(op @ (Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq)) => op,
            Some(Operator::Eq) if looked_up.as_ref().is_some_and(|keys| are_unique(keys, &rows)) => {
                Operator::Eq
            }
            _ => continue,
        };
        let [Ok(own_type), Ok(other_type)] = [key, limit].map(|value| value.get_type(input.schema())) else {
            continue;
        };
        let has_one_order = own_type == other_type && !own_type.is_nested()
            || own_type.is_numeric() && other_type.is_numeric();
        if !has_one_order
            || limit.any_column_refs()
            || !is_of_side([free_columns(&rows), free_in(key, |_| false)].concat())
        {
            continue;
        }
        let order = |key: &Expr| key.clone().sort(matches!(op, Operator::Lt | Operator::LtEq), false);
        let (mut rows, mut key) = (rows, Expr::clone(key));
        // To look pairs up by a key would list them all. To find each key's best is a search.
        if let Some(keys) = looked_up
            && Opened::new(&rows)?.pairs().is_some()
        {
            let name = Column::new_unqualified("__bonsai_best");
            let best = named(first_value(key.clone(), vec![order(&key)]), name.clone());
            (rows, key) =
                (LogicalPlanBuilder::from(rows).aggregate(keys, [best])?.build()?, Expr::Column(name));
        }
        let sorted = LogicalPlan::Sort(Sort {
            expr: vec![order(&key)],
            input: filtered(rows, kept)?.into(),
            fetch: None,
        });
        let first = LogicalPlanBuilder::from(sorted).limit(0, Some(1))?.build()?;
        let best = Expr::ScalarSubquery(subquery(projected(first, [key.alias("best")])?));
        let beats = binary_expr(best, op, as_own(Expr::clone(limit), |_| true)?);
        return Ok(Some(if is_negated { beats.is_not_true() } else { beats.is_true() }));
    }
    Ok(None)
}

/// Columns of `rows`, if that reads no outer query and each of the `tests` equates one with an outer column of its type.
fn lookup_keys(tests: &[Expr], rows: &LogicalPlan) -> Option<Vec<Expr>> {
    let is_key = |(key, outer): &(&Expr, &Expr)| match (key, outer) {
        (Expr::Column(_), Expr::OuterReferenceColumn(field, _)) => key
            .get_type(rows.schema())
            .is_ok_and(|own| own == *field.data_type() && !own.is_floating() && !own.is_nested()),
        _ => false,
    };
    let mut keys: Vec<Expr> = Vec::new();
    for test in tests {
        let (key, _) = as_equality(test).find(is_key)?;
        keys.extend((!keys.contains(key)).then(|| key.clone()));
    }
    (!keys.is_empty() && !is_correlated(rows)).then_some(keys)
}

/// Whether `rows` are groups that those `keys` tell apart.
fn are_unique(keys: &[Expr], rows: &LogicalPlan) -> bool {
    let Ok(ref opened @ Opened { core: LogicalPlan::Aggregate(groups), .. }) = Opened::new(rows) else {
        return false;
    };
    let keys = Vec::from_iter(keys.iter().filter_map(|key| opened.inline(key.clone(), rows).ok()));
    !groups.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
        && columns_of(opened.core)[..groups.group_expr.len()].iter().all(|own| keys.contains(own))
}
