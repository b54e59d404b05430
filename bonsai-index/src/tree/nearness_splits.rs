//! Orders rows that have more dimensions than a tree has levels: sets of bits, and long vectors.
//!
//! Turns would spend most cuts on dimensions that hardly vary. So each cut takes the bit that divides a sample most evenly,
//! or the coordinate in which it spreads most. Other keys take turns with those.

use super::branches::{Depth, Splitter};
use super::select::partition;
use crate::column::{Nearness, Values};
use crate::lanes::WIDTH;

/// Up to this many coordinates take turns like any keys.
const FEW_COORDINATES: usize = 4;
const SAMPLE: usize = 48;
/// A set of bits, or all the coordinates, get this many cuts for each that another key gets.
const TURNS: usize = 4;
/// Uneven cuts fill a node about this far.
const UNEVEN_FANOUT: usize = 11;

pub fn has_many_dimensions(keys: impl Iterator<Item = Nearness> + Clone) -> bool {
    keys.clone().any(|key| key == Nearness::Bits)
        || keys.filter(|&key| key == Nearness::Coordinate).count() > FEW_COORDINATES
}

enum Dimension {
    Number(Vec<f64>),
    Bits(Vec<u64>),
    /// Row after row, with this many to each.
    Coordinates(Vec<f32>, usize),
}

pub(super) struct NearnessSplitter {
    dimensions: Vec<Dimension>,
    /// Indexes of dimensions, in the order in which they are cut.
    turns: Vec<usize>,
    leaf_size: usize,
}

impl NearnessSplitter {
    pub fn new(keys: &[&Values], leaf_size: usize) -> Self {
        let mut dimensions = Vec::new();
        let coordinates = Vec::from_iter(keys.iter().filter(|key| key.nearness == Nearness::Coordinate));
        if let Some(first) = coordinates.first() {
            let mut numbers = vec![0.0; first.rows() * coordinates.len()];
            for (axis, key) in coordinates.iter().enumerate() {
                key.each(|row, value| numbers[row * coordinates.len() + axis] = value.as_float() as f32);
            }
            dimensions.push(Dimension::Coordinates(numbers, coordinates.len()));
        }
        for key in keys {
            match key.nearness {
                Nearness::Bits => {
                    let mut words = vec![0; key.rows()];
                    key.each(|row, value| words[row] = value.lane());
                    dimensions.push(Dimension::Bits(words));
                }
                Nearness::Number => {
                    let mut numbers = vec![0.0; key.rows()];
                    key.each(|row, value| numbers[row] = value.as_float());
                    dimensions.push(Dimension::Number(numbers));
                }
                Nearness::Coordinate | Nearness::Unrelated => {}
            }
        }
        let has_turn =
            |round: usize, at: usize| round == 0 || !matches!(dimensions[at], Dimension::Number(_));
        let turns = (0..TURNS)
            .flat_map(|round| (0..dimensions.len()).filter(move |&at| has_turn(round, at)))
            .collect();
        Self { dimensions, turns, leaf_size }
    }

    /// The child boundary nearest the middle.
    fn middle(&self, rows: usize) -> usize {
        let child = self.child_size(rows);
        rows.div_ceil(child) / 2 * child
    }

    /// `None` if the rows seem alike in this dimension.
    fn cut_by(&self, dimension: &Dimension, rows: &mut [u32]) -> Option<usize> {
        let sample = rows.iter().step_by(rows.len().div_ceil(SAMPLE)).map(|&row| row as usize);
        let cut = match dimension {
            Dimension::Bits(words) => {
                let (mut counts, size) = ([0_u8; 64], sample.len());
                for word in sample.map(|row| words[row]) {
                    (0..64).for_each(|bit| counts[bit] += (word >> bit & 1) as u8);
                }
                let bit = (0..64).min_by_key(|&bit| (2 * usize::from(counts[bit])).abs_diff(size))?;
                partition(rows, |&row| words[row as usize] >> bit & 1 == 0)
            }
            // Rows with one value stay together, since a length has few.
            Dimension::Number(numbers) => {
                let mut sorted = Vec::from_iter(sample.map(|row| numbers[row]));
                sorted.sort_unstable_by(f64::total_cmp);
                let steps = (1..sorted.len()).filter(|&at| sorted[at - 1] < sorted[at]);
                let limit = sorted[steps.min_by_key(|at| at.abs_diff(sorted.len() / 2))?];
                partition(rows, |&row| numbers[row as usize] < limit)
            }
            &Dimension::Coordinates(ref numbers, width) => {
                let (mut sums, mut squares, size) =
                    (vec![0.0_f32; width], vec![0.0_f32; width], sample.len() as f32);
                let origin = &numbers[rows[0] as usize * width..][..width];
                for point in sample.map(|row| &numbers[row * width..][..width]) {
                    for (((sum, square), number), origin) in
                        sums.iter_mut().zip(&mut squares).zip(point).zip(origin)
                    {
                        (*sum, *square) =
                            (*sum + (number - origin), *square + (number - origin) * (number - origin));
                    }
                }
                let spread = |axis: &usize| squares[*axis] - sums[*axis] * sums[*axis] / size;
                let axis = (0..width)
                    .filter(|axis| spread(axis) > 0.0)
                    .max_by(|a, b| spread(a).total_cmp(&spread(b)))?;
                let mut keyed =
                    Vec::from_iter(rows.iter().map(|&row| (numbers[row as usize * width + axis], row)));
                let middle = self.middle(rows.len());
                keyed.select_nth_unstable_by(middle, |a, b| a.0.total_cmp(&b.0));
                rows.iter_mut().zip(keyed).for_each(|(row, entry)| *row = entry.1);
                middle
            }
        };
        (1..rows.len()).contains(&cut).then_some(cut)
    }
}

impl Splitter for NearnessSplitter {
    type Entry = u32;

    fn leaf_size(&self) -> usize {
        self.leaf_size
    }

    fn cut(&self, rows: &mut [u32], depth: Depth) -> usize {
        let first = self.turns[depth.cuts % self.turns.len()];
        let mut dimensions = self.dimensions[first..].iter().chain(&self.dimensions[..first]);
        dimensions
            .find_map(|dimension| self.cut_by(dimension, rows))
            .unwrap_or_else(|| self.middle(rows.len()))
    }

    fn child_size(&self, rows: usize) -> usize {
        let is_even = matches!(self.dimensions[..], [Dimension::Coordinates(..)]);
        let (mut child, fanout) = (self.leaf_size, if is_even { WIDTH } else { UNEVEN_FANOUT });
        while child * fanout < rows {
            child *= fanout;
        }
        child
    }
}
