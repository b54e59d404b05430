//! Keeps long work from holding up tokio, and stops it when its query is dropped.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use bonsai_index::internal::{Build, IndexError};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

const LONGEST_TURN: Duration = Duration::from_millis(2);

/// Yields to tokio every so often.
pub(crate) struct Pacer(Instant);

impl Pacer {
    pub fn new() -> Self {
        Self(Instant::now())
    }

    pub async fn pace(&mut self) {
        if self.0.elapsed() > LONGEST_TURN {
            tokio::task::yield_now().await;
            self.0 = Instant::now();
        }
    }
}

struct CancelOnDrop(Build);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancelled.store(true, Ordering::Relaxed);
    }
}

/// Runs a build on a thread of its own. Dropping the future cancels it.
pub(crate) async fn in_background<T: Send + 'static>(
    parallel: bool,
    work: impl FnOnce(&Build) -> Result<T> + Send + 'static,
) -> Result<T> {
    let build = Build { parallel, ..Build::default() };
    let _guard = CancelOnDrop(build.clone());
    let task = SpawnedTask::spawn_blocking(move || work(&build));
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

/// Does `count` pieces of work, each large enough for a thread.
pub(crate) fn each_in_parallel<T: Send>(
    count: usize,
    build: &Build,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let mut outcomes = Vec::from_iter((0..count).map(|_| None));
    build.pieces(&mut outcomes, usize::MAX, &|at, piece| piece[0] = Some(work(at))).map_err(index_error)?;
    outcomes.into_iter().flatten().collect()
}

pub(crate) fn index_error(error: IndexError) -> DataFusionError {
    match error {
        IndexError::Mismatch(_) => DataFusionError::Internal(error.to_string()),
        _ => DataFusionError::Execution(error.to_string()),
    }
}
