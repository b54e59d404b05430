//! Distances in the plane.

use bonsai_planner::internal::{Metric, Relation};
use geo::{Distance, Euclidean, Line};

use super::edges::Edges;
use super::{Extent, Outline, PlaneShape};

impl PlaneShape<&Outline> {
    /// `None` if either shape is empty.
    pub fn distance(self, metric: Metric, other: Self) -> Option<f64> {
        let (own, others) = (self.extent()?, other.extent()?);
        let search = |a: Edges<'_>, b: Edges<'_>| match metric {
            // Rounding must not take it outside what the boxes promise.
            Metric::Least => a.least(b, own.reach(others), Extent::gap, least_apart).max(own.gap(others)),
            Metric::Greatest => -a.least(b, 0.0, |a, b| -a.reach(b), |a, b| -greatest(a, b)),
        };
        match (self, other) {
            (PlaneShape::Point(_), PlaneShape::Point(_)) => Some(own.gap(others)),
            _ if metric == Metric::Least && self.relate(Relation::Intersects, other) => Some(0.0),
            _ => Some(Edges::of(self, |a| Edges::of(other, |b| search(a, b)))??.abs()),
        }
    }
}

/// Of two edges that do not meet.
fn least_apart(a: Line, b: Line) -> f64 {
    let from_ends =
        |from: Line, to: &Line| Euclidean.distance(from.start, to).min(Euclidean.distance(from.end, to));
    match (a.start == a.end, b.start == b.end) {
        (true, true) => Extent::of_edge(a).gap(Extent::of_edge(b)),
        (true, false) => Euclidean.distance(a.start, &b),
        (false, true) => Euclidean.distance(b.start, &a),
        (false, false) => from_ends(a, &b).min(from_ends(b, &a)),
    }
}

fn greatest(a: Line, b: Line) -> f64 {
    let ends = [(a.start, b.start), (a.start, b.end), (a.end, b.start), (a.end, b.end)];
    ends.into_iter().map(|(a, b)| Extent::of_point(a).gap(Extent::of_point(b))).fold(0.0, f64::max)
}
