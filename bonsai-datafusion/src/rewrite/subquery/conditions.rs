//! Moves subqueries out of joins' conditions, and plans lateral joins.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result, ScalarValue, not_impl_err};
use datafusion::logical_expr::expr::{InSubquery, SetComparison};
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Expr, ExprSchemable, Filter, Join, JoinConstraint, LogicalPlan, LogicalPlanBuilder, lit,
};

use super::best_value::against_the_best;
use super::dependent::Dependent;
use super::guards::guarded;
use super::quantified::exists;
use super::{Unnester, stock};
use crate::rewrite::scope::{as_lateral, as_outer, free_in, holds, is_lateral, subquery_of};
use crate::rewrite::{columns_of, contains, filtered, is_simple, named, projected, shared, widened};

fn needs_rows(expr: &Expr) -> bool {
    contains(expr, |part| subquery_of(part).is_some() && !stock::is_constant(part))
}

pub(super) fn conjuncts_of(join: &Join) -> Vec<Expr> {
    let keys = join.on.iter().map(|(left, right)| left.clone().eq(right.clone()));
    let rest = join.filter.iter().flat_map(split_conjunction).filter(|test| **test != lit(true));
    keys.chain(rest.cloned()).collect()
}

fn with_sides(
    join: &Join,
    left: LogicalPlan,
    right: LogicalPlan,
    filter: Option<Expr>,
) -> Result<LogicalPlan> {
    let (left, right) = (Arc::new(left), Arc::new(right));
    LogicalPlan::Join(Join { left, right, filter, ..join.clone() }).recompute_schema()
}

/// Whether `plan` has every column that `expr` or its subqueries read.
pub(super) fn covers(plan: &LogicalPlan, expr: &Expr) -> bool {
    expr.column_refs().into_iter().all(|column| plan.schema().has_column(column))
        && free_in(expr, |_| false).iter().all(|column| holds(plan.schema(), column))
}

/// A step that computes an expression over a plan.
type Step = fn(LogicalPlan, [Expr; 1]) -> Result<LogicalPlan>;

/// `join`, with `step` above the least part of its inner joins that covers `expr`. `None` if neither side does.
fn on_a_side(join: &Join, expr: &Expr, step: Step) -> Result<Option<Join>> {
    let lowest = |plan: &LogicalPlan| {
        let lower = match plan {
            LogicalPlan::Join(join) if is_plain_inner(join) => on_a_side(join, expr, step)?,
            _ => None,
        };
        lower.map_or_else(|| step(plan.clone(), [expr.clone()]), |join| Ok(LogicalPlan::Join(join)))
    };
    let (left, right) = match (covers(&join.left, expr), covers(&join.right, expr)) {
        (true, _) => (lowest(&join.left)?, LogicalPlan::clone(&join.right)),
        (_, true) => (LogicalPlan::clone(&join.left), lowest(&join.right)?),
        _ => return Ok(None),
    };
    let changed = with_sides(join, left, right, join.filter.clone())?;
    Ok(if let LogicalPlan::Join(join) = changed { Some(join) } else { None })
}

pub(super) fn is_plain_inner(join: &Join) -> bool {
    join.join_type == JoinType::Inner && !is_lateral(&join.right)
}

impl Unnester {
    /// One step towards a plan whose joins' conditions need no subquery's rows. `None` if `plan`'s top needs none.
    pub(super) fn with_conditions_moved(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let moved = match plan {
            LogicalPlan::Filter(filter) => self.beneath_join(filter)?,
            LogicalPlan::Join(join)
                if !is_lateral(&join.right) && join.filter.as_ref().is_some_and(needs_rows) =>
            {
                Some(self.out_of_join(join)?)
            }
            _ => None,
        };
        let is_wider = |moved: &LogicalPlan| moved.schema().columns() != plan.schema().columns();
        moved
            .map(|moved| if is_wider(&moved) { projected(moved, columns_of(plan)) } else { Ok(moved) })
            .transpose()
    }

