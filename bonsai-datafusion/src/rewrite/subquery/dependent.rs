//! Makes one join of as much of a subquery's top as it can: filters and projections, and then a limit or a bare aggregate.
//!
//! That leaves the outer rows in place, with a number for each where it needs one, and the physical rule makes a search
//! or a fused aggregate of it. Whatever is correlated beneath is evaluated on a [`Domain`], and joined by its key.

use datafusion::catalog::cte_worktable::CteWorkTable;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, JoinType, Result, not_impl_err};
use datafusion::datasource::source_as_provider;
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::functions_aggregate::min_max;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::utils::{conjunction, split_conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprFunctionExt, FetchType, Join, LogicalPlan, LogicalPlanBuilder, Operator, SkipType,
    SortExpr, lit, when,
};

use super::domain::Domain;
use super::expressions::check_reach;
use super::{Unnester, stock};
use crate::rewrite::scope::{
    free_columns, free_in, is_correlated, is_input_of, is_lateral, map_subquery, subquery_of,
};
use crate::rewrite::{columns_of, contains, filtered, has_node, named, projected};

/// Its expressions are over the outer query's columns and the hidden names of `source`'s.
#[derive(Clone)]
pub(super) struct Dependent<'a> {
    unnester: &'a Unnester,
    /// Of its hidden names.
    prefix: String,
    source: LogicalPlan,
    /// If the source is correlated, only the outer rows of which this is true make its domain.
    guard: Option<Expr>,
    predicates: Vec<Expr>,
    order: Vec<SortExpr>,
    tail: Tail,
    outputs: Vec<Expr>,
}

#[derive(Clone)]
enum Tail {
    AllRows,
    Limit {
        skip: usize,
        fetch: Option<usize>,
    },
    /// The outputs then read these from the columns `aggregate0` and on.
    Aggregates(Vec<Expr>),
}

/// What the reader of a subquery's steps knows of its place.
#[derive(Clone, Copy)]
struct Place<'a> {
    unnester: &'a Unnester,
    /// Whether the outer rows can be read only once, and so have no domain.
    is_recursive: bool,
}

impl<'a> Dependent<'a> {
    /// With a `guard`, nothing in the subquery is computed for an outer row of which that is not true.
    pub fn new(
        unnester: &'a Unnester,
        plan: &LogicalPlan,
        outer: &LogicalPlan,
        guard: Option<&Expr>,
    ) -> Result<Self> {
        check_reach(plan, outer)?;
        let place = Place { unnester, is_recursive: reads_earlier_round(outer) };
        let dependent = match guard.filter(|_| !place.is_recursive) {
            Some(guard) => Self { guard: Some(guard.clone()), ..Self::whole(unnester, plan.clone()) },
            None => Self::read(place, plan)?,
        };
        if place.is_recursive && dependent.has_domain() {
            return not_impl_err!(
                "a subquery on the rows of a recursive query may only filter, and then sort and limit or aggregate"
            );
        }
        Ok(dependent)
    }

    pub fn has_domain(&self) -> bool {
        is_correlated(&self.source)
    }

    fn whole(unnester: &'a Unnester, source: LogicalPlan) -> Self {
        let (prefix, count) = (unnester.hidden("").name, source.schema().fields().len());
        let (guard, predicates, order, outputs) = Default::default();
        let whole = Self { unnester, prefix, source, guard, predicates, order, tail: Tail::AllRows, outputs };
        Self { outputs: whole.numbered("", count).into_iter().map(Expr::Column).collect(), ..whole }
    }

    #[recursive::recursive]
    fn read(place: Place<'a>, plan: &LogicalPlan) -> Result<Self> {
        let whole = || Self::whole(place.unnester, plan.clone());
        let tidy = if is_correlated(plan) { with_correlation_on_top(plan)? } else { return Ok(whole()) };
        let [input] = tidy.inputs()[..] else { return Ok(whole()) };
        let mut beneath = Self::read(place, input)?;
        // A test of the rows that a limit or an aggregate gives comes after those.
        if matches!(tidy, LogicalPlan::Filter(_)) && !matches!(beneath.tail, Tail::AllRows) {
            beneath = Self::whole(place.unnester, input.clone());
        }
        // Outer rows that share their keys would each meet all that key's rows, where a domain has them once.
        let pays = |dependent: &Self| {
            matches!(dependent.tail, Tail::AllRows) || place.is_recursive || !dependent.has_only_keys()
        };
        Ok(beneath.beneath(&tidy, input).filter(pays).unwrap_or_else(whole))
    }

