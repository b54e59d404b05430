//! The operator that traverses an index, for rows, the best rows or aggregates. It relies on `catalog`.
//!
//! It is given its traversal. If its conditions hold scalar subqueries or parameters, it asks again once their values are known.

mod calls;
mod deferred;
mod steps;
mod stream;

use std::fmt;
use std::sync::Arc;

use bonsai_index::internal::Traversal;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, EmptyRecordBatchStream, ExecutionPlan, ExecutionPlanProperties,
    PlanProperties, StatisticsArgs,
};

use super::aggregate::Call;
use super::{
    Folded, IndexedRows, check_children, check_partition, conditions, list, properties, write_operator,
};
use crate::translate::Ranking;
use crate::{Expr, Plan};
pub(crate) use calls::{KeptCalls, LEAST_UNIT_ROWS};
use deferred::Chosen;
pub(crate) use deferred::{Candidate, DeferredPlan};
pub(crate) use steps::ScanSteps;
use stream::ScanStream;

#[derive(Debug, Clone)]
pub(crate) enum ScanOutput {
    Rows,
    /// A few rows that include the best.
    Best(Ranking),
    /// Partial states. The groups are over the rows' columns; with none, each partition gives one row.
    States {
        folded: Vec<Folded>,
        groups: Vec<Expr>,
    },
    /// The same, of aggregates that the index does not store.
    Calls {
        calls: KeptCalls,
        groups: Vec<Expr>,
    },
}

impl ScanOutput {
    /// `None` unless it is of partial states.
    pub fn groups(&self) -> Option<&[Expr]> {
        match self {
            ScanOutput::States { groups, .. } | ScanOutput::Calls { groups, .. } => Some(groups),
            ScanOutput::Rows | ScanOutput::Best(_) => None,
        }
    }
}

#[derive(Debug)]
pub(crate) struct ScanPlan {
    pub rows: IndexedRows,
    pub output: ScanOutput,
    pub traversal: Arc<Traversal>,
    /// Whether a LIMIT above may stop it early.
    pub limited: bool,
    pub expected_rows: usize,
    /// For the index's smaller segments, which are traversed next.
    pub others: Vec<Arc<ScanPlan>>,
}

#[derive(Debug, Clone)]
pub(crate) struct BonsaiScanExec {
    plan: Arc<ScanPlan>,
    /// With this, `plan` is only a sketch.
    deferred: Option<Arc<DeferredPlan>>,
    /// For one run of a kept plan, what takes the place of both.
    chosen: Option<Chosen>,
    fetch: Option<usize>,
    /// Why the aggregate above it takes its rows.
    not_fused: Option<String>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl BonsaiScanExec {
    pub fn new(plan: ScanPlan, deferred: Option<DeferredPlan>, schema: SchemaRef, partitions: usize) -> Self {
        Self {
            plan: Arc::new(plan),
            deferred: deferred.map(Arc::new),
            chosen: None,
            fetch: None,
            not_fused: None,
            properties: properties(schema, partitions),
            metrics: Default::default(),
        }
    }

    pub fn with_not_fused(&self, reason: String) -> Self {
        Self { not_fused: Some(reason), ..self.clone() }
    }

    /// What it would ask of each index that may serve it.
    pub fn candidates(&self) -> Vec<(&IndexedRows, &ScanOutput)> {
        match &self.deferred {
            Some(deferred) => deferred.candidates.iter().map(|(rows, output)| (rows, output)).collect(),
            None => vec![(&self.plan.rows, &self.plan.output)],
        }
    }

    /// A copy that gives these rows.
    pub fn answered(&self, rows: RecordBatch) -> Plan {
        self.with_chosen(Chosen::Rows(rows))
    }

    /// A copy that is planned for its parameters' present values. `None` if no index would pay.
    pub fn planned_now(&self) -> Option<Plan> {
        let own = || Some(Chosen::Traversal(Arc::clone(&self.plan)));
        self.deferred
            .as_deref()
            .map_or_else(own, DeferredPlan::traversal)
            .map(|chosen| self.with_chosen(chosen))
    }

    fn with_chosen(&self, chosen: Chosen) -> Plan {
        Arc::new(Self { chosen: Some(chosen), metrics: Default::default(), ..self.clone() })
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
            ScanOutput::States { folded, groups } => {
                let names = list(folded.iter().map(|folded| &folded.aggregate.name));
                ("gby", format!("{}, aggr={names}", list(groups)))
            }
            ScanOutput::Calls { calls, groups } => {
                ("gby", format!("{}, aggr={}", list(groups), list(calls.calls.iter().map(Call::name))))
            }
        };
        let attributes = [("index", rows.index_label()), ("filter", list(&rows.inlined.predicates)), output];
        let fetch = self.fetch.map(|fetch| ("fetch", fetch.to_string()));
        let not_fused = self.not_fused.iter().map(|reason| ("not_fused", list([reason])));
        let conditions = not_fused.chain(conditions(self.plan.traversal.program()));
        write_operator(f, format, self.name(), attributes.into_iter().chain(fetch).chain(conditions))
    }
}

