//! A view of a limited pool, for DataFusion's operators that sort a search's rows beside the search.
//!
//! In a greedy pool, one partition's sort takes all that is left. Another's then fails, or the exchange beneath them spills,
//! which can deadlock. So each is granted a share even of a full pool.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::MemoryReservation;

use super::{pool_limit, with_pool};
use crate::catalog::pool_view::{Granting, Pool};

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
    with_pool(context, Rationed { per_partition: bytes }.view_of(context.memory_pool()), config)
}

#[derive(Debug)]
struct Rationed {
    per_partition: usize,
}

impl Granting for Rationed {
    fn try_grow(&self, pool: &Pool, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let name = reservation.consumer().name();
        let due = match name.split('[').next() {
            Some("ExternalSorter") => self.per_partition / ROWS_SHARE,
            Some("ExternalSorterMerge") => self.per_partition / LAST_MERGES_SHARE,
            // It holds rows only while a sort spills.
            Some("RepartitionExec") => usize::MAX,
            _ => 0,
        };
        match pool.try_grow(reservation, bytes) {
            Err(_) if reservation.size() < due => pool.grow(reservation, bytes),
            outcome => outcome?,
        }
        Ok(())
    }
}
