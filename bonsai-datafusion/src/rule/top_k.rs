//! Finds, in each way that people ask for the best rows, how many are wanted and by what order.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::ScalarValue;
use datafusion::functions_aggregate::{array_agg, bool_and_or, first_last, min_max, nth_value};
use datafusion::functions_nested::extract::{array_element_udf, array_slice_udf};
use datafusion::functions_window::nth_value::{first_value_udwf, last_value_udwf};
use datafusion::logical_expr::{Operator, WindowFrameBound};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, CaseExpr, CastExpr, Column, InListExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::window::{PlainAggregateWindowExpr, WindowExpr};
use datafusion::physical_expr::{PhysicalSortExpr, split_conjunction};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::eval::{Pipeline, arguments_of, constant, inlined, is_portable, same_expr};
use crate::exec::ranks::{Numbers, numbering_call, window_calls, window_function};
use crate::translate::Ranking;
use crate::{Expr, Plan};

/// No query means a rank, or a step between ranks, of more than this. Up to it, floats count exactly.
const LARGEST_RANK: f64 = 1e12;

type Order = Vec<PhysicalSortExpr>;

/// What an operator needs of its input: only the best few rows in each group.
pub(super) struct TopK {
    pub groups: Vec<Expr>,
    /// The first `k` rows in each of these orders.
    orders: Vec<Order>,
    pub k: usize,
    /// Whether the rows that tie with the last are wanted too.
    pub with_ties: bool,
}

impl TopK {
    pub fn by_sort(plan: &Plan) -> Option<Self> {
        let sort = plan.downcast_ref::<SortExec>()?;
        Some(Self {
            groups: Vec::new(),
            orders: vec![sort.expr().to_vec()],
            k: sort.fetch()?,
            with_ties: false,
        })
    }

    /// Of aggregates such as `min` and `first_value`, with any FILTER. `lengths` has, for each one that lists its rows in order,
    /// how many of them are read.
    pub fn by_aggregate(partial: &AggregateExec, lengths: &[Option<usize>]) -> Option<Self> {
        let wanted = |(at, (call, filter)): (usize, (&Arc<AggregateFunctionExpr>, &Option<Expr>))| {
            let (order, k) =
                order_of(call).zip(Some(1)).or_else(|| listed(call, lengths.get(at).copied().flatten()))?;
            let Some(filter) = filter else { return Some((order, k)) };
            // Rows that fail come last, among those that pass with a NULL key. Only an extreme has no use for those.
            let first = order.first().filter(|first| !first.options.nulls_first)?;
            let key =
                CaseExpr::try_new(None, vec![(Arc::clone(filter), Arc::clone(&first.expr))], None).ok()?;
            let key = PhysicalSortExpr::new(Arc::new(key), first.options);
            Some((
                [key].into_iter().chain(order.into_iter().filter(|_| extreme_of(call).is_none())).collect(),
                k,
            ))
        };
        let calls = partial.aggr_expr().iter().zip(partial.filter_expr()).enumerate();
        let (orders, counts): (Vec<_>, Vec<_>) = calls.map(wanted).collect::<Option<_>>()?;
        Some(Self {
            groups: partial.group_expr().input_exprs(),
            orders,
            k: counts.into_iter().max()?,
            with_ties: false,
        })
    }

    /// Of a window, given `predicates` on its output: a limit on a rank, or a value that must equal its partition's extreme.
    pub fn by_window(window: &Plan, predicates: &[Expr]) -> Option<Self> {
        let (schema, mut parts) = (window.schema(), predicates.iter().flat_map(split_conjunction));
        if let Some((call, numbers)) = numbering_call(window) {
            let k = parts.filter_map(|part| greatest_rank(part, &schema)).reduce(f64::min)? as usize;
            let (groups, orders) = (call.partition_by().to_vec(), vec![call.order_by().to_vec()]);
            let with_ties = numbers != Numbers::Rows;
            return (numbers != Numbers::DenseRanks || k <= 1).then_some(Self {
                groups,
                orders,
                k,
                with_ties,
            });
        }
        let [call] = window_calls(window)? else { return None };
        let order = extreme_of_partition(call)?;
        parts.any(|part| keeps_only_best(part, window, &order[0]).is_some()).then_some(())?;
        Some(Self { groups: call.partition_by().to_vec(), orders: vec![order], k: 1, with_ties: true })
    }

    /// Of a window whose calls each give a partition one value, if only the distinct rows of some `outputs` are wanted.
    pub fn by_distinct(window: &Plan, outputs: &[Expr]) -> Option<Self> {
        let (calls, inputs) = (window_calls(window)?, window.children()[0].schema().fields().len());
        let groups = calls.first()?.partition_by().to_vec();
        let is_uniform = |column: Column| {
            column.index() >= inputs || groups.iter().any(|group| group.downcast_ref() == Some(&column))
        };
        let order = |call: &Arc<dyn WindowExpr>| {
            (call.partition_by() == groups)
                .then(|| extreme_of_partition(call).or_else(|| end_of_partition(call)))?
        };
        let orders = calls.iter().map(order).collect::<Option<_>>()?;
        outputs.iter().flat_map(collect_columns).all(is_uniform).then_some(())?;
        Some(Self { groups, orders, k: 1, with_ties: false })
    }

