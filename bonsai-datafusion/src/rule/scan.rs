//! Replaces work on an indexed table: a filter, an aggregate, or a test for any row.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::functions_aggregate::first_last::{first_value_udaf, last_value_udaf};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::replace_children_if_necessary;

use super::Context;
use super::fragment::{calls_of, partial_aggregate, stored_aggregates, through_indexes};
use super::price::{Priced, price};
use crate::Plan;
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, add_note, decline, describe_program, require};
use crate::eval::{Pipeline, column_exprs, inlined, is_immutable, label};
use crate::exec::scan::{BonsaiScanExec, Candidate, DeferredPlan, KeptCalls, ScanOutput};
use crate::exec::{Folded, IndexedRows};
use crate::translate::Ranking;

/// Less work than this does not repay starting more tasks.
const PARALLEL_COST: f64 = 200_000.0;

pub(super) fn replace_filter(plan: &Plan, context: Context) -> Attempt<Plan> {
    require(plan.is::<FilterExec>())?;
    let (pipeline, scan) = Pipeline::peel(plan);
    let candidates = through_indexes(&pipeline, scan)?.into_iter();
    cheapest(plan, candidates.map(|rows| price(rows, ScanOutput::Rows, context)).collect(), context)
}

/// If no index fits, a filter's own turn will say why.
pub(super) fn indexed(plan: &Plan) -> Attempt<impl Iterator<Item = IndexedRows> + use<>> {
    let (pipeline, scan) = Pipeline::peel(plan);
    require(scan.is::<SnapshotScanExec>())?;
    through_indexes(&pipeline, scan).map(Vec::into_iter).map_err(|_| Decline::Unrelated)
}

pub(super) fn replace_aggregate(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let fuse = |rows: IndexedRows| {
        let (segment, schema) = (&rows.segment, rows.segment.rows.schema());
        let mut folded = Vec::new();
        for aggregate in stored_aggregates(partial, &rows.inlined.outputs, schema)? {
            let stored =
                aggregate.fold(schema).and_then(|(fold, value)| Some((fold, segment.column_of(&value)?)));
            require(aggregate.argument.is_none() || stored.is_some())?;
            folded.push(Folded { aggregate, stored });
        }
        price(rows, ScanOutput::States { folded, groups: partial.group_expr().input_exprs() }, context)
    };
    cheapest(plan, indexed(partial.input())?.map(fuse).collect(), context)
}

/// Aggregates with no stored reduction, of what an index names.
pub(super) fn replace_calls(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let (candidates, schema) = (indexed(partial.input())?, partial.input().schema());
    let ends = [first_value_udaf(), last_value_udaf()];
    if partial
        .aggr_expr()
        .iter()
        .any(|call| call.order_bys().is_empty() && ends.iter().any(|end| **end == *call.fun()))
    {
        return decline("first_value and last_value with no ORDER BY go by the table's order");
    }
    let calls = KeptCalls::new(calls_of(partial, &column_exprs(&schema), &schema)?, context.settings.force);
    let fuse = |rows: IndexedRows| {
        for (call, expr) in
            calls.calls.iter().flat_map(|call| call.operand.exprs().map(move |expr| (call, expr)))
        {
            let (name, index) = (call.name(), &rows.segment.index_name);
            let Some(expr) = inlined(expr, &rows.inlined.outputs).filter(is_immutable) else {
                return decline(format!(
                    "{name} cannot be fused: its value for a row may change between queries"
                ));
            };
            if !rows.segment.covers(&expr) {
                return decline(format!(
                    "{name} cannot be fused: index {index} stores no aggregate of {}",
                    label(&expr)
                ));
            }
        }
        price(
            rows,
            ScanOutput::Calls { calls: calls.clone(), groups: partial.group_expr().input_exprs() },
            context,
        )
    };
    cheapest(plan, candidates.map(fuse).collect(), context)
}

/// An EXISTS that is not correlated is a join with no condition, which needs just one row.
pub(super) fn replace_exists(plan: &Plan, context: Context) -> Attempt<Plan> {
    use JoinType::*;
    let join = plan.downcast_ref::<NestedLoopJoinExec>().ok_or(Decline::Unrelated)?;
    require(join.filter().is_none())?;
    let tested = match join.join_type() {
        LeftSemi | LeftAnti | LeftMark => 1,
        RightSemi | RightAnti | RightMark => 0,
        Inner | Left | Right | Full => return Err(Decline::Unrelated),
    };
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let any = |rows| price(rows, ScanOutput::Best(Ranking { key: None, k: 1, with_ties: false }), context);
    let input = &mut children[tested];
    *input = cheapest(input, indexed(input)?.map(any).collect(), context)?;
    Ok(replace_children_if_necessary(Arc::clone(plan), children)?)
}

pub(super) fn cheapest(plan: &Plan, candidates: Vec<Attempt<Priced>>, context: Context) -> Attempt<Plan> {
    let deferred = replanned(&candidates, plan, context);
    let priced = least_costly(candidates)?;
    // Its cost leaves out the states that are yet to be computed.
    let computes = matches!(priced.plan.output, ScanOutput::Calls { .. });
    let is_small = priced.cost < PARALLEL_COST && !context.settings.force && !computes;
    let scan = priced.plan;
    // Shares of a search would each have to find a bound of their own.
    let is_serial = scan.limited || matches!(scan.output, ScanOutput::Best(_)) || is_small;
    let heading = || format!("Traversal of index {}", scan.rows.segment.index_name);
    add_note(|| describe_program(&heading(), scan.traversal.program()));
    let partitions = if is_serial { 1 } else { context.partitions };
    Ok(Arc::new(BonsaiScanExec::new(scan, deferred, plan.schema(), partitions)))
}

/// Prices the candidates again when the query runs, if they wait for subqueries.
fn replanned(candidates: &[Attempt<Priced>], stock: &Plan, context: Context) -> Option<DeferredPlan> {
    let sketches = candidates.iter().flatten().filter(|priced| priced.is_sketch);
    let sketches: Vec<_> =
        sketches.map(|priced| (priced.plan.rows.clone(), priced.plan.output.clone())).collect();
    let context = Context { is_running: true, ..context };
    let choose = move |candidates: &[Candidate]| {
        let priced = candidates.iter().cloned().map(|(rows, output)| price(rows, output, context));
        least_costly(priced.collect()).ok().map(|priced| priced.plan)
    };
    (!sketches.is_empty()).then(|| DeferredPlan::new(sketches, Arc::new(choose), Arc::clone(stock)))
}

fn least_costly(candidates: Vec<Attempt<Priced>>) -> Attempt<Priced> {
    let best = candidates.into_iter().reduce(|a, b| match (&a, &b) {
        (Ok(first), Ok(second)) if second.is_cheaper_than(first) => b,
        (Err(_), Ok(_)) => b,
        _ => a,
    });
    best.ok_or(Decline::Unrelated)?
}
