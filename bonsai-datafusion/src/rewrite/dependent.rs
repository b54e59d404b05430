//! Takes a correlated subquery apart, and evaluates it for every outer row as a join with the rows numbered.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, Result, internal_err};
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::functions_aggregate::min_max;
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::expr_rewriter::replace_col;
use datafusion::logical_expr::utils::{conjunction, split_conjunction_owned};
use datafusion::logical_expr::{
    BinaryExpr, Expr, ExprFunctionExt, FetchType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType,
    SortExpr, lit, when,
};

use super::{columns_of, is_simple, named};

/// Its expressions are over the outer query's columns and those of `source`.
pub(super) struct Dependent {
    serial: usize,
    /// The part that is not correlated, with its columns renamed, and a column `present`.
    source: LogicalPlan,
    predicates: Vec<Expr>,
    order: Vec<SortExpr>,
    tail: Tail,
    outputs: Vec<Expr>,
}

enum Tail {
    AllRows,
    Limit {
        skip: usize,
        fetch: Option<usize>,
    },
    /// The outputs then read these from the columns `aggregate0` and on.
    Aggregates(Vec<Expr>),
}

impl Dependent {
    /// `None` if DataFusion can run the subquery itself, or if it has some other shape.
    pub fn of(subquery: &LogicalPlan, outer: &DFSchema, serial: usize) -> Option<Self> {
        if subquery.all_out_ref_exprs().is_empty() {
            return None;
        }
        Self::read(subquery, outer, serial).filter(|dependent| match &dependent.tail {
            Tail::AllRows => false,
            Tail::Limit { .. } => true,
            Tail::Aggregates(calls) => {
                let is_plain = |test: &Expr| dependent.is_inner(test) || dependent.is_equality(test);
                !calls.iter().chain(&dependent.outputs).all(|expr| dependent.is_inner(expr))
                    || !dependent.predicates.iter().all(is_plain)
            }
        })
    }

    pub fn is_scalar(&self) -> bool {
        self.outputs.len() == 1
            && matches!(self.tail, Tail::Aggregates(_) | Tail::Limit { fetch: Some(0 | 1), .. })
    }

    pub fn hidden(&self, name: &str) -> Column {
        hidden(self.serial, name)
    }

    /// Whether a column belongs to the subquery.
    fn owns(&self, column: &Column) -> bool {
        column.relation.is_none()
            && column.name.starts_with(&self.hidden("").name)
            && *column != self.hidden("value")
    }

    fn is_inner(&self, expr: &Expr) -> bool {
        expr.column_refs().into_iter().all(|column| self.owns(column))
    }

    fn is_outer(&self, expr: &Expr) -> bool {
        !expr.column_refs().into_iter().any(|column| self.owns(column))
    }

    fn is_equality(&self, predicate: &Expr) -> bool {
        matches!(predicate, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if self.is_inner(left) && self.is_outer(right) || self.is_outer(left) && self.is_inner(right))
    }

