//! Makes each subquery in a node's expressions a column of its input.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, Result, not_impl_err};
use datafusion::functions_aggregate::count::count_all;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::logical_expr::expr::{Case, Exists, InSubquery, SetComparison};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    Aggregate, Distinct, Expr, FetchType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, lit,
};

use super::dependent::Dependent;
use super::{Unnester, stock};
use crate::functions::unnesting::only_row;
use crate::rewrite::scope::{
    free_columns, holds, is_correlated, map_parts, map_subquery, subquery, subquery_of,
};
use crate::rewrite::{
    columns_of, contains, filtered, has_node, has_part, is_simple, named, over_wider_input, projected,
    shared, widened,
};

/// How a subquery joins the node's input.
enum Use {
    /// Its one row, if any, as these columns.
    Values(Vec<Column>),
    /// Whether it has a row, as the column `mark` of this table.
    Mark(String),
    /// A semi or anti join.
    Keep(JoinType),
}

struct Joiner<'a> {
    unnester: &'a Unnester,
    input: &'a LogicalPlan,
    /// Whether DataFusion takes correlated scalar subqueries in this node.
    is_stock_node: bool,
    joins: Vec<(Dependent<'a>, Use)>,
    /// Each subquery so far with its guard, and what stands for it.
    seen: Vec<((Expr, Option<Expr>), Expr)>,
}

impl Unnester {
    /// `node`'s inputs have been rewritten.
    pub(super) fn with_subqueries_joined(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let [input] = node.inputs()[..] else { return self.with_constant_subqueries(node) };
        if matches!(node, LogicalPlan::Limit(_)) {
            return self.with_constant_subqueries(node);
        }
        if let Some(simpler) = self.with_operands_computed(&node, input)? {
            return self.rewrite(simpler);
        }
        if let LogicalPlan::Filter(filter) = &node {
            return self.filter(input.clone(), &filter.predicate);
        }
        let is_stock_node = matches!(node, LogicalPlan::Projection(_));
        let mut joiner = Joiner { unnester: self, input, is_stock_node, joins: Vec::new(), seen: Vec::new() };
        let names = NamePreserver::new(&node);
        let replace = |expr: Expr| {
            let name = (!matches!(node, LogicalPlan::Sort(_))).then(|| names.save(&expr));
            let expr = joiner.replace(self.with_exists(expr, input.schema())?, None)?;
            Ok(name.into_iter().fold(expr, |expr, name| name.restore(expr)))
        };
        let exprs = node.expressions().into_iter().map(replace).collect::<Result<_>>()?;
        over_wider_input(&node, exprs, joiner.finish()?)
    }

    /// A node with no one input, such as VALUES, has no rows to join a subquery to.
    fn with_constant_subqueries(&self, node: LogicalPlan) -> Result<LogicalPlan> {
        let place = node.display().to_string();
        let place = place.split(':').next().unwrap_or_default().to_uppercase();
        let rewrite = |part: Expr| match &part {
            _ if subquery_of(&part).is_none() || stock::is_constant(&part) => {
                map_subquery(part, |plan| self.rewrite(plan))
            }
            _ if part.any_column_refs()
                || subquery_of(&part).is_some_and(|own| is_correlated(&own.subquery)) =>
            {
                not_impl_err!("a correlated subquery is not supported in {place}")
            }
            _ => {
                let row = projected(LogicalPlanBuilder::empty(true).build()?, [part])?;
                Ok(Expr::ScalarSubquery(subquery(self.rewrite(row)?)))
            }
        };
        map_parts(node, rewrite)?.recompute_schema()
    }

    /// The left operand of IN, ANY or ALL is used more than once, and inside the subquery. So one that is volatile, or
    /// has a subquery itself, is computed first.
    fn with_operands_computed(&self, node: &LogicalPlan, input: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let mut computed = Vec::new();
        let mut compute = |operand: &mut Expr| {
            if !is_simple(operand) {
                let name = self.hidden("operand");
                computed.push(named(std::mem::replace(operand, Expr::Column(name.clone())), name));
            }
        };
        let names = NamePreserver::new(node);
        let mut exprs = Vec::new();
        for expr in node.expressions() {
            let name = names.save(&expr);
            let expr = expr.transform_down(|mut part| {
                if let Expr::InSubquery(InSubquery { expr, .. })
                | Expr::SetComparison(SetComparison { expr, .. }) = &mut part
                {
                    match &mut **expr {
                        Expr::ScalarFunction(row) if row.name() == "struct" => {
                            row.args.iter_mut().for_each(&mut compute)
                        }
                        operand => compute(operand),
                    }
                }
                Ok(Transformed::yes(part))
            });
            exprs.push(name.restore(expr?.data));
        }
        (!computed.is_empty())
            .then(|| over_wider_input(node, exprs, widened(input.clone(), computed)?))
            .transpose()
    }

