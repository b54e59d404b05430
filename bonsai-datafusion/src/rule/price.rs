//! Compares the cost of work on one index with a scan's.

use std::sync::Arc;

use bonsai_index::internal::{Compile, Cursor, Estimate, Share, Slots, Traversal};
use bonsai_planner::internal::{Arena, Assumptions, Best, ExprId, Field, Goal, Side};
use datafusion::physical_expr::expressions::{CastExpr, Literal};

use super::Context;
use super::request::Asked;
use crate::Expr;
use crate::catalog::index::IndexScope;
use crate::decline::{Attempt, decline};
use crate::encode::{SHAPE_COST, sketch_cost};
use crate::eval::has_late_value;
use crate::exec::IndexedRows;
use crate::exec::scan::{KeptCalls, LEAST_UNIT_ROWS, ScanOutput, ScanPlan};

// Costs are in units of one row of a stock scan and filter, about a nanosecond.
const NODE_COST: f64 = 1.5;
const ROW_COST: f64 = 1.0;
/// The bounds of `%`, a calendar or a library function can take this many times as long as its value.
const COSTLY_RULE_WEIGHT: f64 = 4.0;
/// Reading one value from the tree's own copy of a column, and from anywhere in the table.
const COPY_COST: f64 = 1.0;
const TABLE_COST: f64 = 12.0;
/// A search meets about this many rows for each that it keeps.
const ROWS_MET_PER_ROW_KEPT: f64 = 8.0;
/// As DataFusion does, take one row in this many to pass a filter that cannot be judged.
const UNKNOWN_SELECTIVITY: usize = 5;
/// Keeping states pays only where about this many subtrees of some size match whole.
const LEAST_UNITS: f64 = 8.0;
/// Paths that an estimate follows.
const SAMPLE: usize = 32;
/// Rows that a filter is tried on, to see how far a search must look.
const TRIED_ROWS: usize = 256;

pub(super) struct Priced {
    pub plan: ScanPlan,
    pub cost: f64,
    /// Whether it waits for subqueries. Its traversal is then only for reading, and its cost a guess.
    pub is_sketch: bool,
    /// If it lists rows and decides them all: how many it expects, and the cost of reading each.
    listed: Option<(f64, f64)>,
}

impl Priced {
    /// Two indexes find the same rows, so the noise in their counts of those must not choose between them.
    pub fn is_cheaper_than(&self, other: &Self) -> bool {
        let noise =
            self.listed.zip(other.listed).map_or(0.0, |((own, each), (others, _))| each * (own - others));
        self.cost - noise < other.cost
    }
}

/// The largest segment decides whether a traversal pays.
pub(super) fn price(rows: IndexedRows, output: ScanOutput, context: Context) -> Attempt<Priced> {
    let mut priced = price_segment(rows.clone(), output.clone(), !context.settings.force, context)?;
    for rows in rows.other_segments().filter(|_| !priced.is_sketch) {
        let other = price_segment(rows, output.clone(), false, context)?;
        priced.cost += other.cost;
        priced.plan.expected_rows += other.plan.expected_rows;
        priced.plan.others.push(Arc::new(other.plan));
    }
    Ok(priced)
}

