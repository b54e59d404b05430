//! Brings pieces that lie near each other together, by median splits of their centres. It affects only speed.

use super::Pieces;
use crate::lanes::Span;
use crate::tree::sampled_row;

/// The pieces that are looked at to choose an axis.
const SAMPLES: usize = 48;

/// A column, and one of its axes.
type Axis = (usize, usize);

/// How finely some pieces are cut.
#[derive(Debug, Clone, Copy)]
pub enum Size {
    /// No run weighs more, unless it is one piece.
    AtMost(usize),
    /// This many runs of about one weight, or fewer if the pieces are few.
    Parts(usize),
}

struct Splitter<'a> {
    pieces: &'a Pieces,
    axes: Vec<Axis>,
    weight: &'a dyn Fn(u32) -> usize,
    clusters: Vec<Span>,
}

impl Pieces {
    /// Reorders some pieces by their `columns`, and cuts them into runs.
    pub fn cluster(
        &self,
        order: &mut [u32],
        columns: &[usize],
        weight: &dyn Fn(u32) -> usize,
        size: Size,
    ) -> Vec<Span> {
        if order.is_empty() {
            return Vec::new();
        }
        let mut splitter = self.splitter(columns, weight);
        splitter.split(order, 0, size);
        splitter.clusters
    }

    /// How many pieces of a typical width lie side by side, in the column where they are narrowest.
    pub fn widths_across(&self, columns: &[usize]) -> f64 {
        let (splitter, all) = (self.splitter(columns, &|_| 1), Vec::from_iter(0..self.count() as u32));
        splitter.axes.iter().map(|&axis| splitter.widths_across(axis, &all)).fold(0.0, f64::max)
    }

    fn splitter<'a>(&'a self, columns: &[usize], weight: &'a dyn Fn(u32) -> usize) -> Splitter<'a> {
        let axes_of = |&column: &usize| (0..self.columns[column].axes()).map(move |axis| (column, axis));
        Splitter {
            pieces: self,
            axes: columns.iter().flat_map(axes_of).collect(),
            weight,
            clusters: Vec::new(),
        }
    }
}

impl Splitter<'_> {
    fn split(&mut self, order: &mut [u32], start: usize, size: Size) {
        let total: usize = order.iter().map(|&piece| (self.weight)(piece)).sum();
        let parts = match size {
            Size::AtMost(budget) => total.div_ceil(budget.max(1)),
            Size::Parts(parts) => parts,
        };
        if parts <= 1 || order.len() == 1 {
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

        let (share, mut passed) = (total.div_ceil(parts) * (parts / 2), 0);
        let is_past = |&piece: &u32| {
            passed += (self.weight)(piece);
            passed > share
        };
        let cut = order.iter().position(is_past).unwrap_or(order.len()).clamp(1, order.len() - 1);
        let (first, second) = order.split_at_mut(cut);
        let of_half = |parts| if matches!(size, Size::Parts(_)) { Size::Parts(parts) } else { size };
        self.split(first, start, of_half(parts / 2));
        self.split(second, start + cut, of_half(parts - parts / 2));
    }

    fn reach(&self, (column, axis): Axis, piece: u32) -> Option<[f64; 2]> {
        self.pieces.columns[column].reach(axis, piece)
    }

    /// How far the centres are spread, in widths of a typical piece. That compares axes whose units are unrelated.
    fn widths_across(&self, axis: Axis, order: &[u32]) -> f64 {
        let sampled = |at: usize| match order.len() {
            len if len <= SAMPLES => order[at],
            len => order[sampled_row(at, len)],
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
