//! How long work, such as building a tree, is shared among threads and cancelled.

use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use rayon::prelude::*;

use crate::error::{IndexError, Result};

/// Below this many rows, handing work to another thread costs more than it saves.
pub(crate) const PARALLEL_ROWS: usize = 1 << 15;

/// How a build may run.
#[derive(Debug, Clone, Default)]
pub struct Build {
    pub parallel: bool,
    /// Set from another thread to stop the build.
    pub cancelled: Arc<AtomicBool>,
}

impl Build {
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) { Err(IndexError::Cancelled) } else { Ok(()) }
    }

    /// Whether work may be shared. Rayon panics at its first use if its threads cannot start, so they are started here.
    pub(crate) fn has_threads(&self) -> bool {
        // An error with no source says that they had been.
        static STARTED: LazyLock<bool> = LazyLock::new(|| {
            rayon::ThreadPoolBuilder::new().build_global().err().is_none_or(|error| error.source().is_none())
        });
        self.parallel && (rayon::current_thread_index().is_some() || *STARTED)
    }

    pub fn threads(&self) -> usize {
        if self.has_threads() { rayon::current_num_threads() } else { 1 }
    }

    /// Runs two jobs that cover `rows` rows, side by side if that pays.
    pub fn both<A: Send, B: Send>(
        &self,
        rows: usize,
        first: impl FnOnce() -> A + Send,
        second: impl FnOnce() -> B + Send,
    ) -> (A, B) {
        if rows >= PARALLEL_ROWS && self.has_threads() {
            rayon::join(first, second)
        } else {
            (first(), second())
        }
    }

    /// Sorts by halves, so that it can be shared and cancelled.
    pub fn sort<T: Ord + Send>(&self, items: &mut [T]) -> Result<()> {
        self.check()?;
        let len = items.len();
        if len <= PARALLEL_ROWS {
            items.sort_unstable();
            return Ok(());
        }
        let (lesser, _, greater) = items.select_nth_unstable(len / 2);
        let (first, second) = self.both(len, || self.sort(lesser), || self.sort(greater));
        first.and(second)
    }

    /// Calls `work` on each of `jobs`, which are large enough for a thread each.
    pub(crate) fn each<T: Send>(
        &self,
        jobs: &mut [T],
        work: impl Fn(&mut T) -> Result<()> + Sync,
    ) -> Result<()> {
        match jobs.len() > 1 && self.has_threads() {
            true => jobs.par_iter_mut().try_for_each(&work),
            false => jobs.iter_mut().try_for_each(work),
        }
    }

    /// Adds what `map` makes of each of `items` to `made`.
    pub(crate) fn extend<S: Sync, T: Send>(
        &self,
        made: &mut Vec<T>,
        items: &[S],
        map: impl Fn(&S) -> T + Sync,
    ) -> Result<()> {
        for some in items.chunks(16 * PARALLEL_ROWS * self.threads()) {
            self.check()?;
            match some.len() > PARALLEL_ROWS && self.has_threads() {
                true => made.par_extend(some.par_iter().with_min_len(PARALLEL_ROWS / 2).map(&map)),
                false => made.extend(some.iter().map(&map)),
            }
        }
        Ok(())
    }

    /// Runs `work` on threads of its own, so that no query's build waits behind it.
    pub fn apart<T: Send>(&self, work: impl FnOnce(&Build) -> T + Send) -> T {
        match self.parallel.then(|| rayon::ThreadPoolBuilder::new().build()) {
            Some(Ok(threads)) => threads.install(|| work(self)),
            _ => work(&Build { parallel: false, ..self.clone() }),
        }
    }

    /// Calls `work` on each piece of `items` with its offset. An item stands for `weight` rows.
    pub fn pieces<T: Send>(
        &self,
        items: &mut [T],
        weight: usize,
        work: &(impl Fn(usize, &mut [T]) + Sync),
    ) -> Result<()> {
        let size = (PARALLEL_ROWS / weight).max(1);
        let run = |(index, piece): (usize, &mut [T])| self.check().map(|()| work(index * size, piece));
        if items.len() > size && self.has_threads() {
            items.par_chunks_mut(size).enumerate().try_for_each(run)
        } else {
            items.chunks_mut(size).enumerate().try_for_each(run)
        }
    }
}
