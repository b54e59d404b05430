//! Replaces a filter of an indexed table, and an ungrouped aggregate over one.

use std::sync::Arc;

use bonsai_index::internal::{Compile, Cursor, Estimate, Fold, Measure, Slots, Traversal, Work};
use bonsai_planner::internal::{Arena, Assumptions, Field, Query, Reducer, Side, lower};
use datafusion::physical_plan::filter::FilterExec;

use super::indexed::through_indexes;
use super::{Attempt, Context, Decline, aggregate, decline, notes};
use crate::exec::{BonsaiScanExec, Folded, IndexedRows, Pipeline, ScanOutput, ScanPlan};
use crate::translate::{label, translate_all};
use crate::{Expr, Plan};

// Costs are in units of one row of a stock scan and filter, about a nanosecond.
const NODE_COST: f64 = 1.5;
const ROW_COST: f64 = 1.0;
/// Reading one value from the tree's own copy of a column, and from anywhere in the table.
const COPY_COST: f64 = 1.0;
const TABLE_COST: f64 = 12.0;
/// Less work than this does not repay starting more tasks.
const PARALLEL_COST: f64 = 200_000.0;
/// Paths that an estimate follows.
const SAMPLE: usize = 32;

pub(super) fn replace_filter(plan: &Plan, context: Context<'_>) -> Attempt<Plan> {
    if !plan.is::<FilterExec>() {
        return Err(Decline::Unrelated);
    }
    let (pipeline, scan) = Pipeline::peel(plan);
    let candidates = through_indexes(&pipeline, scan, context)?.into_iter();
    cheapest(plan, candidates.map(|rows| price(rows, ScanOutput::Rows, context)), context)
}

pub(super) fn replace_aggregate(plan: &Plan, context: Context<'_>) -> Attempt<Plan> {
    let partial = aggregate::partial(plan)?;
    let (pipeline, scan) = Pipeline::peel(partial.input());
    if !partial.group_expr().is_empty() || !pipeline.has_filter() {
        return Err(Decline::Unrelated);
    }
    // If no index fits, the filter's own turn will say why.
    let candidates = through_indexes(&pipeline, scan, context).map_err(|_| Decline::Unrelated)?;
    let fuse = |rows: IndexedRows| {
        let schema = rows.index.rows.schema();
        let functions = aggregate::functions(partial, &rows.inlined.outputs, schema)?;
        let folded = functions.into_iter().map(|aggregate| {
            let stored =
                aggregate.fold(schema).and_then(|(fold, value)| Some((fold, rows.index.column_of(&value)?)));
            match (&aggregate.argument, stored) {
                (Some(argument), None) => {
                    decline(format!("index {} stores no aggregate of {}", rows.index.name, label(argument)))
                }
                _ => Ok(Folded { aggregate, stored }),
            }
        });
        let output = ScanOutput::States(folded.collect::<Attempt<_>>()?);
        price(rows, output, context)
    };
    cheapest(plan, candidates.into_iter().map(fuse), context)
}

struct Priced {
    rows: IndexedRows,
    output: ScanOutput,
    traversal: Arc<Traversal>,
    estimate: Estimate,
    cost: f64,
}

fn cheapest(
    plan: &Plan,
    candidates: impl Iterator<Item = Attempt<Priced>>,
    context: Context<'_>,
) -> Attempt<Plan> {
    let best = candidates.reduce(|a, b| match (&a, &b) {
        (Ok(first), Ok(second)) if second.cost < first.cost => b,
        (Err(_), Ok(_)) => b,
        _ => a,
    });
    let Priced { rows, output, traversal, estimate, cost } = best.ok_or(Decline::Unrelated)??;
    let limited = context.limited && matches!(output, ScanOutput::Rows);
    let partitions =
        if limited || cost < PARALLEL_COST && !context.settings.force { 1 } else { context.partitions };
    notes::add(|| notes::describe(&format!("Traversal of index {}", rows.index.name), traversal.program()));
    let scan = ScanPlan { rows, output, traversal, limited, expected_rows: estimate.matches as usize };
    Ok(Arc::new(BonsaiScanExec::new(scan, plan.schema(), partitions)))
}

fn price(rows: IndexedRows, output: ScanOutput, context: Context<'_>) -> Attempt<Priced> {
    let index = &rows.index;
    let mut arena = Arena::default();
    let mut scope = |arena: &mut Arena, expr: &Expr| Some(index.field(arena, index.column_of(expr)?));
    let predicate = translate_all(&rows.inlined.predicates, index.rows.schema(), &mut arena, &mut scope);
    let filter = Query::Set(Side::Inner, index.spec(&mut arena)).filter(predicate);
    let facts = |field: Field, _| index.tree.columns[field.column].facts();
    let prepare = |arena, query: &Query, compile| -> Attempt<_> {
        Ok(Arc::new(Traversal::new(lower(arena, query, Assumptions::Facts(&facts))?, compile)?))
    };

    let trial = prepare(arena.clone(), &filter, Compile::Never)?;
    let estimate = Cursor::new(&trial, None, &index.tree, Work::WHOLE, Slots::One)?.estimate(SAMPLE);
    let read_cost = |columns: &[usize]| -> f64 {
        columns
            .iter()
            .map(|&column| if index.copy_of(column).is_some() { COPY_COST } else { TABLE_COST })
            .sum()
    };
    let (query, cost_per_match) = match &output {
        ScanOutput::Rows => (filter, read_cost(rows.columns_of_matches())),
        ScanOutput::States(folded) => (filter.aggregate(&reducers(folded, &rows, &mut arena)), 0.0),
    };
    let cost = NODE_COST * estimate.nodes_visited
        + ROW_COST * estimate.rows_tested
        + read_cost(rows.scanned_columns()) * estimate.rows_undecided
        + cost_per_match * estimate.matches;
    // Stock copies the rows that match, too.
    let table_rows = index.rows.len() as f64;
    if cost > table_rows + COPY_COST * estimate.matches && !context.settings.force {
        let share = (100.0 * (estimate.rows_tested + estimate.matches) / table_rows).min(100.0);
        return decline(format!(
            "a scan is cheaper: index {} would leave about {share:.0}% of the rows to read",
            index.name
        ));
    }
    let traversal = prepare(arena, &query, context.settings.compile())?;
    Ok(Priced { rows, output, traversal, estimate, cost })
}

fn reducers(folded: &[Folded], rows: &IndexedRows, arena: &mut Arena) -> Vec<Reducer> {
    let reducer = |measure| match measure {
        Measure::Of(fold, column) => {
            let field = rows.index.field(arena, column);
            Fold::reducer(fold, arena, field)
        }
        _ => Measure::count_rows(arena),
    };
    Folded::measures(folded).into_iter().map(reducer).collect()
}
