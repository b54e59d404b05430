//! Deals rows into the leaves of a rough tree, whose splits are those of a sample.
//!
//! One pass finds each row's leaf. Each column is then read in its own order, and written straight to its place, which
//! spares both the entries and the gathers of a full ordering.

use std::ops::Range;

use super::cuts::{Cuts, MOST_KEYS, PIECE, Places};
use super::sampled_row;
use crate::build::{Build, PARALLEL_ROWS};
use crate::column::{Native, Packed, Values, with_native};
use crate::error::Result;

/// A leaf's number is a byte.
const LEAVES: usize = 256;
const SAMPLES_PER_LEAF: usize = 32;

/// [`Cuts`] of a size that needs no check of bounds.
struct Splits {
    keys: [u8; LEAVES],
    limits: [f64; LEAVES],
}

impl Splits {
    fn of(rows: usize, keys: &[&Values]) -> Self {
        let sampled = |at: usize| {
            let row = sampled_row(at, rows);
            std::array::from_fn(|key| {
                keys.get(key).and_then(|key| key.get(row)).map_or(0.0, |value| value.as_float())
            })
        };
        let mut sample = Vec::from_iter((0..LEAVES * SAMPLES_PER_LEAF).map(sampled));
        let Cuts { keys, limits } = Cuts::among(&mut sample, keys.len(), LEAVES);
        Self {
            keys: std::array::from_fn(|node| keys[node]),
            limits: std::array::from_fn(|node| limits[node]),
        }
    }

    /// All rows take each step together, so that none waits for its last comparison.
    fn leaves(&self, places: &Places) -> [u8; PIECE] {
        let mut nodes = [1_u8; PIECE];
        for _ in 0..LEAVES.ilog2() {
            for (row, node) in nodes.iter_mut().enumerate() {
                let at = usize::from(*node);
                let place = places[usize::from(self.keys[at]) % MOST_KEYS][row];
                // The last step shifts out the root's bit.
                *node = *node << 1 | u8::from(place > self.limits[at]);
            }
        }
        nodes
    }
}

/// One thread's rows, and how many of them each leaf gets.
#[derive(Debug)]
struct Stretch {
    rows: Range<usize>,
    leaves: Vec<u8>,
    counts: [usize; LEAVES],
}

#[derive(Debug)]
pub(super) struct Deal(Vec<Stretch>);

impl Deal {
    /// There must be some rows and keys, and no key may be NULL or NaN.
    pub fn new(rows: usize, keys: &[&Values], build: &Build) -> Result<Self> {
        let keys = &keys[..keys.len().min(MOST_KEYS)];
        let (splits, length) = (
            Splits::of(rows, keys),
            rows.div_ceil(4 * build.threads()).clamp(PARALLEL_ROWS, 64 * PARALLEL_ROWS),
        );
        let stretch = |start: usize| Stretch {
            rows: start..rows.min(start + length),
            leaves: Vec::new(),
            counts: [0; LEAVES],
        };
        let mut stretches = Vec::from_iter((0..rows).step_by(length).map(stretch));
        build.each(&mut stretches, |Stretch { rows, leaves, counts }| {
            let mut places = [[0.0; PIECE]; MOST_KEYS];
            leaves.reserve_exact(rows.len());
            for start in rows.clone().step_by(PIECE) {
                let piece = start..rows.end.min(start + PIECE);
                for (places, key) in places.iter_mut().zip(keys) {
                    with_native!(key.ty(), T => places.iter_mut().zip(&key.slice::<T>()[piece.clone()]).for_each(|(place, value)| *place = value.to_float()));
                }
                leaves.extend_from_slice(&splits.leaves(&places)[..piece.len()]);
            }
            leaves.iter().for_each(|&leaf| counts[usize::from(leaf)] += 1);
            build.check()
        })?;
        Ok(Self(stretches))
    }

    /// The rows in each leaf, of which some may have none.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        (0..LEAVES).map(|leaf| self.0.iter().map(|stretch| stretch.counts[leaf]).sum())
    }

    /// What `read` gives for each row, leaf by leaf.
    pub fn dealt<T: Native>(&self, build: &Build, read: impl Fn(usize) -> T + Sync) -> Result<Vec<T>> {
        let mut values = Packed::zeros(self.0.last().map_or(0, |last| last.rows.end));
        let mut jobs = Vec::from_iter(self.0.iter().map(|stretch| (stretch, Vec::with_capacity(LEAVES))));
        let mut free = &mut values[..];
        for leaf in 0..LEAVES {
            for (stretch, places) in &mut jobs {
                places
                    .push(free.split_off_mut(..stretch.counts[leaf]).expect("they were counted").iter_mut());
            }
        }
        build.each(&mut jobs, |(stretch, places)| {
            let places = &mut places[..LEAVES];
            for (row, &leaf) in stretch.rows.clone().zip(&stretch.leaves) {
                *places[usize::from(leaf)].next().expect("it was counted") = read(row);
            }
            build.check()
        })?;
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{ArrayRef, Float64Array};

    use super::*;

    #[test]
    fn every_row_is_dealt_once_and_leaves_are_about_even() {
        const ROWS: usize = 100_003;
        type Key = fn(f64) -> f64;
        let keys: [[Key; 2]; 4] = [
            [|n| n, |n| n * 389.0 % 1009.0],
            [|n| n, |n| n + 1.0],
            [|n| (n / 300.0).exp2(), |_| f64::INFINITY],
            [|n| n % 2.0, |n| -n],
        ];
        for keys in keys {
            let column =
                |key: Key| Arc::new(Float64Array::from_iter_values((0..ROWS).map(|row| key(row as f64))));
            let [x, y] = keys.map(|key| Values::new(&(column(key) as ArrayRef)).unwrap());
            let build = Build { parallel: true, ..Build::default() };
            let deal = Deal::new(ROWS, &[&x, &y], &build).unwrap();
            assert!(deal.sizes().all(|rows| rows < 2 * ROWS / LEAVES), "{:?}", deal.sizes().max());
            let mut rows = deal.dealt(&build, |row| row as u32).unwrap();
            rows.sort_unstable();
            assert!(rows.into_iter().eq(0..ROWS as u32));
        }
    }
}
