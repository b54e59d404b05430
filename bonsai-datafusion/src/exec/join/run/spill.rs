//! Keeps a side's chunks between passes, on disk unless that lacks room.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SpillFile;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::SpillManager;
use futures::TryStreamExt;

use super::Run;
use super::weight::plain_bytes;
use crate::exec::join::Hand;
use crate::exec::join::prepare::Marks;
use crate::tasks::in_background;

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
