//! The accumulator of a search: what it takes to be among the best, and the rows that might be.
//!
//! The bound is kept apart from the rows. It tightens only on rows that surely qualify, so a
//! subtree that merely promises good rows never prunes the winner.

use super::{Pairs, Slots};

/// Candidates are sifted when they have doubled, and handed over if there are still this many.
const LEAST_TO_SIFT: usize = 1 << 12;
const MOST_KEPT: usize = 1 << 18;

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

    /// Takes in a row that qualifies.
    #[inline]
    pub fn offer(&mut self, outer: u32, inner: u32, best: f64, worst: f64) {
        let slot = self.slots.of(outer);
        let standard = &mut self.standards[slot];
        if best <= standard.cutoff {
            self.candidates.push((outer, inner, best));
            standard.offered += 1;
            let kth = replace_greatest(&mut self.heaps[slot * self.k..][..self.k], worst);
            if standard.offered >= self.k && kth <= standard.bound {
                standard.bound = kth;
                standard.cutoff = match (self.drops_ties_at)(kth) {
                    false => kth,
                    true if kth == f64::NEG_INFINITY => f64::NAN,
                    true => kth.next_down(),
                };
            }
        }
    }

    /// Hands over the rows that may be among the best: at the end all, and before it any excess.
    pub fn report(&mut self, pairs: &mut Pairs, at_end: bool) {
        if at_end || self.candidates.len() >= self.sift_at {
            self.candidates.retain(|&(outer, _, best)| best <= self.standards[self.slots.of(outer)].bound);
            self.sift_at = self.sift_at.max(2 * self.candidates.len().min(MOST_KEPT));
            if at_end || self.candidates.len() > MOST_KEPT {
                self.candidates.drain(..).for_each(|(outer, inner, _)| pairs.push(outer, inner));
            }
        }
    }
}

/// Puts `score` in place of a max-heap's greatest if it is less, and returns the greatest.
#[inline]
fn replace_greatest(heap: &mut [f64], score: f64) -> f64 {
    if score < heap[0] {
        let mut at = 0;
        while 2 * at + 1 < heap.len() {
            let (left, right) = (2 * at + 1, (2 * at + 2).min(heap.len() - 1));
            let child = if heap[right] > heap[left] { right } else { left };
            if heap[child] <= score {
                break;
            }
            (heap[at], at) = (heap[child], child);
        }
        heap[at] = score;
    }
    heap[0]
}
