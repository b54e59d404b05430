//! Tests of trees and shapes, in one binary.

mod grid;
mod shape_rules;
mod shape_tests;
mod traversal;
