//! Sees the joins whose pairs are too many to list, also beneath a CTE, a view or a subquery in FROM.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Operator};

use super::best_value::against_the_best;
use super::conditions::{conjuncts_of, covers};
use super::expressions::is_fallible;
use super::{Unnester, renamed, stock};
use crate::rewrite::scope::{as_outer, free_in, is_lateral, map_subquery, subquery_of, with_outer_replaced};
use crate::rewrite::{columns_of, contains, filtered, has_node, has_part, is_simple, named, projected};

/// A plan, seen through its aliases, projections and filters.
pub(super) struct Opened<'a> {
    pub core: &'a LogicalPlan,
    /// The plan's columns and conditions, over `core`.
    pub outputs: Vec<Expr>,
    pub conditions: Vec<Expr>,
}

impl<'a> Opened<'a> {
    #[recursive::recursive]
    pub fn new(plan: &'a LogicalPlan) -> Result<Self> {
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
        let exprs = own.inline_all(plan.expressions(), input)?;
        match plan {
            LogicalPlan::Projection(_) => own.outputs = exprs,
            _ => own.conditions.extend(exprs),
        }
        Ok(own)
    }

    /// `expr`, with the outputs in place of the columns of `plan`, which this was opened from.
    pub fn inline(&self, expr: Expr, plan: &LogicalPlan) -> Result<Expr> {
        let replace =
            |part: Expr| match part.try_as_col().and_then(|own| plan.schema().maybe_index_of_column(own)) {
                Some(at) => Ok(Transformed::yes(self.outputs[at].clone())),
                None => Ok(Transformed::no(part)),
            };
        expr.unalias().transform_up(replace).data()
    }

    pub fn inline_all(&self, exprs: Vec<Expr>, plan: &LogicalPlan) -> Result<Vec<Expr>> {
        exprs.into_iter().map(|expr| self.inline(expr, plan)).collect()
    }

    /// The inner join that it is, with all its conditions, unless keys alone relate the sides.
    pub fn pairs(&self) -> Option<(&'a Join, Vec<Expr>)> {
        let join = as_plain_join(self.core, JoinType::Inner)?;
        let own = self.conditions.iter().cloned().flat_map(split_conjunction_owned);
        let tests = Vec::from_iter(conjuncts_of(join).into_iter().chain(own));
        (tests.is_empty() || tests.iter().any(|test| relates_without_key(test, join)))
            .then_some((join, tests))
    }
}

pub(super) fn as_plain_join(plan: &LogicalPlan, join_type: JoinType) -> Option<&Join> {
    let LogicalPlan::Join(join) = plan else { return None };
    let is_plain = join.join_type == join_type
        && (join.on.is_empty() || join.null_equality == NullEquality::NullEqualsNothing)
        && !is_lateral(&join.right)
        && join.filter.as_ref().is_none_or(is_simple);
    is_plain.then_some(join)
}

pub(super) fn as_equality(test: &Expr) -> impl Iterator<Item = (&Expr, &Expr)> {
    let sides = match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => Some((&**left, &**right)),
        _ => None,
    };
    sides.into_iter().flat_map(|(left, right)| [(left, right), (right, left)])
}

/// Whether a hash join could not narrow the pairs by `test`.
pub(super) fn relates_without_key(test: &Expr, join: &Join) -> bool {
    !covers(&join.left, test)
        && !covers(&join.right, test)
        && !as_equality(test).any(|(left, right)| covers(&join.left, left) && covers(&join.right, right))
}

pub(super) fn joined(left: LogicalPlan, right: LogicalPlan, conditions: Vec<Expr>) -> Result<LogicalPlan> {
    filtered(LogicalPlanBuilder::from(left).cross_join(right)?.build()?, conditions)
}

impl Unnester {
    /// A `filter` of derived pairs, by a subquery that reads pairs too, as a filter of their join itself. The subquery can
    /// then be computed on one side. `filter` must refer to no outer query.
    pub(super) fn with_filter_on_join(&self, filter: &Filter) -> Result<Option<LogicalPlan>> {
        let has_join = |plan: &LogicalPlan| has_node(plan, |node| matches!(node, LogicalPlan::Join(_)));
        let reads_pairs = |part: &Expr| subquery_of(part).is_some_and(|own| has_join(&own.subquery));
        if !contains(&filter.predicate, reads_pairs) || filter.predicate.is_volatile() {
            return Ok(None);
        }
        let derived = Opened::new(&filter.input)?;
        let Some((join, tests)) = derived.pairs().filter(|_| !std::ptr::eq(derived.core, &*filter.input))
        else {
            return Ok(None);
        };
        // Under hidden names, no table of a subquery can be taken for these.
        let names = self.hidden_columns("pair", join.schema.fields().len());
        let (of_left, of_right) = names.split_at(join.left.schema().fields().len());
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        let product = joined(renamed(left, of_left)?, renamed(right, of_right)?, Vec::new())?;
        let hidden = Opened { core: &product, outputs: columns_of(&product), conditions: Vec::new() };
        let mut tests = hidden.inline_all(tests, derived.core)?;
        let outputs = hidden.inline_all(derived.outputs, derived.core)?;

        let (columns, read) = (filter.input.schema().columns(), free_in(&filter.predicate, |_| false));
        let as_read = |(column, output): (&_, &Expr)| {
            Ok((Clone::clone(column), as_outer(output.clone(), product.schema())?))
        };
        let outer = columns.iter().zip(&outputs).filter(|(column, _)| read.contains(column));
        let outer = outer.map(as_read).collect::<Result<Vec<_>>>()?;
        let in_subquery = |part| {
            map_subquery(part, |plan| with_outer_replaced(plan, &outer, &|_, new| new.clone()))
                .map(Transformed::yes)
        };
        let all = Opened { outputs, ..hidden };
        tests.push(all.inline(filter.predicate.clone(), &filter.input)?.transform_up(in_subquery).data()?);
        let tests = Vec::from_iter(tests.into_iter().flat_map(split_conjunction_owned));
        for test in &tests {
            if !self.only_looks_up(test, &product)? {
                return Ok(None);
            }
        }
        let outputs =
            Vec::from_iter(all.outputs.into_iter().zip(columns).map(|(expr, name)| named(expr, name)));
        projected(filtered(product, tests)?, outputs).map(Some)
    }

    /// Whether each subquery of `test` would become a look-up of one side's keys. Any other might fail, or take long, on
    /// the rows that have no pair.
    fn only_looks_up(&self, test: &Expr, product: &LogicalPlan) -> Result<bool> {
        let LogicalPlan::Join(join) = product else { return Ok(false) };
        let is_lookup = |part: &Expr| match part {
            Expr::ScalarSubquery(own) if stock::plans_scalar(&own.subquery) => {
                (covers(&join.left, part) || covers(&join.right, part))
                    && !has_part(&own.subquery, is_fallible)
            }
            _ => subquery_of(part).is_none() || stock::is_constant(part),
        };
        if !contains(test, |part| !is_lookup(part)) {
            return Ok(true);
        }
        let test = match test {
            Expr::InSubquery(any) if is_simple(&any.expr) => {
                self.true_where(test.clone(), true, product.schema())?
            }
            _ => test.clone(),
        };
        Ok(against_the_best(&test, join, &[], true)?.is_some())
    }
}
