//! Ways to ask for the best row that would list all pairs. Each is an identity of the algebra, and holds for any tables.
//!
//! | Written | Becomes |
//! | --- | --- |
//! | A left join's rows in which a right column is NULL | An anti join, and the pairs in which it really is NULL |
//! | Whether any row beats a value | Whether the best row does |
//! | Whether a row's one group has a value | Whether the value of that group is it |
//! | Pairs joined to groups of one side | That side joined to its groups, and then to the other side |
//!
//! The last three bring the best value to one side of a join, where it bounds the search of the other.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinType, Result, ScalarValue};
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator, Sort,
    binary_expr,
};

use super::conditions::{conjuncts_of, covers};
use super::expressions::{can_fail, with_same_existence};
use super::pairs::{Opened, as_equality, as_plain_join, joined, relates_without_key};
use super::quantified::exists;
use super::{Unnester, renamed};
use crate::rewrite::scope::{as_outer, free_columns, free_in, holds, is_correlated, rebind, subquery};
use crate::rewrite::shared::is_repeatable;
use crate::rewrite::{columns_of, filtered, is_simple, named, projected};

fn is_grouped(plan: &LogicalPlan) -> Result<bool> {
    Ok(matches!(Opened::new(plan)?.core, LogicalPlan::Aggregate(_)))
}

impl Unnester {
    pub(super) fn with_pairs_avoided(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        plan.transform_down_with_subqueries(|node| {
            let (input, conditions) = match &node {
                LogicalPlan::Filter(filter) => (&*filter.input, split_conjunction(&filter.predicate)),
                _ => (&node, Vec::new()),
            };
            let better = match (as_plain_join(input, JoinType::Left), as_plain_join(input, JoinType::Inner)) {
                (None, None) => match &node {
                    LogicalPlan::Filter(filter) if !is_simple(&filter.predicate) && !is_correlated(&node) => {
                        self.with_filter_on_join(filter)?
                    }
                    _ => None,
                },
                _ if is_correlated(&node) => None,
                (Some(join), _) => self.as_anti_join(join, &conditions)?,
                (_, Some(join)) => self.with_groups_first(join, &conditions)?,
            };
            Ok(better.map_or(Transformed::no(node), Transformed::yes))
        })
    }

    fn as_anti_join(&self, join: &Join, conditions: &[&Expr]) -> Result<Option<LogicalPlan>> {
        let missing = conditions.iter().find_map(|test| match test {
            Expr::IsNull(value) => value.try_as_col().filter(|own| join.right.schema().has_column(own)),
            _ => None,
        });
        let (Some(missing), on) = (missing, conjuncts_of(join)) else { return Ok(None) };
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        let is_compared = on.iter().any(|test| {
            use Operator::{Eq, Gt, GtEq, Lt, LtEq, NotEq};
            matches!(test, Expr::BinaryExpr(BinaryExpr { left, op: Eq | NotEq | Lt | LtEq | Gt | GtEq, right })
                if [left, right].iter().any(|side| side.try_as_col() == Some(missing)))
        });
        let can_match = !is_compared && right.schema().qualified_field_from_column(missing)?.1.is_nullable();
        if !on.iter().any(|test| relates_without_key(test, join))
            || can_match && !(is_repeatable(&left) && is_repeatable(&right))
        {
            return Ok(None);
        }
        let names = self.hidden_columns("anti", join.schema.fields().len());
        let tests =
            on.iter().map(|test| as_outer(test.clone(), left.schema())).collect::<Result<Vec<_>>>()?;
        let nulls = right.schema().fields().iter().map(|field| {
            Ok(Expr::Literal(ScalarValue::try_from(field.data_type())?, Some(field.metadata().into())))
        });
        let padded = columns_of(&left).into_iter().map(Ok).chain(nulls).collect::<Result<Vec<_>>>()?;
        let alone = filtered(left.clone(), [!exists(filtered(right.clone(), tests)?)])?;
        let mut rows =
            projected(alone, padded.into_iter().zip(names.clone()).map(|(expr, name)| named(expr, name)))?;
        if can_match {
            let pairs = joined(left, filtered(right, [Expr::Column(missing.clone()).is_null()])?, on)?;
            rows = LogicalPlanBuilder::from(rows).union(renamed(pairs, &names)?)?.build()?;
        }
        filtered(renamed(rows, &join.schema.columns())?, conditions.iter().copied().cloned()).map(Some)
    }

