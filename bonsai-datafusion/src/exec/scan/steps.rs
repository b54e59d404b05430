//! A share of a traversal of an index, a bounded amount of work at a time.

use std::sync::Arc;

use bonsai_index::internal::{Accumulators, Counters, Cursor, Pairs, Postponed, Share, Slots, Span, Tree};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};

use super::{ScanOutput, ScanPlan};
use crate::Expr;
use crate::eval::{batch_of, evaluate};
use crate::exec::Folded;
use crate::tasks::index_error;

/// Each gather looks at every batch of the table that it reads from, so few large ones are faster.
const BATCHES_PER_GATHER: usize = 8;
/// A run that may be given up gathers little at a time.
const SMALL_BATCH: usize = 512;
/// Reading a row from the table, or testing it against a shape, costs as much as testing this many numbers.
const WORK_OF_READ: u64 = 32;

pub(crate) struct ScanSteps {
    plan: Arc<ScanPlan>,
    /// For the segments that are still to come.
    later: Vec<Arc<ScanPlan>>,
    share: Share,
    schema: SchemaRef,
    pub(super) cursor: Cursor,
    /// Nodes that match whole, whose states are yet to be output.
    pending: Vec<u32>,
    errors: Postponed<DataFusionError>,
    /// The most rows that are still to be returned.
    pub(super) wanted: usize,
    batch_size: usize,
}

fn cursor(plan: &ScanPlan, parameters: Option<&Tree>, share: Share) -> Result<Cursor> {
    let mut cursor = Cursor::new(&plan.traversal, parameters, &plan.rows.segment.tree, share, Slots::One)
        .map_err(index_error)?;
    if matches!(&plan.output, ScanOutput::States { groups, .. } if !groups.is_empty()) {
        cursor.leave_folding_to_host();
    }
    Ok(cursor)
}

impl ScanSteps {
    pub(super) fn new(
        plan: Arc<ScanPlan>,
        (parameters, share): (Option<&Tree>, Share),
        schema: SchemaRef,
        wanted: usize,
        batch_size: usize,
    ) -> Result<Self> {
        let (cursor, later, errors) =
            (cursor(&plan, parameters, share)?, plan.others.clone(), Postponed::new(plan.limited));
        Ok(Self { plan, later, share, schema, cursor, pending: Vec::new(), errors, wanted, batch_size })
    }

    /// For all of one segment.
    pub fn with_parameters(
        plan: Arc<ScanPlan>,
        parameters: &Tree,
        schema: &SchemaRef,
        wanted: usize,
    ) -> Result<Self> {
        Self::new(plan, (Some(parameters), Share::WHOLE), Arc::clone(schema), wanted, SMALL_BATCH)
    }

    /// Adds its rows to `batches`, and counts them. `None` if it fails, or uses up the `work` that is left.
    pub fn run_within(mut self, work: &mut u64, batches: &mut Vec<RecordBatch>) -> Option<usize> {
        let mut rows = 0;
        while self.wanted > 0 {
            let batch = self.step().ok()?.filter(|batch| batch.num_rows() > 0);
            let found = batch.as_ref().map_or(0, RecordBatch::num_rows);
            let Counters {
                nodes_visited,
                rows_tested,
                shapes_tested,
                rows_undecided,
                rows_folded,
                states_merged,
                ..
            } = std::mem::take(&mut self.cursor.counters);
            let read = found as u64 + shapes_tested + rows_undecided + rows_folded + states_merged;
            *work = work.checked_sub(nodes_visited + rows_tested + WORK_OF_READ * read)?;
            rows += found;
            batches.extend(batch);
        }
        Some(rows)
    }

    /// Call it until no more rows are wanted.
    pub(super) fn step(&mut self) -> Result<Option<RecordBatch>> {
        let Some(batch) = self.advance()? else { return Ok(None) };
        let rows = batch.num_rows().min(self.wanted);
        self.wanted -= rows;
        Ok(Some(if rows < batch.num_rows() { batch.slice(0, rows) } else { batch }))
    }

