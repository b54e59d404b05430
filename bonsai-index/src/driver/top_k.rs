//! The accumulator of a search: what it takes to be among the best, and the rows that might be.
//!
//! The bound is kept apart from the rows. It tightens only on rows that surely qualify, so a
//! subtree that merely promises good rows never prunes the winner.

use bonsai_planner::internal::Ties;

use super::{Pairs, Slots};
use crate::lanes::{Item, WIDTH, each_lane, greater, lanes_where, lesser};
use crate::scores::{least, within};

/// Candidates are sifted when they have doubled, and handed over if there are still this many.
const LEAST_TO_SIFT: usize = 1 << 12;
const MOST_KEPT: usize = 1 << 18;
/// A heap this small is kept in descending order, which takes no branches.
const MOST_KEPT_SORTED: usize = 16;
/// So few candidates are ordered by counting those before each, which takes no branches either.
const MOST_RANKED: usize = 8;

pub(super) struct TopK {
    k: usize,
    slots: Slots,
    /// For each slot, a max-heap of the `k` least worst-case scores of the rows offered.
    heaps: Vec<f64>,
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
        let (heaps, thresholds) = (vec![f64::INFINITY; k * slots.count()], vec![open; slots.count()]);
        let sift_at = LEAST_TO_SIFT.max(4 * k * slots.count());
        Self { k, slots, heaps, thresholds, candidates: Vec::new(), sift_at, dropped }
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
        let (threshold, heap) = (&mut self.thresholds[slot], &mut self.heaps[slot * self.k..][..self.k]);
        match self.k {
            1 => heap[0] = lesser(least(worst, item.live), heap[0]),
            2 => merge::<2>(heap, worst, item.live),
            3 => merge::<3>(heap, worst, item.live),
            4 => merge::<4>(heap, worst, item.live),
            5 => merge::<5>(heap, worst, item.live),
            _ => each_lane(item.live).for_each(|lane| replace_greatest(heap, worst[lane])),
        }
        threshold.offered += item.live.count_ones() as usize;
        if threshold.offered >= self.k && heap[0] <= threshold.bound {
            threshold.bound = heap[0];
            threshold.cutoff = match self.dropped.is_some_and(|ties| ties.at(heap[0])) {
                false => heap[0],
                true if heap[0] == f64::NEG_INFINITY => f64::NAN,
                true => heap[0].next_down(),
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

    /// By slot and then by score, which leaves the host's sort little to do.
    #[inline(always)]
    fn hand_over(&mut self, pairs: &mut Pairs) {
        let (count, slots, before) = (self.candidates.len(), self.slots, pairs.len());
        let mut ends = vec![0_u32; slots.count() + 1];
        self.candidates.iter().for_each(|&(outer, ..)| ends[slots.of(outer) + 1] += 1);
        (1..ends.len()).for_each(|slot| ends[slot] += ends[slot - 1]);
        let (mut scores, mut rows) = (vec![0.0; count + MOST_RANKED], vec![(0, 0); count]);
        for (outer, inner, score) in self.candidates.drain(..) {
            let at = &mut ends[slots.of(outer)];
            let at = std::mem::replace(at, *at + 1) as usize;
            (scores[at], rows[at]) = (score, (outer, inner));
        }
        pairs.outer.resize(before + count, 0);
        pairs.inner.resize(before + count, 0);
        let (outer, inner, mut start) = (&mut pairs.outer[before..], &mut pairs.inner[before..], 0);
        for end in ends[..slots.count()].iter().map(|&end| end as usize) {
            if end - start > MOST_RANKED {
                let mut order: Vec<usize> = (start..end).collect();
                order.sort_unstable_by(|&a, &b| scores[a].total_cmp(&scores[b]));
                (start..).zip(order).for_each(|(to, from)| (outer[to], inner[to]) = rows[from]);
            } else {
                let (own, all) = (&scores[start..][..MOST_RANKED], (1 << (end - start)) - 1);
                for (at, &score) in own[..end - start].iter().enumerate() {
                    let better = lanes_where(|lane| lane < MOST_RANKED && own[lane] < score);
                    let alike = lanes_where(|lane| lane < MOST_RANKED && own[lane] == score);
                    let to = start + (better & all | alike & ((1 << at) - 1)).count_ones() as usize;
                    (outer[to], inner[to]) = rows[start + at];
                }
            }
            start = end;
        }
    }
}

/// Puts the live scores in a heap that is small enough to stay in registers.
#[inline(always)]
fn merge<const K: usize>(heap: &mut [f64], scores: &[f64; WIDTH], live: u32) {
    let mut held: [f64; K] = *heap.first_chunk().expect("a heap has k scores");
    for lane in each_lane(live) {
        // Each place waits only for its neighbour, and so one score follows another through them.
        held.iter_mut()
            .rfold(scores[lane], |score, held| greater(std::mem::replace(held, lesser(*held, score)), score));
    }
    heap[..K].copy_from_slice(&held);
}

/// Puts `score` in place of a max-heap's greatest, if it is less.
#[inline(always)]
fn replace_greatest(heap: &mut [f64], score: f64) {
    let last = heap.len() - 1;
    if heap.len() <= MOST_KEPT_SORTED {
        (0..last).for_each(|at| heap[at] = greater(lesser(heap[at], score), heap[at + 1]));
        heap[last] = lesser(heap[last], score);
    } else if score < heap[0] {
        let mut at = 0;
        while 2 * at < last {
            let (left, right) = (2 * at + 1, last.min(2 * at + 2));
            let child = if heap[right] > heap[left] { right } else { left };
            if heap[child] <= score {
                break;
            }
            (heap[at], at) = (heap[child], child);
        }
        heap[at] = score;
    }
}
