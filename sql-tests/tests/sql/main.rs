//! Tests through SQL, in one binary.

mod aggregates;
mod best;
mod contract;
mod cost;
mod data;
mod explain;
mod filters;
mod indexes;
mod join_keys;
mod join_work;
mod joins;
mod nearest;
mod resources;
mod scripts;
mod session;
mod subqueries;