    /// This, with `step` above it. `None` if the two are not one join.
    fn beneath(mut self, step: &LogicalPlan, input: &LogicalPlan) -> Option<Self> {
        let (inputs, unnester) = (self.outputs.clone(), self.unnester);
        let inline = |expr: &Expr| {
            let resolve = |part: Expr| {
                Ok(Transformed::yes(match part {
                    Expr::Column(column) => inputs[input.schema().index_of_column(&column)?].clone(),
                    Expr::OuterReferenceColumn(_, column) => Expr::Column(column),
                    other => map_subquery(other, |plan| unnester.rewrite(plan))?,
                }))
            };
            let needs_rows = |part: &Expr| subquery_of(part).is_some() && !stock::is_constant(part);
            let is_plain = !expr.is_volatile() && !contains(expr, needs_rows);
            is_plain.then(|| expr.clone().unalias_nested().data.transform_up(resolve).data().ok())?
        };
        // A domain's rows are best ordered and counted before they meet the outer rows.
        let is_open = matches!(self.tail, Tail::AllRows) && !self.has_domain();
        match step {
            LogicalPlan::SubqueryAlias(_) | LogicalPlan::Subquery(_) => {}
            LogicalPlan::Projection(select) => {
                self.outputs = select.expr.iter().map(inline).collect::<Option<_>>()?
            }
            LogicalPlan::Filter(filter) => {
                self.predicates.extend(split_conjunction_owned(inline(&filter.predicate)?))
            }
            LogicalPlan::Sort(sort) if is_open && sort.fetch.is_none() => {
                let inline_key = |key: &SortExpr| Some(key.with_expr(inline(&key.expr)?));
                self.order = sort.expr.iter().map(inline_key).collect::<Option<_>>()?;
            }
            LogicalPlan::Limit(limit) if is_open => {
                let SkipType::Literal(skip) = limit.get_skip_type().ok()? else { return None };
                let FetchType::Literal(fetch) = limit.get_fetch_type().ok()? else { return None };
                self.tail = Tail::Limit { skip, fetch };
            }
            LogicalPlan::Aggregate(aggregate) if is_open && aggregate.group_expr.is_empty() => {
                let calls: Vec<Expr> = aggregate.aggr_expr.iter().map(inline).collect::<Option<_>>()?;
                self.outputs =
                    self.numbered("aggregate", calls.len()).into_iter().map(Expr::Column).collect();
                self.tail = Tail::Aggregates(calls);
            }
            _ => return None,
        }
        Some(self)
    }

