//! The operators that prune a Parquet scan, and that count what it leaves unread.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions,
};
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::Pruning;
use crate::exec::{WorkMetrics, batch_of, list, write_operator};
use crate::{Expr, Plan};

/// Runs its child, which is a scan, on just the rows that may match.
#[derive(Debug)]
pub(crate) struct BonsaiParquetExec {
    scan: Plan,
    pruning: Arc<Pruning>,
    /// The partitions of a scan share their work.
    pruned: Arc<OnceCell<Plan>>,
    metrics: ExecutionPlanMetricsSet,
}

impl BonsaiParquetExec {
    pub fn new(scan: Plan, pruning: Arc<Pruning>) -> Self {
        Self { scan, pruning, pruned: Arc::default(), metrics: ExecutionPlanMetricsSet::new() }
    }

    pub fn pruning(&self) -> &Arc<Pruning> {
        &self.pruning
    }

    fn over(&self, mut children: Vec<Plan>) -> Plan {
        Arc::new(Self::new(children.swap_remove(0), Arc::clone(&self.pruning)))
    }
}

impl DisplayAs for BonsaiParquetExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let conditions =
            Pruning::outline(self.pruning.table(), &self.pruning.predicates).into_iter().flatten();
        let conditions =
            ["always", "maybe"].into_iter().zip(conditions.map(|condition| format!("[{condition}]")));
        write_operator(
            f,
            format,
            self.name(),
            [("filter", list(&self.pruning.predicates))].into_iter().chain(conditions),
        )
    }
}

impl ExecutionPlan for BonsaiParquetExec {
    fn name(&self) -> &str {
        "BonsaiParquetExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.scan]
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(self: Arc<Self>, children: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(self.over(children))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(self.over(children))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        Ok(self.over(vec![Arc::clone(&self.scan)]))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (pruning, pruned) = (Arc::clone(&self.pruning), Arc::clone(&self.pruned));
        let metrics = WorkMetrics::new(&self.metrics, &self.metrics, partition);
        let rows = metrics.baseline.output_rows().clone();
        let start = async move {
            let outcome = pruning.outcome(context.session_config().options()).await?;
            let plan = pruned.get_or_init(|| async {
                metrics.absorb(&mut outcome.counters.clone());
                let mut config = pruning.config.clone();
                config.file_groups.clone_from(&outcome.file_groups);
                DataSourceExec::from_data_source(config) as Plan
            });
            plan.await.execute(partition, context)
        };
        let batches = stream::once(start).try_flatten().inspect_ok(move |batch| rows.add(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// Adds the rows that always match to its child's counts.
#[derive(Debug)]
pub(crate) struct BonsaiCountExec {
    counts: Plan,
    pruning: Arc<Pruning>,
}

impl BonsaiCountExec {
    /// Each partition of `counts` gives one row, of counts of rows.
    pub fn new(counts: Plan, pruning: Arc<Pruning>) -> Self {
        Self { counts, pruning }
    }
}

impl DisplayAs for BonsaiCountExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for BonsaiCountExec {
    fn name(&self) -> &str {
        "BonsaiCountExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.counts.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.counts]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn replace_children(self: Arc<Self>, mut children: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), Arc::clone(&self.pruning))))
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(children.swap_remove(0), Arc::clone(&self.pruning))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (counts, pruning) =
            (self.counts.execute(partition, Arc::clone(&context))?, Arc::clone(&self.pruning));
        if partition > 0 {
            return Ok(counts);
        }
        let add = move |batch: RecordBatch| {
            let (pruning, context) = (Arc::clone(&pruning), Arc::clone(&context));
            async move {
                let more = pruning.outcome(context.session_config().options()).await?.counted.cast_signed();
                let sum = |count: &ArrayRef| {
                    Arc::new(count.as_primitive::<Int64Type>().unary::<_, Int64Type>(|count| count + more))
                        as ArrayRef
                };
                batch_of(batch.schema_ref(), batch.columns().iter().map(sum).collect(), batch.num_rows())
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counts.and_then(add))))
    }
}
