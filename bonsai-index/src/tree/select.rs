//! Partial sorting: puts entries on the right side of some cuts, by one key.

use crate::lanes::{greater, lesser};

/// Buckets for each cut. With many, few entries share a bucket with a cut.
const BUCKETS_PER_CUT: usize = 32;
/// Adding this leaves a small number, rounded, in the low bits of an `f64`.
pub(super) const ROUNDER: f64 = (1u64 << 52) as f64;

/// A row and its keys, which are finite.
#[derive(Debug, Clone, Copy)]
#[repr(C, packed(4))]
pub(super) struct Entry<const N: usize> {
    pub keys: [f64; N],
    pub row: u32,
}

impl<const N: usize> Entry<N> {
    pub const BLANK: Self = Self { keys: [0.0; N], row: 0 };
}

#[derive(Default)]
pub(super) struct Scratch<const N: usize> {
    pub entries: Vec<Entry<N>>,
    buckets: Vec<u16>,
    ends: Vec<u32>,
}

/// By repeated selection. `cuts` ascend, and count from `offset` before the first entry.
pub(super) fn select_all<const N: usize>(
    entries: &mut [Entry<N>],
    key: usize,
    cuts: &[usize],
    offset: usize,
) {
    let (below, [cut, above @ ..]) = cuts.split_at(cuts.len() / 2) else { return };
    entries.select_nth_unstable_by(cut - offset, |a, b| {
        if a.keys[key] < b.keys[key] {
            std::cmp::Ordering::Less
        } else {
            (a.keys[key] > b.keys[key]).cmp(&false)
        }
    });
    let (low, high) = entries.split_at_mut(cut - offset);
    select_all(low, key, below, offset);
    select_all(high, key, above, *cut);
}

/// Moves the entries that pass to the front, with no branch on which do, and counts them.
pub(super) fn partition<T>(entries: &mut [T], passes: impl Fn(&T) -> bool) -> usize {
    let mut front = 0;
    for index in 0..entries.len() {
        let passed = passes(&entries[index]);
        entries.swap(index, front);
        front += usize::from(passed);
    }
    front
}

/// By a counting sort into equal ranges of the key, and selection within those that hold a cut.
/// On skewed keys that is most entries, and it costs one pass more than [`select_all`].
pub(super) fn spread<const N: usize>(
    entries: &mut [Entry<N>],
    key: usize,
    cuts: &[usize],
    scratch: &mut Scratch<N>,
) {
    let (lo, hi) = extent(entries, key);
    let count = entries.len().min(BUCKETS_PER_CUT * cuts.len().max(8));
    let scale = (count - 1) as f64 / (hi - lo);
    if !scale.is_finite() {
        return select_all(entries, key, cuts, 0);
    }
    let Scratch { entries: copy, buckets, ends } = scratch;
    copy.clear();
    copy.extend_from_slice(entries);
    buckets.clear();
    buckets.extend(copy.iter().map(|entry| ((entry.keys[key] - lo) * scale + ROUNDER).to_bits() as u16));
    ends.clear();
    ends.resize(count, 0);
    buckets.iter().for_each(|&bucket| ends[bucket as usize] += 1);
    let mut start = 0;
    for end in ends.iter_mut() {
        start += std::mem::replace(end, start);
    }
    for (entry, &bucket) in copy.iter().zip(buckets.iter()) {
        let end = &mut ends[bucket as usize];
        entries[std::mem::replace(end, *end + 1) as usize] = *entry;
    }

    let mut cuts = cuts;
    while let [cut, ..] = *cuts {
        let bucket = ((entries[cut].keys[key] - lo) * scale + ROUNDER).to_bits() as u16 as usize;
        let (start, end) = (if bucket == 0 { 0 } else { ends[bucket - 1] as usize }, ends[bucket] as usize);
        let (inside, later) = cuts.split_at(cuts.iter().take_while(|&&cut| cut < end).count());
        select_all(&mut entries[start..end], key, &inside[usize::from(cut == start)..], start);
        cuts = later;
    }
}

fn extent<const N: usize>(entries: &[Entry<N>], key: usize) -> (f64, f64) {
    let wider = |(lo, hi), (low, high)| (lesser(low, lo), greater(high, hi));
    let point = |entry: &Entry<N>| (entry.keys[key], entry.keys[key]);
    // Four running extents, so that one comparison need not wait for the last.
    let (whole, rest) = entries.as_chunks::<4>();
    let mut extents = [point(&entries[0]); 4];
    for chunk in whole {
        extents = std::array::from_fn(|lane| wider(extents[lane], point(&chunk[lane])));
    }
    rest.iter().map(point).chain(extents).fold(extents[0], wider)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spreading_separates_entries_at_every_cut() {
        let keys: [fn(f64) -> f64; 5] = [|n| n, |n| n % 3.0, |n| (n / 9.0).exp2(), |n| n * 1e-320, |_| 1.0];
        for (key, cuts) in keys
            .into_iter()
            .flat_map(|key| [vec![1], vec![16, 32, 48, 999], (1..1000).collect()].map(|cuts| (key, cuts)))
        {
            let mut entries: Vec<_> =
                (0..1000).map(|row| Entry { keys: [key(f64::from(row * 389 % 1000))], row }).collect();
            spread(&mut entries, 0, &cuts, &mut Scratch::default());
            for cut in cuts {
                assert!(extent(&entries[..cut], 0).1 <= extent(&entries[cut..], 0).0, "at {cut}");
            }
            entries.sort_unstable_by_key(|entry| entry.row);
            assert!(entries.iter().map(|entry| entry.row).eq(0..1000));
        }
    }
}
