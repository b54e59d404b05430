//! Ways to ask for the best row that would list all pairs. Each is an identity of the algebra, and holds for any tables.
//!
//! | Written | Becomes |
//! | --- | --- |
//! | A left join's rows in which a right column is NULL | An anti join, and the pairs in which it really is NULL |
//! | Whether any row beats a value | Whether the best row does |
//! | Pairs joined to groups of one side | That side joined to its groups, and then to the other side |
//!
//! The last two bring the best value to one side of a join, where it bounds the search of the other.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinType, NullEquality, Result, ScalarValue};
use datafusion::logical_expr::expr::Exists;
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprSchemable, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator, Sort,
    binary_expr,
};

use super::conditions::{conjuncts_of, covers};
use super::expressions::{can_fail, with_same_existence};
use super::quantified::exists;
use super::{Unnester, renamed};
use crate::rewrite::scope::{
    as_outer, free_columns, free_in, holds, is_correlated, is_lateral, rebind, subquery,
};
use crate::rewrite::shared::is_repeatable;
use crate::rewrite::{columns_of, filtered, is_simple, named, projected};

/// A plan, seen through its aliases, projections and filters.
struct Opened<'a> {
    core: &'a LogicalPlan,
    /// The plan's columns and conditions, over `core`.
    outputs: Vec<Expr>,
    conditions: Vec<Expr>,
}

impl<'a> Opened<'a> {
    #[recursive::recursive]
    fn new(plan: &'a LogicalPlan) -> Result<Self> {
        let is_open = match plan {
            LogicalPlan::Projection(select) => select.expr.iter().all(is_simple),
            LogicalPlan::Filter(filter) => is_simple(&filter.predicate),
            _ => matches!(plan, LogicalPlan::SubqueryAlias(_)),
        };
        if !is_open {
            return Ok(Self { core: plan, outputs: columns_of(plan), conditions: Vec::new() });
        }
        let input = plan.inputs()[0];
        let mut own = Self::new(input)?;
        let exprs = plan.expressions().into_iter().map(|expr| own.inline(expr, input));
        let exprs = exprs.collect::<Result<Vec<_>>>()?;
        match plan {
            LogicalPlan::Projection(_) => own.outputs = exprs,
            _ => own.conditions.extend(exprs),
        }
        Ok(own)
    }

    /// `expr`, with the outputs in place of the columns of `plan`, which this was opened from.
    fn inline(&self, expr: Expr, plan: &LogicalPlan) -> Result<Expr> {
        let replace =
            |part: Expr| match part.try_as_col().and_then(|own| plan.schema().maybe_index_of_column(own)) {
                Some(at) => Ok(Transformed::yes(self.outputs[at].clone())),
                None => Ok(Transformed::no(part)),
            };
        expr.unalias().transform_up(replace).data()
    }
}

fn as_plain_join(plan: &LogicalPlan, join_type: JoinType) -> Option<&Join> {
    let LogicalPlan::Join(join) = plan else { return None };
    let is_plain = join.join_type == join_type
        && (join.on.is_empty() || join.null_equality == NullEquality::NullEqualsNothing)
        && !is_lateral(&join.right)
        && join.filter.as_ref().is_none_or(is_simple);
    is_plain.then_some(join)
}

fn as_equality(test: &Expr) -> impl Iterator<Item = (&Expr, &Expr)> {
    let sides = match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some((&**left, &**right)),
        _ => None,
    };
    sides.into_iter().flat_map(|(left, right)| [(left, right), (right, left)])
}

/// Whether a hash join could not narrow the pairs by `test`.
fn relates_without_key(test: &Expr, join: &Join) -> bool {
    !covers(&join.left, test)
        && !covers(&join.right, test)
        && !as_equality(test).any(|(left, right)| covers(&join.left, left) && covers(&join.right, right))
}

fn is_grouped(plan: &LogicalPlan) -> Result<bool> {
    Ok(matches!(Opened::new(plan)?.core, LogicalPlan::Aggregate(_)))
}

fn joined(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    filtered(LogicalPlanBuilder::from(left).cross_join(right)?.build()?, conditions)
}

impl Unnester {
    pub(super) fn with_pairs_avoided(&self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        plan.transform_down_with_subqueries(|node| {
            let (input, conditions) = match &node {
                LogicalPlan::Filter(filter) => (&*filter.input, split_conjunction(&filter.predicate)),
                _ => (&node, Vec::new()),
            };
            let better = match (as_plain_join(input, JoinType::Left), as_plain_join(input, JoinType::Inner)) {
                (None, None) => None,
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
            let Some(inner) = as_plain_join(pairing.core, JoinType::Inner) else { continue };
            let own = pairing.conditions.iter().cloned().flat_map(split_conjunction_owned);
            let own = Vec::from_iter(conjuncts_of(inner).into_iter().chain(own));
            if !own.is_empty() && !own.iter().any(|test| relates_without_key(test, inner))
                || aggregate.group_expr.iter().any(|key| matches!(key, Expr::GroupingSet(_)))
            {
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
/// it is an EXISTS that reads the other side only in one inequality.
pub(super) fn against_the_best(test: &Expr, join: &Join, conditions: &[Expr]) -> Result<Option<Expr>> {
    let (own, is_negated) = match test {
        Expr::Exists(Exists { subquery, negated }) => (with_same_existence(&subquery.subquery), *negated),
        Expr::Not(test) => return Ok(against_the_best(test, join, conditions)?.map(|test| !test)),
        _ => return Ok(None),
    };
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = &own else { return Ok(None) };
    let on = [&conjuncts_of(join), conditions].concat();
    // The subquery will run for rows that have no pair too.
    if !is_simple(predicate) || can_fail(&own) && on.len() > 1 {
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
        let Some(op @ (Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq)) = op else { continue };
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
        let order = key.clone().sort(matches!(op, Operator::Lt | Operator::LtEq), false);
        let sorted = LogicalPlan::Sort(Sort {
            expr: vec![order],
            input: filtered(LogicalPlan::clone(&rows), kept)?.into(),
            fetch: None,
        });
        let first = LogicalPlanBuilder::from(sorted).limit(0, Some(1))?.build()?;
        let best = Expr::ScalarSubquery(subquery(projected(first, [key.clone().alias("best")])?));
        let lower = |part| match part {
            Expr::OuterReferenceColumn(_, column) => Ok(Transformed::yes(Expr::Column(column))),
            other => Ok(Transformed::no(other)),
        };
        let beats = binary_expr(best, op, limit.clone().transform_up(lower).data()?);
        return Ok(Some(if is_negated { beats.is_not_true() } else { beats.is_true() }));
    }
    Ok(None)
}
