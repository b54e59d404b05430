//! Replaces work on an indexed table: a filter, an aggregate, a search, or a test for any row.

use std::sync::Arc;

use datafusion::common::JoinType;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion::physical_plan::replace_children_if_necessary;

use super::Context;
use super::fragment::{fusable_aggregates, partial_aggregate, through_indexes};
use super::price::{Priced, price};
use super::top_k::TopK;
use crate::Plan;
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, add_note, decline, describe_program};
use crate::eval::{Pipeline, label};
use crate::exec::scan::{BonsaiScanExec, DeferredPlan, ScanOutput};
use crate::exec::{Folded, IndexedRows};
use crate::translate::Ranking;

/// Less work than this does not repay starting more tasks.
const PARALLEL_COST: f64 = 200_000.0;

pub(super) fn replace_filter(plan: &Plan, context: Context) -> Attempt<Plan> {
    if !plan.is::<FilterExec>() {
        return Err(Decline::Unrelated);
    }
    let (pipeline, scan) = Pipeline::peel(plan);
    let candidates = through_indexes(&pipeline, scan)?.into_iter();
    cheapest(plan, candidates.map(|rows| price(rows, ScanOutput::Rows, context)), context)
}

/// If no index fits, a filter's own turn will say why.
fn indexed(plan: &Plan) -> Attempt<impl Iterator<Item = IndexedRows> + use<>> {
    let (pipeline, scan) = Pipeline::peel(plan);
    if !scan.is::<SnapshotScanExec>() {
        return Err(Decline::Unrelated);
    }
    through_indexes(&pipeline, scan).map(Vec::into_iter).map_err(|_| Decline::Unrelated)
}

pub(super) fn replace_aggregate(plan: &Plan, context: Context) -> Attempt<Plan> {
    let partial = partial_aggregate(plan)?;
    let fuse = |rows: IndexedRows| {
        let schema = rows.segment.rows.schema();
        let functions = fusable_aggregates(partial, &rows.inlined.outputs, schema)?;
        let folded = functions.into_iter().map(|aggregate| {
            let stored = aggregate
                .fold(schema)
                .and_then(|(fold, value)| Some((fold, rows.segment.column_of(&value)?)));
            match (&aggregate.argument, stored) {
                (Some(argument), None) => decline(format!(
                    "index {} stores no aggregate of {}",
                    rows.segment.index_name,
                    label(argument)
                )),
                _ => Ok(Folded { aggregate, stored }),
            }
        });
        let output = ScanOutput::States {
            folded: folded.collect::<Attempt<_>>()?,
            groups: partial.group_expr().input_exprs(),
        };
        price(rows, output, context)
    };
    cheapest(plan, indexed(partial.input())?.map(fuse), context)
}

/// A few of `input`'s rows that include the wanted ones.
pub(super) fn search(input: &Plan, top_k: &TopK, context: Context) -> Attempt<Plan> {
    let best = |rows: IndexedRows| {
        let ranking = top_k
            .inlined(&rows.inlined.outputs)
            .and_then(|top_k| top_k.ranking(|key| collect_columns(key).is_empty()));
        let ranking = ranking
            .filter(|ranking| top_k.groups.is_empty() && ranking.key.is_some())
            .ok_or(Decline::Unrelated)?;
        price(rows, ScanOutput::Best(ranking), context)
    };
    cheapest(input, indexed(input)?.map(best), context)
}

/// An EXISTS that is not correlated is a join with no condition, which needs just one row.
pub(super) fn replace_exists(plan: &Plan, context: Context) -> Attempt<Plan> {
    use JoinType::*;
    let join = plan
        .downcast_ref::<NestedLoopJoinExec>()
        .filter(|join| join.filter().is_none())
        .ok_or(Decline::Unrelated)?;
    let tested = match join.join_type() {
        LeftSemi | LeftAnti | LeftMark => 1,
        RightSemi | RightAnti | RightMark => 0,
        Inner | Left | Right | Full => return Err(Decline::Unrelated),
    };
    let mut children: Vec<Plan> = plan.children().into_iter().cloned().collect();
    let any = |rows| price(rows, ScanOutput::Best(Ranking { key: None, k: 1, with_ties: false }), context);
    children[tested] = cheapest(&children[tested], indexed(&children[tested])?.map(any), context)?;
    Ok(replace_children_if_necessary(Arc::clone(plan), children)?)
}

fn cheapest(
    plan: &Plan,
    candidates: impl Iterator<Item = Attempt<Priced>>,
    context: Context,
) -> Attempt<Plan> {
    let candidates: Vec<Attempt<Priced>> = candidates.collect();
    let deferred = replanned(&candidates, plan, context);
    let priced = least_costly(candidates)?;
    let is_small = priced.cost < PARALLEL_COST && !context.settings.force;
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
    let waits = !sketches.is_empty();
    let replan = move || {
        let priced = sketches.iter().cloned().map(|(rows, output)| price(rows, output, context));
        least_costly(priced.collect()).ok().map(|priced| priced.plan)
    };
    waits.then(|| DeferredPlan::new(Arc::new(replan), Arc::clone(stock)))
}

fn least_costly(candidates: Vec<Attempt<Priced>>) -> Attempt<Priced> {
    let best = candidates.into_iter().reduce(|a, b| match (&a, &b) {
        (Ok(first), Ok(second)) if second.cost < first.cost => b,
        (Err(_), Ok(_)) => b,
        _ => a,
    });
    best.ok_or(Decline::Unrelated)?
}
