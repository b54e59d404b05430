//! A piece for each cell that has rows, which stands for all of them. Processes send each other theirs as words.

use super::Pieces;
use crate::build::Build;
use crate::column::Values;
use crate::error::{IndexError, Result};
use crate::lanes::Span;
use crate::summary::Summaries;
use crate::tree::{Groups, LEAF_SIZES, Layout, Tree};

#[derive(Default)]
pub struct Census {
    pub pieces: Pieces,
    /// For each piece. They ascend.
    pub cells: Vec<u32>,
}

impl Census {
    /// All calls must have the same kinds of column.
    pub fn add(&mut self, cells: &Groups, columns: &[Values], summaries: &[Summaries]) -> Result<()> {
        let build = &Build::default();
        let ordered = Layout::order(cells.of_row.len(), &[], Some(cells), *LEAF_SIZES.end(), build)?;
        let tree = Tree::new(&ordered, columns, Some(summaries), build)?;
        let cell_of = |span: Span| cells.of_row[tree.layout.row_numbers()[span.start as usize] as usize];
        self.cells.extend(self.pieces.add(&tree).into_iter().map(cell_of));
        self.merge_cells();
        Ok(())
    }

    pub fn words(&self) -> Vec<u64> {
        let mut words = vec![self.cells.len() as u64];
        words.extend(self.cells.iter().map(|&cell| u64::from(cell)).chain(self.pieces.rows.iter().copied()));
        self.pieces.columns.iter().for_each(|extents| extents.write(&mut words));
        words
    }

    /// Adds the [`Census::words`] of other rows. It must have had rows, to know its kinds of column.
    pub fn absorb(&mut self, mut words: &[u64]) -> Result<()> {
        let mut read = || {
            let count = *words.split_off_first()? as usize;
            if count > 0 {
                self.cells.extend(words.split_off(..count)?.iter().map(|&cell| cell as u32));
                self.pieces.rows.extend(words.split_off(..count)?);
                self.pieces.columns.iter_mut().try_for_each(|extents| extents.read(&mut words, count))?;
            }
            words.is_empty().then_some(())
        };
        read().ok_or_else(|| IndexError::Mismatch("a census has other columns".into()))?;
        self.merge_cells();
        Ok(())
    }

    /// Forgets its rows, and keeps its kinds of column.
    pub fn clear(&mut self) {
        (self.pieces, self.cells) = (self.pieces.merged(&[], &[]), Vec::new());
    }

    /// For a column of ranks, of which one may stand for several values.
    pub fn blur(&mut self, column: usize) {
        self.pieces.columns[column].blur();
    }

    /// Whether some key could not be computed. A row's cell then depends on its neighbours.
    pub fn has_failed(&self) -> bool {
        self.pieces.columns.iter().any(|extents| extents.has_failed())
    }

    fn merge_cells(&mut self) {
        let (cells, mut order) = (std::mem::take(&mut self.cells), Vec::new());
        order.extend(0..cells.len() as u32);
        order.sort_by_key(|&piece| cells[piece as usize]);
        let mut runs: Vec<Span> = Vec::new();
        for run in order.chunk_by(|&a, &b| cells[a as usize] == cells[b as usize]) {
            runs.push(Span { start: runs.last().map_or(0, |last| last.end()), len: run.len() as u32 });
            self.cells.push(cells[run[0] as usize]);
        }
        self.pieces = self.pieces.merged(&order, &runs);
    }
}
