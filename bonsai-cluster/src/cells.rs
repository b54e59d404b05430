//! The operator that finds the cell of each row of a join's input, to take a census or to send the row to its tasks.

use std::fmt;
use std::sync::{Arc, OnceLock};

use bonsai_datafusion::internal::{Census, Locator, Router, Routes};
use datafusion::arrow::array::{ArrayRef, AsArray, ListArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type, UInt64Type};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, Partitioning, PhysicalExpr};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, Time};
use datafusion::physical_plan::repartition::BatchPartitioner;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties,
};
use datafusion_distributed::NetworkShuffleExec;
use futures::future::try_join_all;
use futures::{TryStreamExt, stream};

use crate::Plan;
use crate::messages::Join;

/// A census takes up to this many rows at a time, or bytes.
const CENSUS_ROWS: usize = 1 << 17;
const CENSUS_BYTES: usize = 16 << 20;
/// So many that one of them is all but sure to hash to each task.
const TAGS_TRIED_PER_TASK: usize = 64;

/// One input of a join.
#[derive(Clone)]
pub(crate) struct Side {
    pub join: Join,
    pub locator: Arc<Locator>,
}

#[derive(Clone)]
pub(crate) enum Job {
    /// Gives one row, with the words of a census of the task's rows.
    Census,
    /// Gives each row once for each task that it goes to, with a tag that the exchange above sends there.
    Route {
        /// Only the coordinator has it.
        router: Option<Arc<Router>>,
        /// For each task. Until [`count_tasks`] has set them, there is one, which gets every row.
        routes: Arc<OnceLock<Vec<Routes>>>,
        /// Of each task's share of the exchange.
        partitions: usize,
    },
}

impl Job {
    pub fn route(router: &Arc<Router>, partitions: usize) -> Self {
        Self::Route { router: Some(Arc::clone(router)), routes: Arc::default(), partitions }
    }
}

/// Tells each operator that routes rows in `staged` how many tasks take them, which only the library's planner knows.
pub(crate) fn count_tasks(staged: &Plan) -> Result<()> {
    let visit = |shuffle: &Plan| {
        if let (true, &[exchange]) = (shuffle.is::<NetworkShuffleExec>(), &shuffle.children()[..])
            && let Some(cells) =
                exchange.children().first().and_then(|input| input.downcast_ref::<BonsaiCellsExec>())
            && let Job::Route { router: Some(router), routes, partitions } = &cells.job
        {
            let all = router.routes(exchange.output_partitioning().partition_count() / partitions)?;
            let _ =
                routes.set(all.into_iter().map(|both| both[cells.side.locator.map().side].clone()).collect());
        }
        Ok(TreeNodeRecursion::Continue)
    };
    staged.apply(visit).map(drop)
}