impl ExecutionPlan for BonsaiScanExec {
    fn name(&self) -> &str {
        match self.plan.output {
            ScanOutput::Rows => "BonsaiScanExec",
            ScanOutput::Best(_) => "BonsaiSearchExec",
            ScanOutput::States { .. } | ScanOutput::Calls { .. } => "BonsaiAggregateExec",
        }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children).map(|()| self as Plan)
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        let deferred = self.deferred.as_deref().map(DeferredPlan::afresh).map(Arc::new);
        Ok(Arc::new(Self { deferred, ..Self::clone(&self) }))
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let of_output: Vec<&Expr> = match &self.plan.output {
            ScanOutput::Rows => Vec::new(),
            ScanOutput::Best(ranking) => ranking.key.iter().map(|key| &key.expr).collect(),
            ScanOutput::States { folded, groups } => {
                groups.iter().chain(folded.iter().flat_map(|folded| &folded.aggregate.argument)).collect()
            }
            ScanOutput::Calls { calls, groups } => {
                groups.iter().chain(calls.calls.iter().flat_map(|call| call.operand.exprs())).collect()
            }
        };
        apply_expression_roots(self.plan.rows.pipeline.expressions().chain(of_output), f)
    }

    fn fetch(&self) -> Option<usize> {
        self.fetch
    }

    fn with_fetch(&self, fetch: Option<usize>) -> Option<Plan> {
        let can_stop = matches!(self.plan.output, ScanOutput::Rows) && self.deferred.is_none();
        can_stop.then(|| Arc::new(Self { fetch, ..self.clone() }) as Plan)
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
        check_partition(self, partition)?;
        let config = context.session_config();
        let choose = |deferred: &DeferredPlan| deferred.choose(self.partitions(), config.options());
        let plan =
            match self.chosen.clone().map(Ok).or_else(|| self.deferred.as_deref().map(choose)).transpose()? {
                Some(Chosen::Rows(rows)) => {
                    let own = (partition == 0 && rows.num_rows() > 0).then_some(Ok(rows));
                    return Ok(Box::pin(RecordBatchStreamAdapter::new(
                        self.schema(),
                        futures::stream::iter(own),
                    )));
                }
                None => Arc::clone(&self.plan),
                Some(Chosen::Traversal(plan)) => plan,
                Some(Chosen::Stock(stock)) => {
                    let fell_back = MetricBuilder::new(&self.metrics).counter("fell_back", partition);
                    fell_back.add(usize::from(partition == 0));
                    if partition < stock.output_partitioning().partition_count() {
                        return stock.execute(partition, context);
                    }
                    return Ok(Box::pin(EmptyRecordBatchStream::new(self.schema())));
                }
            };
        if partition == 0 {
            plan.rows.segment.note_use();
        }
        let scan = ScanStream::new(self, plan, partition, config.batch_size())?;
        let batches = futures::stream::try_unfold(scan, |mut scan| async {
            Ok(scan.next().await?.map(|batch| (batch, scan)))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