    /// A conjunct of WHERE that relates two tables is their join's condition. If a subquery in it reads only one of them,
    /// it becomes a column of that one, and the join can have it for a key.
    fn beneath_join(&self, filter: &Filter) -> Result<Option<LogicalPlan>> {
        let LogicalPlan::Join(join) = &*filter.input else { return Ok(None) };
        let conjuncts = split_conjunction(&filter.predicate).into_iter().cloned();
        if is_lateral(&join.right) {
            // Conditions on the outer rows could not pass the lateral join's rewrite.
            let (before, after): (Vec<_>, Vec<_>) =
                conjuncts.partition(|test| is_simple(test) && covers(&join.left, test));
            if before.is_empty() {
                return Ok(None);
            }
            let (left, right) =
                (filtered(LogicalPlan::clone(&join.left), before)?, LogicalPlan::clone(&join.right));
            return filtered(with_sides(join, left, right, join.filter.clone())?, after).map(Some);
        }
        if join.join_type != JoinType::Inner || !needs_rows(&filter.predicate) {
            return Ok(None);
        }
        // A table's own conditions may guard a subquery that is computed on it.
        let (mut narrowed, mut rest) = (join.clone(), Vec::new());
        for test in conjuncts {
            let is_own = is_of_one_table(&filter.input, &test);
            if is_own && is_simple(&test) {
                narrowed = on_a_side(&narrowed, &test, filtered)?.unwrap_or(narrowed);
            } else if !is_own
                && matches!(&test, Expr::SetComparison(SetComparison { expr, .. }) | Expr::InSubquery(InSubquery { expr, negated: false, .. }) if is_simple(expr))
            {
                rest.extend(split_conjunction_owned(self.true_where(test, true, &join.schema)?));
            } else {
                rest.push(test);
            }
        }
        let with_best = |test: &Expr| match is_of_one_table(&filter.input, test) {
            true => Ok(test.clone()),
            false => Ok(against_the_best(test, join, &rest, false)?.unwrap_or_else(|| test.clone())),
        };
        let conjuncts = rest.iter().map(with_best).collect::<Result<_>>()?;
        let (wider, conjuncts) = self.with_one_sided_computed(&narrowed, conjuncts, true)?;
        let Some(wider) = wider.map(LogicalPlan::Join) else { return Ok(None) };
        // With its subquery, a conjunct ran after the join. It will now run in it.
        let (mut guards, mut moved): (Vec<_>, Vec<_>) =
            conjuncts.into_iter().partition(|test| rest.contains(test));
        for test in &mut moved {
            *test = guarded(test.clone(), &wider, &guards)?;
        }
        guards.append(&mut moved);
        filtered(wider, guards).map(Some)
    }

    /// `join` with a column for each subquery of `conjuncts` that reads one side, if there is any, and the conjuncts
    /// over those. With `only_relating`, it leaves conjuncts that are wholly of one table.
    fn with_one_sided_computed(
        &self,
        join: &Join,
        conjuncts: Vec<Expr>,
        only_relating: bool,
    ) -> Result<(Option<Join>, Vec<Expr>)> {
        let mut wider: Option<Join> = None;
        let mut compute = |part: Expr| {
            // A branch's subquery is computed only where it is reached.
            if matches!(part, Expr::Case(_)) || stock::is_constant(&part) {
                return Ok(Transformed::new(part, false, TreeNodeRecursion::Jump));
            }
            if subquery_of(&part).is_some() {
                let name = self.hidden("side");
                let column = named(part.clone(), name.clone());
                if let Some(join) = on_a_side(wider.as_ref().unwrap_or(join), &column, widened)? {
                    wider = Some(join);
                    return Ok(Transformed::yes(Expr::Column(name)));
                }
            }
            Ok(Transformed::no(part))
        };
        let lower =
            |test: Expr| match only_relating && is_of_one_table(&LogicalPlan::Join(join.clone()), &test) {
                true => Ok(test),
                false => test.transform_down(&mut compute).data(),
            };
        let conjuncts = conjuncts.into_iter().map(lower).collect::<Result<_>>()?;
        Ok((wider, conjuncts))
    }

