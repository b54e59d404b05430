//! Operators that need only the best few of their input's rows, in each group.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::{bool_and_or, first_last, min_max};
use datafusion::functions_window::rank::rank_udwf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::window::StandardWindowExpr;
use datafusion::physical_expr::{PhysicalSortExpr, split_conjunction};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowUDFExpr};

use super::fragment::partial_aggregate;
use crate::eval::inlined;
use crate::translate::Ranking;
use crate::{Expr, Plan};

#[derive(Clone)]
pub(super) struct TopK {
    pub groups: Vec<Expr>,
    /// The first `k` rows in each of these orders.
    orders: Vec<Vec<PhysicalSortExpr>>,
    pub k: usize,
    /// Whether the rows that tie with the last are wanted too.
    pub with_ties: bool,
}

impl TopK {
    /// What a sort with a limit, or a partial aggregate, wants of its input.
    pub fn by(plan: &Plan) -> Option<Self> {
        if let Some(sort) = plan.downcast_ref::<SortExec>() {
            let orders = vec![sort.expr().to_vec()];
            return Some(Self { groups: Vec::new(), orders, k: sort.fetch()?, with_ties: false });
        }
        let partial = partial_aggregate(plan)
            .ok()
            .filter(|partial| partial.filter_expr().iter().all(Option::is_none))?;
        let orders = partial.aggr_expr().iter().map(|call| order_of(call)).collect::<Option<_>>()?;
        Some(Self { groups: partial.group_expr().input_exprs(), orders, k: 1, with_ties: false })
    }

    /// What `row_number` or `rank` wants of its input, given `predicates` on the window's output.
    pub fn by_window(window: &Plan, predicates: &[Expr]) -> Option<Self> {
        let [call] = window.downcast_ref::<BoundedWindowAggExec>()?.window_expr() else { return None };
        let function = call.as_any().downcast_ref::<StandardWindowExpr>()?.get_standard_func_expr();
        let function = function.as_any().downcast_ref::<WindowUDFExpr>()?.fun();
        let with_ties = *function == rank_udwf();
        if !with_ties && *function != row_number_udwf() {
            return None;
        }
        let column = window.schema().fields().len() - 1;
        let parts = predicates.iter().flat_map(split_conjunction);
        let k = parts.filter_map(|part| greatest_rank(part, column)).min()?;
        let orders = vec![call.order_by().to_vec()];
        Some(Self { groups: call.partition_by().to_vec(), orders, k, with_ties })
    }

    /// The same, over the source that `inputs` are defined on.
    pub fn inlined(&self, inputs: &[Expr]) -> Option<Self> {
        let inline = |expr: &Expr| inlined(expr, inputs);
        let key = |key: &PhysicalSortExpr| Some(PhysicalSortExpr::new(inline(&key.expr)?, key.options));
        let orders =
            self.orders.iter().map(|order| order.iter().map(key).collect()).collect::<Option<_>>()?;
        Some(Self { groups: self.groups.iter().map(inline).collect::<Option<_>>()?, orders, ..*self })
    }

    /// One search that finds every wanted row, if all the orders begin alike. Keys that are
    /// `constant` for a search do not count. The key is `None` if any rows will do.
    pub fn ranking(&self, constant: impl Fn(&Expr) -> bool) -> Option<Ranking> {
        let mut ranking = Ranking { key: None, k: self.k.max(1), with_ties: self.with_ties };
        for order in &self.orders {
            let mut keys = order.iter().filter(|key| !constant(&key.expr));
            if let Some(first) = keys.next()
                && *ranking.key.get_or_insert_with(|| first.clone()) != *first
            {
                return None;
            }
            // Later keys decide among the rows that tie on the first.
            ranking.with_ties |= keys.next().is_some();
        }
        Some(ranking)
    }
}

/// The order in which the first row gives an aggregate's result.
fn order_of(call: &AggregateFunctionExpr) -> Option<Vec<PhysicalSortExpr>> {
    let is_one_of = |functions: &[Arc<_>]| functions.iter().any(|function| **function == *call.fun());
    let extreme = |descending| {
        Some(vec![PhysicalSortExpr::new(
            call.expressions().pop()?,
            SortOptions { descending, nulls_first: false },
        )])
    };
    if is_one_of(&[min_max::min_udaf(), bool_and_or::bool_and_udaf()]) {
        extreme(false)
    } else if is_one_of(&[min_max::max_udaf(), bool_and_or::bool_or_udaf()]) {
        extreme(true)
    } else if call.ignore_nulls() {
        None
    } else if is_one_of(&[first_last::first_value_udaf()]) {
        Some(call.order_bys().to_vec())
    } else {
        is_one_of(&[first_last::last_value_udaf()])
            .then(|| call.order_bys().iter().map(PhysicalSortExpr::reverse).collect())
    }
}

/// The most that a predicate lets `column` be.
fn greatest_rank(predicate: &Expr, column: usize) -> Option<usize> {
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    let (rank, op, limit) = match binary.left().is::<Literal>() {
        true => (binary.right(), binary.op().swap()?, binary.left()),
        false => (binary.left(), *binary.op(), binary.right()),
    };
    let &ScalarValue::UInt64(Some(limit)) = limit.downcast_ref::<Literal>()?.value() else { return None };
    let limit = usize::try_from(limit)
        .ok()
        .filter(|_| rank.downcast_ref::<Column>().is_some_and(|rank| rank.index() == column))?;
    match op {
        Operator::Eq | Operator::LtEq => Some(limit),
        Operator::Lt => Some(limit.saturating_sub(1)),
        _ => None,
    }
}
