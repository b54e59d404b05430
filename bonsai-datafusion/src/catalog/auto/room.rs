//! How much memory automatic indexes may hold in all.

use std::sync::LazyLock;

use datafusion::execution::memory_pool::MemoryLimit;

use crate::catalog::pool_view::Pool;
use crate::limits::{address_space_limit, machine_memory};

/// Half of a pool that has a limit, and no more than a quarter of the machine's memory.
pub(super) fn room_in(pool: &Pool) -> usize {
    static OF_MACHINE: LazyLock<usize> = LazyLock::new(|| machine_memory() / 4);
    match pool.memory_limit() {
        MemoryLimit::Finite(bytes) => OF_MACHINE.min(bytes / 2),
        // Nothing would say that the addresses were running out.
        _ if address_space_limit().is_some() => 0,
        _ => *OF_MACHINE,
    }
}
