//! Matches the partial aggregates that can be fused into a traversal.

use datafusion::arrow::datatypes::Schema;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};

use super::{Attempt, Decline, decline};
use crate::translate::Aggregate;
use crate::{Expr, Plan};

/// Bonsai stands in for the partial stage. DataFusion's final stage then merges the states.
pub(super) fn partial(plan: &Plan) -> Attempt<&AggregateExec> {
    let aggregate = plan.downcast_ref::<AggregateExec>().ok_or(Decline::Unrelated)?;
    let plain = *aggregate.mode() == AggregateMode::Partial && !aggregate.group_expr().has_grouping_set();
    if plain && !aggregate.aggr_expr().is_empty() { Ok(aggregate) } else { Err(Decline::Unrelated) }
}

/// `inputs` define the aggregate's input columns over `schema`.
pub(super) fn functions(
    aggregate: &AggregateExec,
    inputs: &[Expr],
    schema: &Schema,
) -> Attempt<Vec<Aggregate>> {
    let calls = aggregate.aggr_expr().iter().zip(aggregate.filter_expr());
    calls
        .map(|(call, filter)| match Aggregate::recognise(call, inputs, schema).filter(|_| filter.is_none()) {
            Some(function) => Ok(function),
            None => decline(format!("{} cannot be fused", call.name())),
        })
        .collect()
}
