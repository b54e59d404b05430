//! Memory that is held unasked: it is reserved from the pool, and given up as soon as anything else needs it.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

use datafusion::common::{Result, resources_err};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use parking_lot::Mutex;

use super::pool_view::{Granting, Pool};

pub(crate) trait Spare: Send + Sync {
    /// False if it holds nothing.
    fn give_some_up(&self) -> bool;
}

/// A request that fails is tried again once spare memory has been given up.
#[derive(Debug)]
pub(crate) struct Yielding(pub Weak<dyn Spare>);

impl Granting for Yielding {
    fn try_grow(&self, pool: &Pool, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        let attempt = || pool.try_grow(reservation, bytes);
        while attempt().is_err() {
            if !self.0.upgrade().is_some_and(|spare| spare.give_some_up()) {
                // Another thread may just have given up the last.
                return attempt();
            }
        }
        Ok(())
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
