//! Tests of trees and shapes, in one binary.

mod grid;
mod lattice;
mod meshes;
mod set_operators;
mod shape_rules;
mod shape_tests;
mod solid_pairs;
mod traversal;
