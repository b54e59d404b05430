//! Median splits on two keys, for entries that fit the cache.
//!
//! The entries are ranked once by each key, and listed in both orders. A split then cuts one list where it lies,
//! and takes one pass over the other, which moves four bytes for each entry and has no branch.

use super::partition::{Ranks, partition};
use super::select::{Entry, ROUNDER, extent};

/// A rank has 16 bits.
pub(super) const MOST_RANKED: usize = 1 << 16;
/// Entries that share a bucket with no more than these are ranked as they come.
const MOST_UNSORTED: usize = 6;

#[derive(Default)]
pub(super) struct Ranking {
    buckets: Vec<u16>,
    ends: Vec<u32>,
    /// For each key, the entries' numbers in its order.
    orders: [Vec<u16>; 2],
    of_entry: Vec<Ranks>,
    lists: [Vec<Ranks>; 2],
    spare: Vec<Ranks>,
}

impl Ranking {
    /// Fills `ordered` with `entries`. `cut` says where some rows are split, unless they are a leaf.
    pub fn order<const N: usize>(
        &mut self,
        entries: &[Entry<N>],
        ordered: &mut [Entry<N>],
        cut: &impl Fn(usize) -> Option<usize>,
    ) {
        self.of_entry.resize(entries.len(), [0; 2]);
        for key in 0..2 {
            self.sort(entries, key);
            for (rank, &entry) in self.orders[key].iter().enumerate() {
                self.of_entry[usize::from(entry)][key] = rank as u16;
            }
        }
        for (list, order) in self.lists.iter_mut().zip(&self.orders) {
            list.clear();
            list.extend(order.iter().map(|&entry| self.of_entry[usize::from(entry)]));
        }
        self.spare.resize(self.spare.len().max(entries.len()), [0; 2]);
        let [first, second] = &mut self.lists;
        let mut splits = Splits { entries, orders: &self.orders, spare: &mut self.spare, cut };
        splits.split(0, first, second, ordered);
    }

    /// By a counting sort into equal ranges of the key, about one for each entry.
    fn sort<const N: usize>(&mut self, entries: &[Entry<N>], key: usize) {
        let (Self { buckets, ends, orders, .. }, (lo, hi)) = (self, extent(entries, key));
        let scale =
            Some((entries.len() - 1) as f64 / (hi - lo)).filter(|scale| scale.is_finite()).unwrap_or(0.0);
        buckets.clear();
        buckets
            .extend(entries.iter().map(|entry| ((entry.keys[key] - lo) * scale + ROUNDER).to_bits() as u16));
        ends.clear();
        ends.resize(entries.len(), 0);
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
        for (entry, &bucket) in buckets.iter().enumerate() {
            let end = &mut ends[usize::from(bucket)];
            order[*end as usize] = entry as u16;
            *end += 1;
        }
        let key_of = |entry: &u16| entries[usize::from(*entry)].keys[key];
        for bucket in crowded.into_iter().filter(|_| lo < hi) {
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

    /// `own` is in the order of `key`, whose turn it is, and `other` in that of the other key.
    fn split(&mut self, key: usize, own: &mut [Ranks], other: &mut [Ranks], ordered: &mut [Entry<N>]) {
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
        self.split(1 - key, other.0, own.0, ordered.0);
        self.split(1 - key, other.1, own.1, ordered.1);
    }
}
