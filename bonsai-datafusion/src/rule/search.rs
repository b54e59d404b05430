//! Puts a search beneath an operator that needs only the best rows.
//!
//! The search returns a few rows that include the best, and DataFusion's operator stays to pick
//! among them. So later sort keys, ties and groups of several outer rows keep their meaning.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::common::stats::Precision;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::{CaseExpr, Column, IsNotNullExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext, replace_children_if_necessary};

use super::fragment::{above, any_partial_aggregate, beneath_pipeline, partial_aggregate, stages};
use super::price::price;
use super::scan::{cheapest, indexed};
use super::top_k::{TopK, elements_read};
use super::{Context, join};
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, decline, require};
use crate::eval::{Pipeline, file_scan, inlined, same_expr};
use crate::exec::IndexedRows;
use crate::exec::join::Hand;
use crate::exec::join::plan::{JoinPlan, JoinSearch, Numbering, OneSided, Purpose, StockJoin};
use crate::exec::ranks::numbering_call;
use crate::exec::scan::ScanOutput;
use crate::{Expr, Plan};

/// A sort with a limit, or an aggregate such as `min` or `first_value`.
pub(super) fn replace_input(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial =
        partial_aggregate(plan).ok().filter(|partial| partial.filter_expr().iter().all(Option::is_none));
    require(!partial.is_some_and(groups_both_sides))?;
    let top_k = TopK::by_sort(plan).or_else(|| TopK::by_aggregate(partial?, &[]));
    with_search(plan, top_k, context)
}

fn groups_both_sides(partial: &AggregateExec) -> bool {
    let (pipeline, join) = Pipeline::peel(partial.input());
    let sides = || {
        let (stock, columns) = (StockJoin::of_any(join)?, pipeline.inline_over(join)?.outputs);
        let side = |group: &Expr| stock.output.one_sided(&inlined(group, &columns)?)?.hand;
        Some(Vec::from_iter(partial.group_expr().input_exprs().iter().filter_map(side)))
    };
    sides().is_some_and(|sides| Hand::BOTH.iter().all(|hand| sides.contains(hand)))
}

/// Such aggregates with a FILTER, or with groups of both sides, where they cannot be fused.
pub(super) fn replace_unfused(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let is_filtered = partial.filter_expr().iter().any(Option::is_some);
    require((is_filtered || groups_both_sides(partial)) && !context.is_distributed)?;
    with_search(plan, TopK::by_aggregate(partial, &[]), context).map_err(|_| Decline::Unrelated)
}

/// Filters and projections that read only the first elements of an ordered `array_agg`.
pub(super) fn replace_lists(plan: &Plan, context: Context) -> Attempt<Plan> {
    let (pipeline, last) = Pipeline::peel(plan);
    let (_, first) = stages(last).filter(|_| !context.is_distributed).ok_or(Decline::Unrelated)?;
    require(first.aggr_expr().iter().any(|call| call.field().data_type().is_list()))?;
    let reading = pipeline.inline_over(last).ok_or(Decline::Unrelated)?;
    let length = |column: usize| {
        let mut exprs = reading.outputs.iter().chain(&reading.predicates);
        exprs.try_fold(0, |most, expr| Some(elements_read(expr, column)?.max(most)))
    };
    let lengths = Vec::from_iter((first.group_expr().expr().len()..last.schema().fields().len()).map(length));
    let partial = last.children()[0];
    Ok(above(plan, partial, with_search(partial, TopK::by_aggregate(first, &lengths), context)?)?)
}

/// `DISTINCT` of windows such as `first_value`, which give all of a partition's rows one value.
pub(super) fn replace_distinct(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = any_partial_aggregate(plan)?;
    let (pipeline, window) = Pipeline::peel(partial.input());
    require(partial.aggr_expr().is_empty() && !pipeline.has_filter() && !context.is_distributed)?;
    let columns = pipeline.inline_over(window).ok_or(Decline::Unrelated)?.outputs;
    let outputs: Option<Vec<_>> =
        partial.group_expr().expr().iter().map(|(group, _)| inlined(group, &columns)).collect();
    let top_k = outputs.and_then(|outputs| TopK::by_distinct(window, &outputs));
    Ok(above(plan, window, with_search(window, top_k, context)?)?)
}

