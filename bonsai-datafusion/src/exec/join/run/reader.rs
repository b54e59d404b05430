//! Reads all partitions of one input within a budget, and keeps its chunks between passes, on disk unless that lacks room.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use bonsai_index::internal::ordering_bytes;
use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DataFusionError, Result, internal_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::stream::{RecordBatchReceiverStream, RecordBatchStreamAdapter};
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlanProperties, SpillManager, StatisticsArgs, StatisticsContext};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::Run;
use crate::Plan;
use crate::encode::{is_outline, is_sketch, space_bytes};
use crate::eval::sizes;
use crate::exec::join::Hand;
use crate::exec::join::plan::Family;
use crate::exec::join::prepare::Marks;
use crate::tasks::in_background;

/// A chunk becomes one batch, whose strings and lists may have 32-bit offsets.
const MOST_OFFSET_BYTES: usize = 1 << 30;
const MOST_ROWS: usize = 1 << 30;
const BATCHES_READ_AHEAD: usize = 8;
const OUTLINE_BYTES_PER_BYTE: usize = 2;
/// A token's place in a table and in two lists, and its tree.
const BYTES_PER_TOKEN: usize = 96;
const TOKEN_BYTES_PER_BYTE: usize = 8;
/// Nodes and marks; and each key computed, copied and bounded.
const TREE_BYTES_PER_ROW: usize = 8;
const BYTES_PER_KEY: usize = 20;
const BYTES_PER_EQUALITY_KEY: usize = 24;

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
    /// What a tree on these rows will take.
    tree_bytes_per_row: usize,
    /// What outlines, vectors or tokens will take for each byte of a column that is not of plain numbers.
    prepared_per_byte: usize,
    pub budget: usize,
    /// Raised only when more rows are wanted: under a LIMIT, stock might never have met it.
    error: Option<DataFusionError>,
}

#[derive(Default)]
struct HeldSize {
    rows: usize,
    offset_bytes: usize,
    /// The pool refused the last batch.
    refused: bool,
}

impl Reader {
    /// `None` for a side that a declared index holds.
    pub fn new(run: &Run, hand: Hand, memory: MemoryReservation, budget: usize) -> Option<Self> {
        let (input, plan) = (run.inputs[hand].clone()?, &run.plan);
        let tree_bytes_per_row = TREE_BYTES_PER_ROW
            + ordering_bytes(plan.condition_keys(hand).len())
            + plan.keys(hand).iter().map(|key| BYTES_PER_KEY + space_bytes(&key.expr)).sum::<usize>()
            + plan
                .terms
                .iter()
                .filter(|_| plan.fused.is_none())
                .map(|terms| terms.bytes_per_row(hand))
                .sum::<usize>()
            + BYTES_PER_TOKEN * plan.tokens.as_ref().map_or(0, |tokens| tokens.families.len())
            + BYTES_PER_EQUALITY_KEY * plan.stock.equality_keys[hand].len();
        Some(Self {
            batches: vec![Vec::new(); input.output_partitioning().partition_count()],
            input,
            context: Arc::clone(&run.context),
            streams: None,
            next_partition: 0,
            held: HeldSize::default(),
            ahead: VecDeque::new(),
            memory,
            tree_bytes_per_row,
            prepared_per_byte: match &plan.tokens {
                Some(tokens) if !tokens.families.iter().all(Family::is_of_keys) => TOKEN_BYTES_PER_BYTE,
                _ if plan.keys(hand).iter().any(|key| is_outline(&key.expr) || is_sketch(&key.expr)) => {
                    OUTLINE_BYTES_PER_BYTE
                }
                _ => 0,
            },
            budget,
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

    pub fn can_read(&self) -> bool {
        let HeldSize { rows, offset_bytes, refused } = self.held;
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
                Some((partition, Ok(batch))) => self.hold(partition, batch),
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

    /// The size of the whole input, if its statistics tell.
    pub fn expected_bytes(&self) -> Option<usize> {
        let statistics =
            StatisticsContext::new().compute(self.input.as_ref(), &StatisticsArgs::new()).ok()?;
        let per_row =
            self.batches.iter().flatten().map(plain_bytes).sum::<usize>().checked_div(self.rows())?;
        Some(statistics.num_rows.get_value()?.saturating_mul(per_row + 1))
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
        let mut bytes = batch.num_rows() * self.tree_bytes_per_row;
        for column in batch.columns() {
            let (own, viewed) = sizes(column);
            // Joining the batches into one copies all but the bytes that views point to.
            bytes += 2 * own + viewed;
            if column.data_type().primitive_width().is_some() {
                continue;
            }
            bytes += self.prepared_per_byte * (own + viewed);
            if !matches!(column.data_type(), DataType::Utf8View | DataType::BinaryView) {
                self.held.offset_bytes += own;
            }
        }
        // Like any operator, it may have one batch in hand beyond what the pool knows of.
        let bytes = bytes.min(self.budget.saturating_sub(self.memory.size()));
        self.held.refused = self.memory.try_grow(bytes).is_err();
        self.held.rows += batch.num_rows();
        self.batches[partition].push(batch);
    }
}

fn plain_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(sizes).map(|(own, viewed)| own + viewed).sum()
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

pub(super) struct Spill {
    manager: SpillManager,
    pub chunks: Vec<SpilledChunk>,
    stays_in_memory: bool,
    /// For the marks, and for any rows that stay in memory.
    memory: MemoryReservation,
}

enum SpillPlace {
    /// `None` for no rows.
    Disk(Option<Arc<dyn SpillFile>>),
    Memory(RecordBatch),
}

pub(super) struct SpilledChunk {
    place: SpillPlace,
    pub marks: Option<Arc<Marks>>,
    /// The memory that the chunk took.
    bytes: usize,
}

impl Spill {
    pub fn new(run: &Run, hand: Hand, stays_in_memory: bool, memory: MemoryReservation) -> Self {
        let schema = run.plan.stock.inputs[hand].schema();
        let manager = SpillManager::new(run.context.runtime_env(), run.counts.spills.clone(), schema)
            .with_compression_type(run.context.session_config().spill_compression());
        Self { manager, chunks: Vec::new(), stays_in_memory, memory }
    }

    pub async fn write(&mut self, batch: RecordBatch, marks: Option<Arc<Marks>>, bytes: usize) -> Result<()> {
        if marks.is_some() {
            // They are needed whether or not the pool has room.
            let _ = self.memory.try_grow(batch.num_rows().div_ceil(8));
        }
        let place = if self.stays_in_memory {
            let _ = self.memory.try_grow(plain_bytes(&batch));
            SpillPlace::Memory(batch)
        } else {
            let manager = self.manager.clone();
            let write = move |_: &_| manager.spill_record_batch_and_finish(&[batch], "BonsaiJoinExec");
            SpillPlace::Disk(in_background(false, write).await?)
        };
        self.chunks.push(SpilledChunk { place, marks, bytes });
        Ok(())
    }

    pub async fn read(&self, index: usize) -> Result<(Vec<RecordBatch>, MemoryReservation)> {
        let (chunk, memory) = (&self.chunks[index], self.memory.new_empty());
        // Chunks keep their bounds, for the marks' sake, so this one cannot be made smaller.
        let _ = memory.try_grow(chunk.bytes);
        let batches = match &chunk.place {
            SpillPlace::Disk(Some(file)) => {
                self.manager.read_spill_as_stream_unbuffered(Arc::clone(file), None)?.try_collect().await?
            }
            SpillPlace::Disk(None) => Vec::new(),
            SpillPlace::Memory(batch) => vec![batch.clone()],
        };
        Ok((batches, memory))
    }
}
