//! Puts a search beneath an operator that needs only the best rows.
//!
//! The search returns a few rows that include the best, and DataFusion's operator stays to pick
//! among them. So later sort keys, ties and groups of several outer rows keep their meaning.

use std::sync::Arc;

use datafusion::arrow::compute::SortOptions;
use datafusion::common::{JoinType, ScalarValue};
use datafusion::functions_aggregate::{bool_and_or, first_last, min_max};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalSortExpr, split_conjunction};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::fragment::partial_aggregate;
use super::price::price;
use super::scan::{cheapest, indexed};
use super::{Context, join};
use crate::decline::{Attempt, Decline, decline, require};
use crate::eval::{Pipeline, constant, inlined};
use crate::exec::join::Hand;
use crate::exec::join::plan::{JoinPlan, JoinSearch, Numbering, Purpose, StockJoin};
use crate::exec::ranks::numbering_call;
use crate::exec::scan::ScanOutput;
use crate::exec::{IndexedRows, with_replaced};
use crate::translate::Ranking;
use crate::{Expr, Plan};

/// A sort with a limit, or an aggregate such as `min` or `first_value`.
pub(super) fn replace_input(plan: &Plan, context: Context) -> Attempt<Plan> {
    let top_k = TopK::by(plan).ok_or(Decline::Unrelated)?;
    let input = plan.children()[0];
    let narrowed = match search_of_join(plan, input, &top_k, context) {
        Ok(search) => {
            require(search.search.as_ref().is_none_or(|search| search.ranking.key.is_some()))?;
            beneath_pipeline(input, join::finish(search, context)?)?
        }
        Err(Decline::Unrelated) => search_of_table(input, &top_k, context)?,
        Err(reason) => return Err(reason),
    };
    Ok(replace_children_if_necessary(Arc::clone(plan), vec![narrowed])?)
}

/// A filter on `row_number` or `rank`.
pub(super) fn replace_window(plan: &Plan, context: Context) -> Attempt<Plan> {
    require(plan.is::<FilterExec>())?;
    let (pipeline, window) = Pipeline::peel(plan);
    let inlined = pipeline.inline_over(window);
    let top_k =
        inlined.and_then(|inlined| TopK::by_window(window, &inlined.predicates)).ok_or(Decline::Unrelated)?;
    let input = window.children()[0];
    let with_input = |input| replace_children_if_necessary(Arc::clone(window), vec![input]);
    let replacement = match search_of_join(plan, input, &top_k, context) {
        // DataFusion's window is slow on many small partitions, so the join numbers its own rows.
        Ok(search) if search.outer_side().is_some() => {
            let fallback = with_input(beneath_pipeline(input, join::finish(search, context)?)?)?;
            let mut numbered = search_of_join(plan, input, &top_k, context)?;
            numbered.number(Numbering::new(window, &top_k.groups, top_k.k, top_k.with_ties)?, fallback);
            join::finish_quietly(numbered, context)?
        }
        Ok(search) => with_input(beneath_pipeline(input, join::finish(search, context)?)?)?,
        Err(Decline::Unrelated) => with_input(search_of_table(input, &top_k, context)?)?,
        Err(reason) => return Err(reason),
    };
    beneath_pipeline(plan, replacement)
}

/// `plan`, with `replacement` beneath its filters and projections.
fn beneath_pipeline(plan: &Plan, replacement: Plan) -> Attempt<Plan> {
    let source = Pipeline::peel(plan).1;
    Ok(with_replaced(plan, &|plan| Arc::ptr_eq(plan, source), |_| Ok(replacement))?)
}

/// A few of `input`'s rows that include the wanted ones.
fn search_of_table(input: &Plan, top_k: &TopK, context: Context) -> Attempt<Plan> {
    let best = |rows: IndexedRows| {
        let top_k = top_k.inlined(&rows.inlined.outputs).ok_or(Decline::Unrelated)?;
        let ranking = top_k.ranking(|key| collect_columns(key).is_empty()).ok_or(Decline::Unrelated)?;
        require(top_k.groups.is_empty() && ranking.key.is_some())?;
        price(rows, ScanOutput::Best(ranking), context)
    };
    cheapest(input, indexed(input)?.map(best).collect(), context)
}