/// An operator over a few of its input's rows, which include those that it wants.
fn with_search(plan: &Plan, top_k: Option<TopK>, context: Context) -> Attempt<Plan> {
    let top_k = top_k.ok_or(Decline::Unrelated)?;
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

/// A filter on a rank, or on a partition's extreme.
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
        Ok(search)
            if search.outer_side().is_some()
                && search.searched_classes().is_empty()
                && numbering_call(window).is_some() =>
        {
            let fallback = with_input(beneath_pipeline(input, join::finish(search, context)?)?)?;
            let mut numbered = search_of_join(plan, input, &top_k, context)?;
            numbered.number(Numbering::new(window, &top_k.groups, top_k.k, top_k.with_ties)?, fallback);
            join::finish_quietly(numbered, context)?
        }
        Ok(search) => with_input(beneath_pipeline(input, join::finish(search, context)?)?)?,
        Err(Decline::Unrelated) => with_input(search_of_table(input, &top_k, context)?)?,
        Err(reason) => return Err(reason),
    };
    Ok(beneath_pipeline(plan, replacement)?)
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

    let groups: Option<Vec<_>> = top_k.groups.iter().map(|group| stock.output.one_sided(group)).collect();
    let groups = groups.ok_or(Decline::Unrelated)?;
    let mut outers = Vec::from_iter(
        Hand::BOTH.map(Some).into_iter().filter(|&hand| groups.iter().any(|group| group.hand == hand)),
    );
    outers.extend(outers.is_empty().then_some(None));
    let side_of = |expr: &Expr| stock.output.one_sided(expr).map(|found| found.hand);
    // A worker has no statistics to plan it again by.
    let plainer = |key: &Expr| {
        without_idle_test(key, &stock).filter(|_| !context.is_distributed).or(Some(Arc::clone(key)))
    };
    let from_side = |outer: Option<Hand>| {
        matches!(
            (stock.join_type, outer),
            (JoinType::Inner, _) | (JoinType::Left, Some(Hand::Left)) | (JoinType::Right, Some(Hand::Right))
        )
        .then_some(())?;
        let is_constant = |key: &Expr| {
            collect_columns(key).is_empty()
                || outer.is_some() && side_of(key) == Some(outer)
                || top_k.groups.iter().any(|group| same_expr(group, key))
        };
        let ranking =
            top_k.ranking(is_constant).or_else(|| top_k.with_keys(plainer)?.ranking(is_constant))?;
        let classes = groups.iter().filter(|group| group.hand.is_some() && group.hand != outer);
        let classes = Vec::from_iter(classes.map(|group| Arc::clone(&group.expr)));
        let is_possible = classes.is_empty() || ranking.key.is_some() && !context.is_distributed;
        is_possible.then_some(JoinSearch { ranking, outer, classes, swapped: None })
    };
    let mut searches = outers.into_iter().filter_map(from_side);
    let search = searches.next().ok_or(Decline::Unrelated)?;
    let ranking = &search.ranking;
    // Without a condition or a key that involves both sides, it is an everyday join.
    let is_two_sided = ranking.key.as_ref().is_some_and(|key| side_of(&key.expr).is_none());
    require(!stock.is_keyed() || stock.has_filter() || is_two_sided)?;
    join::check_supported(&stock)?;
    let swapped = searches.next();
    let purpose = Purpose { search: Some(search), ..Purpose::default() };
    let mut plan = JoinPlan::new(stock.clone(), Arc::clone(join), purpose, context.settings)?;
    // A tree is either a token's or a class's.
    require(plan.tokens.is_none() || plan.searched_classes().is_empty())?;
    let swapped = swapped.filter(|other| plan.with_search(Some(other.clone())).likely_inner().is_some());
    if let Some(search) = &mut plan.search {
        search.swapped = swapped.map(Box::new);
    }
    plan.origin = Arc::clone(origin);
    if plan.likely_inner().is_some() { Ok(plan) } else { decline("no bound rule limits the sort key") }
}

/// `key` without a test for NULL round it, such as `arg_min` has, of a column in memory that has none.
fn without_idle_test(key: &Expr, stock: &StockJoin) -> Option<Expr> {
    let case =
        key.downcast_ref::<CaseExpr>().filter(|case| case.expr().is_none() && case.else_expr().is_none())?;
    let [(test, value)] = case.when_then_expr() else { return None };
    let OneSided { hand, expr } = stock.output.one_sided(test.downcast_ref::<IsNotNullExpr>()?.arg())?;
    let (pipeline, source) = Pipeline::peel(&stock.inputs[hand?]);
    let column = inlined(&expr, &pipeline.inline_over(source)?.outputs)?.downcast_ref::<Column>()?.index();
    // An outer join's counts leave out its padding, and a count that a file lacks is taken for 0.
    let table = Some(SnapshotScanExec::unwrap(source))
        .filter(|scan| scan.is::<DataSourceExec>() && file_scan(scan).is_none())?;
    let statistics = StatisticsContext::new().compute(table.as_ref(), &StatisticsArgs::new()).ok()?;
    let nulls = &statistics.column_statistics.get(column)?.null_count;
    (*nulls == Precision::Exact(0)).then(|| Arc::clone(value))
}
