//! Pieces: leaves of trees whose rows are kept elsewhere, such as on disk. Only their summaries stay.
//!
//! Any number of trees give their leaves, so pieces may overlap. `clusters` brings neighbours together, and `pairing` is
//! the dual traversal with pieces for rows. A `census` has a piece for each cell of a cluster's shuffle. It relies on `tree` and `kernel`.

mod census;
mod clusters;
mod extents;
mod pairing;

pub use census::Census;
pub use clusters::Size;
pub use pairing::{Pairing, Sought};

use crate::column::Values;
use crate::lanes::Span;
use crate::tree::Tree;
use extents::Extents;

#[derive(Default)]
pub struct Pieces {
    columns: Vec<Extents>,
    rows: Vec<u64>,
}

impl Pieces {
    pub fn count(&self) -> usize {
        self.rows.len()
    }

    pub fn rows(&self, piece: u32) -> u64 {
        self.rows[piece as usize]
    }

    /// Adds a piece for each leaf, and gives the positions of each. All trees must have the same kinds of column.
    pub fn add(&mut self, tree: &Tree) -> Vec<Span> {
        let nodes = tree.layout.nodes();
        let mut leaves = Vec::from_iter((0..nodes.len()).filter(|&id| nodes[id].children.len == 0));
        leaves.sort_unstable_by_key(|&id| nodes[id].rows.start);
        if self.columns.is_empty() {
            self.columns = tree.columns.iter().map(|column| Extents::like(column)).collect();
        }
        self.columns.iter_mut().zip(&tree.columns).for_each(|(extents, column)| extents.add(column, &leaves));
        self.rows.extend(leaves.iter().map(|&id| u64::from(nodes[id].rows.len)));
        leaves.iter().map(|&id| nodes[id].rows).collect()
    }

    /// Gives a column other numbers, in the same order: `ends` has each piece's least and then its greatest.
    pub fn renumber(&mut self, column: usize, ends: &Values) {
        self.columns.get_mut(column).into_iter().for_each(|extents| extents.renumber(ends));
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&self.rows[..]) + self.columns.iter().map(Extents::bytes).sum::<usize>()
    }

    /// A piece for each of some runs of `order`, that stands for all of those.
    fn merged(&self, order: &[u32], runs: &[Span]) -> Self {
        let rows = |run: &Span| order[run.range()].iter().map(|&piece| self.rows[piece as usize]).sum();
        let columns = self.columns.iter().map(|extents| extents.merged(order, runs)).collect();
        Self { columns, rows: runs.iter().map(rows).collect() }
    }
}
