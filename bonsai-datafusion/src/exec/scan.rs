//! The operator that traverses a declared index, for rows or for an aggregate of them.

use std::fmt;
use std::sync::Arc;

use bonsai_index::internal::{Cursor, Slots, Traversal, Work};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions, StatisticsArgs,
};

use super::{
    Folded, IndexedRows, Pacer, Ready, Undecided, WorkMetrics, batch_of, conditions, index_error, list,
    properties, write_operator,
};
use crate::{Expr, Plan};

/// Each gather looks at every batch of the table that it reads from, so few large ones are faster.
const BATCHES_PER_GATHER: usize = 8;

#[derive(Debug)]
pub(crate) enum ScanOutput {
    Rows,
    /// One row of partial states from each partition.
    States(Vec<Folded>),
}

#[derive(Debug)]
pub(crate) struct ScanPlan {
    pub rows: IndexedRows,
    pub output: ScanOutput,
    pub traversal: Arc<Traversal>,
    /// Whether a LIMIT above may stop it early.
    pub limited: bool,
    pub expected_rows: usize,
}

#[derive(Debug, Clone)]
pub(crate) struct BonsaiScanExec {
    plan: Arc<ScanPlan>,
    fetch: Option<usize>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl BonsaiScanExec {
    pub fn new(plan: ScanPlan, schema: SchemaRef, partitions: usize) -> Self {
        Self {
            plan: Arc::new(plan),
            fetch: None,
            properties: properties(schema, partitions),
            metrics: Default::default(),
        }
    }

    fn partitions(&self) -> usize {
        self.properties.partitioning.partition_count()
    }
}

impl DisplayAs for BonsaiScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rows = &self.plan.rows;
        let output = match &self.plan.output {
            ScanOutput::Rows => ("projection", list(self.schema().fields().iter().map(|field| field.name()))),
            ScanOutput::States(folded) => ("aggr", list(folded.iter().map(|folded| &folded.aggregate.name))),
        };
        let attributes =
            [("index", rows.index.name.clone()), ("filter", list(&rows.inlined.predicates)), output];
        let fetch = self.fetch.map(|fetch| ("fetch", fetch.to_string()));
        write_operator(
            f,
            format,
            self.name(),
            attributes.into_iter().chain(fetch).chain(conditions(self.plan.traversal.program())),
        )
    }
}

impl ExecutionPlan for BonsaiScanExec {
    fn name(&self) -> &str {
        match self.plan.output {
            ScanOutput::Rows => "BonsaiScanExec",
            ScanOutput::States(_) => "BonsaiAggregateExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn replace_children(self: Arc<Self>, _: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(self)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.plan.rows.pipeline.expressions(), f)
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Plan> {
        matches!(self.plan.output, ScanOutput::Rows).then(|| Arc::new(Self { fetch, ..self.clone() }) as Plan)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let rows = match self.plan.output {
            ScanOutput::Rows => self.plan.expected_rows,
            ScanOutput::States(_) => self.partitions(),
        };
        let share = if args.partition().is_some() { rows / self.partitions() } else { rows };
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(share))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let work = Work::InnerShare { index: partition, count: self.partitions() };
        let cursor = Cursor::new(&self.plan.traversal, None, &self.plan.rows.index.tree, work, Slots::One);
        let scan = Scan {
            plan: Arc::clone(&self.plan),
            schema: self.schema(),
            cursor: cursor.map_err(index_error)?,
            traversing: true,
            ready: Ready::default(),
            undecided: Undecided::new(self.plan.limited),
            wanted: self.fetch.unwrap_or(usize::MAX),
            batch_size: context.session_config().batch_size(),
            metrics: WorkMetrics::new(&self.metrics, partition),
            pacer: Pacer::new(),
        };
        let batches = futures::stream::try_unfold(scan, |mut scan| async {
            Ok(scan.next().await?.map(|batch| (batch, scan)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// One partition's stream.
struct Scan {
    plan: Arc<ScanPlan>,
    schema: SchemaRef,
    cursor: Cursor,
    traversing: bool,
    ready: Ready,
    undecided: Undecided,
    /// The most rows that are still to be returned.
    wanted: usize,
    batch_size: usize,
    metrics: WorkMetrics,
    pacer: Pacer,
}

impl Scan {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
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
        let (found, rows) = (&mut self.cursor.found, &self.plan.rows);
        let most = self.wanted.min(self.batch_size * if self.plan.limited { 1 } else { BATCHES_PER_GATHER });
        let least = if self.traversing { most } else { 1 };
        found.expand(most);
        if found.pairs.len() >= least {
            return rows.matches(&found.pairs.take(most).inner).map(Some);
        }
        if let Some(pairs) =
            self.undecided.next(&mut found.undecided, least.min(self.batch_size), self.batch_size)
        {
            let outcome = rows.filter(&pairs.inner);
            if let (ScanOutput::States(_), Ok((_, passed))) = (&self.plan.output, &outcome) {
                self.cursor.accumulators.add_rows(&rows.index.tree, &pairs.select(passed));
                return Ok(None);
            }
            return Ok(self.undecided.settle(pairs, outcome)?.map(|(batch, _)| batch));
        }
        if self.traversing {
            self.traversing = self.cursor.advance(most);
            self.metrics.absorb(&mut self.cursor.counters);
            return Ok(None);
        }
        self.undecided.finish()?;
        let ScanOutput::States(folded) = &self.plan.output else {
            self.wanted = 0;
            return Ok(None);
        };
        self.wanted = 1;
        let states =
            folded.iter().flat_map(|folded| folded.states(&self.cursor.accumulators, &[0], &rows.index.tree));
        batch_of(&self.schema, states.collect(), 1).map(Some)
    }
}