    /// Whether outer columns come only in equalities, before its tail.
    fn has_only_keys(&self) -> bool {
        let is_equality = |test: &Expr| {
            matches!(test, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq | Operator::IsNotDistinctFrom, right })
                if self.is_inner(left) && self.is_outer(right) || self.is_outer(left) && self.is_inner(right))
        };
        let calls = if let Tail::Aggregates(calls) = &self.tail { &calls[..] } else { &[] };
        self.order.iter().map(|key| &key.expr).chain(calls).all(|expr| self.is_inner(expr))
            && self.predicates.iter().all(|test| self.is_inner(test) || is_equality(test))
    }

    fn hidden(&self, name: &str) -> Column {
        Column::new_unqualified(format!("{}{name}", self.prefix))
    }

    /// The hidden columns `{stem}0` and on.
    fn numbered(&self, stem: &str, count: usize) -> Vec<Column> {
        (0..count).map(|index| self.hidden(&format!("{stem}{index}"))).collect()
    }

    fn column(&self, name: &str) -> Expr {
        Expr::Column(self.hidden(name))
    }

    /// Whether a column belongs to the subquery.
    fn owns(&self, column: &Column) -> bool {
        column.relation.is_none() && column.name.starts_with(&self.prefix)
    }

    fn is_inner(&self, expr: &Expr) -> bool {
        expr.column_refs().into_iter().all(|column| self.owns(column))
    }

    fn is_outer(&self, expr: &Expr) -> bool {
        !expr.column_refs().into_iter().any(|column| self.owns(column))
    }

    /// Makes the source one that can be joined: not correlated, with hidden names, and with a column `present`.
    fn prepared(mut self, base: &LogicalPlan) -> Result<Self> {
        let (columns, outer) = (columns_of(&self.source), free_columns(&self.source));
        let names = self.numbered("", columns.len());
        let mut exprs =
            Vec::from_iter(columns.into_iter().zip(names).map(|(column, name)| named(column, name)));
        exprs.push(named(lit(true), self.hidden("present")));
        let mut source = std::mem::take(&mut self.source);
        if !outer.is_empty() {
            let domain = Domain::new(self.unnester, filtered(base.clone(), self.guard.take())?, outer)?;
            exprs.push(named(domain.key(), self.hidden("key")));
            self.predicates.insert(0, domain.outer_key().eq(self.column("key")));
            source = domain.evaluate(source)?;
        }
        let source = self.unnester.rewrite(projected(source, exprs)?)?;
        Ok(Self { source: source.transform_up(with_row_kept).data()?, ..self })
    }

    /// `outer`'s columns, then the subquery's under `names`. With a left join, an outer row for which the subquery has
    /// no row comes once, with NULLs. `base` has all of `outer`'s rows, and gives the same ones each time.
    pub fn join(
        self,
        outer: &LogicalPlan,
        base: &LogicalPlan,
        join_type: JoinType,
        names: Vec<Column>,
    ) -> Result<LogicalPlan> {
        let own = self.prepared(base)?;
        let (plan, outputs) = match &own.tail {
            Tail::Aggregates(calls) => own.aggregated(outer, calls)?,
            &Tail::Limit { skip, fetch } => own.limited(outer, join_type, skip, fetch)?,
            Tail::AllRows => {
                let or_null =
                    |output: &Expr| match join_type == JoinType::Inner || own.is_null_without_row(output) {
                        true => Ok(output.clone()),
                        false => when(own.column("present").is_not_null(), output.clone()).end(),
                    };
                let outputs = columns_of(outer).into_iter().map(Ok).chain(own.outputs.iter().map(or_null));
                (own.joined(outer.clone().into(), join_type)?, outputs.collect::<Result<_>>()?)
            }
        };
        let names = outer.schema().columns().into_iter().chain(names);
        projected(plan.build()?, outputs.into_iter().zip(names).map(|(expr, name)| named(expr, name)))
    }

    /// A semi, anti or mark join of `outer`, by whether the subquery has a row. A mark is a column of `table`.
    pub fn test(
        self,
        outer: &LogicalPlan,
        base: &LogicalPlan,
        join_type: JoinType,
        table: String,
    ) -> Result<LogicalPlan> {
        if !matches!(self.tail, Tail::AllRows) {
            let found = self.unnester.hidden("found");
            let own = Self { outputs: vec![lit(true)], tail: self.tail.clone().first_only(), ..self };
            let joined = own.join(outer, base, JoinType::Left, vec![found.clone()])?;
            let (found, columns) = (Expr::Column(found).is_not_null(), columns_of(outer).into_iter());
            return match join_type {
                JoinType::LeftMark => {
                    projected(joined, columns.chain([named(found, Column::new(Some(table), "mark"))]))
                }
                JoinType::LeftSemi => projected(filtered(joined, [found])?, columns),
                _ => projected(filtered(joined, [!found])?, columns),
            };
        }
        let own = self.prepared(base)?;
        let source = LogicalPlanBuilder::from(own.source.clone()).alias(table)?.build()?;
        Self { source, ..own }.joined(outer.clone().into(), join_type)?.build()
    }

    fn joined(&self, outer: LogicalPlanBuilder, join_type: JoinType) -> Result<LogicalPlanBuilder> {
        outer.join_on(
            self.source.clone(),
            join_type,
            [conjunction(self.predicates.clone()).unwrap_or(lit(true))],
        )
    }

    fn numbered_and_joined(&self, outer: &LogicalPlan, join_type: JoinType) -> Result<LogicalPlanBuilder> {
        let row = named(row_number(), self.hidden("row"));
        self.joined(LogicalPlanBuilder::from(outer.clone()).window([row])?, join_type)
    }

    fn limited(
        &self,
        outer: &LogicalPlan,
        join_type: JoinType,
        skip: usize,
        fetch: Option<usize>,
    ) -> Result<(LogicalPlanBuilder, Vec<Expr>)> {
        let (row, rank) = (vec![self.column("row")], self.column("rank"));
        let (first, last) = (skip as u64, fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64));
        let guard = |key: &SortExpr| Ok(key.with_expr(self.only_with_row(key.expr.clone())?));
        let order = if join_type == JoinType::Inner {
            self.order.clone()
        } else {
            self.order.iter().map(guard).collect::<Result<_>>()?
        };
        let numbering = row_number().partition_by(row.clone());
        let numbering = if order.is_empty() { numbering } else { numbering.order_by(order) }.build()?;
        let ranked =
            self.numbered_and_joined(outer, join_type)?.window([named(numbering, self.hidden("rank"))])?;
        let mut plan = ranked.filter(rank.clone().lt_eq(lit(last.max(1))))?;

        let is_wanted = rank.clone().gt(lit(first)).and(rank.clone().lt_eq(lit(last)));
        let is_first_wanted = first == 0 && last > 0;
        if join_type == JoinType::Inner {
            let outputs = columns_of(outer).into_iter().chain(self.outputs.clone()).collect();
            return Ok((if is_first_wanted { plan } else { plan.filter(is_wanted)? }, outputs));
        }
        let mut is_real = self.column("present").is_not_null();
        if !is_first_wanted {
            // If all of an outer row's rows are skipped, the first stays to carry the NULLs.
            let most = Expr::from(WindowFunction::new(min_max::max_udaf(), vec![rank.clone()]))
                .partition_by(row)
                .build()?;
            let has_none = self.column("most").lt_eq(lit(first)).or(lit(first == last));
            plan = plan
                .window([named(most, self.hidden("most"))])?
                .filter(is_wanted.clone().or(has_none.and(rank.eq(lit(1_u64)))))?;
            is_real = is_real.and(is_wanted);
        }
        let or_null = |output: &Expr| match is_first_wanted && self.is_null_without_row(output) {
            true => Ok(output.clone()),
            false => when(is_real.clone(), output.clone()).end(),
        };
        let outputs = columns_of(outer).into_iter().map(Ok).chain(self.outputs.iter().map(or_null));
        Ok((plan, outputs.collect::<Result<_>>()?))
    }

    fn aggregated(&self, outer: &LogicalPlan, calls: &[Expr]) -> Result<(LogicalPlanBuilder, Vec<Expr>)> {
        // Outer columns are not group keys, since grouping merges the two zeros.
        let carried = self.numbered("outer", outer.schema().fields().len());
        let carriers = columns_of(outer).into_iter().map(|column| first_value(column, Vec::new()));
        let calls = calls.iter().map(|call| self.over_real_rows(call.clone())).collect::<Result<Vec<_>>>()?;
        let names = carried.iter().cloned().chain(self.numbered("aggregate", calls.len()));
        let aggregates = carriers.chain(calls).zip(names).map(|(call, name)| named(call, name));
        let plan =
            self.numbered_and_joined(outer, JoinType::Left)?.aggregate([self.column("row")], aggregates)?;

        let originals = outer.schema().columns();
        let carry = |output: &Expr| replace_col(output.clone(), &originals.iter().zip(&carried).collect());
        let outputs = carried.iter().cloned().map(Expr::Column).map(Ok).chain(self.outputs.iter().map(carry));
        Ok((plan, outputs.collect::<Result<_>>()?))
    }

    /// Makes an aggregate skip the row of NULLs that stands for no match, if it does not already.
    fn over_real_rows(&self, call: Expr) -> Result<Expr> {
        let Expr::AggregateFunction(mut call) = call else { return Ok(call) };
        let skips_null = [count_udaf(), sum_udaf(), avg_udaf(), min_max::min_udaf(), min_max::max_udaf()]
            .contains(&call.func);
        let params = &mut call.params;
        let mut filter = params.filter.take().map(|own| self.only_with_row(*own)).transpose()?;
        match &params.args[..] {
            [Expr::Literal(value, _)] if call.func == count_udaf() && !value.is_null() => {
                params.args = vec![self.column("present")]
            }
            [argument] if skips_null && self.is_null_without_row(argument) => {}
            _ => filter = conjunction([self.column("present").is_not_null()].into_iter().chain(filter)),
        }
        params.filter = filter.map(Box::new);
        for expr in params.args.iter_mut().chain(params.order_by.iter_mut().map(|key| &mut key.expr)) {
            *expr = self.only_with_row(expr.clone())?;
        }
        Ok(Expr::AggregateFunction(call))
    }

    /// Keeps an expression off the row of NULLs, on which it might fail.
    fn only_with_row(&self, expr: Expr) -> Result<Expr> {
        if self.is_null_without_row(&expr) || self.is_outer(&expr) {
            return Ok(expr);
        }
        when(self.column("present").is_not_null(), expr).end()
    }

    fn is_null_without_row(&self, expr: &Expr) -> bool {
        match expr {
            Expr::Column(column) => self.owns(column),
            Expr::Negative(operand) => self.is_null_without_row(operand),
            Expr::Cast(cast) => self.is_null_without_row(&cast.expr),
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
                matches!(op, Operator::Plus | Operator::Minus | Operator::Multiply | Operator::Divide)
                    && (self.is_null_without_row(left) || self.is_null_without_row(right))
            }
            Expr::ScalarFunction(call) => {
                call.func.inner().is_strict()
                    && call.args.iter().any(|argument| self.is_null_without_row(argument))
            }
            _ => false,
        }
    }
}

