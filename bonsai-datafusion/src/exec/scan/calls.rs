//! Aggregates of an index that has no stored reduction for them.
//!
//! A subtree that matches whole is cut into *units*, which are nodes of some hundreds of rows. A unit's state is computed
//! when a query first includes it, and kept. So nothing is computed for a row that does not match.

use std::sync::Arc;

use bonsai_index::internal::{Counters, Output};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use crate::Expr;
use crate::catalog::index::{Identity, NodeStates};
use crate::eval::{batch_of, evaluate, substitute};
use crate::exec::IndexedRows;
use crate::exec::aggregate::Call;

/// A smaller node is read row by row.
pub(crate) const LEAST_UNIT_ROWS: u32 = 128;
/// One step reads about this many rows, or merges this many states.
const WORK_AT_ONCE: usize = 1 << 15;

/// Some calls, over the rows' own columns.
#[derive(Debug, Clone)]
pub(crate) struct KeptCalls {
    pub calls: Arc<Vec<Call>>,
    /// For each call, what the segment keeps.
    states: Vec<Arc<NodeStates>>,
    /// Whether each has been planned on the segment before.
    pub have_recurred: bool,
    least_unit_rows: u32,
}

impl KeptCalls {
    /// They are yet to be [tied](KeptCalls::on) to a segment.
    pub fn new(calls: Vec<Call>, is_forced: bool) -> Self {
        let least_unit_rows = if is_forced { 2 } else { LEAST_UNIT_ROWS };
        Self { calls: Arc::new(calls), states: Vec::new(), have_recurred: false, least_unit_rows }
    }

    pub fn on(&self, rows: &IndexedRows, is_grouped: bool) -> Result<Self> {
        let kept = |call: &Call| {
            let exprs = call.operand.exprs().map(|expr| substitute(expr, &rows.inlined.outputs));
            let identity = Identity {
                function: Arc::clone(&call.function),
                exprs: exprs.collect::<Result<_>>()?,
                is_grouped,
            };
            Ok(rows.segment.kept_states.of(identity, &rows.segment.memory))
        };
        let (states, known): (Vec<_>, Vec<_>) = self.calls.iter().map(kept).collect::<Result<_>>()?;
        Ok(Self { states, have_recurred: !known.contains(&false), ..self.clone() })
    }

    pub fn can_keep(&self) -> bool {
        !self.states.iter().any(|states| states.are_too_large())
    }

    /// The partial states of some of what a cursor has `found`. Each of its subtrees must lie in one group.
    pub(super) fn states(
        &self,
        rows: &IndexedRows,
        groups: &[Expr],
        (found, pending): (&mut Output, &mut Vec<u32>),
        schema: &SchemaRef,
        counters: &mut Counters,
    ) -> Result<RecordBatch> {
        let nodes = rows.segment.tree.layout.nodes();
        pending.extend(found.blocks.drain(..).map(|block| block.node));
        let (mut loose, mut kept, mut new) = (found.pairs.take(WORK_AT_ONCE).inner, Vec::new(), Vec::new());
        let mut new_rows = 0;
        while loose.len() + kept.len() + new_rows < WORK_AT_ONCE
            && let Some(id) = pending.pop()
        {
            let node = nodes[id as usize];
            if node.rows.len < self.least_unit_rows {
                loose.extend(node.rows.start..node.rows.end());
            } else if nodes[node.children.range()].iter().any(|child| child.rows.len >= self.least_unit_rows)
            {
                pending.extend(node.children.start..node.children.end());
            } else if self.states.iter().all(|states| states.has(id)) {
                kept.push(id);
            } else {
                new_rows += node.rows.len as usize;
                new.push(id);
            }
        }
        counters.rows_folded += (loose.len() + new_rows) as u64;
        counters.states_merged += kept.len() as u64;

        // Without groups there is one slot. With them, each row and unit has its own.
        let slots_from = |first: usize, count: usize| {
            Vec::from_iter((first..first + count).map(|slot| slot * groups.len().min(1)))
        };
        let slot_count = if groups.is_empty() { 1 } else { loose.len() + kept.len() + new.len() };
        let spans = new.iter().map(|&id| nodes[id as usize].rows);
        let in_units = Vec::from_iter(spans.clone().flat_map(|span| span.start..span.end()));
        let units = Vec::from_iter(
            spans.enumerate().flat_map(|(unit, span)| std::iter::repeat_n(unit, span.len as usize)),
        );
        let read = |positions: &[u32]| (!positions.is_empty()).then(|| rows.matches(positions)).transpose();
        let (loose_rows, unit_rows) = (read(&loose)?, read(&in_units)?);

        let mut columns = Vec::new();
        if !groups.is_empty() {
            let firsts = kept.iter().chain(&new).map(|&id| nodes[id as usize].rows.start);
            let members = rows.matches(&Vec::from_iter(loose.iter().copied().chain(firsts)))?;
            columns = groups.iter().map(|group| evaluate(group, &members)).collect::<Result<_>>()?;
        }
        for (call, held) in self.calls.iter().zip(&self.states) {
            let mut running = call.reducer.start(slot_count)?;
            if let Some(batch) = &loose_rows {
                running.update(&call.operand.evaluate(batch)?, &slots_from(0, loose.len()))?;
            }
            if !kept.is_empty() {
                running.merge(&held.get(kept.iter().copied())?, &slots_from(loose.len(), kept.len()))?;
            }
            if let Some(batch) = &unit_rows {
                let mut of_units = call.reducer.start(new.len())?;
                of_units.update(&call.operand.evaluate(batch)?, &units)?;
                let states = of_units.finish()?;
                running.merge(&states, &slots_from(loose.len() + kept.len(), new.len()))?;
                held.keep(&new, &states)?;
            }
            columns.extend(running.finish()?);
        }
        batch_of(schema, columns, slot_count)
    }
}
