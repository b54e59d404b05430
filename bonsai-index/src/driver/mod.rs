//! The driver, which executes TTIR.
//!
//! A [`Cursor`] pops a batch of items, runs their arm's kernel, and performs each action on the
//! lanes that select it. It stops after a bounded amount of work, so its host can stream results,
//! yield, and cancel. It relies on the trees' facts being covered by those that the program was lowered with. It knows
//! no SQL: a row that kernels cannot decide goes to the host, through [`Cursor::step`].

mod accumulators;
mod actions;
mod cursor;
mod estimate;
mod least_scores;
mod merging;
mod output;
mod queues;
mod refine;
mod search;
mod top_k;
mod traversal;

use std::time::Duration;

pub use accumulators::{Accumulators, Slots};
pub use cursor::{Cursor, Postponed};
pub use estimate::Estimate;
pub use output::{Block, Output, Pairs};
pub use traversal::Traversal;

use crate::kernel::Compilation;
use crate::lanes::Span;

/// A cursor's part of a traversal.
#[derive(Debug, Clone, Copy)]
pub enum Share {
    /// These outer rows, against the whole inner tree.
    OuterRows(Span),
    /// The same, against one part of each inner group.
    OuterRowsInPart(Span, u32),
    /// One of `count` disjoint shares of the inner tree, with no outer side.
    OfInner { index: usize, count: usize },
}

impl Share {
    pub const WHOLE: Share = Share::OfInner { index: 0, count: 1 };
}

/// In a join, a node or row counts once for each outer row or node that meets it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Counters {
    pub nodes_visited: u64,
    pub nodes_pruned: u64,
    /// Nodes whose rows all matched, with no test.
    pub nodes_included: u64,
    pub rows_tested: u64,
    /// Nodes and rows that bounds did not settle, and so were tested against a shape, a string or a vector itself.
    pub shapes_tested: u64,
    /// Tested rows that were left to the host.
    pub rows_undecided: u64,
    /// Rows or pairs that the host gave to accumulators of its own, and the states that it merged into those.
    pub rows_folded: u64,
    pub states_merged: u64,
    pub kernels_compiled: u64,
    /// Of those, the ones that Cranelift did not make.
    pub kernels_in_avx2: u64,
    pub compile_time: Duration,
}

impl Counters {
    fn compiled(&mut self, Compilation { time, is_avx2 }: Compilation) {
        self.kernels_compiled += 1;
        self.kernels_in_avx2 += u64::from(is_avx2);
        self.compile_time += time;
    }
}
