//! Median splits on two keys, for entries that fit the cache.
//!
//! The entries are ranked once by each key, and listed in both orders. A split then cuts one list where it lies,
//! and takes one pass over the other, which moves four bytes for each entry and has no branch.

use super::partition::{Ranks, partition};
use super::select::{Entry, ROUNDER};
use crate::lanes::{greater, lesser};

/// A rank has 16 bits.
pub(super) const MOST_RANKED: usize = 1 << 16;
const ENTRIES_PER_BUCKET: usize = 2;
/// Entries that share a bucket with no more than these are ranked as they come.
const MOST_UNSORTED: usize = 8;

#[derive(Default)]
pub(super) struct Ranking {
    /// For each key, the bucket of each entry.
    buckets: [Vec<u16>; 2],
    /// How many buckets a key has.
    count: usize,
    ends: Vec<u32>,
    /// For each key, the entries' numbers in its order.
    orders: [Vec<u16>; 2],
    /// Each entry's rank by the first key.
    first_ranks: Vec<u16>,
    lists: [Vec<Ranks>; 2],
    spare: Vec<Ranks>,
}

impl Ranking {
    /// Fills `ordered` with `entries`. `cut` says where some rows are split, unless they are a leaf. The second key is
    /// `owed` some halvings before the two take turns.
    pub fn order<const N: usize>(
        &mut self,
        entries: &[Entry<N>],
        ordered: &mut [Entry<N>],
        owed: u32,
        cut: &impl Fn(usize) -> Option<usize>,
    ) {
        self.fill_buckets(entries);
        (0..2).for_each(|key| self.sort(entries, key));
        self.first_ranks.resize(entries.len(), 0);
        for (rank, &entry) in self.orders[0].iter().enumerate() {
            self.first_ranks[usize::from(entry)] = rank as u16;
        }
        let [first, second] = &mut self.lists;
        [&mut *first, &mut *second, &mut self.spare]
            .into_iter()
            .for_each(|list| list.resize(entries.len(), [0; 2]));
        for (rank, (ranks, &entry)) in second.iter_mut().zip(&self.orders[1]).enumerate() {
            let own = [self.first_ranks[usize::from(entry)], rank as u16];
            (*ranks, first[usize::from(own[0])]) = (own, own);
        }
        let mut splits = Splits { entries, orders: &self.orders, spare: &mut self.spare, cut };
        match owed {
            0 => splits.split((0, 1), first, second, ordered),
            _ => splits.split((1, owed), second, first, ordered),
        }
    }

    /// Buckets are equal ranges of a key.
    fn fill_buckets<const N: usize>(&mut self, entries: &[Entry<N>]) {
        let keys = |entry: &Entry<N>| [entry.keys[0], entry.keys[1]];
        let wider = |[lo, hi]: [[f64; 2]; 2], own: [f64; 2]| {
            [[0, 1].map(|key| lesser(own[key], lo[key])), [0, 1].map(|key| greater(own[key], hi[key]))]
        };
        let [lo, hi] = entries.iter().map(keys).fold([keys(&entries[0]); 2], wider);
        self.count = entries.len().div_ceil(ENTRIES_PER_BUCKET);
        let scale = |key: usize| {
            Some((self.count - 1) as f64 / (hi[key] - lo[key])).filter(|scale| scale.is_finite())
        };
        let scales = [0, 1].map(|key| scale(key).unwrap_or(0.0));
        self.buckets.iter_mut().for_each(|buckets| buckets.resize(entries.len(), 0));
        let [first, second] = &mut self.buckets;
        for (own, (first, second)) in entries.iter().map(keys).zip(first.iter_mut().zip(second)) {
            [*first, *second] =
                [0, 1].map(|key| ((own[key] - lo[key]) * scales[key] + ROUNDER).to_bits() as u16);
        }
    }

    /// By counting.
    fn sort<const N: usize>(&mut self, entries: &[Entry<N>], key: usize) {
        let Self { buckets, count, ends, orders, .. } = self;
        let buckets = &buckets[key];
        ends.clear();
        ends.resize(*count, 0);
        let ends = &mut ends[..];
        buckets.iter().for_each(|&bucket| ends[usize::from(bucket)] += 1);
        let (mut start, mut crowded) = (0, Vec::new());
        for end in ends.iter_mut() {
            if *end as usize > MOST_UNSORTED {
                crowded.push(start as usize..(start + *end) as usize);
            }
            start += std::mem::replace(end, start);
        }
        let order = &mut orders[key];
        order.resize(entries.len(), 0);
        let order = &mut order[..];
        for (entry, &bucket) in buckets.iter().enumerate() {
            let end = &mut ends[usize::from(bucket)];
            order[std::mem::replace(end, *end + 1) as usize] = entry as u16;
        }
        let key_of = |entry: &u16| entries[usize::from(*entry)].keys[key];
        for bucket in crowded {
            order[bucket].sort_unstable_by(|a, b| key_of(a).total_cmp(&key_of(b)));
        }
    }
}

struct Splits<'a, const N: usize, Cut> {
    entries: &'a [Entry<N>],
    orders: &'a [Vec<u16>; 2],
    spare: &'a mut [Ranks],
    cut: &'a Cut,
}

impl<const N: usize, Cut: Fn(usize) -> Option<usize>> Splits<'_, N, Cut> {
    fn entry(&self, key: usize, ranks: Ranks) -> &Entry<N> {
        &self.entries[usize::from(self.orders[key][usize::from(ranks[key])])]
    }

    fn write(&self, list: &[Ranks], ordered: &mut [Entry<N>]) {
        ordered.iter_mut().zip(list).for_each(|(entry, &ranks)| *entry = *self.entry(0, ranks));
    }

    /// `own` is in the order of `key`, whose turn it is for some halvings, and `other` in that of the other key.
    fn split(
        &mut self,
        (key, halvings): (usize, u32),
        own: &mut [Ranks],
        other: &mut [Ranks],
        ordered: &mut [Entry<N>],
    ) {
        let Some(cut) = (self.cut)(own.len()) else { return self.write(own, ordered) };
        let varies = |key: usize, list: &[Ranks]| {
            self.entry(key, list[0]).keys[key] != self.entry(key, list[list.len() - 1]).keys[key]
        };
        if !varies(key, own) {
            return self.write(other, ordered);
        }
        if (self.cut)(cut.max(own.len() - cut)).is_none() || !varies(1 - key, other) {
            return self.write(own, ordered);
        }
        partition(other, self.spare, key, own[cut][key]);
        let (own, other, ordered) =
            (own.split_at_mut(cut), other.split_at_mut(cut), ordered.split_at_mut(cut));
        for (own, other, ordered) in [(own.0, other.0, ordered.0), (own.1, other.1, ordered.1)] {
            match halvings {
                1 => self.split((1 - key, 1), other, own, ordered),
                _ => self.split((key, halvings - 1), own, other, ordered),
            }
        }
    }
}
