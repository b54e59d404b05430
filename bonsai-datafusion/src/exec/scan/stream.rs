//! One partition's traversal of a declared index.

use std::sync::Arc;

use bonsai_index::internal::{Accumulators, Cursor, Pairs, Postponed, Share, Slots, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::RecordOutput;

use super::{BonsaiScanExec, ScanOutput, ScanPlan};
use crate::Expr;
use crate::eval::{batch_of, evaluate};
use crate::exec::{Folded, Ready, WorkMetrics};
use crate::tasks::{Pacer, index_error};

/// Each gather looks at every batch of the table that it reads from, so few large ones are faster.
const BATCHES_PER_GATHER: usize = 8;

pub(super) struct ScanStream {
    plan: Arc<ScanPlan>,
    /// For the segments that are still to come.
    later: Vec<Arc<ScanPlan>>,
    share: Share,
    schema: SchemaRef,
    cursor: Cursor,
    /// Nodes that match whole, whose states are yet to be output.
    pending: Vec<u32>,
    ready: Ready,
    errors: Postponed<DataFusionError>,
    /// The most rows that are still to be returned.
    wanted: usize,
    batch_size: usize,
    metrics: WorkMetrics,
    pacer: Pacer,
}

fn cursor(plan: &ScanPlan, share: Share) -> Result<Cursor> {
    let mut cursor = Cursor::new(&plan.traversal, None, &plan.rows.segment.tree, share, Slots::One)
        .map_err(index_error)?;
    if matches!(&plan.output, ScanOutput::States { groups, .. } if !groups.is_empty()) {
        cursor.leave_folding_to_host();
    }
    Ok(cursor)
}

impl ScanStream {
    pub fn new(
        scan: &BonsaiScanExec,
        plan: Arc<ScanPlan>,
        partition: usize,
        batch_size: usize,
    ) -> Result<Self> {
        let share = Share::OfInner { index: partition, count: scan.partitions() };
        Ok(Self {
            metrics: WorkMetrics::new(&scan.metrics, &scan.metrics, partition),
            later: plan.others.clone(),
            share,
            schema: scan.schema(),
            pending: Vec::new(),
            ready: Ready::default(),
            errors: Postponed::new(plan.limited),
            wanted: scan.fetch.unwrap_or(usize::MAX),
            batch_size,
            pacer: Pacer::new(),
            cursor: cursor(&plan, share)?,
            plan,
        })
    }

    pub async fn next(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(batch) = self.ready.take(self.batch_size) {
                return Ok(Some(batch.record_output(&self.metrics.baseline)));
            }
            if self.wanted == 0 {
                return Ok(None);
            }
            self.pacer.pace().await;
            let time = self.metrics.baseline.elapsed_compute().clone();
            let _timer = time.timer();
            if let Some(batch) = self.step()? {
                let rows = batch.num_rows().min(self.wanted);
                self.wanted -= rows;
                self.ready = Ready(Some(batch.slice(0, rows)));
            }
        }
    }

    fn step(&mut self) -> Result<Option<RecordBatch>> {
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
        self.metrics.absorb(&mut self.cursor.counters);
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
            (self.cursor, self.plan) = (cursor(&next, self.share)?, next);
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
