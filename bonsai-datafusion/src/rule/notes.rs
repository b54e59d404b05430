//! What the rule decided and why, for EXPLAIN VERBOSE.
//!
//! A rule's only output is a plan, and a plan that Bonsai declines must stay as it is. So notes
//! reach the planner through the task that runs them both.

use std::cell::RefCell;

use bonsai_planner::internal::Program;

tokio::task_local! {
    static NOTES: RefCell<Vec<String>>;
}

pub(crate) async fn collect<T>(planning: impl Future<Output = T>) -> (T, Vec<String>) {
    NOTES.scope(RefCell::default(), async { (planning.await, NOTES.with(RefCell::take)) }).await
}

/// Does nothing unless notes are being collected.
pub(crate) fn add(note: impl FnOnce() -> String) {
    let _ = NOTES.try_with(|notes| notes.borrow_mut().push(note()));
}

pub(super) fn describe(heading: &str, program: &Program) -> String {
    let mut specs: Vec<String> = program.trees.iter().map(|(_, tree)| tree.display(&program.arena)).collect();
    specs.dedup();
    format!("{heading}\n{}\n{}", specs.join("\n"), program.display())
}
