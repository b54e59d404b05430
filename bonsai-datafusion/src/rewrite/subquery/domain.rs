//! Evaluates a subquery once for each distinct set of the outer values that it reads: its *domain*.
//!
//! The domain is joined to the subquery's tables, and its columns are carried up. Each operator then works within one
//! set of values: its groups, partitions and joins also go by the domain's *key*. That is the values' bytes, so it is
//! never NULL and tells the two zeros apart, and ordinary joins and groups on it are exact.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, JoinType, Result, ScalarValue, not_impl_err};
use datafusion::functions_aggregate::expr_fn::first_value;
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::builder::unnest_with_options;
use datafusion::logical_expr::expr::Case;
use datafusion::logical_expr::{
    Aggregate, Distinct, DistinctOn, Expr, ExprFunctionExt, ExprSchemable, FetchType, Join, JoinConstraint,
    Limit, LogicalPlan, LogicalPlanBuilder, SkipType, SortExpr, Union, Values, Window, cast, lit, when,
};

use super::Unnester;
use crate::functions::unnesting::{key_of, opaque};
use crate::rewrite::scope::{is_correlated, is_lateral, map_parts, rebind};
use crate::rewrite::{columns_of, filtered, named, projected, widened};

pub(super) struct Domain<'a> {
    unnester: &'a Unnester,
    rows: LogicalPlan,
    key: Column,
    /// Each outer column, and the domain's own for it.
    values: Vec<(Column, Column)>,
}

/// The rows of a subquery for every set of values, with the domain's columns beside its own.
struct Rows {
    plan: LogicalPlan,
    /// The order that a LIMIT above goes by, over further columns.
    order: Vec<SortExpr>,
}

impl From<LogicalPlan> for Rows {
    fn from(plan: LogicalPlan) -> Self {
        Self { plan, order: Vec::new() }
    }
}

fn column(name: &Column) -> Expr {
    Expr::Column(name.clone())
}

impl<'a> Domain<'a> {
    /// Every copy of `outer` must give the same rows.
    pub fn new(unnester: &'a Unnester, outer: LogicalPlan, columns: Vec<Column>) -> Result<Self> {
        let key = unnester.hidden("key");
        let values = Vec::from_iter(columns.into_iter().map(|column| (column, unnester.hidden("outer"))));
        let mut domain = Self { unnester, rows: LogicalPlan::default(), key, values };
        let own = domain.values.iter().map(|(outer, own)| named(column(outer), own.clone()));
        let keyed = projected(outer, [named(domain.outer_key(), domain.key.clone())].into_iter().chain(own))?;
        // Once a column has been unique, DataFusion takes it to decide any group that it is a key of, even after a join.
        let key = named(opaque(domain.key()), domain.key.clone());
        let distinct = domain.grouped(keyed, Vec::new(), Vec::new())?;
        domain.rows = projected(distinct, [key].into_iter().chain(domain.columns().skip(1)))?;
        Ok(domain)
    }

    /// The key of an outer row.
    pub fn outer_key(&self) -> Expr {
        key_of(self.values.iter().map(|(outer, _)| column(outer)).collect())
    }

    pub fn key(&self) -> Expr {
        column(&self.key)
    }

    /// `subquery`'s columns and the key, for every set of values.
    pub fn evaluate(&self, subquery: LogicalPlan) -> Result<LogicalPlan> {
        Ok(self.push(&rebind(subquery, &self.values)?)?.plan)
    }

    fn names(&self) -> impl Iterator<Item = &Column> {
        [&self.key].into_iter().chain(self.values.iter().map(|(_, own)| own))
    }

    fn columns(&self) -> impl Iterator<Item = Expr> {
        self.names().map(column)
    }

    /// The values go through by `first_value`, since grouping would merge the two zeros.
    fn grouped(&self, input: LogicalPlan, groups: Vec<Expr>, calls: Vec<Expr>) -> Result<LogicalPlan> {
        let values = self.names().skip(1).map(|own| named(first_value(column(own), Vec::new()), own.clone()));
        let groups = [self.key()].into_iter().chain(groups).collect();
        let aggregate =
            Aggregate::try_new(Arc::new(input), groups, calls.into_iter().chain(values).collect());
        aggregate.map(LogicalPlan::Aggregate)
    }

