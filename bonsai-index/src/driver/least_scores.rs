//! The `k` least scores that each slot of a search has been given.
//!
//! Up to 16 are kept in descending order, in registers while an item is added, which takes no branches. More make a max-heap.

use crate::lanes::{WIDTH, each_lane, greater, lesser};
use crate::scores::least;

pub(super) struct LeastScores {
    /// Each slot's come together, and the greatest is first.
    scores: Vec<f64>,
    per_slot: usize,
}

/// How many vectors hold `k` sorted scores, and how many lanes each has.
fn vectors_for(k: usize) -> (usize, usize) {
    match k {
        2..=8 => (k.div_ceil(2), 2),
        9..=16 => (k.div_ceil(4), 4),
        _ => (1, k),
    }
}

impl LeastScores {
    pub fn new(k: usize, slots: usize) -> Self {
        let (vectors, lanes) = vectors_for(k);
        let rank = |at: usize| at % lanes * vectors + at / lanes;
        // Spare places stay below every score.
        let first = |at| if rank(at) < k { f64::INFINITY } else { f64::NEG_INFINITY };
        Self {
            scores: Vec::from_iter((0..vectors * lanes).map(first)).repeat(slots),
            per_slot: vectors * lanes,
        }
    }

    /// Takes in the `live` scores, and gives the slot's `k`th least. That is infinite until it has had so many.
    #[inline(always)]
    pub fn add(&mut self, slot: usize, scores: &[f64; WIDTH], live: u32) -> f64 {
        let held = &mut self.scores[slot * self.per_slot..][..self.per_slot];
        match self.per_slot {
            1 => held[0] = lesser(least(scores, live), held[0]),
            2 => merge::<1, 2>(held, scores, live),
            4 => merge::<2, 2>(held, scores, live),
            6 => merge::<3, 2>(held, scores, live),
            8 => merge::<4, 2>(held, scores, live),
            12 => merge::<3, 4>(held, scores, live),
            16 => merge::<4, 4>(held, scores, live),
            _ => each_lane(live).for_each(|lane| replace_greatest(held, scores[lane])),
        }
        held[0]
    }
}

/// The sorted scores are dealt round the vectors, so that moving them all up a place shifts the lanes of only one.
#[inline(always)]
fn merge<const VECTORS: usize, const LANES: usize>(sorted: &mut [f64], scores: &[f64; WIDTH], live: u32) {
    let sorted: &mut [[f64; LANES]; VECTORS] = sorted.as_chunks_mut().0.first_chunk_mut().expect("they fit");
    let mut held = *sorted;
    for score in each_lane(live).map(|lane| scores[lane]) {
        let mut last = [f64::NEG_INFINITY; LANES];
        last[..LANES - 1].copy_from_slice(&held[0][1..]);
        for at in 0..VECTORS {
            let next = if at + 1 < VECTORS { held[at + 1] } else { last };
            for (own, next) in held[at].iter_mut().zip(next) {
                *own = greater(lesser(*own, score), next);
            }
        }
    }
    *sorted = held;
}

/// Puts `score` in place of a max-heap's greatest, if it is less.
#[inline(always)]
fn replace_greatest(heap: &mut [f64], score: f64) {
    if score < heap[0] {
        let (mut at, last) = (0, heap.len() - 1);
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

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn each_slot_gives_its_own_kth_least_score() {
        let mut rng = StdRng::seed_from_u64(0);
        for k in 1..=20 {
            let (mut kept, mut all) = (LeastScores::new(k, 3), [(); 3].map(|()| vec![f64::INFINITY; k]));
            for _ in 0..300 {
                let (slot, live) =
                    (rng.random_range(0..3), rng.random_range(0..1 << WIDTH) & rng.random::<u32>());
                let scores = std::array::from_fn(|_| match rng.random_range(-200..200) {
                    -200 => f64::NEG_INFINITY,
                    150.. => f64::INFINITY,
                    score => f64::from(score),
                });
                all[slot].extend(each_lane(live).map(|lane| scores[lane]));
                all[slot].sort_by(f64::total_cmp);
                assert_eq!(kept.add(slot, &scores, live), all[slot][k - 1], "k = {k}");
            }
        }
    }
}