    fn read(plan: &LogicalPlan, outer: &DFSchema, serial: usize) -> Option<Self> {
        if plan.all_out_ref_exprs().is_empty() {
            let names = numbered(serial, "", plan.schema().fields().len());
            let renamed =
                columns_of(plan).into_iter().zip(names.clone()).map(|(expr, name)| named(expr, name));
            let renamed = renamed.chain([named(lit(true), hidden(serial, "present"))]);
            let source = LogicalPlanBuilder::from(plan.clone()).project(renamed).ok()?.build().ok()?;
            let outputs = names.into_iter().map(Expr::Column).collect();
            let (predicates, order) = Default::default();
            return Some(Self { serial, source, predicates, order, tail: Tail::AllRows, outputs });
        }
        let [input] = plan.inputs()[..] else { return None };
        let mut dependent = Self::read(input, outer, serial)?;
        let inputs = dependent.outputs.clone();
        let inline = |expr: &Expr| {
            let resolve = |part: Expr| match part {
                Expr::Column(column) => {
                    Ok(Transformed::yes(inputs[input.schema().index_of_column(&column)?].clone()))
                }
                Expr::OuterReferenceColumn(_, column) if outer.has_column(&column) => {
                    Ok(Transformed::yes(Expr::Column(column)))
                }
                Expr::OuterReferenceColumn(..) => internal_err!("it refers to a query further out"),
                other => Ok(Transformed::no(other)),
            };
            is_simple(expr).then(|| expr.clone().unalias_nested().data.transform_up(resolve).data().ok())?
        };
        match (plan, &dependent.tail) {
            (LogicalPlan::SubqueryAlias(_), _) => {}
            (LogicalPlan::Projection(projection), _) => {
                dependent.outputs = projection.expr.iter().map(inline).collect::<Option<_>>()?
            }
            (LogicalPlan::Filter(filter), Tail::AllRows) => {
                dependent.predicates.extend(split_conjunction_owned(inline(&filter.predicate)?))
            }
            (LogicalPlan::Sort(sort), Tail::AllRows) if sort.fetch.is_none() => {
                let inline_key = |key: &SortExpr| Some(key.with_expr(inline(&key.expr)?));
                dependent.order = sort.expr.iter().map(inline_key).collect::<Option<_>>()?;
            }
            (LogicalPlan::Limit(limit), Tail::AllRows) => {
                let SkipType::Literal(skip) = limit.get_skip_type().ok()? else { return None };
                let FetchType::Literal(fetch) = limit.get_fetch_type().ok()? else { return None };
                dependent.tail = Tail::Limit { skip, fetch };
            }
            (LogicalPlan::Aggregate(aggregate), Tail::AllRows) if aggregate.group_expr.is_empty() => {
                let calls: Vec<Expr> = aggregate.aggr_expr.iter().map(inline).collect::<Option<_>>()?;
                let results = numbered(serial, "aggregate", calls.len());
                dependent.outputs = results.into_iter().map(Expr::Column).collect();
                dependent.tail = Tail::Aggregates(calls);
            }
            _ => return None,
        }
        Some(dependent)
    }

    /// `outer`'s columns, then the subquery's under `names`. With a left join, an outer row for
    /// which the subquery has no row comes once, with NULLs.
    pub fn apply(&self, outer: &LogicalPlan, join_type: JoinType, names: Vec<Column>) -> Result<LogicalPlan> {
        let (plan, outputs) = match &self.tail {
            Tail::Aggregates(calls) => self.aggregated(outer, calls)?,
            &Tail::Limit { skip, fetch } => self.limited(outer, join_type, skip, fetch)?,
            Tail::AllRows => self.limited(outer, join_type, 0, None)?,
        };
        let names = outer.schema().columns().into_iter().chain(names);
        plan.project(outputs.into_iter().zip(names).map(|(expr, name)| named(expr, name)))?.build()
    }

    fn column(&self, name: &str) -> Expr {
        Expr::Column(self.hidden(name))
    }

    fn joined(&self, outer: &LogicalPlan, join_type: JoinType) -> Result<LogicalPlanBuilder> {
        let row = named(row_number(), self.hidden("row"));
        let numbered_rows = LogicalPlanBuilder::from(outer.clone()).window([row])?;
        let condition = conjunction(self.predicates.clone()).unwrap_or(lit(true));
        numbered_rows.join_on(self.source.clone(), join_type, [condition])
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
        let ranked = self.joined(outer, join_type)?.window([named(numbering, self.hidden("rank"))])?;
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
        let carried = numbered(self.serial, "outer", outer.schema().fields().len());
        let carriers = columns_of(outer).into_iter().map(|column| first_value(column, Vec::new()));
        let calls = calls.iter().map(|call| self.over_real_rows(call.clone())).collect::<Result<Vec<_>>>()?;
        let names = carried.iter().cloned().chain(numbered(self.serial, "aggregate", calls.len()));
        let aggregates = carriers.chain(calls).zip(names).map(|(call, name)| named(call, name));
        let plan = self.joined(outer, JoinType::Left)?.aggregate([self.column("row")], aggregates)?;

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

fn hidden(serial: usize, name: &str) -> Column {
    Column::new_unqualified(format!("__bonsai{serial}_{name}"))
}

/// The hidden columns `{stem}0` and on.
fn numbered(serial: usize, stem: &str, count: usize) -> Vec<Column> {
    (0..count).map(|index| hidden(serial, &format!("{stem}{index}"))).collect()
}
