//! Gives each of several ungrouped aggregates a traversal of its own, when they want different
//! rows: `min(e)` beside `max(e)`, or any with a FILTER.

use std::sync::Arc;

use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::fragment::partial_aggregate;
use super::{Context, scan, search};
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, require};
use crate::eval::{Pipeline, column_exprs, is_portable};
use crate::{Expr, Plan};

/// Each branch gives one aggregate's states, and empty states for the rest, to the final stage.
pub(super) fn replace_aggregates(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let (calls, filters, (pipeline, source)) =
        (partial.aggr_expr(), partial.filter_expr(), Pipeline::peel(partial.input()));
    let differ = calls.len() > 1 || filters[0].is_some();
    require(partial.group_expr().is_empty() && differ && source.is::<SnapshotScanExec>())?;
    require(pipeline.is_repeatable() && filters.iter().flatten().all(is_portable))?;
    let empty_states =
        calls.iter().map(|call| call.create_accumulator()?.state()).collect::<Result<Vec<_>, _>>()?;
    let schema = plan.schema();
    let types = empty_states.iter().flatten().map(|state| state.data_type());
    require(types.eq(schema.fields().iter().map(|field| field.data_type().clone())))?;
    let branch = |index: usize| {
        let input = match &filters[index] {
            Some(filter) => Arc::new(FilterExec::try_new(Arc::clone(filter), Arc::clone(partial.input()))?),
            None => Arc::clone(partial.input()),
        };
        let (groups, call) = (PhysicalGroupBy::new_single(Vec::new()), vec![Arc::clone(&calls[index])]);
        let alone: Plan = Arc::new(AggregateExec::try_new(
            AggregateMode::Partial,
            groups,
            call,
            vec![None],
            input,
            partial.input_schema(),
        )?);
        let traversal = scan::replace_aggregate(&alone, context)
            .or_else(|_| search::replace_input(&alone, context))
            .or_else(|_| {
                require(filters[index].is_some()).and_then(|()| scan::replace_calls(&alone, context))
            })
            .map_err(|_| Decline::Unrelated)?;

        let own = column_exprs(&traversal.schema());
        let states_of = |(other, states): (usize, &Vec<_>)| match other == index {
            true => own.clone(),
            false => states.iter().cloned().map(|state| Arc::new(Literal::new(state)) as Expr).collect(),
        };
        let states = empty_states.iter().enumerate().flat_map(states_of);
        let named: Vec<(Expr, String)> =
            states.zip(schema.fields()).map(|(state, field)| (state, field.name().clone())).collect();
        Ok(Arc::new(ProjectionExec::try_new(named, traversal)?) as Plan)
    };
    Ok(UnionExec::try_new((0..calls.len()).map(branch).collect::<Attempt<_>>()?)?)
}
