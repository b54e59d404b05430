//! The accumulator of a search: what it takes to be among the best, and the rows that might be.
//!
//! The bound is kept apart from the rows. It tightens only on rows that surely qualify, so a
//! subtree that merely promises good rows never prunes the winner.

use bonsai_planner::internal::Ties;

use super::least_scores::LeastScores;
use super::{Pairs, Slots};
use crate::column::Native;
use crate::lanes::{Item, WIDTH, each_lane, lanes_where};
use crate::scores::within;

/// Candidates are sifted when they have doubled, and handed over if there are still this many.
const LEAST_TO_SIFT: usize = 1 << 12;
const MOST_KEPT: usize = 1 << 18;
/// So few candidates are ordered by counting those before each, which takes no branches.
const MOST_RANKED: usize = 16;

pub(super) struct TopK {
    k: usize,
    slots: Slots,
    /// Of the worst-case scores of the rows offered.
    least: LeastScores,
    thresholds: Vec<Threshold>,
    /// An outer row, an inner row, and their best-case score.
    candidates: Vec<(u32, u32, f64)>,
    sift_at: usize,
    /// Present if rows that tie need not all be kept.
    dropped: Option<Ties>,
}

#[derive(Clone, Copy)]
struct Threshold {
    /// At least `k` rows score this or better.
    bound: f64,
    /// A row is of interest if it may score this or better. It is NaN if none can be.
    cutoff: f64,
    offered: usize,
}

impl TopK {
    pub fn new(k: usize, slots: Slots, dropped: Option<Ties>) -> Self {
        let open = Threshold { bound: f64::INFINITY, cutoff: f64::INFINITY, offered: 0 };
        let (least, thresholds) = (LeastScores::new(k, slots.count()), vec![open; slots.count()]);
        let sift_at = LEAST_TO_SIFT.max(4 * k * slots.count());
        Self { k, slots, least, thresholds, candidates: Vec::new(), sift_at, dropped }
    }

    #[inline]
    pub fn cutoff(&self, outer: u32) -> f64 {
        self.thresholds[self.slots.of(outer)].cutoff
    }

    /// Notes that `rows` rows qualify, and score `worst` or better.
    pub fn promise(&mut self, outer: u32, rows: u32, worst: f64) {
        let threshold = &mut self.thresholds[self.slots.of(outer)];
        if rows as usize >= self.k && worst < threshold.bound {
            // None of those rows is in hand, so ties still count.
            (threshold.bound, threshold.cutoff) = (worst, worst);
        }
    }

    /// Takes in an item's live rows, which qualify, with the scores of its lanes.
    #[inline(always)]
    pub fn offer(&mut self, item: Item, best: &[f64; WIDTH], worst: &[f64; WIDTH]) {
        let slot = self.slots.of(item.outer);
        let (threshold, kth) = (&mut self.thresholds[slot], self.least.add(slot, worst, item.live));
        threshold.offered += item.live.count_ones() as usize;
        if threshold.offered >= self.k && kth <= threshold.bound {
            threshold.bound = kth;
            threshold.cutoff = match self.dropped.is_some_and(|ties| ties.at(kth)) {
                false => kth,
                true if kth == f64::NEG_INFINITY => f64::NAN,
                true => kth.next_down(),
            };
        }
        let mut contenders = item.live & within(best, threshold.bound);
        if contenders.count_ones() as usize > self.k
            && self.dropped.is_some_and(|ties| ties.at(threshold.bound))
        {
            // Any `k` rows that surely reach the bound will do in place of those that can only tie with it.
            let sure = item.live & within(worst, threshold.bound);
            let enough = each_lane(sure).take(self.k).fold(0_u32, |lanes, lane| lanes | 1 << lane);
            if enough.count_ones() as usize == self.k {
                contenders &= enough | lanes_where(|lane| best[lane] < threshold.bound);
            }
        }
        for lane in each_lane(contenders) {
            self.candidates.push((item.outer, item.start + lane as u32, best[lane]));
        }
    }

    /// Hands over the rows that may be among the best: at the end all, and before it any excess.
    #[inline(always)]
    pub fn report(&mut self, pairs: &mut Pairs, at_end: bool) {
        if at_end || self.candidates.len() >= self.sift_at {
            // `retain` would branch on each.
            let (candidates, mut kept) = (&mut self.candidates[..], 0);
            for at in 0..candidates.len() {
                let candidate @ (outer, _, best) = candidates[at];
                candidates[kept] = candidate;
                kept += usize::from(best <= self.thresholds[self.slots.of(outer)].bound);
            }
            self.candidates.truncate(kept);
            self.sift_at = self.sift_at.max(2 * kept.min(MOST_KEPT));
            if at_end || kept > MOST_KEPT {
                self.hand_over(pairs);
            }
        }
    }

    /// By slot and then, but for the last few bits, by score. That leaves the host's sort little to do.
    #[inline(always)]
    fn hand_over(&mut self, pairs: &mut Pairs) {
        let (count, slots, before) = (self.candidates.len(), self.slots, pairs.len());
        let mut ends = vec![0_u32; slots.count() + 1];
        self.candidates.iter().for_each(|&(outer, ..)| ends[slots.of(outer) + 1] += 1);
        (1..ends.len()).for_each(|slot| ends[slot] += ends[slot - 1]);
        let (mut keys, mut rows) = (vec![0; count + MOST_RANKED], vec![(0, 0); count]);
        for (outer, inner, score) in self.candidates.drain(..) {
            let at = &mut ends[slots.of(outer)];
            let at = std::mem::replace(at, *at + 1) as usize;
            (keys[at], rows[at]) = (score.ordinal(), (outer, inner));
        }
        pairs.outer.resize(before + count, 0);
        pairs.inner.resize(before + count, 0);
        let (outer, inner, mut start) = (&mut pairs.outer[before..], &mut pairs.inner[before..], 0);
        let mut keyed = Vec::new();
        for end in ends[..slots.count()].iter().map(|&end| end as usize) {
            let (keys, rows) = (&keys[start..], &rows[start..end]);
            let mut put = |rank: usize, row| (outer[start + rank], inner[start + rank]) = row;
            let mut put_all = |ranks: &[usize]| ranks.iter().zip(rows).for_each(|(&to, &row)| put(to, row));
            match rows.len() {
                0..=1 => put_all(&[0]),
                2..=8 => put_all(&ranks::<8>(keys, rows.len())),
                9..=MOST_RANKED => put_all(&ranks::<MOST_RANKED>(keys, rows.len())),
                _ => {
                    keyed.extend(keys.iter().copied().zip(rows.iter().copied()));
                    keyed.sort_unstable_by_key(|&(key, _)| key);
                    keyed.drain(..).enumerate().for_each(|(to, (_, row))| put(to, row));
                }
            }
            start = end;
        }
    }
}

/// The place in order of each of the first `count` keys. Their last bits give way to their indexes, so that none are equal.
#[inline(always)]
fn ranks<const MOST: usize>(keys: &[u64], count: usize) -> [usize; MOST] {
    let (mut own, mut ranks) = (*keys.first_chunk::<MOST>().expect("they are padded"), [0; MOST]);
    (0..).zip(&mut own).for_each(|(at, key)| *key = *key & !(MOST as u64 - 1) | at);
    for &earlier in &own[..count] {
        ranks.iter_mut().zip(&own).for_each(|(rank, &key)| *rank += usize::from(earlier < key));
    }
    ranks
}
