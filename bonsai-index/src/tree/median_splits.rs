//! Orders rows by median splits, so that each node of the packed tree holds a compact box.
//!
//! Keys take turns. Their units are unrelated, so their extents are never compared. Order affects
//! only speed, since bounds are taken from the rows afterwards.

use rayon::prelude::*;

use super::distribute::distribute;
use super::ranked_splits::{MOST_RANKED, Ranking};
use super::select::{Entry, Scratch, spread};
use crate::build::{Build, PARALLEL_ROWS};
use crate::error::Result;
use crate::lanes::WIDTH;

/// More rows than this do not fit the cache, and are distributed.
const MOST_ROWS_TO_SPREAD: usize = 1 << 16;
/// One distribution makes at most this many halvings, or too many of its buckets would hold a cut.
const MOST_HALVINGS_AT_ONCE: u32 = 5;
/// Ranking pays for this many halvings or more.
const LEAST_HALVINGS_TO_RANK: u32 = 5;

#[derive(Default)]
pub(super) struct Room<const N: usize> {
    scratch: Scratch<N>,
    ranking: Ranking,
}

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
    /// Orders each of `parts` by itself.
    pub fn order<const N: usize>(&self, parts: Vec<&mut [Entry<N>]>) -> Result<()> {
        let first = Turn { key: self.keys.saturating_sub(1), halvings: 0, length: 0 };
        self.each(parts, |part| part.len(), |part, room| self.split(part, first, room))
    }

    /// Orders the `rows` entries that `read` gives. Their first pass is the one that puts them in memory.
    /// `None` if they are too few for that to pay. They must differ in their first key.
    pub fn order_read<const N: usize>(
        &self,
        rows: usize,
        read: &(impl Fn(usize, &mut [Entry<N>]) + Sync),
    ) -> Result<Option<Vec<Entry<N>>>> {
        if rows <= MOST_ROWS_TO_SPREAD.max(self.leaf_size) {
            return Ok(None);
        }
        let length = self.turn_length(rows);
        let (cuts, turn) = self.cuts(rows, Turn { key: 0, halvings: length, length });
        let mut entries = distribute(rows, read, (0, &cuts), self.build)?;
        self.each(
            between(&mut entries, &cuts),
            |part| part.len(),
            |part, room| self.split(part, turn, room),
        )?;
        Ok(Some(entries))
    }

    fn each<Part: Send, const N: usize>(
        &self,
        parts: Vec<Part>,
        rows: impl Fn(&Part) -> usize,
        work: impl Fn(Part, &mut Room<N>) -> Result<()> + Sync,
    ) -> Result<()> {
        if parts.iter().map(rows).sum::<usize>() >= PARALLEL_ROWS && self.build.has_threads() {
            return parts.into_par_iter().try_for_each_init(Room::default, |room, part| work(part, room));
        }
        let mut room = Room::default();
        parts.into_iter().try_for_each(|part| work(part, &mut room))
    }

    fn split<const N: usize>(&self, entries: &mut [Entry<N>], turn: Turn, room: &mut Room<N>) -> Result<()> {
        let rows = entries.len();
        if self.ranks(rows, turn) {
            let Room { scratch: Scratch { entries: copy, .. }, ranking } = room;
            copy.clear();
            copy.extend_from_slice(entries);
            return self.split_ranked(copy, entries, turn, ranking);
        }
        let Some(turn) = self.next_turn(entries, turn) else { return Ok(()) };
        self.build.check()?;
        let (cuts, next) = self.cuts(rows, turn);
        if rows <= MOST_ROWS_TO_SPREAD {
            spread(entries, turn.key, &cuts, &mut room.scratch);
            return between(entries, &cuts).into_iter().try_for_each(|part| self.split(part, next, room));
        }
        let read =
            |first: usize, piece: &mut [Entry<N>]| piece.copy_from_slice(&entries[first..][..piece.len()]);
        let mut moved = distribute(rows, &read, (turn.key, &cuts), self.build)?;
        let parts = Vec::from_iter(between(&mut moved, &cuts).into_iter().zip(between(entries, &cuts)));
        self.each(
            parts,
            |part| part.0.len(),
            |(moved, home), room| {
                if self.ranks(moved.len(), next) {
                    return self.split_ranked(moved, home, next, &mut room.ranking);
                }
                home.copy_from_slice(moved);
                self.split(home, next, room)
            },
        )
    }

    /// Whether all further splits of some rows go by ranks. Those start where a turn has ended.
    fn ranks(&self, rows: usize, turn: Turn) -> bool {
        (self.keys, turn.halvings) == (2, 0)
            && rows <= MOST_RANKED
            && halvings_to(self.leaf_size, rows) >= LEAST_HALVINGS_TO_RANK
    }

    fn split_ranked<const N: usize>(
        &self,
        entries: &[Entry<N>],
        ordered: &mut [Entry<N>],
        ended: Turn,
        ranking: &mut Ranking,
    ) -> Result<()> {
        let cut = |rows| (rows > self.leaf_size).then(|| self.cut(rows));
        let owed = if ended.key == 0 { ended.length } else { 0 };
        self.build.check().map(|()| ranking.order(entries, ordered, owed, &cut))
    }

    /// The cuts of one pass, and what is then left of the turn.
    fn cuts(&self, rows: usize, turn: Turn) -> (Vec<usize>, Turn) {
        let most = if rows > MOST_ROWS_TO_SPREAD { MOST_HALVINGS_AT_ONCE } else { turn.halvings };
        let (halvings, mut cuts) = (turn.halvings.min(most), Vec::with_capacity(WIDTH));
        self.list_cuts(0, rows, halvings, &mut cuts);
        (cuts, Turn { halvings: turn.halvings - halvings, ..turn })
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
        let halvings_left = halvings_to(self.leaf_size, rows);
        match (self.keys, halvings_left / self.keys as u32) {
            (1, _) if rows > MOST_ROWS_TO_SPREAD => MOST_HALVINGS_AT_ONCE,
            (1, _) => 7,
            (2, _) if rows > MOST_RANKED => {
                let to_rank = halvings_to(self.leaf_size.max(MOST_RANKED / 2), rows);
                // If one pass is enough, the second key takes its turn by ranks.
                let passes = if rows <= MOST_RANKED << MOST_HALVINGS_AT_ONCE { 1 } else { 2 };
                to_rank.div_ceil(passes).min(MOST_HALVINGS_AT_ONCE)
            }
            (_, 6..) => 4,
            (_, each) => each.clamp(1, 2),
        }
    }
}

fn halvings_to(size: usize, rows: usize) -> u32 {
    rows.div_ceil(size).next_power_of_two().ilog2()
}

fn between<'a, T>(mut entries: &'a mut [T], cuts: &[usize]) -> Vec<&'a mut [T]> {
    let mut parts = Vec::from_iter(cuts.iter().rev().filter_map(|&cut| entries.split_off_mut(cut..)));
    parts.push(entries);
    parts.reverse();
    parts
}
