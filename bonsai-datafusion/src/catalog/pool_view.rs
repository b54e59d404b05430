//! A memory pool that differs from another only in what it does when that is full.

use std::fmt;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};

pub(crate) type Pool = Arc<dyn MemoryPool>;

pub(crate) trait Granting: fmt::Debug + Send + Sync + Sized + 'static {
    fn try_grow(&self, pool: &Pool, reservation: &MemoryReservation, bytes: usize) -> Result<()>;

    fn view_of(self, pool: &Pool) -> Pool {
        Arc::new(View { pool: Arc::clone(pool), granting: self })
    }
}

#[derive(Debug)]
struct View<G> {
    pool: Pool,
    granting: G,
}

impl<G: Granting> MemoryPool for View<G> {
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
        if self.try_grow(reservation, bytes).is_err() {
            self.pool.grow(reservation, bytes);
        }
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.pool.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.granting.try_grow(&self.pool, reservation, bytes)
    }

    fn reserved(&self) -> usize {
        self.pool.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.pool.memory_limit()
    }
}

impl<G> fmt::Display for View<G> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.pool, f)
    }
}
