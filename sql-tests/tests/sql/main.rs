//! Tests through SQL, in one binary.

mod aggregates;
mod contract;
mod cost;
mod data;
mod explain;
mod filters;
mod indexes;
mod join_keys;
mod join_work;
mod joins;
mod resources;
mod scripts;
mod session;
