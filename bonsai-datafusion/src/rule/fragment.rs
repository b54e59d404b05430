//! The plan fragments that several patterns match: a pipeline over an indexed table, and a partial aggregate.

use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema};
use datafusion::common::Result;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode, AggregateMode};

use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, decline, require};
use crate::eval::{Pipeline, can_gather, column_expr};
use crate::exec::aggregate::Call;
use crate::exec::{Aggregate, IndexedRows, with_replaced};
use crate::{Expr, Plan};

/// `pipeline` over `scan`, by way of each of the table's indexes. There is at least one.
pub(super) fn through_indexes(pipeline: &Pipeline, scan: &Plan) -> Attempt<Vec<IndexedRows>> {
    let Some(snapshot) =
        scan.downcast_ref::<SnapshotScanExec>().filter(|snapshot| !snapshot.indexes.is_empty())
    else {
        require(scan.is::<DataSourceExec>())?;
        return decline("the table has no index");
    };
    let (schema, columns) = (scan.schema(), &snapshot.kept.columns);
    check_gatherable(schema.fields().iter())?;
    let scanned = columns.iter().zip(schema.fields()).map(|(&index, field)| column_expr(field.name(), index));
    let Some(inlined) = pipeline.inline(scanned.collect()) else {
        return decline("an expression is too large to analyse");
    };
    let through = |segments: &Vec<_>| {
        IndexedRows::new(segments, columns.clone(), scan.schema(), pipeline.clone(), inlined.clone())
    };
    Ok(snapshot.indexes.iter().map(through).collect())
}

/// `plan`, with `replacement` beneath its filters and projections.
pub(super) fn beneath_pipeline(plan: &Plan, replacement: Plan) -> Result<Plan> {
    above(plan, Pipeline::peel(plan).1, replacement)
}

/// `plan`, with `replacement` in the place of an `operator` beneath it.
pub(super) fn above(plan: &Plan, operator: &Plan, replacement: Plan) -> Result<Plan> {
    with_replaced(plan, &|plan| Arc::ptr_eq(plan, operator), |_| Ok(replacement))
}

/// Bonsai stands in for the partial stage. DataFusion's final stage then merges the states.
pub(super) fn any_partial_aggregate(plan: &Plan) -> Attempt<&AggregateExec> {
    let aggregate = plan.downcast_ref::<AggregateExec>().ok_or(Decline::Unrelated)?;
    // With a limit, a DISTINCT stops at its first few rows.
    let stops_early = aggregate.aggr_expr().is_empty() && aggregate.limit_options().is_some();
    require(*aggregate.mode() == AggregateMode::Partial && !stops_early).map(|()| aggregate)
}

/// One that has aggregates, and no grouping sets.
pub(super) fn partial_aggregate(plan: &Plan) -> Attempt<&AggregateExec> {
    let aggregate = any_partial_aggregate(plan)?;
    require(!aggregate.group_expr().has_grouping_set() && !aggregate.aggr_expr().is_empty())
        .map(|()| aggregate)
}

/// A final aggregate, and the partial one beneath it.
pub(super) fn stages(plan: &Plan) -> Option<(&AggregateExec, &AggregateExec)> {
    let last = plan.downcast_ref::<AggregateExec>()?;
    let is_final = last.mode().input_mode() == AggregateInputMode::Partial
        && *last.mode() != AggregateMode::PartialReduce;
    let first =
        any_partial_aggregate(last.input()).ok().filter(|first| !first.group_expr().has_grouping_set())?;
    (is_final && last.limit_options().is_none()).then_some((last, first))
}

/// `inputs` define the aggregate's input columns over `schema`.
pub(super) fn stored_aggregates(
    aggregate: &AggregateExec,
    inputs: &[Expr],
    schema: &Schema,
) -> Attempt<Vec<Aggregate>> {
    require(aggregate.filter_expr().iter().all(Option::is_none))?;
    let stored = aggregate.aggr_expr().iter().map(|call| Aggregate::recognise(call, inputs, schema));
    stored.collect::<Option<_>>().ok_or(Decline::Unrelated)
}

/// The same for any aggregates.
pub(super) fn calls_of(aggregate: &AggregateExec, inputs: &[Expr], schema: &Schema) -> Attempt<Vec<Call>> {
    let is_grouped = !aggregate.group_expr().is_empty();
    let call = |(function, filter): (&Arc<AggregateFunctionExpr>, &Option<Expr>)| {
        Call::new(function, filter.as_ref(), is_grouped, inputs, schema)
            .or_else(|reason| decline(format!("{} cannot be fused: {reason}", function.name())))
    };
    aggregate.aggr_expr().iter().zip(aggregate.filter_expr()).map(call).collect()
}

pub(super) fn check_gatherable<'a>(mut fields: impl Iterator<Item = &'a FieldRef>) -> Attempt<()> {
    fields.find(|field| !can_gather(field.data_type())).map_or(Ok(()), |field| {
        decline(format!("column {} of type {} cannot be read out of order", field.name(), field.data_type()))
    })
}
