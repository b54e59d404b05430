//! Tells batches apart by their buffers. Those are immutable, and holding them keeps their addresses from
//! being used again. INSERT, UPDATE and DELETE leave the buffers of the batches that they do not touch.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayData, ArrayRef, RecordBatch};
use hashbrown::HashTable;

fn is_same(a: &RecordBatch, b: &RecordBatch) -> bool {
    let same = |(a, b): (&ArrayRef, &ArrayRef)| Arc::ptr_eq(a, b) || a.to_data().ptr_eq(&b.to_data());
    (a.num_rows(), a.num_columns()) == (b.num_rows(), b.num_columns())
        && a.columns().iter().zip(b.columns()).all(same)
}

/// Empty batches do not count.
pub(super) fn are_same<'a>(
    ours: impl Iterator<Item = &'a RecordBatch>,
    theirs: impl Iterator<Item = &'a RecordBatch>,
) -> bool {
    let has_rows = |batch: &&RecordBatch| batch.num_rows() > 0;
    let mut theirs = theirs.filter(has_rows);
    ours.filter(has_rows).all(|batch| theirs.next().is_some_and(|other| is_same(batch, other)))
        && theirs.next().is_none()
}

fn hash(batch: &RecordBatch) -> u64 {
    fn address(data: &ArrayData) -> Option<u64> {
        let own = data.buffers().first().map(|buffer| (buffer.as_ptr().addr() + data.offset()) as u64);
        own.or_else(|| data.child_data().iter().find_map(address))
    }
    let address = batch.columns().iter().find_map(|column| address(&column.to_data())).unwrap_or(0);
    address.wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(32)
}

/// A table's batches, each of which one segment may claim. The same batch may come several times.
pub(super) struct BatchSet<'a> {
    batches: Vec<&'a RecordBatch>,
    is_claimed: Vec<bool>,
    places: HashTable<usize>,
}

impl<'a> BatchSet<'a> {
    pub fn new(batches: impl Iterator<Item = &'a RecordBatch>) -> Self {
        let batches: Vec<_> = batches.collect();
        let mut places = HashTable::with_capacity(batches.len());
        for (place, batch) in batches.iter().enumerate() {
            places.insert_unique(hash(batch), place, |&place| hash(batches[place]));
        }
        Self { is_claimed: vec![false; batches.len()], batches, places }
    }

    pub fn claim(&mut self, batch: &RecordBatch) -> Option<usize> {
        let place = *self
            .places
            .find(hash(batch), |&place| !self.is_claimed[place] && is_same(self.batches[place], batch))?;
        self.is_claimed[place] = true;
        Some(place)
    }

    pub fn release(&mut self, claims: Vec<Option<usize>>) {
        claims.into_iter().flatten().for_each(|place| self.is_claimed[place] = false);
    }

    pub fn unclaimed(&self) -> impl Iterator<Item = &'a RecordBatch> {
        self.batches
            .iter()
            .zip(&self.is_claimed)
            .filter(|(_, is_claimed)| !**is_claimed)
            .map(|(batch, _)| *batch)
    }
}