impl Tail {
    fn first_only(self) -> Self {
        match self {
            Tail::Limit { skip, fetch } => {
                Tail::Limit { skip, fetch: Some(fetch.map_or(1, |fetch| fetch.min(1))) }
            }
            other => other,
        }
    }
}

/// DataFusion pushes a condition that reads no column beneath a bare aggregate, which then has its row all the same. None
/// passes a limit.
fn with_row_kept(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    if matches!(&node, LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty()) {
        return LogicalPlanBuilder::from(node).limit(0, Some(1))?.build().map(Transformed::yes);
    }
    Ok(Transformed::no(node))
}

/// Whether a plan reads what the last round of a recursive query gave. DataFusion hands that over only once.
fn reads_earlier_round(plan: &LogicalPlan) -> bool {
    let mut rounds = Vec::new();
    let _ = plan.exists(|node| {
        rounds.extend(if let LogicalPlan::RecursiveQuery(query) = node {
            Some(query.name.clone())
        } else {
            None
        });
        Ok(false)
    });
    has_node(plan, |node| {
        let LogicalPlan::TableScan(scan) = node else { return false };
        let table = source_as_provider(&scan.source).ok();
        let table = table.as_ref().and_then(|table| table.downcast_ref::<CteWorkTable>());
        table.is_some_and(|table| !rounds.iter().any(|name| name == table.name()))
    })
}

/// `plan`, with the correlated conditions of its top step in a filter of their own above the rest, where that is the same.
fn with_correlation_on_top(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let is_outer =
        |test: &Expr| test.is_volatile() || !free_in(test, |column| is_input_of(plan, column)).is_empty();
    let split = |tests: &Expr| -> (Vec<_>, Vec<_>) {
        split_conjunction(tests).into_iter().cloned().partition(is_outer)
    };
    match plan {
        LogicalPlan::Filter(filter) if !is_correlated(&filter.input) => {
            let (outer, inner) = split(&filter.predicate);
            filtered(filtered(LogicalPlan::clone(&filter.input), inner)?, outer)
        }
        LogicalPlan::Join(join @ Join { join_type: JoinType::Inner, filter: Some(tests), .. })
            if !is_lateral(&join.right) && !is_correlated(&join.left) && !is_correlated(&join.right) =>
        {
            let (outer, inner) = split(tests);
            filtered(LogicalPlan::Join(Join { filter: conjunction(inner), ..join.clone() }), outer)
        }
        _ => Ok(plan.clone()),
    }
}
