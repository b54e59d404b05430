//! Gives aggregates that want different rows a traversal each: `min(e)` beside `max(e)` or a count, or any with a FILTER.

use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::CrossJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::fragment::{calls_of, partial_aggregate};
use super::top_k::order_of;
use super::{Context, join, scan, search};
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, require, tentatively};
use crate::eval::{Pipeline, column_exprs, is_portable};
use crate::{Expr, Plan};

/// Ungrouped aggregates of an indexed table.
pub(super) fn replace_aggregates(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let (calls, filters, (pipeline, source)) =
        (partial.aggr_expr(), partial.filter_expr(), Pipeline::peel(partial.input()));
    let differ = calls.len() > 1 || filters[0].is_some();
    require(partial.group_expr().is_empty() && differ && source.is::<SnapshotScanExec>())?;
    require(pipeline.is_repeatable() && filters.iter().flatten().all(is_portable))?;
    let empty_states =
        calls.iter().map(|call| call.create_accumulator()?.state()).collect::<Result<Vec<_>, _>>()?;
    let branch = |index: usize| {
        let input = match &filters[index] {
            Some(filter) => Arc::new(FilterExec::try_new(Arc::clone(filter), Arc::clone(partial.input()))?),
            None => Arc::clone(partial.input()),
        };
        let alone = some_calls(partial, &[index], vec![None], input)?;
        let traversal = scan::replace_aggregate(&alone, context)
            .or_else(|_| search::replace_input(&alone, context))
            .or_else(|_| {
                require(filters[index].is_some()).and_then(|()| scan::replace_calls(&alone, context))
            })
            .map_err(|_| Decline::Unrelated)?;
        padded(traversal, &[index], &empty_states, plan)
    };
    Ok(UnionExec::try_new((0..calls.len()).map(branch).collect::<Attempt<_>>()?)?)
}

/// Aggregates of a cross join, which would otherwise list every pair. Those that want one order share a search.
pub(super) fn replace_over_product(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let (calls, filters, (pipeline, product)) =
        (partial.aggr_expr(), partial.filter_expr(), Pipeline::peel(partial.input()));
    require(calls.len() > 1 && product.is::<CrossJoinExec>() && !context.is_distributed)?;
    let is_repeatable = |side: &&Plan| {
        let (pipeline, source) = Pipeline::peel(side);
        pipeline.is_repeatable()
            && (source.is::<SnapshotScanExec>() || source.is::<DataSourceExec>() && source.fetch().is_none())
    };
    require(pipeline.is_repeatable() && product.children().iter().all(is_repeatable))?;
    let exprs = calls.iter().flat_map(|call| call.expressions()).chain(filters.iter().flatten().cloned());
    require(exprs.chain(partial.group_expr().input_exprs()).all(|expr| is_portable(&expr)))?;

    let wants = |index: usize| order_of(&calls[index]).map(|order| (order, &filters[index]));
    let mut classes: Vec<Vec<usize>> = Vec::new();
    for index in 0..calls.len() {
        match classes.iter_mut().find(|class| wants(class[0]) == wants(index)) {
            Some(class) => class.push(index),
            None => classes.push(vec![index]),
        }
    }
    require(classes.len() > 1)?;
    tentatively(|| {
        let schema = partial.input().schema();
        let empty_states = calls_of(partial, &column_exprs(&schema), &schema)?
            .iter()
            .map(|call| {
                call.reducer.empty().iter().map(|state| ScalarValue::try_from_array(state, 0)).collect()
            })
            .collect::<Result<Vec<_>, _>>()?;
        let branch = |class: &Vec<usize>| {
            let own_filters = class.iter().map(|&index| filters[index].clone()).collect();
            let alone =
                some_calls(partial, class, own_filters, reset_plan_states(Arc::clone(partial.input()))?)?;
            let traversal = search::replace_input(&alone, context)
                .or_else(|_| join::replace_calls(&alone, context))
                .or_else(|_| search::replace_unfused(&alone, context))?;
            padded(traversal, class, &empty_states, plan)
        };
        Ok(UnionExec::try_new(classes.iter().map(branch).collect::<Attempt<_>>()?)?)
    })
    .map_err(|_| Decline::Unrelated)
}

fn some_calls(
    partial: &AggregateExec,
    indexes: &[usize],
    filters: Vec<Option<Expr>>,
    input: Plan,
) -> Attempt<Plan> {
    let calls = indexes.iter().map(|&index| Arc::clone(&partial.aggr_expr()[index])).collect();
    let (groups, schema) = (partial.group_expr().clone(), partial.input_schema());
    Ok(Arc::new(AggregateExec::try_new(AggregateMode::Partial, groups, calls, filters, input, schema)?))
}

/// A `branch` with the states of the calls at some `indexes`, given empty states for the other calls of the `whole`.
fn padded(branch: Plan, indexes: &[usize], empty_states: &[Vec<ScalarValue>], whole: &Plan) -> Attempt<Plan> {
    let (schema, types) =
        (whole.schema(), Vec::from_iter(empty_states.iter().flatten().map(ScalarValue::data_type)));
    let groups = schema.fields().len().checked_sub(types.len()).ok_or(Decline::Unrelated)?;
    require(types.iter().eq(schema.fields()[groups..].iter().map(|field| field.data_type())))?;
    let mut own = column_exprs(&branch.schema()).into_iter();
    let mut columns = Vec::from_iter(own.by_ref().take(groups));
    for (index, states) in empty_states.iter().enumerate() {
        match indexes.contains(&index) {
            true => columns.extend(own.by_ref().take(states.len())),
            false => columns.extend(states.iter().cloned().map(lit)),
        }
    }
    let named =
        Vec::from_iter(columns.into_iter().zip(schema.fields().iter().map(|field| field.name().clone())));
    Ok(Arc::new(ProjectionExec::try_new(named, branch)?))
}