    fn out_of_join(&self, join: &Join) -> Result<LogicalPlan> {
        let conjuncts = Vec::from_iter(join.filter.iter().flat_map(split_conjunction).cloned());
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        if join.join_type == JoinType::Inner {
            let (after, during): (Vec<_>, Vec<_>) = conjuncts.into_iter().partition(needs_rows);
            return filtered(with_sides(join, left, right, conjunction(during))?, after);
        }
        if let (Some(wider), conjuncts) = self.with_one_sided_computed(join, conjuncts, false)? {
            return Ok(LogicalPlan::Join(Join { filter: conjunction(conjuncts), ..wider }));
        }
        // The rows of `inner` that match each of `outer`.
        let matching = |outer: &LogicalPlan, inner: &LogicalPlan| {
            let tests = conjuncts_of(join).into_iter().map(|test| as_outer(test, outer.schema()));
            filtered(inner.clone(), tests.collect::<Result<Vec<_>>>()?)
        };
        let kept = |outer: &LogicalPlan, inner, join_type| {
            as_lateral(outer.clone(), matching(outer, inner)?, join_type)
        };
        match join.join_type {
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti => {
                kept(&right, &left, join.join_type.swap())
            }
            JoinType::Full => {
                let (left, right) = (shared(self.rewrite(left)?), shared(self.rewrite(right)?));
                let null = |column: Expr| Ok(lit(ScalarValue::try_from(column.get_type(left.schema())?)?));
                let nulls = columns_of(&left).into_iter().map(null).collect::<Result<Vec<_>>>()?;
                let names = self.hidden_columns("full", join.schema.fields().len());
                let rest = nulls.into_iter().chain(columns_of(&right)).zip(names.clone());
                let unmatched = filtered(right.clone(), [!exists(matching(&right, &left)?)])?;
                let unmatched = projected(unmatched, rest.map(|(expr, name)| named(expr, name)))?;
                let matched = super::renamed(kept(&left, &right, JoinType::Left)?, &names)?;
                let both = LogicalPlanBuilder::from(matched).union(unmatched)?.build()?;
                super::renamed(both, &join.schema.columns())
            }
            join_type => kept(&left, &right, join_type),
        }
    }

    pub(super) fn lateral(&self, join: &Join) -> Result<LogicalPlan> {
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        let (names, conjuncts): (Vec<Column>, _) = (right.schema().columns(), conjuncts_of(join));
        if join.join_type == JoinType::Inner && !conjuncts.is_empty() {
            let plain =
                Join { on: Vec::new(), filter: None, join_constraint: JoinConstraint::On, ..join.clone() };
            return self.rewrite(filtered(LogicalPlan::Join(plain), conjuncts)?);
        }
        let tests =
            conjuncts.into_iter().map(|test| as_outer(test, left.schema())).collect::<Result<Vec<_>>>()?;
        let right = filtered(right, tests)?;
        match join.join_type {
            JoinType::Inner | JoinType::Left => {
                let left = self.rewrite(left)?;
                let dependent = Dependent::new(self, &right, &left, None)?;
                let left = if dependent.has_domain() { shared(left) } else { left };
                dependent.join(&left, &left, join.join_type, names)
            }
            JoinType::LeftSemi => self.rewrite(filtered(left, [exists(right)])?),
            JoinType::LeftAnti => self.rewrite(filtered(left, [!exists(right)])?),
            other => not_impl_err!("a LATERAL subquery is not supported on the right of a {other} join"),
        }
    }
}

pub(super) fn is_of_one_table(plan: &LogicalPlan, test: &Expr) -> bool {
    match plan {
        LogicalPlan::Join(join) if is_plain_inner(join) => {
            is_of_one_table(&join.left, test) || is_of_one_table(&join.right, test)
        }
        _ => covers(plan, test),
    }
}
