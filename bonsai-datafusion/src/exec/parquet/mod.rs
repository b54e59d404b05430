//! The operators that prune a Parquet scan, and count what it leaves unread. They need no index.
//!
//! `zones` says which expressions statistics may bound, and runs the derived conditions on the bounds that `statistics`,
//! `boxes` and `nan` give. `prune` has `wave` do that for row groups and then pages. A zone is skipped only if *maybe* is false on
//! bounds that hold all its rows, and the filter stays in the plan for the rest. `slices` reads a join's input by row number.
//! They rely on `formats` for footers.

mod boxes;
mod nan;
mod prune;
mod slices;
mod statistics;
mod wave;
mod zones;

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use futures::{TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::{WorkMetrics, check_children, check_partition, list, write_operator};
use crate::eval::batch_of;
use crate::{Expr, Plan};
use prune::Pruned;
pub(crate) use prune::Pruning;
pub(crate) use slices::{Slice, Slices, is_repeatable};

/// Runs its child, which is a scan, on just the rows that may match. Any other child runs as it is.
#[derive(Clone)]
pub(crate) struct BonsaiParquetExec {
    scan: Plan,
    pruning: Arc<Pruning>,
    /// The partitions of one execution share it.
    pruned: Arc<OnceCell<Pruned>>,
    metrics: ExecutionPlanMetricsSet,
}

impl BonsaiParquetExec {
    pub fn new(scan: Plan, pruning: Arc<Pruning>) -> Self {
        Self { scan, pruning, pruned: Arc::default(), metrics: ExecutionPlanMetricsSet::new() }
    }

    pub fn pruning(&self) -> &Arc<Pruning> {
        &self.pruning
    }

    async fn pruned(&self, context: &TaskContext) -> Result<&Pruned> {
        self.pruned.get_or_try_init(|| self.pruning.prune(&self.scan, context)).await
    }
}

impl fmt::Debug for BonsaiParquetExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for BonsaiParquetExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let predicates = &self.pruning.predicates;
        let sketch = Pruning::sketch(self.pruning.table(), predicates).into_iter().flatten();
        let conditions = ["always", "maybe"].into_iter().zip(sketch.map(|text| format!("[{text}]")));
        write_operator(f, format, self.name(), [("filter", list(predicates))].into_iter().chain(conditions))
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

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children)?;
        Ok(Arc::new(Self::new(children.swap_remove(0), Arc::clone(&self.pruning))))
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(&self.pruning.predicates, f)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        check_partition(self, partition)?;
        let (this, metrics) = (self.clone(), WorkMetrics::new(&self.metrics, &self.metrics, partition));
        let rows = metrics.baseline.output_rows().clone();
        let start = async move {
            let pruned = this.pruned(&context).await?;
            if partition == 0 {
                metrics.absorb(&mut pruned.counters.clone());
            }
            pruned.scan.execute(partition, context)
        };
        let batches = stream::once(start).try_flatten().inspect_ok(move |batch| rows.add(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}

/// Adds to its child's counts the rows that the scan beneath has left out because they always match.
#[derive(Debug)]
pub(crate) struct BonsaiCountExec {
    counts: Plan,
}

impl BonsaiCountExec {
    /// Each partition of `counts` gives one row, of counts of rows.
    pub fn new(counts: Plan) -> Self {
        Self { counts }
    }
}

/// It is looked for when the query runs, since rules and resets make new operators.
fn counting_scan(plan: &Plan) -> Option<&BonsaiParquetExec> {
    let scan = plan.downcast_ref::<BonsaiParquetExec>().filter(|scan| scan.pruning.counts);
    scan.or_else(|| plan.children().into_iter().find_map(counting_scan))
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

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children)?;
        Ok(Arc::new(Self::new(children.swap_remove(0))))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        check_partition(self, partition)?;
        let counts = self.counts.execute(partition, Arc::clone(&context))?;
        let Some(scan) = counting_scan(&self.counts).filter(|_| partition == 0).cloned() else {
            return Ok(counts);
        };
        let add = move |batch: RecordBatch| {
            let (scan, context) = (scan.clone(), Arc::clone(&context));
            async move {
                let more = scan.pruned(&context).await?.counted.cast_signed();
                let sum = |count: &ArrayRef| -> ArrayRef {
                    Arc::new(count.as_primitive::<Int64Type>().unary::<_, Int64Type>(|count| count + more))
                };
                batch_of(batch.schema_ref(), batch.columns().iter().map(sum).collect(), batch.num_rows())
            }
        };
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), counts.and_then(add))))
    }
}
