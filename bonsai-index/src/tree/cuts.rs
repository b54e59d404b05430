//! A tree's top levels, from a sample. They put any row in one *cell*, by its keys alone.

use bonsai_planner::internal::Kinds;

use super::layout::{Groups, places};
use crate::column::{Native, Values, with_native};

/// Later keys would seldom get a turn.
pub(super) const MOST_KEYS: usize = 8;
pub(super) const PIECE: usize = 256;

/// Each key's numbers for some rows.
pub(super) type Places = [[f64; PIECE]; MOST_KEYS];

/// A binary tree in an array, with its root at 1. A row goes right if its key is above the limit.
#[derive(Debug, Clone)]
pub struct Cuts {
    pub keys: Vec<u8>,
    pub limits: Vec<f64>,
}

impl Cuts {
    /// Into `cells`, which is a power of two.
    pub fn new(rows: usize, keys: &[&Values], cells: usize) -> Self {
        let (keys, mut sample) = (first_places(keys), Vec::with_capacity(rows));
        each_piece(rows, &keys, |places, rows| {
            sample.extend((0..rows).map(|row| places.each_ref().map(|key| key[row])));
        });
        sample.retain(|row| !row.iter().any(|place| place.is_nan()));
        Self::among(&mut sample, keys.len(), cells)
    }

    pub(super) fn among(sample: &mut [[f64; MOST_KEYS]], keys: usize, cells: usize) -> Self {
        let mut cuts = Self { keys: vec![0; cells], limits: vec![f64::INFINITY; cells] };
        cuts.choose(1, sample, 0, keys);
        cuts
    }

    /// Keys take turns, from `turn` on, but one that does not vary passes.
    fn choose(&mut self, node: usize, sample: &mut [[f64; MOST_KEYS]], turn: usize, keys: usize) {
        let varies = |&key: &usize| sample.iter().any(|row| row[key] != sample[0][key]);
        let Some(key) =
            (turn..turn + keys).map(|key| key % keys).find(varies).filter(|_| node < self.keys.len())
        else {
            return;
        };
        sample.sort_unstable_by(|a, b| a[key].total_cmp(&b[key]));
        // Rows that tie with the median all go to the side that leaves the halves nearer in size.
        let (half, median) = (sample.len() / 2, sample[sample.len() / 2][key]);
        let cuts = [
            sample.partition_point(|row| row[key] < median),
            sample.partition_point(|row| row[key] <= median),
        ];
        let inside = cuts.into_iter().filter(|cut| (1..sample.len()).contains(cut));
        let Some(cut) = inside.min_by_key(|cut| cut.abs_diff(half)) else { return };
        (self.keys[node], self.limits[node]) = (key as u8, sample[cut - 1][key]);
        let (low, high) = sample.split_at_mut(cut);
        self.choose(2 * node, low, key + 1, keys);
        self.choose(2 * node + 1, high, key + 1, keys);
    }

    /// Rows with a NaN may match anything, and so have one more cell, of their own.
    pub fn cells(&self, rows: usize, keys: &[&Values]) -> Groups {
        let (keys, count, mut of_row) = (first_places(keys), self.keys.len(), Vec::with_capacity(rows));
        each_piece(rows, &keys, |places, rows| {
            let mut nodes = [1; PIECE];
            for _ in 0..count.ilog2() {
                for (row, node) in nodes.iter_mut().enumerate() {
                    let place = places[usize::from(self.keys[*node]) % MOST_KEYS][row];
                    *node = 2 * *node + usize::from(place > self.limits[*node]);
                }
            }
            let has_nan = |row: usize| places[..keys.len()].iter().any(|key| key[row].is_nan());
            of_row.extend((0..rows).map(|row| if has_nan(row) { count } else { nodes[row] - count } as u32));
        });
        Groups { of_row, count: count + 1 }
    }
}

fn first_places(keys: &[&Values]) -> Vec<Values> {
    places(keys).into_iter().take(MOST_KEYS).collect()
}

/// NULL lies beneath all numbers.
fn each_piece(rows: usize, keys: &[Values], mut visit: impl FnMut(&Places, usize)) {
    let mut places = [[0.0; PIECE]; MOST_KEYS];
    for start in (0..rows).step_by(PIECE) {
        let piece = start..rows.min(start + PIECE);
        for (places, key) in places.iter_mut().zip(keys) {
            with_native!(key.ty(), T => for (place, row) in places.iter_mut().zip(piece.clone()) {
                let is_null = key.kind::<T>(row) == Kinds::NULL;
                *place = if is_null { f64::NEG_INFINITY } else { key.slice::<T>()[row].to_float() };
            });
        }
        visit(&places, piece.len());
    }
}
