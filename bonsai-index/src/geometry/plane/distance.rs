//! Distances in the plane.

use bonsai_planner::internal::{Metric, Relation};
use geo::{Coord, Line};

use super::edges::Edges;
use super::extent::length;
use super::{Extent, Outline, PlaneShape};
use crate::lanes::{greater, lesser};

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
            (PlaneShape::Point(point), PlaneShape::Outline(outline))
            | (PlaneShape::Outline(outline), PlaneShape::Point(point))
                if metric == Metric::Least
                    && let Some(edges) = outline.figure().edges().few() =>
            {
                let least = edges.map(|edge| to_edge(point, edge)).fold(own.reach(others), lesser);
                Some(greater(least, own.gap(others)))
            }
            _ => Some(Edges::of(self, |a| Edges::of(other, |b| search(a, b)))??.abs()),
        }
    }
}

#[inline]
fn to_edge(point: Coord, edge: Line) -> f64 {
    let (along, from_start, from_end) = (edge.delta(), point - edge.start, point - edge.end);
    let (ahead, squared) =
        (from_start.x * along.x + from_start.y * along.y, along.x * along.x + along.y * along.y);
    if (0.0 < ahead) & (ahead < squared) {
        return (from_start.x * along.y - from_start.y * along.x).abs() / squared.sqrt();
    }
    let to_end = if ahead <= 0.0 { from_start } else { from_end };
    length(to_end.x, to_end.y)
}

/// Of two edges that do not meet.
fn least_apart(a: Line, b: Line) -> f64 {
    let from_ends = |from: Line, to: Line| lesser(to_edge(from.start, to), to_edge(from.end, to));
    match (a.start == a.end, b.start == b.end) {
        (true, _) => to_edge(a.start, b),
        (false, true) => to_edge(b.start, a),
        (false, false) => lesser(from_ends(a, b), from_ends(b, a)),
    }
}

fn greatest(a: Line, b: Line) -> f64 {
    let ends = [(a.start, b.start), (a.start, b.end), (a.end, b.start), (a.end, b.end)];
    ends.into_iter().map(|(a, b)| Extent::of_point(a).gap(Extent::of_point(b))).fold(0.0, f64::max)
}