pub(crate) struct BonsaiCellsExec {
    input: Plan,
    pub side: Side,
    pub job: Job,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl BonsaiCellsExec {
    pub fn new(input: Plan, side: Side, job: Job) -> Self {
        let (fields, partitions) = match job {
            Job::Census => (
                vec![Field::new_list("words", Field::new_list_field(DataType::UInt64, true), true).into()],
                1,
            ),
            Job::Route { .. } => {
                let tag = Arc::new(Field::new("task", DataType::UInt32, false));
                (
                    [&input.schema().fields()[..], &[tag]].concat(),
                    input.output_partitioning().partition_count(),
                )
            }
        };
        let schema = Arc::new(Schema::new_with_metadata(fields, input.schema().metadata().clone()));
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(partitions),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Self { input, side, job, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    fn census(
        &self,
        context: &Arc<TaskContext>,
    ) -> Result<impl Future<Output = Result<RecordBatch>> + use<>> {
        let of_partition = |partition| {
            let (mut input, locator) =
                (self.input.execute(partition, Arc::clone(context))?, Arc::clone(&self.side.locator));
            let count = async move {
                let (mut census, mut held, mut rows, mut bytes) = (Census::default(), Vec::new(), 0, 0);
                while let Some(batch) = input.try_next().await? {
                    (rows, bytes) = (rows + batch.num_rows(), bytes + batch.get_array_memory_size());
                    held.push(batch);
                    if rows >= CENSUS_ROWS || bytes >= CENSUS_BYTES {
                        locator.count(&std::mem::take(&mut held), &mut census)?;
                        (rows, bytes) = (0, 0);
                        tokio::task::yield_now().await;
                    }
                }
                locator.count(&held, &mut census).map(|()| census)
            };
            let joined = |error| DataFusionError::ExecutionJoin(Box::new(error));
            Ok(async move { SpawnedTask::spawn(count).join_unwind().await.map_err(joined)? })
        };
        let partitions = (0..self.input.output_partitioning().partition_count()).map(of_partition);
        let (partitions, schema) = (partitions.collect::<Result<Vec<_>>>()?, self.schema());
        Ok(async move {
            let mut counted =
                try_join_all(partitions).await?.into_iter().filter(|census| !census.cells.is_empty());
            let mut all = counted.next().unwrap_or_default();
            counted
                .try_for_each(|census| all.absorb(&census.words()))
                .map_err(|error| internal_datafusion_err!("{error}"))?;
            let words =
                ListArray::from_iter_primitive::<UInt64Type, _, _>([Some(all.words().into_iter().map(Some))]);
            Ok(RecordBatch::try_new(schema, vec![Arc::new(words)])?)
        })
    }
}

struct Sorter {
    locator: Arc<Locator>,
    schema: SchemaRef,
    /// For each task.
    tags: Vec<u32>,
    /// For each cell. `None` if there is one task.
    tasks: Option<Vec<Vec<u32>>>,
}

impl Sorter {
    fn new(cells: &BonsaiCellsExec, routes: Option<&Vec<Routes>>, partitions: usize) -> Result<Self> {
        let locator = Arc::clone(&cells.side.locator);
        let by_cell = |routes: &Vec<Routes>| {
            let mut tasks = vec![Vec::new(); locator.map().cuts.keys.len() + 1];
            for (task, routes) in (0..).zip(routes) {
                routes.cells.iter().for_each(|&cell| tasks[cell as usize].push(task));
            }
            tasks
        };
        let (tasks, tags) = (routes.map(by_cell), tags(routes.map_or(1, Vec::len), partitions)?);
        Ok(Self { locator, schema: cells.schema(), tags, tasks })
    }

    /// A batch for each task that gets some of the rows.
    fn sort(
        self: &Arc<Self>,
        batch: RecordBatch,
    ) -> Result<impl Iterator<Item = Result<RecordBatch>> + use<>> {
        let mut rows = vec![Vec::new(); self.tags.len()];
        match &self.tasks {
            _ if batch.num_rows() == 0 => {}
            None => rows[0].extend(0..batch.num_rows() as u32),
            Some(tasks) => {
                for (row, cell) in (0..).zip(self.locator.cells(&batch)?) {
                    tasks[cell as usize].iter().for_each(|&task| rows[task as usize].push(row));
                }
            }
        }
        let this = Arc::clone(self);
        Ok(rows.into_iter().enumerate().filter(|(_, rows)| !rows.is_empty()).map(move |(task, rows)| {
            let tag: ArrayRef = Arc::new(UInt32Array::from_value(this.tags[task], rows.len()));
            let mut columns = take_arrays(batch.columns(), &UInt32Array::from(rows), None)?;
            columns.push(tag);
            Ok(RecordBatch::try_new(Arc::clone(&this.schema), columns)?)
        }))
    }
}

/// For each task, a number that DataFusion hashes to one of its partitions.
fn tags(tasks: usize, partitions: usize) -> Result<Vec<u32>> {
    let tried: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..(TAGS_TRIED_PER_TASK * tasks) as u32));
    let key: Arc<dyn PhysicalExpr> = Arc::new(Column::new("task", 0));
    let mut tags = vec![None; tasks];
    let note = |partition: usize, hashed: RecordBatch| {
        tags[partition / partitions] = Some(hashed.column(0).as_primitive::<UInt32Type>().value(0));
        Ok(())
    };
    BatchPartitioner::new_hash_partitioner(vec![key], tasks * partitions, Time::new())?
        .partition(RecordBatch::try_from_iter([("task", tried)])?, note)?;
    tags.into_iter().collect::<Option<_>>().ok_or_else(|| internal_datafusion_err!("no tag reaches a task"))
}

impl fmt::Debug for BonsaiCellsExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for BonsaiCellsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: cells={}", self.name(), self.side.locator.map().cuts.keys.len())?;
        match &self.job {
            Job::Route { routes, .. } if let Some(routes) = routes.get() => {
                write!(f, ", rows_per_task={:?}", Vec::from_iter(routes.iter().map(|routes| routes.rows)))
            }
            _ => Ok(()),
        }
    }
}

impl ExecutionPlan for BonsaiCellsExec {
    fn name(&self) -> &str {
        "BonsaiCellsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        let input =
            children.pop().ok_or_else(|| internal_datafusion_err!("{} needs an input", self.name()))?;
        Ok(Arc::new(Self::new(input, self.side.clone(), self.job.clone())))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let Job::Route { routes, partitions, .. } = &self.job else {
            return Ok(Box::pin(RecordBatchStreamAdapter::new(
                self.schema(),
                stream::once(self.census(&context)?),
            )));
        };
        let sorter = Arc::new(Sorter::new(self, routes.get(), *partitions)?);
        let sent = MetricBuilder::new(&self.metrics).output_rows(partition);
        let sort = move |batch| std::future::ready(sorter.sort(batch).map(stream::iter));
        let batches = self.input.execute(partition, context)?.and_then(sort).try_flatten();
        let batches = batches.inspect_ok(move |batch| sent.add(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
