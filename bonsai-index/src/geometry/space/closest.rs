//! The closest points of any two standard shapes, and their distance.

use bonsai_planner::internal::Form;
use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Triangle};

use super::Solid;
use crate::geometry::vector::{clamp, cross, dot, length, minus, moved, rescaled, size, squared};

/// The points `start + t * step`, for `t` from 0 to `end`.
#[derive(Clone, Copy)]
struct Edge {
    start: Point3,
    step: Point3,
    end: f64,
}

/// Rays that are all but parallel come closest further out than this, where squares would overflow.
const FURTHEST_ALONG_RAY: f64 = 1e100;

impl Edge {
    fn at(self, t: f64) -> Point3 {
        moved(self.start, self.step, clamp(t, 0.0, self.end))
    }

    /// Its point that is nearest a plane.
    fn crossing(self, normal: Point3, through: Point3) -> Point3 {
        self.at(dot(normal, minus(through, self.start)) / dot(normal, self.step))
    }
}

impl Solid {
    fn edges(self) -> Vec<Edge> {
        let edge = |a: Point3, b: Point3| Edge { start: a, step: minus(b, a), end: 1.0 };
        match self {
            Solid::Segment(Segment { a, b, .. }) => vec![edge(a, b)],
            Solid::Ray(ray) => {
                vec![Edge { start: ray.origin, step: rescaled(ray.direction), end: FURTHEST_ALONG_RAY }]
            }
            Solid::Triangle(Triangle { a, b, c, .. }) => vec![edge(a, b), edge(b, c), edge(c, a)],
            Solid::Box(Aabb { low, high, .. }) => {
                let corner = |bits: usize| [0, 1, 2].map(|axis| [low, high][bits >> axis & 1][axis]);
                let pairs = (0..8).flat_map(|from| [1, 2, 4].map(|bit| (from, from | bit)));
                pairs
                    .filter(|(from, to)| from != to)
                    .map(|(from, to)| edge(corner(from), corner(to)))
                    .collect()
            }
            Solid::Point(_) | Solid::Sphere(_) => Vec::new(),
        }
    }

    /// The planes of its faces, each as a normal and a point.
    fn planes(self) -> Vec<(Point3, Point3)> {
        match self {
            Solid::Triangle(Triangle { a, b, c, .. }) => vec![(rescaled(cross(minus(b, a), minus(c, a))), a)],
            Solid::Box(Aabb { low, high, .. }) => {
                let normals = [[1., 0., 0.], [0., 1., 0.], [0., 0., 1.]];
                normals.into_iter().flat_map(|normal| [(normal, low), (normal, high)]).collect()
            }
            Solid::Point(_) | Solid::Segment(_) | Solid::Ray(_) | Solid::Sphere(_) => Vec::new(),
        }
    }

    /// Points on its edges. The closest pair has one of these, or one of `other`'s.
    fn candidates(self, other: Solid, with_edge_pairs: bool, mut try_point: impl FnMut(Point3)) {
        let (others, planes) = (if with_edge_pairs { other.edges() } else { Vec::new() }, other.planes());
        for edge in self.edges() {
            try_point(edge.start);
            if edge.end == 1.0 {
                try_point(edge.at(1.0));
            }
            planes.iter().for_each(|&(normal, through)| try_point(edge.crossing(normal, through)));
            for other in &others {
                let common_normal = rescaled(cross(edge.step, other.step));
                try_point(edge.crossing(cross(other.step, common_normal), other.start));
            }
        }
    }

    /// A point of this and one of `other` that are as near as any.
    fn closest(self, other: Solid) -> [Point3; 2] {
        match (self, other) {
            (Solid::Point(point), _) => [point, other.nearest(point)],
            (_, Solid::Point(point)) => [self.nearest(point), point],
            (Solid::Sphere(sphere), _) => {
                let theirs = other.nearest(sphere.centre);
                [self.nearest(theirs), theirs]
            }
            (Solid::Ray(a), Solid::Ray(b)) => {
                let own = approach(a, b).0;
                [own, other.nearest(own)]
            }
            (Solid::Box(own), Solid::Box(_)) => {
                let theirs = other.nearest(own.low);
                [self.nearest(theirs), theirs]
            }
            _ if self.rank() > other.rank() || matches!(other, Solid::Sphere(_)) => {
                let [theirs, own] = match other {
                    Solid::Sphere(_) => other.closest(self),
                    _ => other.closest_by_edges(self),
                };
                [own, theirs]
            }
            _ => self.closest_by_edges(other),
        }
    }

    fn closest_by_edges(self, other: Solid) -> [Point3; 2] {
        let mut best = (f64::INFINITY, [[0.0; 3]; 2]);
        let mut try_pair = |pair: [Point3; 2]| {
            let apart = squared(minus(pair[0], pair[1]));
            if apart < best.0 {
                best = (apart, pair);
            }
        };
        self.candidates(other, true, |own| try_pair([own, other.nearest(own)]));
        other.candidates(self, false, |theirs| try_pair([self.nearest(theirs), theirs]));
        best.1
    }

    /// It is 0 just when the two intersect.
    pub(super) fn distance(self, other: Solid) -> f64 {
        if self.intersects(other) {
            return 0.0;
        }
        let distance = match (self, other) {
            (Solid::Ray(a), Solid::Ray(b)) => approach(a, b).1,
            _ => {
                let [own, theirs] = self.closest(other);
                length(minus(own, theirs))
            }
        };
        distance.max(f64::MIN_POSITIVE)
    }
}

/// The point of `a` that is nearest `b`, and their distance. Rays that are nearly parallel come closest so far out
/// that the difference of two points there is only rounding.
fn approach(a: Ray, b: Ray) -> (Point3, f64) {
    // Only a power of two keeps the angle between them.
    let [u, v] = [a, b].map(|ray| {
        let scale = f64::from_bits(size(ray.direction).to_bits() & f64::INFINITY.to_bits());
        ray.direction.map(|part| part / scale.max(f64::MIN_POSITIVE))
    });
    let offset = minus(b.origin, a.origin);
    // Fused, a difference of two products keeps its digits however much cancels.
    let normal = [(1, 2), (2, 0), (0, 1)].map(|(i, j)| {
        let product = u[j] * v[i];
        u[i].mul_add(v[j], -product) - u[j].mul_add(v[i], -product)
    });
    let unit = rescaled(normal);
    let [s, t] = [v, u].map(|other| dot(cross(offset, other), unit) / dot(normal, unit));
    if s > 0.0 && t > 0.0 {
        return (moved(a.origin, u, s.min(FURTHEST_ALONG_RAY)), dot(offset, unit).abs() / length(unit));
    }
    let own = Solid::Ray(a).nearest(b.origin);
    let from_start = length(minus(a.origin, Solid::Ray(b).nearest(a.origin)));
    let to_start = length(minus(own, b.origin));
    if from_start <= to_start { (a.origin, from_start) } else { (own, to_start) }
}

/// The point of the first shape that is nearest the second. `None` unless both are standard.
pub fn closest_point([first, second]: [Form; 2], a: &[f64], b: &[f64]) -> Option<Point3> {
    Some(Solid::reader(first)?(a).closest(Solid::reader(second)?(b))[0])
}
