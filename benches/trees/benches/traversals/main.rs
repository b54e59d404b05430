//! Traversals alone, with no SQL and no building: beside hand-written ones on the same trees, and beside scans.

mod filters;
mod generated;
mod hand;
mod joins;
mod trees;

use bonsai_tree_benches::configured;
use criterion::{criterion_group, criterion_main};

criterion_group! {
    name = benches;
    config = configured();
    targets = joins::counts, joins::searches, filters::compare
}
criterion_main!(benches);
