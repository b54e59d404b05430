//! Reads all partitions of one input within a budget.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlanProperties, StatisticsArgs, StatisticsContext};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use super::Run;
use super::weight::{Weigher, plain_bytes};
use crate::Plan;
use crate::eval::{ShortDictionaries, sizes};
use crate::exec::join::Hand;

/// A chunk becomes one batch, whose strings and lists may have 32-bit offsets.
pub(super) const MOST_OFFSET_BYTES: usize = 1 << 30;
const MOST_ROWS: usize = 1 << 30;
const BATCHES_READ_AHEAD: usize = 8;

pub(super) struct Reader {
    input: Plan,
    context: Arc<TaskContext>,
    /// One for each partition, from the first read until that partition ends.
    streams: Option<Vec<Option<SendableRecordBatchStream>>>,
    next_partition: usize,
    /// By partition, so that two reads of one table give the same order.
    batches: Vec<Vec<RecordBatch>>,
    held: HeldSize,
    /// Read to see whether the input ends, and yet to be held; each with its partition.
    ahead: VecDeque<(usize, Result<RecordBatch>)>,
    memory: MemoryReservation,
    weigher: Weigher,
    pub budget: usize,
    pub heaviest_batch: usize,
    /// Raised only when more rows are wanted: under a LIMIT, stock might never have met it.
    error: Option<DataFusionError>,
}

#[derive(Default)]
struct HeldSize {
    rows: usize,
    offset_bytes: usize,
    dictionaries: ShortDictionaries,
    /// The pool refused the last batch, or the dictionaries the next.
    refused: bool,
}

impl Reader {
    /// `None` for a side that a declared index holds.
    pub fn new(run: &Run, hand: Hand, memory: MemoryReservation, budget: usize) -> Option<Self> {
        let (input, plan) = (run.inputs[hand].clone()?, &run.plan);
        Some(Self {
            batches: vec![Vec::new(); input.output_partitioning().partition_count()],
            input,
            context: Arc::clone(&run.context),
            streams: None,
            next_partition: 0,
            held: HeldSize::default(),
            ahead: VecDeque::new(),
            memory,
            weigher: Weigher::new(plan, hand),
            budget,
            heaviest_batch: 0,
            error: None,
        })
    }

    pub fn rows(&self) -> usize {
        self.held.rows
    }

    pub fn batches(&self) -> Vec<RecordBatch> {
        self.batches.concat()
    }

    /// Whether all of the input has been read.
    pub fn is_complete(&self) -> bool {
        self.error.is_none()
            && self.ahead.is_empty()
            && self.streams.as_ref().is_some_and(|streams| streams.iter().all(Option::is_none))
    }

    /// Whether all of it has been taken too.
    pub fn is_spent(&self) -> bool {
        self.is_complete() && self.held.rows == 0
    }

    pub fn can_read(&self) -> bool {
        let HeldSize { rows, offset_bytes, refused, .. } = self.held;
        let has_room = !refused
            && self.memory.size() < self.budget
            && offset_bytes < MOST_OFFSET_BYTES
            && rows < MOST_ROWS;
        !self.is_complete() && (rows == 0 || has_room && self.error.is_none())
    }

    /// Reads until it holds `rows` rows, or can hold no more.
    pub async fn fill(&mut self, rows: usize) -> Result<()> {
        while self.can_read() && self.held.rows < rows {
            self.read().await?;
        }
        Ok(())
    }

    /// Reads one batch, or the end of the input.
    pub async fn read(&mut self) -> Result<()> {
        if self.error.is_none() {
            let next = match self.ahead.pop_front() {
                None => self.next().await?,
                ahead => ahead,
            };
            match next {
                Some((partition, Ok(batch))) if self.held.dictionaries.admit(&batch)? => {
                    self.hold(partition, batch)
                }
                Some(unheld @ (_, Ok(_))) if self.held.rows == 0 => {
                    // Only batches with no rows are in its way.
                    self.take();
                    self.ahead.push_front(unheld);
                }
                Some(unheld @ (_, Ok(_))) => {
                    self.held.refused = true;
                    self.ahead.push_front(unheld);
                }
                Some((_, Err(error))) => self.error = Some(error),
                None => {}
            }
        }
        self.error.take_if(|_| self.held.rows == 0).map_or(Ok(()), Err)
    }

    async fn next(&mut self) -> Result<Option<(usize, Result<RecordBatch>)>> {
        if self.streams.is_none() {
            self.streams = Some(self.start_all()?);
        }
        Ok(std::future::poll_fn(|cx| self.poll_any(cx)).await)
    }

    /// Whether the whole input has at most these many bytes. What it reads to tell comes in later chunks.
    pub async fn ends_within(&mut self, most_bytes: usize) -> Result<bool> {
        let mut bytes: usize = self.batches.iter().flatten().map(plain_bytes).sum();
        while bytes <= most_bytes && self.error.is_none() {
            let Some((partition, batch)) = self.next().await? else { return Ok(true) };
            bytes = bytes.saturating_add(batch.as_ref().map_or(usize::MAX, plain_bytes));
            self.ahead.push_back((partition, batch));
        }
        Ok(false)
    }

