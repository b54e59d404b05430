//! Runs a plan once, and gives its rows to every reader. They are held in memory, and reserved from the pool.

use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{DataFusionError, Result, Statistics};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr as LogicalExpr, TableType};
use datafusion::physical_expr::EquivalenceProperties;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    StatisticsArgs, StatisticsContext, displayable, execute_stream,
};
use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryStreamExt, stream};

use crate::async_methods::scan_by;
use crate::{Expr, Plan};

type Rows = Arc<(Vec<RecordBatch>, MemoryReservation)>;
type Reading = Shared<BoxFuture<'static, Result<Rows, Arc<DataFusionError>>>>;

/// Its input has been through the optimizer, and is no child, so that it does not go through again for each reader.
#[derive(Debug, Clone)]
pub(crate) struct SharedRowsExec {
    input: Plan,
    reading: Arc<OnceLock<Reading>>,
    properties: Arc<PlanProperties>,
    statistics: Statistics,
}

impl SharedRowsExec {
    pub fn new(input: Plan, partitions: usize) -> Result<Self> {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(partitions.max(1)),
            EmissionType::Final,
            input.boundedness(),
        );
        let statistics = StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new())?;
        let statistics = Statistics::clone(&statistics).to_inexact();
        Ok(Self { input, reading: Arc::default(), properties: Arc::new(properties), statistics })
    }

    /// Nothing is pushed into it: it enters a plan that is optimized already.
    async fn plan_scan(
        &self,
        _: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[LogicalExpr],
        _: Option<usize>,
    ) -> Result<Plan> {
        Ok(Arc::new(self.clone()))
    }
}

async fn read(input: Plan, context: Arc<TaskContext>) -> Result<Rows> {
    let reservation = MemoryConsumer::new("Rows that a subquery reads again").register(context.memory_pool());
    let (mut stream, mut batches) = (execute_stream(input, context)?, Vec::new());
    while let Some(batch) = stream.try_next().await? {
        reservation.try_grow(get_record_batch_memory_size(&batch))?;
        batches.push(batch);
    }
    Ok(Arc::new((batches, reservation)))
}

impl TableProvider for SharedRowsExec {
    fn schema(&self) -> SchemaRef {
        self.input.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    scan_by!(SharedRowsExec::plan_scan);
}

impl DisplayAs for SharedRowsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SharedRowsExec: computed once, by")?;
        let input = displayable(self.input.as_ref()).indent(false).to_string();
        input.lines().try_for_each(|line| write!(f, "\n  | {line}"))
    }
}

impl ExecutionPlan for SharedRowsExec {
    fn name(&self) -> &str {
        "SharedRowsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn statistics_from_inputs(
        &self,
        _: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(Arc::new(match args.partition() {
            None => self.statistics.clone(),
            Some(_) => Statistics::new_unknown(&self.input.schema()),
        }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let start =
            || read(Arc::clone(&self.input), context).map(|rows| rows.map_err(Arc::new)).boxed().shared();
        let partitions = self.properties.partitioning.partition_count();
        let own = self.reading.get_or_init(start).clone().map(move |rows| {
            let rows = rows.map_err(DataFusionError::Shared)?;
            let places = (partition..rows.0.len()).step_by(partitions);
            Ok::<_, DataFusionError>(stream::iter(places.map(move |at| Ok(rows.0[at].clone()))))
        });
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.input.schema(), stream::once(own).try_flatten())))
    }
}