    /// The same, over the source that `inputs` are defined on.
    pub fn inlined(&self, inputs: &[Expr]) -> Option<Self> {
        let inline = |expr: &Expr| inlined(expr, inputs);
        let groups = self.groups.iter().map(inline).collect::<Option<_>>()?;
        Some(Self { groups, ..self.with_keys(inline)? })
    }

    pub fn with_keys(&self, change: impl Fn(&Expr) -> Option<Expr>) -> Option<Self> {
        let key = |key: &PhysicalSortExpr| Some(PhysicalSortExpr::new(change(&key.expr)?, key.options));
        let orders =
            self.orders.iter().map(|order| order.iter().map(key).collect()).collect::<Option<_>>()?;
        Some(Self { groups: self.groups.clone(), orders, ..*self })
    }

    /// One search that finds every wanted row, if all the orders begin alike. Keys that are
    /// constant for a search do not count. The key is `None` if any rows will do.
    pub fn ranking(&self, is_constant: impl Fn(&Expr) -> bool) -> Option<Ranking> {
        let mut ranking = Ranking { key: None, k: self.k.max(1), with_ties: self.with_ties };
        for order in &self.orders {
            let mut keys = order.iter().filter(|key| !is_constant(&key.expr));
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
pub(super) fn order_of(call: &AggregateFunctionExpr) -> Option<Order> {
    let is_one_of = |functions: &[Arc<_>]| functions.iter().any(|function| **function == *call.fun());
    if let Some(extreme) = extreme_of(call) {
        Some(extreme)
    } else if call.ignore_nulls() {
        None
    } else if is_one_of(&[first_last::first_value_udaf()]) {
        Some(call.order_bys().to_vec())
    } else {
        is_one_of(&[first_last::last_value_udaf()])
            .then(|| call.order_bys().iter().map(PhysicalSortExpr::reverse).collect())
    }
}

/// The order and the number of the rows that `nth_value` takes, or `array_agg` if only this `length` is read.
fn listed(call: &AggregateFunctionExpr, length: Option<usize>) -> Option<(Order, usize)> {
    let order = call.order_bys();
    (!order.is_empty() && !call.is_distinct() && !call.ignore_nulls() && !call.is_reversed()).then_some(())?;
    let place = match &call.expressions()[..] {
        [_] if *call.fun() == *array_agg::array_agg_udaf() => length? as f64,
        [_, place] if *call.fun() == *nth_value::nth_value_udaf() => small_number(place)?,
        _ => return None,
    };
    let order = order.iter().map(|key| if place < 0.0 { key.reverse() } else { key.clone() });
    Some((order.collect(), place.abs() as usize))
}

fn extreme_of(call: &AggregateFunctionExpr) -> Option<Order> {
    let functions =
        [min_max::min_udaf(), bool_and_or::bool_and_udaf(), min_max::max_udaf(), bool_and_or::bool_or_udaf()];
    let descending = functions.iter().position(|function| **function == *call.fun())? >= 2;
    Some(vec![PhysicalSortExpr::new(
        call.expressions().pop()?,
        SortOptions { descending, nulls_first: false },
    )])
}

fn extreme_of_partition(call: &Arc<dyn WindowExpr>) -> Option<Order> {
    let (own, frame) = (call.as_any().downcast_ref::<PlainAggregateWindowExpr>()?, call.get_window_frame());
    let order = extreme_of(own.get_aggregate_expr())?;
    // DataFusion shows a window's FILTER in no other way.
    let has_all_rows = || format!("{own:?}").ends_with(", filter: None }");
    (frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded() && has_all_rows()).then_some(order)
}

/// For `first_value` or `last_value`, if every frame holds that end of its partition.
fn end_of_partition(call: &Arc<dyn WindowExpr>) -> Option<Order> {
    let (own, frame) = (window_function(call)?, call.get_window_frame());
    let holds_own_row =
        |bound: &WindowFrameBound| bound.is_unbounded() || *bound == WindowFrameBound::CurrentRow;
    // Nor does it show IGNORE NULLS in any other.
    format!("{own:?}").ends_with(", ignore_nulls: false }").then_some(())?;
    if *own.fun() == first_value_udwf() {
        (frame.start_bound.is_unbounded() && holds_own_row(&frame.end_bound))
            .then(|| call.order_by().to_vec())
    } else {
        (*own.fun() == last_value_udwf()
            && frame.end_bound.is_unbounded()
            && holds_own_row(&frame.start_bound))
        .then(|| call.order_by().iter().map(PhysicalSortExpr::reverse).collect())
    }
}

/// A comparison, as it is written and with its operands swapped.
fn both_ways(predicate: &Expr) -> impl Iterator<Item = (&Expr, Operator, &Expr)> {
    predicate.downcast_ref::<BinaryExpr>().into_iter().flat_map(|binary| {
        let swapped = binary.op().swap().map(|op| (binary.right(), op, binary.left()));
        [(binary.left(), *binary.op(), binary.right())].into_iter().chain(swapped)
    })
}

fn is_last_column(expr: &Expr, schema: &Schema) -> bool {
    expr.downcast_ref::<Column>().is_some_and(|column| column.index() + 1 == schema.fields().len())
}

/// `Some` if a row passes only where its `key` is the extreme in the window's last column.
fn keeps_only_best(predicate: &Expr, window: &Plan, key: &PhysicalSortExpr) -> Option<()> {
    let (schema, (pipeline, source)) = (window.schema(), Pipeline::peel(window.children()[0]));
    let (value, op, _) = both_ways(predicate).find(|(.., extreme)| is_last_column(extreme, &schema))?;
    let inputs = pipeline.inline_over(source)?.outputs;
    collect_columns(value).iter().all(|column| column.index() < inputs.len()).then_some(())?;
    let (value, own) = (inlined(value, &inputs).filter(is_portable)?, inlined(&key.expr, &inputs)?);
    let as_good = if key.options.descending { Operator::GtEq } else { Operator::LtEq };
    ([Operator::Eq, as_good].contains(&op) && same_expr(&value, &own)).then_some(())
}

fn small_number(expr: &Expr) -> Option<f64> {
    let number =
        constant(expr).filter(|value| value.data_type().is_numeric())?.cast_to(&DataType::Float64).ok()?;
    let ScalarValue::Float64(Some(number)) = number else { return None };
    (number.abs() <= LARGEST_RANK).then_some(number)
}

/// At least the greatest whole number that a predicate lets the last column be.
fn greatest_rank(predicate: &Expr, schema: &Schema) -> Option<f64> {
    if let Some(list) = predicate.downcast_ref::<InListExpr>().filter(|list| !list.negated()) {
        let most = list.list().iter().try_fold(0.0, |most, one| Some(f64::max(most, small_number(one)?)))?;
        return Some((most - added_to_rank(list.expr(), schema)?).floor());
    }
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    let of_operands = || [binary.left(), binary.right()].map(|operand| greatest_rank(operand, schema));
    match binary.op() {
        Operator::And => of_operands().into_iter().flatten().reduce(f64::min),
        Operator::Or => of_operands().into_iter().try_fold(0.0, |most, one| Some(f64::max(most, one?))),
        _ => both_ways(predicate).find_map(|(rank, op, limit)| {
            let limit = small_number(limit)? - added_to_rank(rank, schema)?;
            match op {
                Operator::Eq | Operator::LtEq => Some(limit.floor()),
                // A decimal just above a whole number may have been rounded to it.
                Operator::Lt if rank.data_type(schema).ok()?.is_integer() => Some(limit - 1.0),
                Operator::Lt => Some(limit.floor()),
                _ => None,
            }
        }),
    }
}

/// The whole number by which `expr` exceeds the last column, if that is all that it does to it.
fn added_to_rank(expr: &Expr, schema: &Schema) -> Option<f64> {
    let data_type = expr.data_type(schema).ok()?;
    let is_exact = data_type.is_integer()
        || data_type == DataType::Float64
        || matches!(data_type, DataType::Decimal128(_, 0..));
    if let Some(cast) = expr.downcast_ref::<CastExpr>() {
        return added_to_rank(cast.expr(), schema).filter(|_| is_exact);
    }
    let Some(binary) = expr.downcast_ref::<BinaryExpr>() else {
        return is_last_column(expr, schema).then_some(0.0);
    };
    // In a narrow type, a large rank could wrap round to a small number.
    let step = small_number(binary.right())
        .filter(|step| step.fract() == 0.0 && data_type.primitive_width() >= Some(8))?;
    match binary.op() {
        Operator::Plus => Some(added_to_rank(binary.left(), schema)? + step),
        Operator::Minus => Some(added_to_rank(binary.left(), schema)? - step),
        _ => None,
    }
}

/// How many of the first elements of the list in a `column` an expression reads. `None` if it may read them all.
#[recursive::recursive]
pub(super) fn elements_read(expr: &Expr, column: usize) -> Option<usize> {
    let is_list = |expr: &Expr| expr.downcast_ref::<Column>().is_some_and(|own| own.index() == column);
    let call = arguments_of(expr, &array_element_udf()).or_else(|| arguments_of(expr, &array_slice_udf()));
    match call {
        Some([list, places @ ..]) if is_list(list) => {
            let place =
                |place: &Expr| small_number(place).filter(|&place| place >= 1.0).map(|place| place as usize);
            places.iter().try_fold(0, |most, one| Some(place(one)?.max(most)))
        }
        _ if is_list(expr) => None,
        _ => {
            expr.children().into_iter().try_fold(0, |most, part| Some(elements_read(part, column)?.max(most)))
        }
    }
}
