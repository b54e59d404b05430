//! The record of which rows of a chunk have a match.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use bonsai_index::internal::Layout;

/// It is complete once all its holds are released.
pub(crate) struct Marks {
    rows: u32,
    words: Vec<AtomicU64>,
    holds: AtomicUsize,
    /// Marks for a single round are kept in its tree's order, in which they are set. Others are
    /// kept by address.
    order: Option<OnceLock<Arc<Layout>>>,
    /// For a chunk of pieces that other chunks may hold too, the marks of each piece.
    pieces: Vec<Arc<Marks>>,
}

impl Marks {
    /// The marks start with one hold, for the rounds that are yet to be made.
    pub fn new(rows: usize, single_round: bool) -> Self {
        let words = (0..rows.div_ceil(64)).map(|_| AtomicU64::new(0)).collect();
        let order = single_round.then(OnceLock::new);
        Self { rows: rows as u32, words, holds: AtomicUsize::new(1), order, pieces: Vec::new() }
    }

    /// Those of a piece that will be in this many chunks.
    pub fn shared(rows: usize, chunks: usize) -> Self {
        Self { holds: chunks.into(), ..Self::new(rows, false) }
    }

    pub fn of_pieces<'a>(pieces: impl Iterator<Item = &'a Arc<Marks>>) -> Self {
        let pieces = Vec::from_iter(pieces.cloned());
        let own = Self::new(pieces.iter().map(|piece| piece.rows as usize).sum(), false);
        Self { pieces, ..own }
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + size_of_val(&self.words[..])
    }

    pub(super) fn is_in_tree_order(&self) -> bool {
        self.order.is_some()
    }

    pub(super) fn set_order(&self, layout: &Arc<Layout>) {
        self.order.iter().for_each(|order| _ = order.set(Arc::clone(layout)));
    }

    /// The address of the row with the `index`th mark, and whether it has a match.
    pub fn get(&self, index: u32) -> (u32, bool) {
        let order = self.order.as_ref().and_then(OnceLock::get);
        let is_set = self.words[index as usize / 64].load(Ordering::Relaxed) >> (index % 64) & 1 == 1;
        (order.map_or(index, |layout| layout.row_numbers()[index as usize]), is_set)
    }

    /// Atomic writes are slow, so neighbouring marks share one.
    pub(super) fn set(&self, indexes: impl Iterator<Item = u32>) {
        let flush = |word: u32, bits: u64| {
            if bits != 0 && self.words[word as usize].load(Ordering::Relaxed) & bits != bits {
                self.words[word as usize].fetch_or(bits, Ordering::Relaxed);
            }
        };
        let (mut word, mut bits) = (0, 0);
        for index in indexes {
            if index / 64 != word {
                flush(std::mem::replace(&mut word, index / 64), std::mem::take(&mut bits));
            }
            bits |= 1 << (index % 64);
        }
        flush(word, bits);
    }

    /// With no branch on any count, since those are unpredictable.
    pub(super) fn set_counted(&self, first: u32, counts: &[u64]) {
        let (mut index, mut rest) = (first as usize, counts);
        while let Some(some) =
            rest.split_off(..rest.len().min(64 - index % 64)).filter(|some| !some.is_empty())
        {
            let bits = (0..).zip(some).fold(0, |bits, (at, &count)| bits | u64::from(count > 0) << at);
            self.words[index / 64].fetch_or(bits << (index % 64), Ordering::Relaxed);
            index += some.len();
        }
    }

    /// As [`Marks::get`], for those in `range` that are set, or else for the others.
    pub fn those(&self, range: Range<u32>, are_set: bool) -> Vec<(u32, bool)> {
        let mut found = Vec::new();
        for word in range.start / 64..range.end.div_ceil(64) {
            let mut bits =
                self.words[word as usize].load(Ordering::Relaxed) ^ if are_set { 0 } else { u64::MAX };
            while bits != 0 {
                let index = 64 * word + bits.trailing_zeros();
                found.extend(range.contains(&index).then(|| self.get(index)));
                bits &= bits - 1;
            }
        }
        found
    }

    pub fn hold(&self, count: usize) {
        self.holds.fetch_add(count, Ordering::Relaxed);
    }

    /// The rows whose marks this completes. It gives them only to the last to release, who then sees every mark.
    pub fn release(&self) -> Vec<Range<u32>> {
        if self.holds.fetch_sub(1, Ordering::AcqRel) != 1 {
            return Vec::new();
        }
        if self.pieces.is_empty() {
            return Vec::from_iter(std::iter::once(0..self.rows));
        }
        let (mut complete, mut start) = (Vec::<Range<u32>>::new(), 0);
        for piece in &self.pieces {
            piece.set((0..piece.rows).filter(|row| self.get(start + row).1));
            if !piece.release().is_empty() {
                self.set((0..piece.rows).filter(|&row| piece.get(row).1).map(|row| start + row));
                let first = complete.pop_if(|last| last.end == start).map_or(start, |last| last.start);
                complete.push(first..start + piece.rows);
            }
            start += piece.rows;
        }
        complete
    }
}