    #[recursive::recursive]
    fn push(&self, node: &LogicalPlan) -> Result<Rows> {
        if !is_correlated(node) {
            return Ok(LogicalPlanBuilder::from(self.rows.clone()).cross_join(node.clone())?.build()?.into());
        }
        // The domain's columns are now in the node's input.
        let node = map_parts(node.clone(), |part| match part {
            Expr::OuterReferenceColumn(_, own) => Ok(Expr::Column(own)),
            other => Ok(other),
        })?;
        let input = || self.push(node.inputs()[0]);
        Ok(match &node {
            LogicalPlan::Subquery(_) | LogicalPlan::Repartition(_) => input()?,
            LogicalPlan::Filter(filter) => {
                let Rows { plan, order } = input()?;
                Rows { plan: filtered(plan, [filter.predicate.clone()])?, order }
            }
            LogicalPlan::Projection(projection) => self.project(input()?, projection.expr.clone())?,
            LogicalPlan::SubqueryAlias(alias) => {
                let columns = columns_of(&alias.input).into_iter().zip(alias.schema.columns());
                self.project(input()?, columns.map(|(column, name)| named(column, name)).collect())?
            }
            LogicalPlan::Sort(sort) => {
                let names = self.unnester.hidden_columns("order", sort.expr.len());
                let keys = sort.expr.iter().zip(&names);
                let computed = keys.clone().map(|(key, name)| named(key.expr.clone(), name.clone()));
                let order = keys.map(|(key, name)| key.with_expr(column(name))).collect();
                let sorted = Rows { plan: widened(input()?.plan, computed)?, order };
                match sort.fetch {
                    Some(fetch) => self.ranked(sorted, |rank| vec![rank.lt_eq(lit(fetch as u64))])?,
                    None => sorted,
                }
            }
            LogicalPlan::Limit(limit) => self.limit(input()?, limit)?,
            LogicalPlan::Aggregate(aggregate) => self.aggregate(input()?.plan, aggregate)?.into(),
            LogicalPlan::Distinct(Distinct::All(own)) => {
                self.grouped(input()?.plan, columns_of(own), Vec::new())?.into()
            }
            LogicalPlan::Distinct(Distinct::On(distinct)) => self.distinct_on(input()?.plan, distinct)?,
            LogicalPlan::Window(window) => {
                let calls = window.window_expr.iter().map(|call| self.partitioned(call)).collect();
                LogicalPlan::Window(Window::try_new(calls, Arc::new(input()?.plan))?).into()
            }
            LogicalPlan::Unnest(unnest) => {
                unnest_with_options(input()?.plan, unnest.exec_columns.clone(), unnest.options.clone())?
                    .into()
            }
            LogicalPlan::Union(union) => self.union(union)?.into(),
            LogicalPlan::Join(join) => self.join(join)?.into(),
            LogicalPlan::Values(values) => self.values(values)?.into(),
            LogicalPlan::RecursiveQuery(query) => {
                return not_impl_err!("the recursive query {} must not refer to an outer query", query.name);
            }
            other => {
                let name = other.display();
                return not_impl_err!("the step {name} of a subquery must not refer to an outer query");
            }
        })
    }

    fn project(&self, Rows { plan, order }: Rows, exprs: Vec<Expr>) -> Result<Rows> {
        let carried = self.columns().chain(order.iter().map(|key| key.expr.clone()));
        Ok(Rows { plan: projected(plan, exprs.into_iter().chain(carried))?, order })
    }

    /// Keeps the rows whose place in the order, from 1, passes some tests.
    fn ranked(&self, Rows { plan, order }: Rows, tests: impl FnOnce(Expr) -> Vec<Expr>) -> Result<Rows> {
        let (rank, numbering) = (self.unnester.hidden("rank"), row_number().partition_by(vec![self.key()]));
        let numbering =
            if order.is_empty() { numbering } else { numbering.order_by(order.clone()) }.build()?;
        let ranked = LogicalPlanBuilder::from(plan).window([named(numbering, rank.clone())])?.build()?;
        Ok(Rows { plan: filtered(ranked, tests(column(&rank)))?, order })
    }

