//! The operator that traverses a declared index, for rows, the best rows or aggregates.

use std::fmt;
use std::sync::Arc;

use bonsai_index::internal::{Traversal, Work};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions, StatisticsArgs,
};

use super::scan_stream::ScanStream;
use super::{Folded, IndexedRows, WorkMetrics, conditions, list, properties, write_operator};
use crate::translate::Ranking;
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) enum ScanOutput {
    Rows,
    /// A few rows that include the best.
    Best(Ranking),
    /// Partial states. The groups are over the rows' columns; with none, each partition gives one row.
    States {
        folded: Vec<Folded>,
        groups: Vec<Expr>,
    },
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
            ScanOutput::Best(ranking) => ("best", ranking.to_string()),
            ScanOutput::States { folded, groups } => (
                "gby",
                format!(
                    "{}, aggr={}",
                    list(groups),
                    list(folded.iter().map(|folded| &folded.aggregate.name))
                ),
            ),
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
            ScanOutput::Best(_) => "BonsaiSearchExec",
            ScanOutput::States { .. } => "BonsaiAggregateExec",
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
        let rows = self.plan.expected_rows.max(self.partitions());
        let share = if args.partition().is_some() { rows / self.partitions() } else { rows };
        Ok(Arc::new(Statistics::new_unknown(&self.schema()).with_num_rows(Precision::Inexact(share))))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let work = Work::InnerShare { index: partition, count: self.partitions() };
        let (batch_size, metrics) = (
            context.session_config().batch_size(),
            WorkMetrics::new(&self.metrics, &self.metrics, partition),
        );
        let scan = ScanStream::new(&self.plan, self.schema(), work, self.fetch, batch_size, metrics)?;
        let batches = futures::stream::try_unfold(scan, |mut scan| async {
            Ok(scan.next().await?.map(|batch| (batch, scan)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