    fn filter(&self, input: LogicalPlan, predicate: &Expr) -> Result<LogicalPlan> {
        let (columns, schema) = (columns_of(&input), Arc::clone(input.schema()));
        let is_stock = |test: &Expr| {
            let is_ours = |part: &Expr| match part {
                Expr::ScalarSubquery(own) => !stock::is_constant(part) && !stock::plans_scalar(&own.subquery),
                _ => subquery_of(part).is_some(),
            };
            stock::plans_conjunct(test) || !contains(test, is_ours)
        };
        let (stock, own): (Vec<_>, Vec<_>) =
            split_conjunction(predicate).into_iter().cloned().partition(is_stock);
        let kept = |test: Expr| {
            let rewrite = |part: Expr| {
                subquery_of(&part).into_iter().try_for_each(|own| check_reach(&own.subquery, &input))?;
                map_subquery(part, |plan| self.with_nested_rewritten(plan)).map(Transformed::yes)
            };
            test.transform_up(rewrite).data()
        };
        let stock = stock.into_iter().map(kept).collect::<Result<Vec<_>>>()?;
        // Those may guard the rest, and they spare it rows.
        let input = filtered(input, stock)?;
        let mut joiner = Joiner {
            unnester: self,
            input: &input,
            is_stock_node: true,
            joins: Vec::new(),
            seen: Vec::new(),
        };
        let mut rest = Vec::new();
        for test in own {
            for test in split_conjunction_owned(self.true_where(test, true, &schema)?) {
                match test {
                    Expr::Exists(Exists { subquery, negated }) if is_correlated(&subquery.subquery) => {
                        let join_type = if negated { JoinType::LeftAnti } else { JoinType::LeftSemi };
                        joiner.add(&with_same_existence(&subquery.subquery), None, Use::Keep(join_type))?;
                    }
                    other => rest.push(joiner.replace(other, None)?),
                }
            }
        }
        let plan = filtered(joiner.finish()?, rest)?;
        if plan.schema().fields().len() == columns.len() { Ok(plan) } else { projected(plan, columns) }
    }

    /// Rewrites what is not correlated in a subquery that is left to DataFusion.
    fn with_nested_rewritten(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        match plan {
            _ if !is_correlated(&plan) => self.rewrite(plan),
            LogicalPlan::Filter(filter) => {
                let (outer, inner): (Vec<_>, Vec<_>) =
                    split_conjunction_owned(filter.predicate).into_iter().partition(Expr::contains_outer);
                filtered(self.rewrite(filtered(Arc::unwrap_or_clone(filter.input), inner)?)?, outer)
            }
            _ => {
                let rewrite = |input| self.with_nested_rewritten(input).map(Transformed::yes);
                plan.map_children(rewrite)?.data.recompute_schema()
            }
        }
    }
}

pub(super) fn check_reach(subquery: &LogicalPlan, input: &LogicalPlan) -> Result<()> {
    match free_columns(subquery).into_iter().find(|column| !holds(input.schema(), column)) {
        Some(column) => datafusion::common::plan_err!(
            "a subquery reads {column}, which the query around it does not have there; if that is grouped, add it to GROUP BY"
        ),
        None => Ok(()),
    }
}

