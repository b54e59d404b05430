//! Memory that is held unasked: it is reserved from the pool, and given up as soon as anything else needs it.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

pub(crate) type Pool = Arc<dyn MemoryPool>;

pub(crate) trait Spare: Send + Sync {
    /// False if it holds nothing.
    fn give_some_up(&self) -> bool;
}

/// A view of a pool, in which a request that fails is tried again once spare memory has been given up.
#[derive(Debug)]
pub(crate) struct Yielding {
    pool: Pool,
    spare: Weak<dyn Spare>,
}

impl Yielding {
    pub fn view(pool: &Pool, spare: &Weak<dyn Spare>) -> Pool {
        Arc::new(Self { pool: Arc::clone(pool), spare: Weak::clone(spare) })
    }

    fn give_some_up(&self) -> bool {
        self.spare.upgrade().is_some_and(|spare| spare.give_some_up())
    }
}

impl MemoryPool for Yielding {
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
        let attempt = || self.pool.try_grow(reservation, bytes);
        while attempt().is_err() {
            if !self.give_some_up() {
                // Another thread may just have given up the last.
                return attempt();
            }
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

impl fmt::Display for Yielding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.pool, f)
    }
}

/// A pool for one holder of spare memory. All that is in it is one reservation in the session's pool.
#[derive(Debug)]
pub(crate) struct Allowance {
    /// `None` once it is revoked.
    reservation: Mutex<Option<MemoryReservation>>,
    /// What all of a session's allowances hold, and the most that they may.
    total: Arc<AtomicUsize>,
    most: usize,
}

impl Allowance {
    pub fn new(name: String, pool: &Pool, total: &Arc<AtomicUsize>, most: usize) -> Self {
        let reservation = Mutex::new(Some(MemoryConsumer::new(name).register(pool)));
        Self { reservation, total: Arc::clone(total), most }
    }

    /// Gives the pool all of it back at once, though a query that is running may read that memory until it ends.
    pub fn revoke(&self) {
        let bytes = self.reservation.lock().take().map_or(0, |reservation| reservation.size());
        self.total.fetch_sub(bytes, Ordering::Relaxed);
    }
}

impl MemoryPool for Allowance {
    fn name(&self) -> &str {
        "allowance"
    }

    fn grow(&self, _: &MemoryReservation, bytes: usize) {
        if let Some(reservation) = &*self.reservation.lock() {
            reservation.grow(bytes);
            self.total.fetch_add(bytes, Ordering::Relaxed);
        }
    }

    fn shrink(&self, _: &MemoryReservation, bytes: usize) {
        if let Some(reservation) = &*self.reservation.lock() {
            reservation.shrink(bytes);
            self.total.fetch_sub(bytes, Ordering::Relaxed);
        }
    }

    fn try_grow(&self, _: &MemoryReservation, bytes: usize) -> Result<()> {
        let fits = self.total.load(Ordering::Relaxed).saturating_add(bytes) <= self.most;
        match &*self.reservation.lock() {
            Some(reservation) if fits => {
                reservation.try_grow(bytes).map(|()| _ = self.total.fetch_add(bytes, Ordering::Relaxed))
            }
            _ => resources_err!("there is no memory to spare"),
        }
    }

    fn reserved(&self) -> usize {
        self.reservation.lock().as_ref().map_or(0, MemoryReservation::size)
    }
}

impl fmt::Display for Allowance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