fn price_segment(
    rows: IndexedRows,
    mut output: ScanOutput,
    may_decline: bool,
    context: Context,
) -> Attempt<Priced> {
    let segment = &rows.segment;
    let sort_key = if let ScanOutput::Best(ranking) = &output { ranking.key.as_ref() } else { None };
    let is_sketch = !context.is_running
        && rows.inlined.predicates.iter().chain(sort_key.map(|key| &key.expr)).any(has_late_value);
    let Asked { arena, predicate, request, goal } =
        Asked::new(&rows, &mut output, &mut IndexScope::alone(segment, is_sketch))?;
    let best = if let Goal::Best(best) = goal { Some(best) } else { None };
    let facts = |field: Field, _| segment.tree.columns[field.column].facts();
    let assumptions = if is_sketch { Assumptions::Sketch } else { Assumptions::Facts(&facts) };
    let prepare = |arena, goal, compile| -> Attempt<_> {
        Ok(Arc::new(Traversal::new(request.lower(arena, goal, assumptions)?, compile)?))
    };
    let table_rows = segment.rows.len() as f64;
    let limited = context.limited && matches!(output, ScanOutput::Rows);
    if is_sketch {
        let reads_index = |id| arena.fields(&[id]).iter().any(|field| field.side == Side::Inner);
        if !reads_index(predicate) && !best.is_some_and(|best| reads_index(best.order.metric)) && may_decline
        {
            return decline(format!("index {} does not bound the filter", segment.index_name));
        }
        let traversal = prepare(arena, goal, Compile::Never)?;
        let expected_rows = best.map_or(segment.rows.len() / UNKNOWN_SELECTIVITY, |best| best.k);
        let plan = ScanPlan { rows, output, traversal, limited, expected_rows, others: Vec::new() };
        return Ok(Priced { plan, cost: table_rows, is_sketch, listed: None });
    }

    let trial = prepare(arena.clone(), Goal::ELEMENTS, Compile::Never)?;
    let estimate = Cursor::new(&trial, None, &segment.tree, Share::WHOLE, Slots::One)?.estimate(SAMPLE);
    let weight = if arena.has_operator(&[predicate], |op| !op.is_cheap()) { COSTLY_RULE_WEIGHT } else { 1.0 };
    let traversing = weight * (NODE_COST * estimate.nodes_visited + ROW_COST * estimate.rows_tested)
        + read_cost(&rows, rows.scanned_columns()) * estimate.rows_undecided;
    let (cost, expected_rows) = match (&output, best) {
        (_, Some(best)) => (search_cost(&rows, &arena, predicate, best, estimate), best.k as f64),
        (ScanOutput::States { groups, .. }, _) => {
            // Each row that is not in a whole subtree makes a row of states.
            let outside_subtrees = estimate.matches - estimate.included + estimate.rows_undecided;
            let loose = if groups.is_empty() { 0.0 } else { outside_subtrees };
            if loose > estimate.included && may_decline {
                return decline(format!("few subtrees of index {} lie in one group", segment.index_name));
            }
            (traversing + TABLE_COST * loose, loose)
        }
        (ScanOutput::Calls { calls, groups }, _) => {
            let loose = estimate.matches - estimate.included + estimate.rows_undecided;
            let is_sparse = estimate.included < LEAST_UNITS * f64::from(LEAST_UNIT_ROWS);
            if may_decline && (is_sparse || !groups.is_empty() && loose > estimate.included) {
                return decline(format!("few rows lie in whole subtrees of index {}", segment.index_name));
            }
            let reading = read_cost(&rows, rows.columns_of_matches());
            let unkept = if is_repaid(calls, &rows) { 0.0 } else { estimate.included };
            (traversing + reading * (loose + unkept), if groups.is_empty() { 0.0 } else { loose })
        }
        _ => (traversing + read_cost(&rows, rows.columns_of_matches()) * estimate.matches, estimate.matches),
    };
    // Stock copies the rows that match, too.
    let roots = Vec::from_iter([predicate].into_iter().chain(best.map(|best| best.order.metric)));
    let of_sketches =
        arena.fields(&roots).into_iter().map(|field| sketch_cost(&segment.columns[field.column].expr));
    let of_shapes = roots.iter().any(|&root| arena.is_costly(root)).then_some(SHAPE_COST);
    let scanning = of_sketches.chain(of_shapes).max().unwrap_or(1) as f64 * table_rows;
    if cost > scanning + COPY_COST * estimate.matches && may_decline {
        let share = (100.0 * (estimate.rows_tested + estimate.matches) / table_rows).min(100.0);
        return decline(format!(
            "a scan is cheaper: index {} would leave up to {share:.0}% of the rows to read",
            segment.index_name
        ));
    }
    let traversal = prepare(arena, goal, context.settings.compile())?;
    let listed = (matches!(output, ScanOutput::Rows) && estimate.rows_undecided == 0.0)
        .then(|| (estimate.matches, read_cost(&rows, rows.columns_of_matches())));
    let expected_rows = expected_rows as usize;
    let plan = ScanPlan { rows, output, traversal, limited, expected_rows, others: Vec::new() };
    Ok(Priced { plan, cost, is_sketch, listed })
}

/// Whether the states that these calls compute are likely to be used again. Those of an index's own columns are.
fn is_repaid(calls: &KeptCalls, rows: &IndexedRows) -> bool {
    let is_plain = |value: &Expr| {
        let column = value.downcast_ref::<CastExpr>().map_or(value, CastExpr::expr);
        value.is::<Literal>() || rows.column_of(column).is_some()
    };
    calls.can_keep()
        && (calls.have_recurred || calls.calls.iter().flat_map(|call| call.operand.exprs()).all(is_plain))
}

fn read_cost(rows: &IndexedRows, columns: &[usize]) -> f64 {
    let cost = |&column: &usize| if rows.segment.copy_of(column).is_some() { COPY_COST } else { TABLE_COST };
    columns.iter().map(cost).sum()
}

/// A search reads rows until `k` have passed the filter, and more if the index is split otherwise.
fn search_cost(rows: &IndexedRows, arena: &Arena, predicate: ExprId, best: Best, estimate: Estimate) -> f64 {
    let (table_rows, key_count) = (rows.segment.rows.len(), rows.segment.key_count);
    let mut reads_per_match = 1.0;
    if estimate.rows_undecided >= 1.0 {
        let step = table_rows.div_ceil(TRIED_ROWS);
        let tried: Vec<u32> = (0..table_rows).step_by(step).map(|position| position as u32).collect();
        let passing = rows.filter(&tried).map_or(0, |(_, passed)| passed.len()) * table_rows / tried.len();
        reads_per_match += estimate.rows_undecided / (passing as f64).max(1.0);
    }
    let reads = (ROWS_MET_PER_ROW_KEPT * best.k as f64 * reads_per_match)
        .min(estimate.matches + estimate.rows_undecided);
    let used = arena.fields(&[predicate, best.order.metric]);
    let is_misfit =
        |column: &usize| used.iter().any(|field| field.column == *column) != (*column < key_count);
    let misfits = (0..rows.segment.columns.len()).filter(is_misfit).count();
    reads * (ROW_COST + read_cost(rows, rows.scanned_columns())) + misfits as f64 * (table_rows as f64).sqrt()
}