impl<'a> Joiner<'a> {
    /// `expr` over the joined input. It is evaluated only where `guard` is true.
    #[recursive::recursive]
    fn replace(&mut self, expr: Expr, guard: Option<&Expr>) -> Result<Expr> {
        if !contains(&expr, |part| subquery_of(part).is_some()) {
            return Ok(expr);
        }
        let Some(own) = subquery_of(&expr).map(|own| Arc::clone(&own.subquery)) else {
            return match expr {
                Expr::Case(case) => self.case(case, guard),
                _ => expr.map_children(|part| self.replace(part, guard).map(Transformed::yes)).data(),
            };
        };
        let key = (expr, guard.filter(|_| can_fail(&own)).cloned());
        if let Some((_, known)) = self.seen.iter().find(|(earlier, _)| *earlier == key) {
            return Ok(known.clone());
        }
        let replacement = match &key {
            (Expr::Exists(Exists { negated: false, .. }), guard) => self.exists(&own, guard.as_ref())?,
            (Expr::Exists(_), guard) => !self.exists(&own, guard.as_ref())?,
            (_, guard) => self.scalar(&own, guard.as_ref())?,
        };
        self.seen.push((key, replacement.clone()));
        Ok(replacement)
    }

    fn case(&mut self, case: Case, guard: Option<&Expr>) -> Result<Expr> {
        // Whether the conditions so far lead to the last one's branch, or else past it.
        let reaches = |conditions: &[Box<Expr>], is_taken: bool| {
            let known = conditions.iter().take_while(|condition| is_simple(condition)).count();
            if known == 0 || !case.expr.as_deref().is_none_or(is_simple) {
                return guard.cloned();
            }
            let takes = |at: usize| is_taken && at + 1 == conditions.len();
            let branches = (0..known).map(|at| (conditions[at].clone(), Box::new(lit(takes(at)))));
            let own = Expr::Case(Case::new(
                case.expr.clone(),
                branches.collect(),
                Some(lit(!takes(known - 1)).into()),
            ));
            let within = |own, guard: &Expr| {
                Expr::Case(Case::new(None, vec![(guard.clone().into(), Box::new(own))], None))
            };
            Some(guard.into_iter().fold(own, within))
        };
        let (mut conditions, mut branches) = (Vec::new(), Vec::new());
        for (condition, result) in &case.when_then_expr {
            let test = self.replace(Expr::clone(condition), reaches(&conditions, false).as_ref())?;
            conditions.push(condition.clone());
            let result = self.replace(Expr::clone(result), reaches(&conditions, true).as_ref())?;
            branches.push((Box::new(test), Box::new(result)));
        }
        let rest = reaches(&conditions, false);
        let mut part = |part: &Option<Box<Expr>>, guard| {
            part.as_deref().map(|part| self.replace(part.clone(), guard).map(Box::new)).transpose()
        };
        Ok(Expr::Case(Case::new(part(&case.expr, guard)?, branches, part(&case.else_expr, rest.as_ref())?)))
    }

    fn exists(&mut self, plan: &LogicalPlan, guard: Option<&Expr>) -> Result<Expr> {
        let plan = with_same_existence(plan);
        if !is_correlated(&plan) {
            let first = LogicalPlanBuilder::from(plan).limit(0, Some(1))?;
            let count = first.aggregate(Vec::<Expr>::new(), [count_all()])?.build()?;
            // A scalar subquery counts as nullable.
            return Ok(Expr::ScalarSubquery(subquery(self.unnester.rewrite(count)?))
                .gt(lit(0_i64))
                .is_true());
        }
        let table = self.unnester.hidden("exists").name;
        self.add(&plan, guard, Use::Mark(table.clone()))?;
        Ok(Expr::Column(Column::new(Some(table), "mark")))
    }

    fn scalar(&mut self, plan: &LogicalPlan, guard: Option<&Expr>) -> Result<Expr> {
        if !is_correlated(plan) || self.is_stock_node && guard.is_none() && stock::plans_scalar(plan) {
            check_reach(plan, self.input)?;
            return Ok(Expr::ScalarSubquery(subquery(self.unnester.with_nested_rewritten(plan.clone())?)));
        }
        let (value, rows) = (self.unnester.hidden("value"), self.unnester.hidden("rows"));
        if has_one_row_at_most(plan) {
            self.add(plan, guard, Use::Values(vec![value.clone()]))?;
            return Ok(Expr::Column(value));
        }
        let counted = first_and_count(plan.clone(), &value, &rows)?;
        self.add(&counted, guard, Use::Values(vec![value.clone(), rows.clone()]))?;
        // The check stays in the expression, so that it is made only where that is reached.
        Ok(only_row(Expr::Column(value), Expr::Column(rows)))
    }

