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
pub(crate) struct BatchSet<'a> {
    batches: Vec<&'a RecordBatch>,
    is_claimed: Vec<bool>,
    /// For each distinct batch, one of its places, and the last that is yet to be claimed.
    places: HashTable<(usize, Option<usize>)>,
    /// For each place, the one before it that has the same batch.
    earlier: Vec<Option<usize>>,
}

impl<'a> BatchSet<'a> {
    pub fn new(batches: impl Iterator<Item = &'a RecordBatch>) -> Self {
        let batches: Vec<_> = batches.collect();
        let mut places: HashTable<(usize, Option<usize>)> = HashTable::with_capacity(batches.len());
        let enter = |(place, batch): (usize, &&RecordBatch)| {
            let is_twin = |&(known, _): &(usize, _)| is_same(batches[known], batch);
            let entry = places.entry(hash(batch), is_twin, |&(known, _)| hash(batches[known]));
            entry.or_insert((place, None)).into_mut().1.replace(place)
        };
        let earlier = batches.iter().enumerate().map(enter).collect();
        Self { is_claimed: vec![false; batches.len()], batches, places, earlier }
    }

    pub fn claim(&mut self, batch: &RecordBatch) -> Option<usize> {
        let (_, last) =
            self.places.find_mut(hash(batch), |&(known, _)| is_same(self.batches[known], batch))?;
        let place = (*last)?;
        (*last, self.is_claimed[place]) = (self.earlier[place], true);
        Some(place)
    }

    /// They count as unclaimed, but cannot be claimed again.
    pub fn release(&mut self, claims: Vec<Option<usize>>) {
        claims.into_iter().flatten().for_each(|place| self.is_claimed[place] = false);
    }

    pub fn unclaimed(&self) -> impl Iterator<Item = &'a RecordBatch> {
        let batches = self.batches.iter().zip(&self.is_claimed);
        batches.filter(|(_, is_claimed)| !**is_claimed).map(|(batch, _)| *batch)
    }
}
