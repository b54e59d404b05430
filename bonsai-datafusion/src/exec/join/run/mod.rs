//! One execution of a join: a scheduler task posts the rounds that `prepare` makes, and every partition takes from them.
//!
//! Every change to the queue wakes all who wait, so a partition that is no longer polled holds up no other.

mod fallback;
mod key_filter;
mod morsel;
mod output;
mod reader;
mod scheduler;

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use bonsai_index::internal::{Postponed, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, JoinType, Result, internal_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, TryStreamExt};
use tokio::sync::watch;

pub(crate) use key_filter::KeyFilter;
pub(crate) use scheduler::Counts;

use super::Both;
use super::plan::JoinPlan;
use super::prepare::{Chunk, Round};
use crate::Plan;
use crate::exec::{Ready, WorkMetrics, pool_limit};
use crate::tasks::Pacer;
use morsel::{Morsel, Step};
use scheduler::Scheduler;

/// A cursor's stacks, registers and accumulators.
const WORKER_BYTES: usize = 1 << 19;
/// Cursors on the chunks of a small pool are small too, and take at most this share of it.
const WORKERS_SHARE: usize = 16;

pub(super) struct Run {
    pub plan: Arc<JoinPlan>,
    pub inputs: Both<Option<Plan>>,
    pub key_filter: Option<KeyFilter>,
    pub partitions: usize,
    pub context: Arc<TaskContext>,
    /// Where work is counted, and where output is.
    pub metrics: ExecutionPlanMetricsSet,
    pub output_metrics: ExecutionPlanMetricsSet,
    pub counts: Arc<Counts>,
    pub scheduling: Scheduling,
}

#[derive(Default)]
pub(super) struct Scheduling {
    queue: TaskQueue,
    /// Starts when a stream is first polled, and is aborted when all are dropped.
    scheduler: OnceLock<SpawnedTask<()>>,
}