    /// A row has at most one group, so joining those first adds no rows.
    fn with_groups_first(&self, join: &Join, conditions: &[&Expr]) -> Result<Option<LogicalPlan>> {
        let on = Vec::from_iter(conjuncts_of(join).into_iter().chain(conditions.iter().copied().cloned()));
        if !on.iter().all(is_simple) {
            return Ok(None);
        }
        for (pairs, groups) in [(&join.left, &join.right), (&join.right, &join.left)] {
            let grouping = Opened::new(groups)?;
            let LogicalPlan::Aggregate(aggregate) = grouping.core else { continue };
            let pairing = Opened::new(pairs)?;
            let Some((inner, own)) = pairing.pairs() else { continue };
            if aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_))) {
                continue;
            }
            // Two tables of groups would change places for ever.
            if is_grouped(&inner.left)? || is_grouped(&inner.right)? {
                continue;
            }
            // Hidden names keep the groups' columns apart from those that the pairs' alias hid.
            let names = self.hidden_columns("group", groups.schema().fields().len());
            let hidden = Vec::from_iter(names.iter().cloned().map(Expr::Column));
            let sides = [pairing.outputs, hidden.clone()];
            let outputs = if std::ptr::eq(pairs, &join.left) {
                sides.concat()
            } else {
                [&sides[1][..], &sides[0]].concat()
            };
            let (whole, conditions) = (LogicalPlan::Join(join.clone()), Vec::new());
            let all = Opened { core: pairing.core, outputs, conditions };
            let on = on.iter().map(|test| all.inline(test.clone(), &whole)).collect::<Result<Vec<_>>>()?;
            for (side, other) in [(&inner.left, &inner.right), (&inner.right, &inner.left)] {
                let is_matched = |key: &Expr| {
                    let is_key = |column: &Expr| {
                        hidden.iter().zip(&grouping.outputs).any(|pair| pair == (column, key))
                    };
                    on.iter()
                        .flat_map(as_equality)
                        .any(|(column, value)| is_key(column) && covers(side, value))
                };
                let bounds_other = |test: &Expr| {
                    let read = test.column_refs();
                    read.iter().any(|own| names.contains(own))
                        && read.iter().any(|own| holds(other.schema(), own))
                };
                if on.iter().any(bounds_other)
                    && columns_of(grouping.core)[..aggregate.group_expr.len()].iter().all(is_matched)
                {
                    let first = joined(
                        LogicalPlan::clone(side),
                        renamed(LogicalPlan::clone(groups), &names)?,
                        Vec::new(),
                    )?;
                    let rows = joined(first, LogicalPlan::clone(other), [own, on].concat())?;
                    let outputs = all.outputs.into_iter().zip(join.schema.columns());
                    return projected(rows, outputs.map(|(expr, name)| named(expr, name))).map(Some);
                }
            }
        }
        Ok(None)
    }
}

/// `test`, which is one of the `conditions` on a join's pairs, with a scalar subquery that reads one side. `None` unless
/// it is an EXISTS that reads the other side only in one comparison.
pub(super) fn against_the_best(test: &Expr, join: &Join, conditions: &[Expr]) -> Result<Option<Expr>> {
    let (own, is_negated) = match test {
        Expr::Exists(Exists { subquery, negated }) => (with_same_existence(&subquery.subquery), *negated),
        Expr::Not(test) => return Ok(against_the_best(test, join, conditions)?.map(|test| !test)),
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
        let looked_up = lookup_keys(&kept, &rows).filter(|_| key.try_as_col().is_some());
        // The subquery will run for rows that have no pair too.
        if looked_up.is_none() && can_fail(&own) && on.len() > 1 {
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
        let (mut rows, mut key) = (LogicalPlan::clone(&rows), Expr::clone(key));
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
        let lower = |part| match part {
            Expr::OuterReferenceColumn(_, column) => Ok(Transformed::yes(Expr::Column(column))),
            other => Ok(Transformed::no(other)),
        };
        let beats = binary_expr(best, op, limit.clone().transform_up(lower).data()?);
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
