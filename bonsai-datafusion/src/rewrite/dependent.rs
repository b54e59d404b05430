//! A correlated subquery, taken apart.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, internal_err};
use datafusion::logical_expr::utils::split_conjunction_owned;
use datafusion::logical_expr::{
    BinaryExpr, Expr, FetchType, LogicalPlan, LogicalPlanBuilder, Operator, SkipType, SortExpr, lit,
};

use super::{columns_of, named};

/// Its expressions are over the outer query's columns and those of `source`.
pub(super) struct Dependent {
    serial: usize,
    /// The part that is not correlated, with its columns renamed, and a column `present`.
    pub source: LogicalPlan,
    pub predicates: Vec<Expr>,
    pub order: Vec<SortExpr>,
    pub tail: Tail,
    pub outputs: Vec<Expr>,
}

#[derive(PartialEq)]
pub(super) enum Tail {
    AllRows,
    Limit {
        skip: usize,
        fetch: Option<usize>,
    },
    /// The outputs then read these from the columns `aggregate0` and on.
    Aggregates(Vec<Expr>),
}

/// Whether an expression can be moved, and computed any number of times.
pub(super) fn is_simple(expr: &Expr) -> bool {
    let is_subquery = |part: &Expr| {
        Ok(matches!(
            part,
            Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)
        ))
    };
    !expr.is_volatile() && matches!(expr.exists(is_subquery), Ok(false))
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
                !calls.iter().chain(&dependent.outputs).all(|expr| dependent.is_inner(expr))
                    || !dependent
                        .predicates
                        .iter()
                        .all(|predicate| dependent.is_inner(predicate) || dependent.is_equality(predicate))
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
    pub fn owns(&self, column: &Column) -> bool {
        column.relation.is_none()
            && column.name.starts_with(&self.hidden("").name)
            && *column != self.hidden("value")
    }

    fn is_inner(&self, expr: &Expr) -> bool {
        expr.column_refs().into_iter().all(|column| self.owns(column))
    }

    fn is_equality(&self, predicate: &Expr) -> bool {
        let is_outer = |expr: &Expr| !expr.column_refs().into_iter().any(|column| self.owns(column));
        matches!(predicate, Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right })
            if self.is_inner(left) && is_outer(right) || is_outer(left) && self.is_inner(right))
    }

    fn read(plan: &LogicalPlan, outer: &DFSchema, serial: usize) -> Option<Self> {
        if plan.all_out_ref_exprs().is_empty() {
            let names: Vec<Column> =
                (0..plan.schema().fields().len()).map(|index| hidden(serial, &index.to_string())).collect();
            let renamed = columns_of(plan)
                .into_iter()
                .zip(names.clone())
                .chain([(lit(true), hidden(serial, "present"))]);
            let source = LogicalPlanBuilder::from(plan.clone())
                .project(renamed.map(|(expr, name)| named(expr, name)))
                .ok()?
                .build()
                .ok()?;
            let outputs = names.into_iter().map(Expr::Column).collect();
            return Some(Self {
                serial,
                source,
                predicates: Vec::new(),
                order: Vec::new(),
                tail: Tail::AllRows,
                outputs,
            });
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
                dependent.order = sort
                    .expr
                    .iter()
                    .map(|key| Some(key.with_expr(inline(&key.expr)?)))
                    .collect::<Option<_>>()?;
            }
            (LogicalPlan::Limit(limit), Tail::AllRows) => {
                match (limit.get_skip_type().ok()?, limit.get_fetch_type().ok()?) {
                    (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                        dependent.tail = Tail::Limit { skip, fetch }
                    }
                    _ => return None,
                }
            }
            (LogicalPlan::Aggregate(aggregate), Tail::AllRows) if aggregate.group_expr.is_empty() => {
                let calls: Vec<Expr> = aggregate.aggr_expr.iter().map(inline).collect::<Option<_>>()?;
                dependent.outputs = (0..calls.len())
                    .map(|index| Expr::Column(hidden(serial, &format!("aggregate{index}"))))
                    .collect();
                dependent.tail = Tail::Aggregates(calls);
            }
            _ => return None,
        }
        Some(dependent)
    }
}

fn hidden(serial: usize, name: &str) -> Column {
    Column::new_unqualified(format!("__bonsai{serial}_{name}"))
}