    fn limit(&self, rows: Rows, limit: &Limit) -> Result<Rows> {
        if let (SkipType::Literal(skip), FetchType::Literal(fetch)) =
            (limit.get_skip_type()?, limit.get_fetch_type()?)
        {
            let last = fetch.map_or(u64::MAX, |fetch| skip.saturating_add(fetch) as u64);
            return self.ranked(rows, |rank| vec![rank.clone().lt_eq(lit(last)), rank.gt(lit(skip as u64))]);
        }
        // NULL sets no limit, and a negative count fails in the cast.
        let count = |count: &Expr| cast(count.clone(), DataType::UInt64);
        let skip = limit.skip.as_deref().map(count);
        let skip = skip.map(|skip| when(skip.clone().is_null(), lit(0_u64)).otherwise(skip)).transpose()?;
        let skip = skip.unwrap_or(lit(0_u64));
        self.ranked(rows, |rank| {
            let last = limit
                .fetch
                .as_deref()
                .map(|fetch| rank.clone().lt_eq(skip.clone() + count(fetch)).is_not_false());
            last.into_iter().chain([rank.gt(skip.clone())]).collect()
        })
    }

    fn aggregate(&self, input: LogicalPlan, aggregate: &Aggregate) -> Result<LogicalPlan> {
        if aggregate.group_expr.iter().any(|group| matches!(group, Expr::GroupingSet(_))) {
            return not_impl_err!(
                "ROLLUP, CUBE and GROUPING SETS are not supported in a correlated subquery"
            );
        }
        let groups = self.grouped(input, aggregate.group_expr.clone(), aggregate.aggr_expr.clone())?;
        if !aggregate.group_expr.is_empty() {
            return Ok(groups);
        }
        // Values that no row matches have a row too, with what each aggregate gives of nothing.
        let (found, names) = (self.unnester.hidden("found"), aggregate.schema.columns());
        let groups = projected(groups, names.iter().map(column).chain([named(self.key(), found.clone())]))?;
        let results = aggregate.aggr_expr.iter().zip(&names).map(|(call, name)| {
            let empty = of_no_rows(call, &column(name).get_type(groups.schema())?)?;
            Ok(match empty.is_null() {
                true => column(name),
                false => {
                    named(when(column(&found).is_null(), lit(empty)).otherwise(column(name))?, name.clone())
                }
            })
        });
        let results = results.collect::<Result<Vec<_>>>()?;
        let all = LogicalPlanBuilder::from(self.rows.clone());
        let all = all.join_on(groups, JoinType::Left, [self.key().eq(column(&found))])?.build()?;
        projected(all, results.into_iter().chain(self.columns()))
    }

    fn distinct_on(&self, input: LogicalPlan, distinct: &DistinctOn) -> Result<Rows> {
        let keys = distinct.sort_expr.clone().unwrap_or_default();
        let names = self.unnester.hidden_columns("order", keys.len());
        let sorted = keys.iter().zip(&names).map(|(key, name)| named(key.expr.clone(), name.clone()));
        let select = distinct.select_expr.iter().cloned().chain(self.columns()).chain(sorted).collect();
        let on = [self.key()].into_iter().chain(distinct.on_expr.iter().cloned()).collect();
        let by =
            distinct.sort_expr.as_ref().map(|keys| [&[self.key().sort(true, false)], &keys[..]].concat());
        let plan = LogicalPlan::Distinct(Distinct::On(DistinctOn::try_new(on, select, by, Arc::new(input))?));
        Ok(Rows {
            plan,
            order: keys.iter().zip(&names).map(|(key, name)| key.with_expr(column(name))).collect(),
        })
    }

    fn partitioned(&self, call: &Expr) -> Expr {
        let ((relation, name), mut call) = (call.qualified_name(), call.clone().unalias());
        if let Expr::WindowFunction(window) = &mut call {
            window.params.partition_by.insert(0, self.key());
        }
        named(call, Column::new(relation, name))
    }

