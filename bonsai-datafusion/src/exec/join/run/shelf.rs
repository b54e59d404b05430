//! One side's pieces: in a spill file, or still in the input's own Parquet files, if neighbours there are alike.

use bonsai_index::internal::Build;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_err};

use super::store::Store;
use super::weight::Weighed;
use crate::exec::parquet::{Slice, Slices};
use crate::tasks::each_in_parallel;

/// Opening a scan costs little beside this many.
const LEAST_ROWS_PER_SCAN: usize = 1 << 16;

pub(super) enum Place {
    Spilled(Store),
    /// With each piece's slice.
    InFiles(Box<Slices>, Vec<Slice>),
}

pub(super) struct Shelf {
    pub place: Place,
    pub pieces: Vec<Weighed>,
}

impl Shelf {
    pub fn new(place: Place) -> Self {
        Self { place, pieces: Vec::new() }
    }

    pub fn all(&self) -> Vec<u32> {
        (0..self.pieces.len() as u32).collect()
    }

    pub fn piece(&self, piece: u32) -> Weighed {
        self.pieces[piece as usize]
    }

    pub fn rows(&self, pieces: &[u32]) -> usize {
        pieces.iter().map(|&piece| self.piece(piece).rows).sum()
    }

    pub fn weight(&self, pieces: &[u32]) -> usize {
        pieces.iter().map(|&piece| self.piece(piece).weight).sum()
    }

    /// At least what its rows take in a spill file.
    pub fn disk_bytes(&self) -> u64 {
        match &self.place {
            Place::Spilled(store) => store.disk_bytes(),
            Place::InFiles(..) => self.weight(&self.all()) as u64 / 2,
        }
    }

    pub fn finish(&mut self) -> Result<()> {
        if let Place::Spilled(store) = &mut self.place { store.finish() } else { Ok(()) }
    }

    /// The rows of some ascending pieces, in their order.
    pub fn read(&self, pieces: &[u32], build: &Build) -> Result<Vec<RecordBatch>> {
        let (files, slices) = match &self.place {
            Place::Spilled(store) => return store.read(pieces, build),
            Place::InFiles(files, slices) => (files, slices),
        };
        let (rows, wanted) =
            (self.rows(pieces), Vec::from_iter(pieces.iter().map(|&piece| slices[piece as usize].clone())));
        let scans = (rows / LEAST_ROWS_PER_SCAN).clamp(1, build.threads());
        let of_files = wanted.chunk_by(|a, b| a.file == b.file);
        let scans = Vec::from_iter(of_files.flat_map(|slices| slices.chunks(wanted.len().div_ceil(scans))));
        let batches = each_in_parallel(scans.len(), build, |at| files.read(scans[at]))?.concat();
        if batches.iter().map(RecordBatch::num_rows).sum::<usize>() != rows {
            return exec_err!("an input of a join has changed while it was read");
        }
        Ok(batches)
    }
}
