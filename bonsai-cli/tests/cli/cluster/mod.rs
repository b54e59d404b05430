//! Queries on worker processes.

mod failures;
pub mod harness;
mod placement;
mod security;
mod shuffles;
