//! Cuts many entries many ways at once: a counting sort, shared among threads.
//!
//! A sample makes the buckets about one size however the key is skewed, so few entries share a bucket with a cut.

use std::hint::select_unpredictable;
use std::mem::MaybeUninit;

use super::sampled_row;
use super::select::{Entry, ROUNDER, select_all};
use crate::build::{Build, PARALLEL_ROWS};
use crate::error::Result;
use crate::lanes::{greater, lesser};

/// A bucket's number is a byte.
const BUCKETS: usize = 256;
const SAMPLES_PER_BUCKET: usize = 4;
/// Entries are read this many at a time.
pub(super) const PIECE: usize = 512;
/// Searches that take their steps together, so that none waits for its last comparison.
const SEARCHES: usize = 8;
/// Equal ranges serve if none holds more than this many times its share of the sample.
const MOST_SHARES: usize = 4;

/// Says which bucket a key is in.
enum Splitters {
    /// The least key, and the buckets in a unit.
    Ranges(f64, f64),
    /// The greatest key of each bucket.
    Quantiles(Box<[f64; BUCKETS]>),
}

impl Splitters {
    fn new(mut sample: Vec<f64>) -> Self {
        sample.sort_unstable_by(f64::total_cmp);
        let (least, extent) = (sample[0], sample[sample.len() - 1] - sample[0]);
        let (scale, most) = ((BUCKETS - 1) as f64 / extent, MOST_SHARES * SAMPLES_PER_BUCKET);
        if scale.is_finite() && sample.windows(most).all(|run| (run[most - 1] - run[0]) * scale >= 1.0) {
            return Splitters::Ranges(least, scale);
        }
        let mut ends: [f64; BUCKETS] = std::array::from_fn(|at| sample[(at + 1) * SAMPLES_PER_BUCKET - 1]);
        ends[BUCKETS - 1] = f64::INFINITY;
        // A common key gets a bucket to itself, which then needs no selection.
        for at in 0..BUCKETS - 1 {
            if ends[at] == ends[at + 1] && (at == 0 || ends[at - 1] < ends[at].next_down()) {
                ends[at] = ends[at].next_down();
            }
        }
        Splitters::Quantiles(Box::new(ends))
    }

    fn has_one_key(&self, bucket: usize) -> bool {
        matches!(self, Splitters::Quantiles(ends) if bucket > 0 && ends[bucket - 1] >= ends[bucket].next_down())
    }

    /// Adds the bucket of each of the first `len` entries.
    fn add<const N: usize>(&self, piece: &[Entry<N>; PIECE], len: usize, key: usize, buckets: &mut Vec<u8>) {
        match self {
            &Splitters::Ranges(least, scale) => buckets.extend(piece[..len].iter().map(|entry| {
                let place = lesser(greater((entry.keys[key] - least) * scale, 0.0), (BUCKETS - 1) as f64);
                (place + ROUNDER).to_bits() as u8
            })),
            Splitters::Quantiles(ends) => {
                let mut found = [[0_u8; SEARCHES]; PIECE / SEARCHES];
                for (found, some) in
                    found[..len.div_ceil(SEARCHES)].iter_mut().zip(piece.as_chunks::<SEARCHES>().0)
                {
                    let mut places = [0; SEARCHES];
                    for step in [128, 64, 32, 16, 8, 4, 2, 1] {
                        for (place, entry) in places.iter_mut().zip(some) {
                            let is_beyond = ends[(*place + step - 1) % BUCKETS] < entry.keys[key];
                            *place = select_unpredictable(is_beyond, *place + step, *place);
                        }
                    }
                    *found = places.map(|place| place as u8);
                }
                buckets.extend_from_slice(&found.as_flattened()[..len]);
            }
        }
    }
}

/// One thread's rows.
struct Stretch<'a, const N: usize> {
    start: usize,
    buckets: Vec<u8>,
    counts: [usize; BUCKETS],
    /// Where its entries of each bucket go.
    places: Vec<std::slice::IterMut<'a, MaybeUninit<Entry<N>>>>,
}

