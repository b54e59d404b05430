//! Orders rows by median splits, so that each node of the packed tree holds a compact box.
//!
//! Keys take turns. Their units are unrelated, so their extents are never compared. Order affects
//! only speed, since bounds are taken from the rows afterwards.

use super::select::{Entry, Scratch, select_one, spread};
use crate::build::Build;
use crate::error::Result;
use crate::lanes::WIDTH;

/// More rows than this are halved in place. Fewer are cut many ways at once, through a copy.
const MOST_ROWS_TO_SPREAD: usize = 1 << 17;

pub(super) struct MedianSplitter<'a> {
    /// How many of an entry's keys are in use.
    pub keys: usize,
    pub leaf_size: usize,
    pub build: &'a Build,
}

/// The key being split on, and for how many more halvings it keeps its turn.
#[derive(Clone, Copy)]
struct Turn {
    key: usize,
    halvings: u32,
    /// The halvings that each key gets in this round of turns.
    length: u32,
}

impl MedianSplitter<'_> {
    pub fn order<const N: usize>(&self, entries: &mut [Entry<N>], scratch: &mut Scratch<N>) -> Result<()> {
        self.split(entries, Turn { key: self.keys - 1, halvings: 0, length: 0 }, scratch)
    }

    fn split<const N: usize>(
        &self,
        entries: &mut [Entry<N>],
        turn: Turn,
        scratch: &mut Scratch<N>,
    ) -> Result<()> {
        let Some(turn) = self.next_turn(entries, turn) else { return Ok(()) };
        self.build.check()?;
        let rows = entries.len();
        if rows > MOST_ROWS_TO_SPREAD {
            let (cut, turn) = (self.cut(rows), Turn { halvings: turn.halvings - 1, ..turn });
            select_one(entries, turn.key, cut);
            let (low, high) = entries.split_at_mut(cut);
            let split_high = || self.split(high, turn, &mut Scratch::default());
            let (low, high) = self.build.both(rows, || self.split(low, turn, scratch), split_high);
            return low.and(high);
        }
        let mut cuts = Vec::with_capacity(WIDTH);
        self.list_cuts(0, rows, turn.halvings, &mut cuts);
        spread(entries, turn.key, &cuts, scratch);
        let mut start = 0;
        for end in cuts.into_iter().chain([rows]) {
            if end - start > self.leaf_size {
                self.split(&mut entries[start..end], Turn { halvings: 0, ..turn }, scratch)?;
            }
            start = end;
        }
        Ok(())
    }

    /// The node boundary nearest the middle.
    fn cut(&self, rows: usize) -> usize {
        let mut child = self.leaf_size;
        while child * WIDTH < rows {
            child *= WIDTH;
        }
        (rows as u32).div_ceil(child as u32).div_ceil(2) as usize * child
    }

    fn list_cuts(&self, start: usize, rows: usize, halvings: u32, cuts: &mut Vec<usize>) {
        if halvings > 0 && rows > self.leaf_size {
            let cut = self.cut(rows);
            self.list_cuts(start, cut, halvings - 1, cuts);
            cuts.push(start + cut);
            self.list_cuts(start + cut, rows - cut, halvings - 1, cuts);
        }
    }

    /// `turn`, or else that of the next key on which the rows differ, if there is one.
    fn next_turn<const N: usize>(&self, entries: &[Entry<N>], mut turn: Turn) -> Option<Turn> {
        if entries.len() <= self.leaf_size {
            return None;
        }
        if turn.halvings > 0 {
            return Some(turn);
        }
        for _ in 0..self.keys {
            turn.key = if turn.key + 1 == self.keys { 0 } else { turn.key + 1 };
            if turn.key == 0 {
                turn.length = self.turn_length(entries.len());
            }
            let first = entries[0].keys[turn.key];
            if entries.iter().any(|entry| entry.keys[turn.key] != first) {
                return Some(Turn { halvings: turn.length, ..turn });
            }
        }
        None
    }

    /// Long turns take fewer passes, and short ones keep the lowest nodes square, where it matters.
    fn turn_length(&self, rows: usize) -> u32 {
        let halvings_left = (rows as u32).div_ceil(self.leaf_size as u32).next_power_of_two().ilog2();
        match (self.keys, halvings_left / self.keys as u32) {
            (1, _) => 7,
            (_, 6..) => 4,
            (_, each) => each.clamp(1, 2),
        }
    }
}
