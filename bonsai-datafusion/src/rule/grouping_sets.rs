//! Serves `ROLLUP`, `CUBE` and `GROUPING SETS` over a join from one aggregate of their finest groups.

use std::sync::Arc;

use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::replace_children_if_necessary;
use datafusion::physical_plan::union::UnionExec;

use super::fragment::any_partial_aggregate;
use super::{Context, join, search};
use crate::Plan;
use crate::decline::{Attempt, require};
use crate::eval::Pipeline;
use crate::exec::GroupingSetsExec;

pub(super) fn replace_aggregate(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = any_partial_aggregate(plan)?;
    let (sets, input) = (partial.group_expr(), partial.input());
    let is_of_join = Pipeline::peel(input).1.children().len() == 2;
    require(sets.has_grouping_set() && !sets.expr().is_empty() && is_of_join && !context.is_distributed)?;
    let finest: Plan = Arc::new(AggregateExec::try_new(
        AggregateMode::Partial,
        PhysicalGroupBy::new_single(sets.expr().to_vec()),
        partial.aggr_expr().to_vec(),
        partial.filter_expr().to_vec(),
        Arc::clone(input),
        partial.input_schema(),
    )?);
    let states = join::replace_aggregate(&finest, context)
        .or_else(|_| search::replace_input(&finest, context))
        .or_else(|_| join::replace_calls(&finest, context))
        .or_else(|reason| search::replace_unfused(&finest, context).map_err(|_| reason))?;
    let copies = Arc::new(GroupingSetsExec::new(states, sets, plan.schema()));
    // A grand total has a row even if there are no pairs.
    let of_nothing =
        replace_children_if_necessary(Arc::clone(plan), vec![Arc::new(EmptyExec::new(input.schema()))])?;
    Ok(UnionExec::try_new(vec![copies, of_nothing])?)
}
