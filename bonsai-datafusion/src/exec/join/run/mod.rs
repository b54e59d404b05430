//! One execution of a join: a scheduler task posts the rounds that `prepare` makes, and every partition takes from them.
//!
//! Every change to the queue wakes all who wait, so a partition that is no longer polled holds up no other.

mod counts;
mod key_filter;
mod morsel;
mod output;
mod reader;
mod scheduler;
mod shelf;
mod shuffle;
mod spill;
mod store;
mod weight;

use std::collections::VecDeque;
use std::ops::Range;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, OnceLock};

use bonsai_index::internal::{Postponed, Span};
use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, JoinType, Result, internal_err};
use datafusion::execution::disk_manager::DEFAULT_MAX_TEMP_DIRECTORY_SIZE;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, RecordOutput};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use futures::{FutureExt, TryStreamExt};
use tokio::sync::watch;

pub(crate) use key_filter::KeyFilter;

use super::fold::{Folding, FoldingMorsel};
use super::plan::JoinPlan;
use super::prepare::{Chunk, Round};
use super::{BonsaiJoinExec, Both};
use crate::Plan;
use crate::exec::rationed::rationed;
use crate::exec::{Ready, WorkMetrics, pool_limit};
use crate::tasks::Pacer;
use counts::Counts;
use morsel::Morsel;
use scheduler::Scheduler;

/// A cursor's stacks, registers and accumulators.
const WORKER_BYTES: usize = 1 << 19;
/// Cursors on the chunks of a small pool are small too, and take at most this share of it.
const WORKERS_SHARE: usize = 16;

/// A side may be this many times as large as its statistics say.
const DISK_MARGIN: u64 = 2;

/// What the scheduler and the partitions share.
struct Run {
    plan: Arc<JoinPlan>,
    inputs: Both<Option<Plan>>,
    key_filter: Option<KeyFilter>,
    partitions: usize,
    context: Arc<TaskContext>,
    /// Where work is counted.
    metrics: ExecutionPlanMetricsSet,
    counts: Counts,
    queue: TaskQueue,
}

impl Run {
    /// The bytes that may yet be spilled.
    fn free_disk(&self) -> u64 {
        let disk = &self.context.runtime_env().disk_manager;
        let quota = if disk.tmp_files_enabled() { disk.max_temp_directory_size() } else { 0 };
        quota.saturating_sub(disk.used_disk_space())
    }

    /// Whether rows of about this many bytes may be spilled. If that is unknown, only a quota that nobody has lowered will do.
    fn may_spill(&self, bytes: Option<usize>) -> bool {
        let disk = &self.context.runtime_env().disk_manager;
        let is_ample =
            disk.tmp_files_enabled() && disk.max_temp_directory_size() >= DEFAULT_MAX_TEMP_DIRECTORY_SIZE;
        bytes.map_or(is_ample, |bytes| bytes as u64 <= self.free_disk() / DISK_MARGIN)
    }
}

/// The scheduler starts when a stream is first polled, and is aborted when the last handle is dropped.
#[derive(Clone)]
pub(super) struct RunHandle {
    scheduler: Arc<OnceLock<SpawnedTask<()>>>,
    run: Arc<Run>,
}

impl RunHandle {
    pub fn new(join: &BonsaiJoinExec, context: Arc<TaskContext>) -> Self {
        let BonsaiJoinExec { plan, inputs, key_filter, .. } = join.clone();
        let partitions = join.properties.partitioning.partition_count();
        let metrics = join.host_metrics.as_ref().unwrap_or(&join.metrics).clone();
        let (counts, queue) = (Counts::new(&metrics), TaskQueue::default());
        let run = Run { plan, inputs, key_filter, partitions, context, metrics, counts, queue };
        Self { scheduler: Arc::default(), run: Arc::new(run) }
    }

    /// Its output is counted in `metrics`.
    pub fn stream(self, partition: usize, metrics: &ExecutionPlanMetricsSet) -> SendableRecordBatchStream {
        let (run, schema) = (&self.run, self.run.plan.fragment.schema());
        // In other joins, a pair that fails could make its rows look unmatched.
        let can_postpone =
            matches!(run.plan.stock.join_type, JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi);
        let worker = Worker {
            partition,
            batch_size: run.context.session_config().batch_size(),
            morsel: None,
            folding: None,
            settled: Vec::new(),
            ready: Ready::default(),
            stock: None,
            errors: Postponed::new(run.plan.limited && can_postpone),
            metrics: WorkMetrics::new(&run.metrics, metrics, partition),
            memory: None,
            pacer: Pacer::new(),
            handle: self,
        };
        let batches = futures::stream::try_unfold(worker, |mut worker| async {
            Ok(worker.next().await?.map(|batch| (batch, worker)))
        });
        Box::pin(RecordBatchStreamAdapter::new(schema, batches))
    }

    fn start(&self) {
        self.scheduler.get_or_init(|| {
            let (scheduler, run) = (Scheduler::new(&self.run), Arc::clone(&self.run));
            SpawnedTask::spawn(async move {
                // The partitions would wait for ever if a panic, say in a user's function, went unreported.
                let outcome = AssertUnwindSafe(scheduler.schedule()).catch_unwind().await;
                let outcome = outcome
                    .unwrap_or_else(|_| internal_err!("reading or indexing the input of a join panicked"));
                run.queue.end(outcome.unwrap_or_else(|error| RunEnd::Failed(Arc::new(error))));
            })
        });
    }
}