    fn union(&self, union: &Union) -> Result<LogicalPlan> {
        let names = self.unnester.hidden_columns("union", union.schema.fields().len());
        let branch = |branch: &Arc<LogicalPlan>| {
            let own = columns_of(branch).into_iter().zip(&names).map(|(own, name)| named(own, name.clone()));
            projected(self.push(branch)?.plan, own.chain(self.columns())).map(Arc::new)
        };
        let all = Union::try_new_with_loose_types(union.inputs.iter().map(branch).collect::<Result<_>>()?)?;
        let own = names.iter().zip(union.schema.columns()).map(|(own, name)| named(column(own), name));
        projected(LogicalPlan::Union(all), own.chain(self.columns()))
    }

    fn join(&self, join: &Join) -> Result<LogicalPlan> {
        use JoinType::*;
        let rebuilt = |left: LogicalPlan, right: LogicalPlan, filter| {
            let (left, right, join_constraint) = (Arc::new(left), Arc::new(right), JoinConstraint::On);
            LogicalPlan::Join(Join { left, right, filter, join_constraint, ..join.clone() })
                .recompute_schema()
        };
        let (left, right) = (LogicalPlan::clone(&join.left), LogicalPlan::clone(&join.right));
        // One side is enough if every row of the result has a row of it. A lateral side reads the domain from the left.
        let keeps_left = matches!(join.join_type, Inner | Left | LeftSemi | LeftAnti | LeftMark);
        if is_lateral(&right) || keeps_left && !is_correlated(&right) {
            return rebuilt(self.push(&left)?.plan, right, join.filter.clone());
        }
        if matches!(join.join_type, Inner | Right | RightSemi | RightAnti) && !is_correlated(&left) {
            return rebuilt(left, self.push(&right)?.plan, join.filter.clone());
        }
        let others = self.unnester.hidden_columns("right", self.names().count());
        let renamed = self.columns().zip(&others).map(|(own, other)| named(own, other.clone()));
        let right = projected(self.push(&right)?.plan, columns_of(&right).into_iter().chain(renamed))?;
        let filter = join.filter.iter().cloned().fold(self.key().eq(column(&others[0])), Expr::and);
        let joined = rebuilt(self.push(&left)?.plan, right, Some(filter))?;
        let of_either = |(own, other): (&Column, &Column)| {
            Ok(match join.join_type {
                _ if keeps_left => column(own),
                Full => named(when(self.key().is_null(), column(other)).otherwise(column(own))?, own.clone()),
                _ => named(column(other), own.clone()),
            })
        };
        let domain = self.names().zip(&others).map(of_either).collect::<Result<Vec<_>>>()?;
        projected(joined, join.schema.columns().iter().map(column).chain(domain))
    }

    /// Each set of values meets each row's number, which picks the row's expressions.
    fn values(&self, values: &Values) -> Result<LogicalPlan> {
        let number = self.unnester.hidden("number");
        let numbers = (0..values.values.len() as u64).map(|row| vec![lit(row)]).collect();
        let numbers =
            super::renamed(LogicalPlanBuilder::values(numbers)?.build()?, std::slice::from_ref(&number))?;
        let pick = |(at, name): (usize, Column)| {
            let rows =
                (0_u64..).zip(&values.values).map(|(row, exprs)| (lit(row).into(), exprs[at].clone().into()));
            named(Expr::Case(Case::new(Some(column(&number).into()), rows.collect(), None)), name)
        };
        let pairs = LogicalPlanBuilder::from(self.rows.clone()).cross_join(numbers)?.build()?;
        projected(pairs, values.schema.columns().into_iter().enumerate().map(pick).chain(self.columns()))
    }
}

fn of_no_rows(call: &Expr, data_type: &DataType) -> Result<ScalarValue> {
    match call.clone().unalias_nested().data {
        // These two do not declare it.
        Expr::AggregateFunction(call) if ["approx_distinct", "regr_count"].contains(&call.func.name()) => {
            ScalarValue::new_zero(data_type)
        }
        Expr::AggregateFunction(call) => call.func.default_value(data_type),
        _ => ScalarValue::try_from(data_type),
    }
}
