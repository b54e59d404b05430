//! The operators `scan`, `join` and `parquet`, and what they share: properties, EXPLAIN text and work counters.
//!
//! They run what `rule` has chosen, and rely on `translate` and `catalog`. A join may read its input through `parquet`.

pub(crate) mod aggregate;
mod grouping_sets;
mod indexed_rows;
pub(crate) mod join;
pub(crate) mod parquet;
pub(crate) mod ranks;
mod rationed;
pub(crate) mod scan;
mod shared_rows;
pub(crate) mod stock;
mod yielding;

use std::fmt::{self, Display};
use std::sync::Arc;

use bonsai_index::internal::Counters;
use bonsai_planner::internal::{ExprId, Program};
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryLimit, MemoryPool};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, SchedulingType};
use datafusion::physical_plan::metrics::{
    BaselineMetrics, Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, Time,
};
use datafusion::physical_plan::{DisplayFormatType, ExecutionPlan, PlanProperties};
use datafusion::prelude::SessionConfig;

pub(crate) use aggregate::{Aggregate, AggregateKind, Folded};
pub(crate) use grouping_sets::GroupingSetsExec;
pub(crate) use indexed_rows::IndexedRows;
pub(crate) use shared_rows::SharedRowsExec;
pub(crate) use stock::with_replaced;
pub(crate) use yielding::YieldingExec;

use crate::Plan;

/// Bonsai's operators promise no order and no distribution.
fn properties(schema: SchemaRef, partitions: usize) -> Arc<PlanProperties> {
    let (equivalences, partitioning) =
        (EquivalenceProperties::new(schema), Partitioning::UnknownPartitioning(partitions));
    let properties =
        PlanProperties::new(equivalences, partitioning, EmissionType::Incremental, Boundedness::Bounded);
    Arc::new(properties.with_scheduling_type(SchedulingType::Cooperative))
}

fn with_pool(context: &TaskContext, pool: Arc<dyn MemoryPool>, config: SessionConfig) -> Arc<TaskContext> {
    let mut runtime = RuntimeEnv::clone(&context.runtime_env());
    runtime.memory_pool = pool;
    Arc::new(TaskContext::new(
        context.task_id(),
        context.session_id(),
        config,
        context.scalar_functions().clone(),
        context.higher_order_functions().clone(),
        context.aggregate_functions().clone(),
        context.window_functions().clone(),
        Arc::new(runtime),
    ))
}

fn check_partition(plan: &dyn ExecutionPlan, partition: usize) -> Result<()> {
    match plan.properties().partitioning.partition_count() {
        count if partition < count => Ok(()),
        count => internal_err!("{} has {count} partitions, and none numbered {partition}", plan.name()),
    }
}

/// An error unless there are as many `children` as `plan` has.
fn check_children(plan: &dyn ExecutionPlan, children: &[Plan]) -> Result<()> {
    match plan.children().len() {
        count if count == children.len() => Ok(()),
        count => internal_err!("{} takes {count} children, not {}", plan.name(), children.len()),
    }
}

/// Output that is handed on a slice at a time.
#[derive(Default)]
struct Ready(pub Option<RecordBatch>);

impl Ready {
    pub fn take(&mut self, most: usize) -> Option<RecordBatch> {
        let batch = self.0.take().filter(|batch| batch.num_rows() > 0)?;
        if batch.num_rows() <= most {
            return Some(batch);
        }
        self.0 = Some(batch.slice(most, batch.num_rows() - most));
        Some(batch.slice(0, most))
    }
}

fn write_operator(
    f: &mut fmt::Formatter<'_>,
    format: DisplayFormatType,
    name: &str,
    attributes: impl IntoIterator<Item = (&'static str, String)>,
) -> fmt::Result {
    let attributes = Vec::from_iter(attributes.into_iter().map(|(key, value)| format!("{key}={value}")));
    match format {
        DisplayFormatType::TreeRender => f.write_str(&attributes.join("\n")),
        _ => write!(f, "{name}: {}", attributes.join(", ")),
    }
}

fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(", "))
}

/// The derived conditions on a subtree, from the program's first arm.
fn conditions(program: &Program) -> Vec<(&'static str, String)> {
    let text =
        |ids: Vec<ExprId>| Vec::from_iter(ids.into_iter().map(|id| program.arena.display(id))).join("] && [");
    let tested = ["always", "maybe", "bound"].into_iter().zip(program.node_conditions());
    tested.filter(|(_, ids)| !ids.is_empty()).map(|(name, ids)| (name, format!("[{}]", text(ids)))).collect()
}

type ReadCounter = fn(&Counters) -> u64;

const COUNTERS: [(&str, ReadCounter); 10] = [
    ("nodes_visited", |c| c.nodes_visited),
    ("nodes_pruned", |c| c.nodes_pruned),
    ("nodes_included", |c| c.nodes_included),
    ("rows_tested", |c| c.rows_tested),
    ("shapes_tested", |c| c.shapes_tested),
    ("rows_undecided", |c| c.rows_undecided),
    ("rows_folded", |c| c.rows_folded),
    ("states_merged", |c| c.states_merged),
    ("kernels_compiled", |c| c.kernels_compiled),
    ("kernels_in_avx2", |c| c.kernels_in_avx2),
];

/// One partition's counters.
struct WorkMetrics {
    pub baseline: BaselineMetrics,
    counts: [Count; COUNTERS.len()],
    compile_time: Time,
}

impl WorkMetrics {
    /// Work is counted in `set`, and output in `own`. They differ for an operator inside another.
    pub fn new(set: &ExecutionPlanMetricsSet, own: &ExecutionPlanMetricsSet, partition: usize) -> Self {
        let metric = || MetricBuilder::new(set).with_type(MetricType::Summary);

        Self {
            baseline: BaselineMetrics::new(own, partition),
            counts: COUNTERS.map(|(name, _)| metric().counter(name, partition)),
            compile_time: metric().subset_time("compile_time", partition),
        }
    }

    /// Moves a cursor's counts here.
    pub fn absorb(&self, counters: &mut Counters) {
        let c = std::mem::take(counters);
        self.counts.iter().zip(COUNTERS).for_each(|(metric, (_, read))| metric.add(read(&c) as usize));
        if c.kernels_compiled > 0 {
            self.compile_time.add_duration(c.compile_time);
        }
    }
}

/// The bytes in the query's pool, if it is known to have a limit.
fn pool_limit(context: &TaskContext) -> Option<usize> {
    match context.memory_pool().memory_limit() {
        MemoryLimit::Finite(bytes) => Some(bytes),
        MemoryLimit::Infinite | MemoryLimit::Unknown => None,
    }
}
