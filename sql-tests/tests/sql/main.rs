//! Tests through SQL, in one binary.

mod aggregates;
mod best;
mod bound_rules;
mod contract;
mod cost;
mod data;
mod explain;
mod filters;
mod functions;
mod fuzz;
mod great_circle;
mod indexes;
mod join_keys;
mod join_work;
mod joins;
mod limits;
mod meshes;
mod nearest;
mod resources;
mod scripts;
mod session;
mod spatial;
mod spatial_files;
mod spatial_suites;
mod subqueries;
mod uniform;
