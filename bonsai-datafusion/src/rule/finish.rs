//! Has a join finish its aggregates, where each outer row may turn out to be a group of its own.

use std::sync::Arc;

use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::replace_children_if_necessary;

use super::fragment::stages;
use super::top_k::order_of;
use super::{Context, join, search};
use crate::Plan;
use crate::decline::{Attempt, Decline, require, tentatively};
use crate::eval::{Pipeline, is_portable};
use crate::exec::join::BonsaiJoinExec;
use crate::exec::join::plan::{Finals, JoinPlan, Numbering, OfBest};

/// DataFusion's table of fewer groups stays in cache.
const LEAST_GROUPS: usize = 1 << 15;

/// A final aggregate over a partial one that a join would fuse, or would serve as a search.
pub(super) fn replace_stages(plan: &Plan, context: Context) -> Attempt<Plan> {
    tentatively(|| finishing(plan, context))
}

fn finishing(plan: &Plan, context: Context) -> Attempt<Plan> {
    let (last, first) = stages(plan).filter(|_| !context.is_distributed).ok_or(Decline::Unrelated)?;
    let (groups, schema) = (first.group_expr().expr().len(), plan.schema());
    // Floats that differ may be one group.
    let is_plain = |at: usize| {
        let data_type = schema.field(at).data_type();
        data_type.is_string() || data_type.is_primitive() && !data_type.is_floating()
    };
    require(groups > 0 && (0..groups).all(is_plain))?;
    let source = Pipeline::peel(first.input()).1;
    let may_be_many = |input: &&Plan| context.settings.force || join::most_rows(input) >= LEAST_GROUPS;
    require(source.children().len() == 2 && source.children().iter().any(may_be_many))?;

    let partial = join::replace_aggregate(last.input(), context)
        .or_else(|_| search::replace_input(last.input(), context))?;
    let fallback = replace_children_if_necessary(Arc::clone(plan), vec![Arc::clone(&partial)])?;
    let finishing = match partial.downcast_ref::<BonsaiJoinExec>() {
        Some(join) => of_stored(join.plan().clone(), last, fallback),
        None => of_best(&partial, first, fallback),
    };
    let join = finishing.filter(|join| !join.has_indexed_keys).ok_or(Decline::Unrelated)?;
    let grouped =
        join.grouped_side().filter(|&hand| join.declared[hand].is_none() && !join.tracks(hand.other()));
    require(grouped.is_some_and(|hand| may_be_many(&&join.stock.inputs[hand])))?;
    Ok(Arc::new(BonsaiJoinExec::new(join, context.partitions)))
}

fn of_stored(mut join: JoinPlan, last: &AggregateExec, fallback: Plan) -> Option<JoinPlan> {
    let hand = join.fused.as_ref()?.groups.iter().find_map(|group| group.hand)?;
    last.aggr_expr().iter().all(|call| call.groups_accumulator_supported()).then_some(())?;
    join.finish(Finals { hand, calls: last.aggr_expr().to_vec() }, fallback);
    Some(join)
}

/// Each call's result is then its argument in the best row. `partial` is the stock `first` stage, over a search.
fn of_best(partial: &Plan, first: &AggregateExec, fallback: Plan) -> Option<JoinPlan> {
    let mut join = Pipeline::peel(partial.children()[0]).1.downcast_ref::<BonsaiJoinExec>()?.plan().clone();
    let mut orders = first.aggr_expr().iter().map(|call| order_of(call));
    let order = orders
        .next()?
        .filter(|order| !order.is_empty() && orders.all(|other| other.as_ref() == Some(order)))?;
    let (groups, schema) = (first.group_expr().input_exprs(), fallback.schema());
    let arguments = first.aggr_expr().iter().filter_map(|call| call.expressions().into_iter().next());
    let outputs = Vec::from_iter(groups.iter().cloned().chain(arguments));
    let types = outputs.iter().map(|output| output.data_type(&first.input().schema()).ok());
    let fits = types.eq(schema.fields().iter().map(|field| Some(field.data_type().clone())));
    (fits && outputs.iter().all(is_portable)).then_some(())?;
    let calls = groups.iter().map(|_| None).chain(first.aggr_expr().iter().map(|call| {
        (call.order_bys().is_empty() && call.field().data_type().is_floating()).then(|| Arc::clone(call))
    }));
    let outputs = outputs.into_iter().zip(calls).map(|(value, call)| OfBest { value, call }).collect();
    join.number(Numbering::of_best(first.input(), &groups, order, Some(outputs), schema).ok()?, fallback);
    Some(join)
}
