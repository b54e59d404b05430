//! Why a plan stays as it is, and the notes that EXPLAIN VERBOSE shows.
//!
//! A rule's only output is a plan, and a plan that Bonsai declines must stay as it is. So notes
//! reach the planner through the task that runs them both.

use std::cell::RefCell;

use bonsai_index::internal::IndexError;
use bonsai_planner::internal::{PlanError, Program};
use datafusion::common::DataFusionError;

/// Why a fragment stays as it is. Declining is a normal result.
pub(crate) enum Decline {
    /// It is not of a shape that the pattern looks for.
    Unrelated,
    Because(String),
}

pub(crate) type Attempt<T> = std::result::Result<T, Decline>;

pub(crate) fn decline<T>(reason: impl Into<String>) -> Attempt<T> {
    Err(Decline::Because(reason.into()))
}

/// Declines as [`Decline::Unrelated`] unless the fragment `fits` the pattern.
pub(crate) fn require(fits: bool) -> Attempt<()> {
    if fits { Ok(()) } else { Err(Decline::Unrelated) }
}

macro_rules! declining {
    ($($error:ty),*) => {$(
        /// Bonsai adds no error: what it cannot plan, stock runs.
        impl From<$error> for Decline {
            fn from(error: $error) -> Self {
                Decline::Because(error.to_string())
            }
        }
    )*};
}

declining!(DataFusionError, PlanError, IndexError);

tokio::task_local! {
    static NOTES: RefCell<Vec<String>>;
}

pub(crate) async fn collect_notes<T>(planning: impl Future<Output = T>) -> (T, Vec<String>) {
    NOTES.scope(RefCell::default(), async { (planning.await, NOTES.with(RefCell::take)) }).await
}

/// Does nothing unless notes are being collected.
pub(crate) fn add_note(note: impl FnOnce() -> String) {
    let _ = NOTES.try_with(|notes| notes.borrow_mut().push(note()));
}

/// Takes back the notes of an attempt that is declined, since a later one will make them again.
pub(crate) fn tentatively<T>(attempt: impl FnOnce() -> Attempt<T>) -> Attempt<T> {
    let before = NOTES.try_with(|notes| notes.borrow().len()).unwrap_or(0);
    attempt().map_err(|_| {
        let _ = NOTES.try_with(|notes| notes.borrow_mut().truncate(before));
        Decline::Unrelated
    })
}

pub(crate) fn describe_program(heading: &str, program: &Program) -> String {
    let mut specs: Vec<String> = program.trees.iter().map(|(_, tree)| tree.display(&program.arena)).collect();
    specs.dedup();
    format!("{heading}\n{}\n{}", specs.join("\n"), program.display())
}
