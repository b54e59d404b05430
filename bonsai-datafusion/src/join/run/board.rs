//! The queue of tasks that all partitions take from.
//!
//! Every change wakes all who wait, so a partition that is no longer polled holds up no other.

use std::collections::VecDeque;
use std::sync::Arc;

use bonsai_index::internal::Span;
use datafusion::common::{DataFusionError, Result};
use tokio::sync::watch;

use crate::Plan;
use crate::join::prepare::{Chunk, Round};

pub(super) enum Task {
    /// Traverse for these outer rows.
    Morsel(Arc<Round>, Span),
    /// No more rounds will use this chunk.
    Release(Arc<Chunk>),
}

#[derive(Clone)]
pub(super) enum End {
    Done,
    /// Run this stock plan instead.
    Stock(Plan),
    Failed(Arc<DataFusionError>),
}

#[derive(Default)]
struct State {
    tasks: VecDeque<Task>,
    end: Option<End>,
}

#[derive(Clone, Default)]
pub(super) struct Board(watch::Sender<State>);

impl Board {
    pub fn post(&self, tasks: impl IntoIterator<Item = Task>) {
        self.0.send_modify(|state| state.tasks.extend(tasks));
    }

    pub fn end(&self, end: End) {
        self.0.send_modify(|state| state.end = Some(end));
    }

    /// Waits until every task has been taken.
    pub async fn emptied(&self) {
        self.until(|state| state.tasks.is_empty()).await;
    }

    /// The next task, or how the run ended.
    pub async fn take(&self) -> Result<Task, End> {
        loop {
            let mut next = None;
            self.0.send_if_modified(|state| {
                next = state.tasks.pop_front().map(Ok).or_else(|| state.end.clone().map(Err));
                matches!(next, Some(Ok(_))) && state.tasks.is_empty()
            });
            if let Some(next) = next {
                return next;
            }
            self.until(|state| !state.tasks.is_empty() || state.end.is_some()).await;
        }
    }

    async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // It fails only without a sender, and this is one.
        let _ = self.0.subscribe().wait_for(condition).await;
    }
}
