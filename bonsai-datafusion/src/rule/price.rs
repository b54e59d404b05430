//! Makes the set query for work on one index, and compares its cost with a scan's.

use std::sync::Arc;

use bonsai_index::internal::{Compile, Cursor, Estimate, Measure, Slots, Traversal, Work};
use bonsai_planner::internal::{Arena, Assumptions, Best, ExprId, Field, Query, Reducer, Side, lower};

use super::{Attempt, Context, Decline, decline};
use crate::Expr;
use crate::exec::{Folded, IndexedRows, ScanOutput};
use crate::translate::{is_manageable, is_portable, substitute, translate, translate_all};

// Costs are in units of one row of a stock scan and filter, about a nanosecond.
const NODE_COST: f64 = 1.5;
const ROW_COST: f64 = 1.0;
/// Reading one value from the tree's own copy of a column, and from anywhere in the table.
const COPY_COST: f64 = 1.0;
const TABLE_COST: f64 = 12.0;
/// A search meets about this many rows for each that it keeps.
const ROWS_MET_PER_ROW_KEPT: f64 = 8.0;
/// Paths that an estimate follows.
const SAMPLE: usize = 32;
/// Rows that a filter is tried on, to see how far a search must look.
const TRIED_ROWS: usize = 256;

pub(super) struct Priced {
    pub rows: IndexedRows,
    pub output: ScanOutput,
    pub traversal: Arc<Traversal>,
    pub expected_rows: usize,
    pub cost: f64,
}

pub(super) fn price(rows: IndexedRows, output: ScanOutput, context: Context<'_>) -> Attempt<Priced> {
    let (index, schema) = (&rows.index, rows.index.rows.schema());
    let is_plain = matches!(&output, ScanOutput::Rows)
        || matches!(&output, ScanOutput::States { groups, .. } if groups.is_empty());
    // The others read a row again after its filter has passed it.
    if !is_plain && !rows.pipeline.is_repeatable() {
        return Err(Decline::Unrelated);
    }
    let mut arena = Arena::default();
    let mut scope = |arena: &mut Arena, expr: &Expr| Some(index.field(arena, index.column_of(expr)?));
    let predicate = translate_all(&rows.inlined.predicates, schema, &mut arena, &mut scope);
    let mut matches = Query::Set(Side::Inner, index.spec(&mut arena)).filter(predicate);
    if let ScanOutput::States { groups, .. } = &output {
        let mut key = |group: &Expr| {
            let group = is_manageable(group).then(|| substitute(group, &rows.inlined.outputs).ok())??;
            let key = (is_manageable(&group) && is_portable(&group))
                .then(|| translate(&group, schema, &mut arena, &mut scope))??;
            (!arena.has_opaque(key)).then_some(key)
        };
        matches =
            matches.group(groups.iter().map(&mut key).collect::<Option<_>>().ok_or(Decline::Unrelated)?);
    }
    let facts = |field: Field, _| index.tree.columns[field.column].facts();
    let prepare = |arena, query: &Query, compile| -> Attempt<_> {
        Ok(Arc::new(Traversal::new(lower(arena, query, Assumptions::Facts(&facts))?, compile)?))
    };

    let trial = prepare(arena.clone(), &matches, Compile::Never)?;
    let estimate = Cursor::new(&trial, None, &index.tree, Work::WHOLE, Slots::One)?.estimate(SAMPLE);
    let traversing = NODE_COST * estimate.nodes_visited
        + ROW_COST * estimate.rows_tested
        + read_cost(&rows, rows.scanned_columns()) * estimate.rows_undecided;
    let (query, cost, expected_rows) = match &output {
        ScanOutput::Rows => (
            matches,
            traversing + read_cost(&rows, rows.columns_of_matches()) * estimate.matches,
            estimate.matches,
        ),
        ScanOutput::States { folded, groups } => {
            // Each row that is not in a whole subtree makes a row of states.
            let loose = if groups.is_empty() {
                0.0
            } else {
                estimate.matches - estimate.included + estimate.rows_undecided
            };
            if loose > estimate.included && !context.settings.force {
                return decline(format!("few subtrees of index {} lie in one group", index.name));
            }
            (matches.aggregate(&reducers(folded, &rows, &mut arena)), traversing + TABLE_COST * loose, loose)
        }
        ScanOutput::Best(ranking) => {
            let Some(best) = ranking.translate(schema, &mut arena, &mut scope) else {
                return decline(format!("index {} does not bound the sort key", index.name));
            };
            (matches.best(best), search_cost(&rows, &arena, predicate, best, estimate), best.k as f64)
        }
    };
    // Stock copies the rows that match, too.
    let table_rows = index.rows.len() as f64;
    if cost > table_rows + COPY_COST * estimate.matches && !context.settings.force {
        let share = (100.0 * (estimate.rows_tested + estimate.matches) / table_rows).min(100.0);
        return decline(format!(
            "a scan is cheaper: index {} would leave up to {share:.0}% of the rows to read",
            index.name
        ));
    }
    let traversal = prepare(arena, &query, context.settings.compile())?;
    Ok(Priced { rows, output, traversal, expected_rows: expected_rows as usize, cost })
}

fn read_cost(rows: &IndexedRows, columns: &[usize]) -> f64 {
    columns
        .iter()
        .map(|&column| if rows.index.copy_of(column).is_some() { COPY_COST } else { TABLE_COST })
        .sum()
}

/// A search reads rows until `k` have passed the filter, and more if the index is split otherwise.
fn search_cost(rows: &IndexedRows, arena: &Arena, predicate: ExprId, best: Best, estimate: Estimate) -> f64 {
    let (table_rows, key_count) = (rows.index.rows.len(), rows.index.key_count);
    let mut reads_per_match = 1.0;
    if estimate.rows_undecided >= 1.0 {
        let tried: Vec<u32> = (0..table_rows)
            .step_by(table_rows.div_ceil(TRIED_ROWS))
            .map(|position| position as u32)
            .collect();
        let passing = rows.filter(&tried).map_or(0, |(_, passed)| passed.len()) * table_rows / tried.len();
        reads_per_match += estimate.rows_undecided / (passing as f64).max(1.0);
    }
    let reads = (ROWS_MET_PER_ROW_KEPT * best.k as f64 * reads_per_match)
        .min(estimate.matches + estimate.rows_undecided);
    let used: Vec<usize> = [predicate, best.order.metric]
        .into_iter()
        .flat_map(|id| arena.fields(id))
        .map(|field| field.column)
        .collect();
    let misfits =
        (0..rows.index.columns.len()).filter(|column| used.contains(column) != (*column < key_count)).count();
    reads * (ROW_COST + read_cost(rows, rows.scanned_columns())) + misfits as f64 * (table_rows as f64).sqrt()
}

fn reducers(folded: &[Folded], rows: &IndexedRows, arena: &mut Arena) -> Vec<Reducer> {
    let reducer = |measure| match measure {
        Measure::Of(fold, column) => {
            let field = rows.index.field(arena, column);
            fold.reducer(arena, field)
        }
        _ => Measure::count_rows(arena),
    };
    Folded::measures(folded).into_iter().map(reducer).collect()
}
