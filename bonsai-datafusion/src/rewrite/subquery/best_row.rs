//! Ways to ask for the best row that would list all pairs. Each is an identity of the algebra, and holds for any tables.
//!
//! | Written | Becomes |
//! | --- | --- |
//! | A left join's rows in which a right column is NULL | An anti join, and the pairs in which it really is NULL |
//! | Pairs joined to groups of one side | That side joined to its groups, and then to the other side |
//!
//! The second brings the best value to one side of a join, where it bounds the search of the other.

use datafusion::common::tree_node::Transformed;
use datafusion::common::{JoinType, Result, ScalarValue};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Join, LogicalPlan, LogicalPlanBuilder, Operator};

use super::conditions::{conjuncts_of, covers};
use super::pairs::{Opened, as_equality, as_plain_join, joined, relates_without_key};
use super::quantified::exists;
use super::{Unnester, renamed};
use crate::rewrite::scope::{as_outer, holds, is_correlated};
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
            let on = all.inline_all(on.clone(), &whole)?;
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