    /// Those of the whole input, if its statistics tell.
    pub fn expected_rows(&self) -> Option<usize> {
        let statistics =
            StatisticsContext::new().compute(self.input.as_ref(), &StatisticsArgs::new()).ok()?;
        statistics.num_rows.get_value().copied()
    }

    pub fn expected_bytes(&self) -> Option<usize> {
        let per_row =
            self.batches.iter().flatten().map(plain_bytes).sum::<usize>().checked_div(self.rows())?;
        Some(self.expected_rows()?.saturating_mul(per_row + 1))
    }

    /// Hands over what has been read, with its memory.
    pub fn take(&mut self) -> (Vec<RecordBatch>, MemoryReservation) {
        self.held = HeldSize::default();
        (self.batches.iter_mut().flat_map(std::mem::take).collect(), self.memory.take())
    }

    /// A plan that gives each partition from its start: what has been read, and then the rest.
    pub fn replay(mut self) -> Result<Plan> {
        let schema = self.input.schema();
        if self.is_complete() {
            return Ok(MemorySourceConfig::try_new_exec(&self.batches, schema, None)?);
        }
        let streams = self.streams.take().map_or_else(|| self.start_all(), Ok)?;
        let mut read: Vec<Vec<_>> =
            self.batches.into_iter().map(|held| held.into_iter().map(Ok).collect()).collect();
        self.ahead.into_iter().for_each(|(partition, batch)| read[partition].push(batch));
        let replay = |(read, rest): (Vec<Result<RecordBatch>>, Option<SendableRecordBatchStream>)| {
            let read = read.into_iter().chain(self.error.take().map(Err));
            let all = stream::iter(read).chain(stream::iter(rest).flatten());
            let all = Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&schema), all));
            Arc::new(ReadOnce { schema: Arc::clone(&schema), stream: Mutex::new(Some(all)) }) as _
        };
        let partitions = read.into_iter().zip(streams).map(replay).collect();
        Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, [], false, None)?))
    }

    fn start_all(&self) -> Result<Vec<Option<SendableRecordBatchStream>>> {
        (0..self.batches.len()).map(|partition| self.start(partition).map(Some)).collect()
    }

    /// Runs a partition in a task of its own, which ends when the stream is dropped.
    fn start(&self, partition: usize) -> Result<SendableRecordBatchStream> {
        let mut input = self.input.execute(partition, Arc::clone(&self.context))?;
        let mut builder = RecordBatchReceiverStream::builder(self.input.schema(), BATCHES_READ_AHEAD);
        let sender = builder.tx();
        builder.spawn(async move {
            while let Some(batch) = input.next().await {
                let failed = batch.is_err();
                if sender.send(batch).await.is_err() || failed {
                    break;
                }
            }
            Ok(())
        });
        Ok(builder.build())
    }

    fn poll_any(&mut self, cx: &mut Context<'_>) -> Poll<Option<(usize, Result<RecordBatch>)>> {
        let streams = self.streams.as_deref_mut().unwrap_or_default();
        for _ in 0..streams.len() {
            let partition = self.next_partition;
            self.next_partition = (partition + 1) % streams.len();
            match streams[partition].as_mut().map(|stream| stream.poll_next_unpin(cx)) {
                Some(Poll::Ready(Some(batch))) => return Poll::Ready(Some((partition, batch))),
                Some(Poll::Ready(None)) => streams[partition] = None,
                Some(Poll::Pending) | None => {}
            }
        }
        if streams.iter().all(Option::is_none) { Poll::Ready(None) } else { Poll::Pending }
    }

    fn hold(&mut self, partition: usize, batch: RecordBatch) {
        let bytes = self.weigher.weigh(&batch);
        self.heaviest_batch = self.heaviest_batch.max(bytes);
        let has_offsets = |column: &&ArrayRef| {
            let data_type = column.data_type();
            data_type.primitive_width().is_none()
                && !matches!(data_type, DataType::Utf8View | DataType::BinaryView)
        };
        self.held.offset_bytes +=
            batch.columns().iter().filter(has_offsets).map(|column| sizes(column).0).sum::<usize>();
        // Like any operator, it may have one batch in hand beyond what the pool knows of.
        let bytes = bytes.min(self.budget.saturating_sub(self.memory.size()));
        self.held.refused = self.memory.try_grow(bytes).is_err();
        self.held.rows += batch.num_rows();
        self.batches[partition].push(batch);
    }
}

struct ReadOnce {
    schema: SchemaRef,
    stream: Mutex<Option<SendableRecordBatchStream>>,
}

impl std::fmt::Debug for ReadOnce {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("ReadOnce")
    }
}

impl PartitionStream for ReadOnce {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        self.stream.lock().take().unwrap_or_else(|| {
            let error = stream::iter([internal_err!("an input of a join was read twice")]);
            Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), error))
        })
    }
}