    fn advance(&mut self) -> Result<Option<RecordBatch>> {
        let plan = Arc::clone(&self.plan);
        let most = self.wanted.min(self.batch_size * if plan.limited { 1 } else { BATCHES_PER_GATHER });
        if let ScanOutput::States { folded, groups } = &plan.output {
            if !self.cursor.output.blocks.is_empty() || self.cursor.has_matches(most) {
                return self.group_states(folded, groups).map(Some);
            }
        } else if let ScanOutput::Calls { calls, groups } = &plan.output {
            if !self.pending.is_empty()
                || !self.cursor.output.blocks.is_empty()
                || self.cursor.has_matches(most)
            {
                let Cursor { output, counters, .. } = &mut self.cursor;
                return calls
                    .states(&plan.rows, groups, (output, &mut self.pending), &self.schema, counters)
                    .map(Some);
            }
        } else if let Some(pairs) = self.cursor.take_matches(most) {
            let positions = plan.rows.segment.in_table_order(pairs.inner, plan.rows.columns_of_matches());
            return plan.rows.matches(&positions).map(Some);
        }
        let mut passed_rows = None;
        let goes_on = self.cursor.step(most, self.batch_size, &mut self.errors, |pairs| {
            let (batch, passed) = plan.rows.filter(&pairs.inner)?;
            // Those rows are output as they are, since a volatile filter must not be run on them again.
            passed_rows = matches!(plan.output, ScanOutput::Rows).then_some(batch);
            Ok(if passed_rows.is_some() { Pairs::default() } else { pairs.select(&passed) })
        })?;
        if goes_on {
            return Ok(passed_rows);
        }
        let states = match &plan.output {
            ScanOutput::States { folded, groups } if groups.is_empty() => {
                let states = folded.iter().flat_map(|folded| {
                    folded.states(&self.cursor.accumulators, &[0], &plan.rows.segment.tree)
                });
                Some(batch_of(&self.schema, states.collect(), 1)?)
            }
            _ => None,
        };
        if let Some(next) = self.later.pop() {
            let counters = self.cursor.counters;
            (self.cursor, self.plan) = (cursor(&next, None, self.share)?, next);
            self.cursor.counters = counters;
        } else {
            self.errors.finish()?;
            self.wanted = usize::from(states.is_some());
        }
        Ok(states)
    }

    /// A row of states for each row that was found, and for each subtree, which lies in one group.
    fn group_states(&mut self, folded: &[Folded], groups: &[Expr]) -> Result<RecordBatch> {
        let (found, tree) = (&mut self.cursor.output, &self.plan.rows.segment.tree);
        let (rows, blocks) = (found.pairs.take(usize::MAX).inner, std::mem::take(&mut found.blocks));
        let slots: Vec<u32> = (0..(rows.len() + blocks.len()) as u32).collect();
        let members: Vec<u32> =
            rows.iter().copied().chain(blocks.iter().map(|block| block.inner.start)).collect();

        let mut accumulators =
            Accumulators::new(self.plan.traversal.measures(), Slots::PerOuterRow(Span::new(0..slots.len())));
        let (of_rows, of_blocks) = slots.split_at(rows.len());
        accumulators.add_rows(tree, &Pairs { outer: of_rows.to_vec(), inner: rows });
        accumulators.add_stored(
            tree,
            &Pairs { outer: of_blocks.to_vec(), inner: blocks.iter().map(|block| block.node).collect() },
        );

        let members = self.plan.rows.matches(&members)?;
        let mut columns = groups.iter().map(|group| evaluate(group, &members)).collect::<Result<Vec<_>>>()?;
        columns.extend(folded.iter().flat_map(|folded| folded.states(&accumulators, &slots, tree)));
        batch_of(&self.schema, columns, slots.len())
    }
}