/// One partition's stream.
struct Worker {
    handle: RunHandle,
    partition: usize,
    batch_size: usize,
    morsel: Option<Morsel>,
    folding: Option<FoldingMorsel>,
    /// Rows whose marks are complete, and that are yet to be output.
    settled: Vec<(Arc<Chunk>, Range<u32>)>,
    ready: Ready,
    stock: Option<SendableRecordBatchStream>,
    errors: Postponed<DataFusionError>,
    metrics: WorkMetrics,
    memory: Option<MemoryReservation>,
    pacer: Pacer,
}

impl Worker {
    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.handle.start();
        loop {
            self.pacer.pace().await;
            if let Some(stock) = &mut self.stock {
                return Ok(stock.try_next().await?.map(|batch| batch.record_output(&self.metrics.baseline)));
            }
            if let Some(batch) = self.ready.take(self.batch_size) {
                return Ok(Some(batch.record_output(&self.metrics.baseline)));
            }
            if let Some(morsel) = &mut self.folding {
                morsel.be_ready().await?;
            }
            if self.morsel.is_some() || self.folding.is_some() || !self.settled.is_empty() {
                let time = self.metrics.baseline.elapsed_compute().clone();
                let _timer = time.timer();
                self.ready = Ready(self.work()?);
                continue;
            }
            match self.handle.run.queue.take().await {
                Ok(Task::Morsel(round, rows)) => {
                    self.reserve();
                    self.morsel = Some(Morsel::new(round, rows)?);
                }
                Ok(Task::Fold(folding, rows)) => {
                    self.reserve();
                    self.folding = Some(FoldingMorsel::new(folding, rows)?);
                }
                Ok(Task::Release(chunk)) => self.release(&chunk),
                Err(RunEnd::Stock(plan)) if self.partition < plan.output_partitioning().partition_count() => {
                    let Run { plan: join, context, partitions, .. } = &*self.handle.run;
                    let context =
                        if join.is_window() { rationed(context, *partitions) } else { Arc::clone(context) };
                    self.stock = Some(plan.execute(self.partition, context)?);
                }
                Err(RunEnd::Done | RunEnd::Stock(_)) => return self.errors.finish().map(|()| None),
                Err(RunEnd::Failed(error)) => return Err(DataFusionError::Shared(error)),
            }
        }
    }

    fn reserve(&mut self) {
        let Run { context, partitions, .. } = &*self.handle.run;
        let register = || MemoryConsumer::new("BonsaiJoinExec cursor").register(context.memory_pool());
        let share = pool_limit(context).map_or(usize::MAX, |bytes| bytes / WORKERS_SHARE / partitions);
        // It cannot work with less, and must not fail where stock would not.
        let _ = self.memory.get_or_insert_with(register).try_resize(WORKER_BYTES.min(share));
    }

    fn work(&mut self) -> Result<Option<RecordBatch>> {
        if let Some(morsel) = &mut self.morsel {
            let batch = morsel.step(self.batch_size, &mut self.errors, &self.metrics)?;
            if let Some(finished) = self.morsel.take_if(|morsel| morsel.is_finished) {
                self.leave(&finished.round);
            }
            return Ok(batch);
        }
        if let Some(morsel) = &mut self.folding {
            let batch = morsel.step(self.batch_size)?;
            self.metrics.absorb(morsel.counters());
            if let Some(finished) = self.folding.take_if(|morsel| morsel.is_finished) {
                self.leave(&finished.folding.round);
            }
            return Ok(batch);
        }
        let Some((chunk, rows)) = self.settled.pop() else { return Ok(None) };
        let end = (rows.end as usize).min(rows.start as usize + self.batch_size) as u32;
        let batch = output::of_marks(&self.handle.run.plan, &chunk, rows.start..end)?;
        self.settled.extend((end < rows.end).then_some((chunk, end..rows.end)));
        Ok(Some(batch))
    }

    /// After a morsel of this round.
    fn leave(&mut self, round: &Round) {
        self.memory.iter().for_each(|memory| _ = memory.free());
        self.release(&round.outer.chunk);
        self.release(&round.inner.chunk);
    }

    fn release(&mut self, chunk: &Arc<Chunk>) {
        let complete = chunk.marks.iter().flat_map(|marks| marks.release());
        self.settled.extend(complete.map(|rows| (Arc::clone(chunk), rows)));
    }
}

enum Task {
    /// Traverse for these outer rows.
    Morsel(Arc<Round>, Span),
    /// The same, for a round of terms.
    Fold(Arc<Folding>, Span),
    /// No more rounds will use this chunk.
    Release(Arc<Chunk>),
}

#[derive(Clone)]
enum RunEnd {
    Done,
    /// Run this stock plan instead.
    Stock(Plan),
    Failed(Arc<DataFusionError>),
}

#[derive(Default)]
struct QueueState {
    tasks: VecDeque<Task>,
    end: Option<RunEnd>,
}

#[derive(Default)]
struct TaskQueue(watch::Sender<QueueState>);

impl TaskQueue {
    fn post(&self, tasks: impl IntoIterator<Item = Task>) {
        self.0.send_modify(|state| state.tasks.extend(tasks));
    }

    fn end(&self, end: RunEnd) {
        self.0.send_modify(|state| state.end = Some(end));
    }

    /// Waits until every task has been taken.
    async fn emptied(&self) {
        self.until(|state| state.tasks.is_empty()).await;
    }

    /// The next task, or how the run ended.
    async fn take(&self) -> Result<Task, RunEnd> {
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

    async fn until(&self, condition: impl FnMut(&QueueState) -> bool) {
        // It fails only without a sender, and this is one.
        let _ = self.0.subscribe().wait_for(condition).await;
    }
}