fn search_of_join(origin: &Plan, input: &Plan, top_k: &TopK, context: Context) -> Attempt<JoinPlan> {
    let (pipeline, join) = Pipeline::peel(input);
    // A filter in between could reject the best rows and want the next.
    let stock = StockJoin::of_any(join).filter(|_| !pipeline.has_filter()).ok_or(Decline::Unrelated)?;
    let inlined = pipeline.inline_over(join);
    let top_k = inlined.and_then(|inlined| top_k.inlined(&inlined.outputs)).ok_or(Decline::Unrelated)?;

    let side_of = |expr: &Expr| stock.output.one_sided(expr).map(|found| found.hand);
    let sides: Option<Vec<_>> = top_k.groups.iter().map(side_of).collect();
    let mut sides = sides.ok_or(Decline::Unrelated)?.into_iter().flatten();
    let outer = sides.next();
    let keeps_only_outer = matches!(
        (stock.join_type, outer),
        (JoinType::Inner, _) | (JoinType::Left, Some(Hand::Left)) | (JoinType::Right, Some(Hand::Right))
    );
    require(keeps_only_outer && sides.all(|side| Some(side) == outer))?;
    let ranking = top_k
        .ranking(|key| collect_columns(key).is_empty() || outer.is_some() && side_of(key) == Some(outer));
    let ranking = ranking.ok_or(Decline::Unrelated)?;
    // Without a condition or a key that involves both sides, it is an everyday join.
    let is_two_sided = ranking.key.as_ref().is_some_and(|key| side_of(&key.expr).is_none());
    require(!stock.is_keyed() || stock.has_filter() || is_two_sided)?;
    join::check_supported(&stock)?;
    let purpose = Purpose { search: Some(JoinSearch { ranking, outer }), ..Purpose::default() };
    let mut plan = JoinPlan::new(stock, Arc::clone(join), purpose, context.settings)?;
    plan.origin = Arc::clone(origin);
    if plan.likely_inner().is_some() { Ok(plan) } else { decline("no bound rule limits the sort key") }
}

/// What an operator needs of its input: only the best few rows in each group.
struct TopK {
    groups: Vec<Expr>,
    /// The first `k` rows in each of these orders.
    orders: Vec<Vec<PhysicalSortExpr>>,
    k: usize,
    /// Whether the rows that tie with the last are wanted too.
    with_ties: bool,
}

impl TopK {
    /// What a sort with a limit, or a partial aggregate, wants of its input.
    fn by(plan: &Plan) -> Option<Self> {
        if let Some(sort) = plan.downcast_ref::<SortExec>() {
            let orders = vec![sort.expr().to_vec()];
            return Some(Self { groups: Vec::new(), orders, k: sort.fetch()?, with_ties: false });
        }
        let partial = partial_aggregate(plan).ok()?;
        partial.filter_expr().iter().all(Option::is_none).then_some(())?;
        let orders = partial.aggr_expr().iter().map(|call| order_of(call)).collect::<Option<_>>()?;
        Some(Self { groups: partial.group_expr().input_exprs(), orders, k: 1, with_ties: false })
    }

    /// What `row_number` or `rank` wants of its input, given `predicates` on the window's output.
    fn by_window(window: &Plan, predicates: &[Expr]) -> Option<Self> {
        let (call, with_ties) = numbering_call(window)?;
        let column = window.schema().fields().len() - 1;
        let parts = predicates.iter().flat_map(split_conjunction);
        let k = parts.filter_map(|part| greatest_rank(part, column)).min()?;
        let orders = vec![call.order_by().to_vec()];
        Some(Self { groups: call.partition_by().to_vec(), orders, k, with_ties })
    }

    /// The same, over the source that `inputs` are defined on.
    fn inlined(&self, inputs: &[Expr]) -> Option<Self> {
        let inline = |expr: &Expr| inlined(expr, inputs);
        let key = |key: &PhysicalSortExpr| Some(PhysicalSortExpr::new(inline(&key.expr)?, key.options));
        let orders =
            self.orders.iter().map(|order| order.iter().map(key).collect()).collect::<Option<_>>()?;
        Some(Self { groups: self.groups.iter().map(inline).collect::<Option<_>>()?, orders, ..*self })
    }

    /// One search that finds every wanted row, if all the orders begin alike. Keys that are
    /// constant for a search do not count. The key is `None` if any rows will do.
    fn ranking(&self, is_constant: impl Fn(&Expr) -> bool) -> Option<Ranking> {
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
pub(super) fn order_of(call: &AggregateFunctionExpr) -> Option<Vec<PhysicalSortExpr>> {
    let is_one_of = |functions: &[Arc<_>]| functions.iter().any(|function| **function == *call.fun());
    let extreme = |descending| {
        let options = SortOptions { descending, nulls_first: false };
        Some(vec![PhysicalSortExpr::new(call.expressions().pop()?, options)])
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
    let &ScalarValue::UInt64(Some(limit)) = constant(limit)? else { return None };
    let is_rank = rank.downcast_ref::<Column>()?.index() == column;
    let limit = usize::try_from(limit).ok().filter(|_| is_rank)?;
    match op {
        Operator::Eq | Operator::LtEq => Some(limit),
        Operator::Lt => Some(limit.saturating_sub(1)),
        _ => None,
    }
}