impl Run {
    pub fn stream(self: Arc<Self>, partition: usize) -> SendableRecordBatchStream {
        let schema = self.plan.fragment.schema();
        // In other joins, a pair that fails could make its rows look unmatched.
        let can_postpone =
            matches!(self.plan.stock.join_type, JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi);
        let worker = Worker {
            partition,
            batch_size: self.context.session_config().batch_size(),
            morsel: None,
            settled: Vec::new(),
            ready: Ready::default(),
            stock: None,
            errors: Postponed::new(self.plan.limited && can_postpone),
            metrics: WorkMetrics::new(&self.metrics, &self.output_metrics, partition),
            memory: None,
            pacer: Pacer::new(),
            run: self,
        };
        let batches = futures::stream::try_unfold(worker, |mut worker| async {
            Ok(worker.next().await?.map(|batch| (batch, worker)))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }

    fn start(&self) {
        self.scheduling.scheduler.get_or_init(|| {
            let (scheduler, queue) = (Scheduler::new(self), self.scheduling.queue.clone());
            SpawnedTask::spawn(async move {
                // The partitions would wait for ever if a panic, say in a user's function, went unreported.
                let outcome = AssertUnwindSafe(scheduler.run()).catch_unwind().await;
                let outcome = outcome
                    .unwrap_or_else(|_| internal_err!("reading or indexing the input of a join panicked"));
                queue.end(outcome.unwrap_or_else(|error| End::Failed(Arc::new(error))));
            })
        });
    }
}

/// One partition's stream.
struct Worker {
    run: Arc<Run>,
    partition: usize,
    batch_size: usize,
    morsel: Option<Morsel>,
    /// Chunks whose marks are complete, each with the first row that is yet to be output.
    settled: Vec<(Arc<Chunk>, u32)>,
    ready: Ready,
    stock: Option<SendableRecordBatchStream>,
    errors: Postponed<DataFusionError>,
    metrics: WorkMetrics,
    memory: Option<MemoryReservation>,
    pacer: Pacer,
}

impl Worker {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.run.start();
        loop {
            self.pacer.pace().await;
            if let Some(stock) = &mut self.stock {
                return Ok(stock.try_next().await?.map(|batch| batch.record_output(&self.metrics.baseline)));
            }
            if let Some(batch) = self.ready.take(self.batch_size) {
                return Ok(Some(batch.record_output(&self.metrics.baseline)));
            }
            if self.morsel.is_some() || !self.settled.is_empty() {
                let time = self.metrics.baseline.elapsed_compute().clone();
                let _timer = time.timer();
                self.ready = Ready(self.work()?);
                continue;
            }
            match self.run.scheduling.queue.take().await {
                Ok(task) => self.accept(task)?,
                Err(End::Stock(plan)) if self.partition < plan.output_partitioning().partition_count() => {
                    self.stock = Some(plan.execute(self.partition, Arc::clone(&self.run.context))?);
                }
                Err(End::Done | End::Stock(_)) => return self.errors.finish().map(|()| None),
                Err(End::Failed(error)) => return Err(DataFusionError::Shared(error)),
            }
        }
    }

    fn accept(&mut self, task: Task) -> Result<()> {
        match task {
            Task::Release(chunk) => self.release(&chunk),
            Task::Morsel(round, rows) => {
                let pool = self.run.context.memory_pool();
                let memory = self
                    .memory
                    .get_or_insert_with(|| MemoryConsumer::new("BonsaiJoinExec cursor").register(pool));
                let share = pool_limit(&self.run.context)
                    .map_or(usize::MAX, |bytes| bytes / WORKERS_SHARE / self.run.partitions);
                // It cannot work with less, and must not fail where stock would not.
                let _ = memory.try_resize(WORKER_BYTES.min(share));
                self.morsel = Some(Morsel::new(&self.run.plan, round, rows)?);
            }
        }
        Ok(())
    }

    fn work(&mut self) -> Result<Option<RecordBatch>> {
        let plan = Arc::clone(&self.run.plan);
        if let Some(mut morsel) = self.morsel.take() {
            return Ok(match morsel.step(&plan, self.batch_size, &mut self.errors, &self.metrics)? {
                Step::Working(batch) => {
                    self.morsel = Some(morsel);
                    batch
                }
                Step::Finished(batch) => {
                    self.memory.iter().for_each(|memory| _ = memory.free());
                    self.release(&morsel.round.outer.chunk);
                    self.release(&morsel.round.inner.chunk);
                    batch
                }
            });
        }
        let Some((chunk, start)) = self.settled.pop() else { return Ok(None) };
        let end = chunk.rows.len().min(start as usize + self.batch_size) as u32;
        let batch = output::of_marks(&plan, &chunk, start..end)?;
        self.settled.extend(((end as usize) < chunk.rows.len()).then_some((chunk, end)));
        Ok(Some(batch))
    }

    fn release(&mut self, chunk: &Arc<Chunk>) {
        if chunk.marks.as_ref().is_some_and(|marks| marks.release()) {
            self.settled.push((Arc::clone(chunk), 0));
        }
    }
}

pub(super) enum Task {
    /// Traverse for these outer rows.
    Morsel(Arc<Round>, Span),
    /// No more rounds will use this chunk.
    Release(Arc<Chunk>),
}

#[derive(Clone)]
pub(super) enum End {
    Done,
    /// Run this stock plan instead.
    Stock(Plan),
    Failed(Arc<DataFusionError>),
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    end: Option<End>,
}

#[derive(Clone, Default)]
pub(super) struct TaskQueue(watch::Sender<State>);

impl TaskQueue {
    pub fn post(&self, tasks: impl IntoIterator<Item = Task>) {
        self.0.send_modify(|state| state.tasks.extend(tasks));
    }

    pub fn end(&self, end: End) {
        self.0.send_modify(|state| state.end = Some(end));
    }

    /// Waits until every task has been taken.
    pub async fn emptied(&self) {
        self.until(|state| state.tasks.is_empty()).await;
    }

    /// The next task, or how the run ended.
    pub async fn take(&self) -> Result<Task, End> {
        loop {
            let mut next = None;
            self.0.send_if_modified(|state| {
                next = state.tasks.pop_front().map(Ok).or_else(|| state.end.clone().map(Err));
                matches!(next, Some(Ok(_))) && state.tasks.is_empty()
            });
            if let Some(next) = next {
                return next;
            }
            self.until(|state| !state.tasks.is_empty() || state.end.is_some()).await;
        }
    }

    async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // It fails only without a sender, and this is one.
        let _ = self.0.subscribe().wait_for(condition).await;
    }
}
