//! Orders rows by median splits, so that each node of the packed tree holds a compact box.
//!
//! Keys take turns. Their units are unrelated, so their extents are never compared.

use super::{Build, WIDTH};
use crate::column::{Native, Values, with_native};
use crate::error::IndexError;

/// A row, and the ordinal of the key that it is being split on.
#[derive(Debug, Clone, Copy, Default)]
#[repr(C, packed(4))]
pub(super) struct Entry {
    pub key: u64,
    pub row: u32,
}

pub(super) struct Splitter<'a> {
    pub keys: &'a [&'a Values],
    pub leaf_size: usize,
    pub build: &'a Build,
}

/// The key whose ordinals the entries hold, and for how many more halvings it keeps its turn.
#[derive(Clone, Copy)]
struct Turn {
    key: usize,
    halvings: u32,
    /// The halvings that each key gets in this round of turns.
    length: u32,
}

impl Splitter<'_> {
    pub fn order(&self, entries: &mut [Entry]) -> Result<(), IndexError> {
        match self.keys.len() {
            0 => Ok(()),
            count => self.split(entries, Turn { key: count - 1, halvings: 0, length: 0 }),
        }
    }

    fn split(&self, entries: &mut [Entry], mut turn: Turn) -> Result<(), IndexError> {
        if entries.len() <= self.leaf_size {
            return Ok(());
        }
        self.build.check()?;
        if turn.halvings == 0 {
            match self.next_turn(entries, turn)? {
                Some(next) => turn = next,
                None => return Ok(()),
            }
        }
        let (rows, cut) = (entries.len(), self.cut(entries.len()));
        entries.select_nth_unstable_by_key(cut, |entry| entry.key);
        let (low, high) = entries.split_at_mut(cut);
        turn.halvings -= 1;
        let (low, high) = self.build.both(rows, || self.split(low, turn), || self.split(high, turn));
        low.and(high)
    }

    /// The node boundary nearest the middle.
    fn cut(&self, rows: usize) -> usize {
        let mut child = self.leaf_size;
        while child * WIDTH < rows {
            child *= WIDTH;
        }
        rows.div_ceil(child).div_ceil(2) * child
    }

    /// Loads the next key on which the rows differ, if there is one.
    fn next_turn(&self, entries: &mut [Entry], mut turn: Turn) -> Result<Option<Turn>, IndexError> {
        let count = self.keys.len();
        for _ in 0..count {
            turn.key = (turn.key + 1) % count;
            if turn.key == 0 {
                // Longer turns load keys less often, but the last round must leave leaves square.
                let halvings_left = entries.len().div_ceil(self.leaf_size).next_power_of_two().ilog2();
                turn.length = match count {
                    1 => u32::MAX,
                    2 | 3 if halvings_left >= 2 * count as u32 => 2,
                    _ => 1,
                };
            }
            let key = self.keys[turn.key];
            with_native!(key.ty(), T => {
                let values = key.slice::<T>();
                self.build.pieces(entries, 1, &|_, piece| {
                    piece.iter_mut().for_each(|entry| entry.key = values[entry.row as usize].ordinal());
                })?;
            });
            let first = entries[0].key;
            if entries.iter().any(|entry| entry.key != first) {
                return Ok(Some(Turn { halvings: turn.length, ..turn }));
            }
        }
        Ok(None)
    }
}
