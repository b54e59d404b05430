//! Orders solids by the surface area heuristic: a query meets a node about in proportion to its area,
//! so each split makes the sum of areas times leaves least.

use bonsai_planner::internal::MOST_NUMBERS;
use bonsai_planner::internal::api::Aabb;

use super::branches::{Depth, Splitter, grow};
use super::select::partition;
use crate::build::Build;
use crate::column::Solids;
use crate::error::Result;
use crate::geometry::space::{extent_of, union};
use crate::lanes::{Span, WIDTH};
use crate::summary::PackedNode;

const BINS: usize = 16;
const PLACES: usize = 4;
/// Solids that spread out exponentially would be split off a few at a time. From this depth, they are halved.
const DEEPEST_BY_AREA: usize = 10;
const NOTHING: Aabb = Aabb::new([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);

#[derive(Clone, Copy)]
pub(super) struct Entry {
    extent: Aabb,
    row: u32,
}

impl Entry {
    /// Twice the centre, and then the size. A cut by that sets apart the few huge solids that would swell many nodes.
    #[inline]
    fn places(&self) -> [f64; PLACES] {
        let Aabb { low, high, .. } = self.extent;
        let size = (high[0] - low[0]) + (high[1] - low[1]) + (high[2] - low[2]);
        [low[0] + high[0], low[1] + high[1], low[2] + high[2], size]
    }
}

#[inline]
fn area(Aabb { low, high, .. }: Aabb) -> f64 {
    let [x, y, z] = [0, 1, 2].map(|axis| high[axis] - low[axis]);
    x * y + y * z + z * x
}

pub(super) struct AreaSplitter<'a> {
    pub solids: &'a Solids,
    pub leaf_size: usize,
    pub build: &'a Build,
}

impl AreaSplitter<'_> {
    /// Reorders `row_numbers`, which start at position `start`, and adds their nodes. Returns the top ones.
    pub fn grow(&self, row_numbers: &mut [u32], start: u32, nodes: &mut Vec<PackedNode>) -> Result<Span> {
        let blank = Entry { extent: Aabb::new([0.0; 3], [0.0; 3]), row: 0 };
        let (mut entries, extent) = (vec![blank; row_numbers.len()], extent_of(self.solids.form));
        self.build.pieces(&mut entries, 1, &|offset, piece| {
            let mut numbers = [0.0; MOST_NUMBERS];
            for (entry, &row) in piece.iter_mut().zip(&row_numbers[offset..]) {
                *entry = Entry {
                    extent: self.solids.get(row as usize, &mut numbers).map_or(blank.extent, extent),
                    row,
                };
            }
        })?;
        let top = grow(self, &mut entries, start, nodes, self.build)?;
        row_numbers.iter_mut().zip(&entries).for_each(|(row, entry)| *row = entry.row);
        Ok(top)
    }

    /// Moves the entries below the best cut to the front, and counts them. `None` if no cut is better than another.
    fn best_cut(&self, entries: &mut [Entry], low: [f64; PLACES], widths: [f64; PLACES]) -> Option<usize> {
        let scales = widths.map(|width| BINS as f64 / width);
        let bin_of = |entry: &Entry, axis: usize| {
            (((entry.places()[axis] - low[axis]) * scales[axis]) as u32 as usize).min(BINS - 1)
        };
        let mut bins = [[(NOTHING, 0); BINS]; PLACES];
        for entry in entries.iter() {
            for (axis, bins) in bins.iter_mut().enumerate() {
                let (extent, count) = &mut bins[bin_of(entry, axis)];
                (*extent, *count) = (union(*extent, entry.extent), *count + 1);
            }
        }
        // A kernel tests a few rows in the time that it tests a full set of lanes.
        let lanes = self.leaf_size.min(WIDTH);
        let cost =
            |(extent, count): (Aabb, usize)| (count > 0).then(|| area(extent) * count.div_ceil(lanes) as f64);
        let merge = |a: (Aabb, usize), b: (Aabb, usize)| (union(a.0, b.0), a.1 + b.1);
        let mut best = (f64::INFINITY, 0, 0);
        for (axis, bins) in bins.iter().enumerate() {
            let (mut from, mut below) = (*bins, (NOTHING, 0));
            (1..BINS).rev().for_each(|bin| from[bin - 1] = merge(from[bin - 1], from[bin]));
            for bin in 1..BINS {
                below = merge(below, bins[bin - 1]);
                if let Some(cost) =
                    cost(below).zip(cost(from[bin])).map(|(a, b)| a + b).filter(|&cost| cost < best.0)
                {
                    best = (cost, axis, bin);
                }
            }
        }
        let (_, axis, bin) = Some(best).filter(|best| best.0.is_normal())?;
        Some(partition(entries, |entry| bin_of(entry, axis) < bin))
    }
}

impl Splitter for AreaSplitter<'_> {
    type Entry = Entry;

    fn leaf_size(&self) -> usize {
        self.leaf_size
    }

    fn cut(&self, entries: &mut [Entry], depth: Depth) -> usize {
        let (mut low, mut high) = ([f64::INFINITY; PLACES], [f64::NEG_INFINITY; PLACES]);
        for (axis, place) in entries.iter().flat_map(|entry| entry.places().into_iter().enumerate()) {
            (low[axis], high[axis]) = (low[axis].min(place), high[axis].max(place));
        }
        let widths: [f64; PLACES] = std::array::from_fn(|axis| high[axis] - low[axis]);
        (depth.nodes < DEEPEST_BY_AREA).then(|| self.best_cut(entries, low, widths)).flatten().unwrap_or_else(
            || {
                let axis = (0..3).max_by(|&a, &b| widths[a].total_cmp(&widths[b])).unwrap_or(0);
                let half = entries.len().div_ceil(self.leaf_size) / 2 * self.leaf_size;
                entries.select_nth_unstable_by(half, |a, b| a.places()[axis].total_cmp(&b.places()[axis]));
                half
            },
        )
    }

    fn weight(&self, entries: &[Entry], depth: Depth) -> f64 {
        let extent = || entries.iter().fold(NOTHING, |all, entry| union(all, entry.extent));
        if depth.nodes < DEEPEST_BY_AREA { area(extent()).max(0.0) } else { 0.0 }
    }
}
