//! The accumulator of a search: what it takes to be among the best, and the rows that might be.
//!
//! The bound is kept apart from the rows. It tightens only on rows that surely qualify, so a
//! subtree that merely promises good rows never prunes the winner.

use super::{Pairs, Slots};
use crate::kernel::{Item, lanes_where};
use crate::tree::WIDTH;

/// Candidates are sifted when they have doubled, and handed over if there are still this many.
const LEAST_TO_SIFT: usize = 1 << 12;
const MOST_KEPT: usize = 1 << 18;
/// A heap this small is kept in descending order, which takes no branches.
const MOST_KEPT_SORTED: usize = 16;

pub(super) struct Leaders {
    k: usize,
    slots: Slots,
    /// For each slot, a max-heap of the `k` least worst-case scores of the rows offered.
    heaps: Vec<f64>,
    standards: Vec<Standard>,
    /// An outer row, an inner row, and their best-case score.
    candidates: Vec<(u32, u32, f64)>,
    sift_at: usize,
    /// Whether rows that tie at a score need not all be kept.
    drops_ties_at: Box<dyn Fn(f64) -> bool + Send + Sync>,
}

#[derive(Clone, Copy)]
struct Standard {
    /// At least `k` rows score this or better.
    bound: f64,
    /// A row is of interest if it may score this or better. It is NaN if none can be.
    cutoff: f64,
    offered: usize,
}

impl Leaders {
    pub fn new(k: usize, slots: Slots, drops_ties_at: Box<dyn Fn(f64) -> bool + Send + Sync>) -> Self {
        let open = Standard { bound: f64::INFINITY, cutoff: f64::INFINITY, offered: 0 };
        let (heaps, standards) = (vec![f64::INFINITY; k * slots.count()], vec![open; slots.count()]);
        Self {
            k,
            slots,
            heaps,
            standards,
            candidates: Vec::new(),
            sift_at: LEAST_TO_SIFT.max(4 * k * slots.count()),
            drops_ties_at,
        }
    }

    #[inline]
    pub fn cutoff(&self, outer: u32) -> f64 {
        self.standards[self.slots.of(outer)].cutoff
    }

    /// Notes that `rows` rows qualify, and score `worst` or better.
    pub fn promise(&mut self, outer: u32, rows: u32, worst: f64) {
        let standard = &mut self.standards[self.slots.of(outer)];
        if rows as usize >= self.k && worst < standard.bound {
            // None of those rows is in hand, so ties still count.
            (standard.bound, standard.cutoff) = (worst, worst);
        }
    }

    /// Takes in an item's live rows, which qualify, with the scores of its lanes.
    #[inline(always)]
    pub fn offer(&mut self, item: Item, best: &[f64; WIDTH], worst: &[f64; WIDTH]) {
        if item.live == 0 {
            return;
        }
        let slot = self.slots.of(item.outer);
        let (standard, heap) = (&mut self.standards[slot], &mut self.heaps[slot * self.k..][..self.k]);
        each_lane(item.live).for_each(|lane| replace_greatest(heap, worst[lane]));
        standard.offered += item.live.count_ones() as usize;
        if standard.offered >= self.k && heap[0] <= standard.bound {
            standard.bound = heap[0];
            standard.cutoff = match (self.drops_ties_at)(heap[0]) {
                false => heap[0],
                true if heap[0] == f64::NEG_INFINITY => f64::NAN,
                true => heap[0].next_down(),
            };
        }
        let contenders = each_lane(item.live & within(best, standard.bound));
        self.candidates.extend(contenders.map(|lane| (item.outer, item.start + lane as u32, best[lane])));
    }

    /// Hands over the rows that may be among the best: at the end all, and before it any excess.
    pub fn report(&mut self, pairs: &mut Pairs, at_end: bool) {
        if at_end || self.candidates.len() >= self.sift_at {
            self.candidates.retain(|&(outer, _, best)| best <= self.standards[self.slots.of(outer)].bound);
            self.sift_at = self.sift_at.max(2 * self.candidates.len().min(MOST_KEPT));
            if at_end || self.candidates.len() > MOST_KEPT {
                self.hand_over(pairs);
            }
        }
    }

    /// By slot and then by score, which leaves the host's sort little to do.
    fn hand_over(&mut self, pairs: &mut Pairs) {
        let mut starts = vec![0; self.slots.count() + 1];
        self.candidates.iter().for_each(|&(outer, ..)| starts[self.slots.of(outer) + 1] += 1);
        (1..starts.len()).for_each(|slot| starts[slot] += starts[slot - 1]);
        let mut sorted = self.candidates.clone();
        for candidate in self.candidates.drain(..) {
            let at = &mut starts[self.slots.of(candidate.0)];
            sorted[*at] = candidate;
            *at += 1;
        }
        for of_row in sorted.chunk_by_mut(|a, b| a.0 == b.0) {
            of_row.sort_unstable_by(|a, b| a.2.total_cmp(&b.2));
        }
        pairs.outer.extend(sorted.iter().map(|candidate| candidate.0));
        pairs.inner.extend(sorted.iter().map(|candidate| candidate.1));
    }
}

/// Puts `score` in place of a max-heap's greatest, if it is less.
#[inline]
fn replace_greatest(heap: &mut [f64], score: f64) {
    let (lesser, greater) =
        (|a: f64, b: f64| if a < b { a } else { b }, |a: f64, b: f64| if a > b { a } else { b });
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

/// The lanes that score `limit` or better.
#[inline(always)]
pub(super) fn within(scores: &[f64; WIDTH], limit: f64) -> u32 {
    lanes_where(|lane| scores[lane] <= limit)
}

#[inline]
pub(crate) fn each_lane(mut mask: u32) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize % WIDTH);
        mask &= mask.wrapping_sub(1);
        lane
    })
}
