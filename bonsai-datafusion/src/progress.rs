//! What a session is busy with, for a front end to show.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

/// The steps that are under way.
#[derive(Debug, Default)]
pub struct Progress {
    steps: Mutex<Vec<Arc<str>>>,
    rows_sorted: AtomicUsize,
    plans_made: AtomicUsize,
    lookups: AtomicUsize,
}

/// It ends when it is dropped.
pub struct Step {
    progress: Arc<Progress>,
    text: Arc<str>,
}

impl Progress {
    /// Starts one.
    pub fn step(self: &Arc<Self>, text: String) -> Step {
        let text = Arc::from(text);
        self.steps.lock().push(Arc::clone(&text));
        Step { progress: Arc::clone(self), text }
    }

    /// The latest step that has not ended.
    pub fn current(&self) -> Option<Arc<str>> {
        self.steps.lock().last().cloned()
    }

    /// All the rows that have been put in tree order for indexes.
    pub fn rows_sorted(&self) -> usize {
        self.rows_sorted.load(Ordering::Relaxed)
    }

    /// How many physical plans the session has made.
    pub fn plans_made(&self) -> usize {
        self.plans_made.load(Ordering::Relaxed)
    }

    /// How many runs of prepared statements were small traversals on the calling thread.
    pub fn lookups(&self) -> usize {
        self.lookups.load(Ordering::Relaxed)
    }

    pub(crate) fn count_plan(&self) {
        self.plans_made.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn count_lookup(&self) {
        self.lookups.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn count_sorted(&self, rows: usize) {
        self.rows_sorted.fetch_add(rows, Ordering::Relaxed);
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        self.progress.steps.lock().retain(|text| !Arc::ptr_eq(text, &self.text));
    }
}