/// All `rows` entries, each on the right side of every cut by one key. `read` gives those from some row on.
pub(super) fn distribute<const N: usize>(
    rows: usize,
    read: &(impl Fn(usize, &mut [Entry<N>]) + Sync),
    (key, cuts): (usize, &[usize]),
    build: &Build,
) -> Result<Vec<Entry<N>>> {
    let sampled = |at: usize| {
        let mut one = [Entry::BLANK];
        read(sampled_row(at, rows), &mut one);
        one[0].keys[key]
    };
    let splitters = Splitters::new((0..BUCKETS * SAMPLES_PER_BUCKET).map(sampled).collect());
    let length = rows.div_ceil(4 * build.threads()).max(4 * PARALLEL_ROWS);
    let mut entries = Vec::with_capacity(rows);
    let stretch = |start: usize| {
        let buckets = Vec::with_capacity(length.min(rows - start));
        Stretch { start, buckets, counts: [0; BUCKETS], places: Vec::with_capacity(BUCKETS) }
    };
    let mut stretches = Vec::from_iter((0..rows).step_by(length).map(stretch));
    let pieces = |start: usize| {
        let end = rows.min(start + length);
        (start..end).step_by(PIECE).map(move |first| (first, PIECE.min(end - first)))
    };

    build.each(&mut stretches, |Stretch { start, buckets, counts, .. }| {
        let mut piece = [Entry::BLANK; PIECE];
        for (first, len) in pieces(*start) {
            build.check()?;
            read(first, &mut piece[..len]);
            splitters.add(&piece, len, key, buckets);
            buckets[first - *start..].iter().for_each(|&bucket| counts[usize::from(bucket)] += 1);
        }
        Ok(())
    })?;
    let (mut free, mut ends) = (&mut entries.spare_capacity_mut()[..rows], [0; BUCKETS]);
    for (bucket, end) in ends.iter_mut().enumerate() {
        for stretch in &mut stretches {
            let own;
            (own, free) = free.split_at_mut(stretch.counts[bucket]);
            stretch.places.push(own.iter_mut());
        }
        *end = rows - free.len();
    }
    build.each(&mut stretches, |Stretch { start, buckets, places, .. }| {
        let (mut piece, places) = ([Entry::BLANK; PIECE], &mut places[..BUCKETS]);
        for (first, len) in pieces(*start) {
            build.check()?;
            read(first, &mut piece[..len]);
            for (entry, &bucket) in piece[..len].iter().zip(&buckets[first - *start..]) {
                places[usize::from(bucket)].next().expect("it was counted").write(*entry);
            }
        }
        Ok(())
    })?;
    assert!(free.is_empty() && stretches.iter().flat_map(|done| &done.places).all(|left| left.len() == 0));
    // SAFETY: the places cover the first `rows` entries, and each has been written.
    unsafe { entries.set_len(rows) };

    let (mut rest, mut start, mut undecided) = (&mut entries[..], 0, Vec::new());
    for (bucket, end) in ends.into_iter().enumerate() {
        let own;
        (own, rest) = rest.split_at_mut(end - start);
        let inside = &cuts[cuts.partition_point(|&cut| cut <= start)..];
        let inside = &inside[..inside.partition_point(|&cut| cut < end)];
        undecided
            .extend((!inside.is_empty() && !splitters.has_one_key(bucket)).then_some((own, inside, start)));
        start = end;
    }
    build.each(&mut undecided, |(own, inside, start)| {
        build.check().map(|()| select_all(own, key, inside, *start))
    })?;
    Ok(entries)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_entry_is_kept_and_lies_on_its_side_of_every_cut() {
        const ROWS: usize = 300_007;
        let keys: [fn(f64) -> f64; 5] =
            [|n| n, |n| n % 3.0 - 1.0, |n| (n / 900.0).exp2(), |n| n * 1e-320, |_| 1.0];
        for (key, stride) in keys.into_iter().flat_map(|key| [(key, 1), (key, 389)]) {
            let read = |first: usize, piece: &mut [Entry<1>]| {
                for (row, entry) in (first..).zip(piece) {
                    *entry = Entry { keys: [key((row * stride % ROWS) as f64)], row: row as u32 };
                }
            };
            let (cuts, build) =
                ([1, 2, 4096, 150_000, ROWS - 1], Build { parallel: true, ..Build::default() });
            let mut entries = distribute(ROWS, &read, (0, &cuts), &build).unwrap();
            for (low, high) in cuts.map(|cut| entries.split_at(cut)) {
                let greatest = low.iter().map(|entry| entry.keys[0]).fold(f64::MIN, f64::max);
                assert!(high.iter().all(|entry| entry.keys[0] >= greatest), "at {}", low.len());
            }
            entries.sort_unstable_by_key(|entry| entry.row);
            assert!(entries.iter().map(|entry| entry.row).eq(0..ROWS as u32));
        }
    }
}
