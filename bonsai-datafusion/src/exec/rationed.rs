//! A view of a limited pool, for DataFusion's operators that sort a search's rows beside the search.
//!
//! In a greedy pool, one partition's sort takes all that is left. Another's then fails, or the exchange beneath them spills,
//! which can deadlock. So each is granted a share even of a full pool.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

use super::{pool_limit, with_pool};

/// The shares of the pool for the rows of all the sorts, and for merging those before they spill.
const ROWS_SHARE: usize = 4;
const MERGES_SHARE: usize = 8;
/// The search has ended by the time that they merge their files.
const LAST_MERGES_SHARE: usize = 2;

/// For a plan that has a sort in each of its `partitions`.
pub(super) fn rationed(context: &Arc<TaskContext>, partitions: usize) -> Arc<TaskContext> {
    let Some(bytes) = pool_limit(context).map(|bytes| bytes / partitions) else { return Arc::clone(context) };
    let mut config = context.session_config().clone();
    let for_merge = &mut config.options_mut().execution.sort_spill_reservation_bytes;
    *for_merge = (bytes / MERGES_SHARE).min(*for_merge);
    let pool = Rationed { pool: Arc::clone(context.memory_pool()), per_partition: bytes };
    with_pool(context, Arc::new(pool), config)
}

#[derive(Debug)]
struct Rationed {
    pool: Arc<dyn MemoryPool>,
    per_partition: usize,
}

impl MemoryPool for Rationed {
    fn name(&self) -> &str {
        self.pool.name()
    }

    fn register(&self, consumer: &MemoryConsumer) {
        self.pool.register(consumer);
    }

    fn unregister(&self, consumer: &MemoryConsumer) {
        self.pool.unregister(consumer);
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.pool.grow(reservation, bytes);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.pool.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let name = reservation.consumer().name();
        let due = match name.split('[').next() {
            Some("ExternalSorter") => self.per_partition / ROWS_SHARE,
            Some("ExternalSorterMerge") => self.per_partition / LAST_MERGES_SHARE,
            // It holds rows only while a sort spills.
            Some("RepartitionExec") => usize::MAX,
            _ => 0,
        };
        match self.pool.try_grow(reservation, bytes) {
            Err(_) if reservation.size() < due => self.pool.grow(reservation, bytes),
            outcome => outcome?,
        }
        Ok(())
    }

    fn reserved(&self) -> usize {
        self.pool.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.pool.memory_limit()
    }
}

impl fmt::Display for Rationed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.pool, f)
    }
}