    fn add(&mut self, plan: &LogicalPlan, guard: Option<&Expr>, how: Use) -> Result<()> {
        self.joins.push((Dependent::new(self.unnester, plan, self.input, guard)?, how));
        Ok(())
    }

    /// The input with all the subqueries joined. Each domain is taken from the input as it was, so none holds another.
    fn finish(self) -> Result<LogicalPlan> {
        let has_domain = self.joins.iter().any(|(dependent, _)| dependent.has_domain());
        let base = if has_domain { shared(self.input.clone()) } else { self.input.clone() };
        self.joins.into_iter().try_fold(base.clone(), |outer, (dependent, how)| match how {
            Use::Values(names) => dependent.join(&outer, &base, JoinType::Left, names),
            Use::Mark(table) => dependent.test(&outer, &base, JoinType::LeftMark, table),
            Use::Keep(join_type) => {
                dependent.test(&outer, &base, join_type, self.unnester.hidden("exists").name)
            }
        })
    }
}

/// One row, with any value of `plan`'s one column, and the number of its rows.
pub(super) fn first_and_count(plan: LogicalPlan, value: &Column, rows: &Column) -> Result<LogicalPlan> {
    let first = first_value(columns_of(&plan).swap_remove(0), Vec::new());
    let calls = vec![named(first, value.clone()), named(count_all(), rows.clone())];
    Aggregate::try_new(Arc::new(plan), Vec::new(), calls).map(LogicalPlan::Aggregate)
}

/// Whether a subquery could raise an error for a row that does not reach it.
pub(super) fn can_fail(plan: &LogicalPlan) -> bool {
    has_node(plan, |node| has_part(node, is_fallible))
}

/// Whether this part of an expression may itself fail on some rows.
pub(super) fn is_fallible(part: &Expr) -> bool {
    match part {
        Expr::BinaryExpr(binary) => match binary.op {
            Operator::Divide | Operator::Modulo => true,
            Operator::RegexMatch
            | Operator::RegexIMatch
            | Operator::RegexNotMatch
            | Operator::RegexNotIMatch => !matches!(*binary.right, Expr::Literal(..)),
            _ => false,
        },
        Expr::Cast(_) | Expr::ScalarFunction(_) => part.any_column_refs() || part.contains_outer(),
        _ => matches!(part, Expr::ScalarSubquery(_)),
    }
}

fn has_one_row_at_most(plan: &LogicalPlan) -> bool {
    let mut answer = false;
    let _ = plan.apply(|node| {
        use LogicalPlan::{Aggregate, EmptyRelation, Filter, Limit, Projection, Sort, SubqueryAlias, Window};
        answer = match node {
            Aggregate(aggregate) => aggregate.group_expr.is_empty(),
            Limit(limit) => matches!(limit.get_fetch_type(), Ok(FetchType::Literal(Some(0 | 1)))),
            EmptyRelation(_) => true,
            _ => false,
        };
        let adds_none =
            matches!(node, Projection(_) | Filter(_) | Sort(_) | SubqueryAlias(_) | Window(_) | Limit(_));
        Ok(if adds_none && !answer { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    });
    answer
}

/// `plan`, less those steps at its top that give a row just if their input has one.
pub(super) fn with_same_existence(mut plan: &LogicalPlan) -> LogicalPlan {
    loop {
        plan = match plan {
            LogicalPlan::Projection(_)
            | LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Subquery(_)
            | LogicalPlan::Window(_)
            | LogicalPlan::Distinct(Distinct::All(_) | Distinct::On(_)) => plan.inputs()[0],
            LogicalPlan::Sort(sort) if sort.fetch != Some(0) => &sort.input,
            LogicalPlan::Aggregate(aggregate)
                if !matches!(aggregate.group_expr[..], [] | [.., Expr::GroupingSet(_)]) =>
            {
                &aggregate.input
            }
            LogicalPlan::Limit(limit)
                if matches!(limit.get_skip_type(), Ok(SkipType::Literal(0)))
                    && matches!(limit.get_fetch_type(), Ok(FetchType::Literal(None | Some(1..)))) =>
            {
                &limit.input
            }
            _ => return plan.clone(),
        };
    }
}
