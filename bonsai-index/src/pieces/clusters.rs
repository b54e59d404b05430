//! Brings pieces that lie near each other together, by median splits of their centres. It affects only speed.

use super::Pieces;
use crate::lanes::Span;

/// The pieces that are looked at to choose an axis.
const SAMPLES: usize = 48;

/// A column, and one of its axes.
type Axis = (usize, usize);

struct Splitter<'a> {
    pieces: &'a Pieces,
    axes: Vec<Axis>,
    weight: &'a dyn Fn(u32) -> usize,
    budget: usize,
    clusters: Vec<Span>,
}

impl Pieces {
    /// Reorders some pieces by their `columns`, and cuts them into runs. None weighs more than `budget`, unless it is one piece.
    pub fn cluster(
        &self,
        order: &mut [u32],
        columns: &[usize],
        weight: &dyn Fn(u32) -> usize,
        budget: usize,
    ) -> Vec<Span> {
        if order.is_empty() {
            return Vec::new();
        }
        let axes_of = |&column: &usize| (0..self.columns[column].axes()).map(move |axis| (column, axis));
        let axes = columns.iter().flat_map(axes_of).collect();
        let mut splitter =
            Splitter { pieces: self, axes, weight, budget: budget.max(1), clusters: Vec::new() };
        splitter.split(order, 0);
        splitter.clusters
    }
}

impl Splitter<'_> {
    fn split(&mut self, order: &mut [u32], start: usize) {
        let total: usize = order.iter().map(|&piece| (self.weight)(piece)).sum();
        if total <= self.budget || order.len() == 1 {
            return self.clusters.push(Span::new(start..start + order.len()));
        }
        let mut axes = Vec::from_iter(self.axes.iter().map(|&axis| (self.widths_across(axis, order), axis)));
        axes.sort_by(|a, b| b.0.total_cmp(&a.0));
        // The second axis parts the pieces that tie on the first.
        let centre = |rank: usize, piece| {
            let reach = axes.get(rank).and_then(|&(_, axis)| self.reach(axis, piece));
            reach.map_or(f64::INFINITY, |[lo, hi]| lo + hi)
        };
        let mut placed =
            Vec::from_iter(order.iter().map(|&piece| (centre(0, piece), centre(1, piece), piece)));
        placed.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)).then(a.2.cmp(&b.2)));
        order.iter_mut().zip(placed).for_each(|(piece, placed)| *piece = placed.2);

        let parts = total.div_ceil(self.budget);
        let (share, mut passed) = (total.div_ceil(parts) * (parts / 2), 0);
        let is_past = |&piece: &u32| {
            passed += (self.weight)(piece);
            passed > share
        };
        let cut = order.iter().position(is_past).unwrap_or(order.len()).clamp(1, order.len() - 1);
        let (first, second) = order.split_at_mut(cut);
        self.split(first, start);
        self.split(second, start + cut);
    }

    fn reach(&self, (column, axis): Axis, piece: u32) -> Option<[f64; 2]> {
        self.pieces.columns[column].reach(axis, piece)
    }

    /// How far the centres are spread, in widths of a typical piece. That compares axes whose units are unrelated.
    fn widths_across(&self, axis: Axis, order: &[u32]) -> f64 {
        // Multiples of the golden ratio fall in step with no period in the data.
        let sampled = |at: usize| match order.len() {
            len if len <= SAMPLES => order[at],
            len => order[((at as f64 * 0.618_033_988_75).fract() * len as f64) as usize],
        };
        let reaches = (0..SAMPLES.min(order.len())).filter_map(|at| self.reach(axis, sampled(at)));
        let (mut centres, mut widths): (Vec<f64>, Vec<f64>) =
            reaches.map(|[lo, hi]| (lo + hi, hi - lo)).unzip();
        let Some(last) = centres.len().checked_sub(1) else { return 0.0 };
        centres.sort_unstable_by(f64::total_cmp);
        widths.sort_unstable_by(f64::total_cmp);
        let spread = centres[last - last / 8] - centres[last / 8];
        if spread > 0.0 { spread / widths[last / 2] } else { 0.0 }
    }
}
