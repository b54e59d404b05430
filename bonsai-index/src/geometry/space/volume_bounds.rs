//! Bounds on how a standard shape relates to a box or a sphere that is a volume. Nothing here branches.
//!
//! A volume is wider than its solids by 2^-40 of their coordinates, and the few steps of a test round by some 2^-50 of
//! them. So a test that rounding has moved still errs on the safe side for every solid inside. Where the shape's own
//! numbers set the error, `slack` or a stated share is added too.

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Sphere, Triangle};

use super::convex::{Convex, boxes_meet, gap_between_boxes, slack};
use crate::geometry::vector::{clamp, cross, dot, each, length, minus, share, size};
use crate::lanes::{greater, lesser};

/// Takes off more than the relative error of any hit's distance.
const SHORTER: f64 = 1.0 - share(26);
/// Stands for the reciprocal of 0. A volume's margin times this is further than any shape.
const STEEPEST: f64 = 1e250;
/// That holds for directions that are at least this long.
const SHORTEST_DIRECTION: f64 = 1e-20;

pub(super) trait VolumeBounds: Convex {
    /// No more than the distance, but for rounding.
    fn gap_to_box(self, volume: Aabb) -> f64;

    #[inline(always)]
    fn gap_to_sphere(self, volume: Sphere) -> f64 {
        self.distance_to(volume.centre) - volume.radius
    }

    #[inline(always)]
    fn may_meet_box(self, volume: Aabb) -> bool {
        boxes_meet(self.extent(), volume)
    }
}

impl VolumeBounds for Point3 {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        volume.distance_to(self)
    }
}

impl VolumeBounds for Aabb {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        gap_between_boxes(self, volume)
    }
}

impl VolumeBounds for Sphere {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        volume.distance_to(self.centre) - self.radius
    }

    #[inline(always)]
    fn may_meet_box(self, volume: Aabb) -> bool {
        self.gap_to_box(volume) <= slack(self, volume)
    }
}

/// A long, slanting shape fills little of its own box, so the ball round the volume is tried too.
#[inline(always)]
fn gap_from_line(line: impl VolumeBounds, volume: Aabb) -> f64 {
    let centre = each(|axis| 0.5 * (volume.low[axis] + volume.high[axis]));
    let ball = Sphere::new(centre, volume.furthest(centre));
    greater(line.gap_to_sphere(ball), gap_between_boxes(line.extent(), volume))
}

impl VolumeBounds for Ray {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        gap_from_line(self, volume)
    }

    #[inline(always)]
    fn may_meet_box(self, volume: Aabb) -> bool {
        hit_box(self, volume) < f64::INFINITY
    }
}

impl VolumeBounds for Segment {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        gap_from_line(self, volume)
    }

    #[inline(always)]
    fn may_meet_box(self, volume: Aabb) -> bool {
        boxes_meet(self.extent(), volume) & Ray::new(self.a, minus(self.b, self.a)).may_meet_box(volume)
    }
}

/// The distance to a sliver can come out too large by this share of its magnitude.
pub(super) const SLIVER_ERROR: f64 = share(20);

impl VolumeBounds for Triangle {
    #[inline(always)]
    fn gap_to_box(self, volume: Aabb) -> f64 {
        gap_between_boxes(self.extent(), volume)
    }

    #[inline(always)]
    fn gap_to_sphere(self, volume: Sphere) -> f64 {
        let Aabb { low, high, .. } = self.extent();
        let reach = size(minus(high, low)) + size(minus(volume.centre, low));
        self.distance_to(volume.centre) - reach * SLIVER_ERROR - volume.radius
    }

    /// The box must also reach the triangle's plane.
    #[inline(always)]
    fn may_meet_box(self, volume: Aabb) -> bool {
        let (ab, ac) = (minus(self.b, self.a), minus(self.c, self.a));
        let (normal, low, high) = (cross(ab, ac), minus(volume.low, self.a), minus(volume.high, self.a));
        let corner = |up: bool| each(|axis| if (normal[axis] > 0.0) == up { high[axis] } else { low[axis] });
        let error = (size(ab) * size(ac) * share(46) + 1e-200) * greater(size(low), size(high)) + 1e-300;
        let is_crossed = (dot(normal, corner(false)) <= error) & (dot(normal, corner(true)) >= -error);
        boxes_meet(self.extent(), volume) & is_crossed
    }
}

/// Multiples of a direction for each unit along an axis, given its `step` along that.
#[inline(always)]
pub(super) fn rate(step: f64) -> f64 {
    clamp(1.0 / step, -STEEPEST, STEEPEST)
}

/// The multiples of the direction at which a ray's line enters a box and leaves it.
#[inline(always)]
pub(super) fn passage(ray: Ray, aabb: Aabb) -> (f64, f64) {
    let on_axis = |axis: usize| {
        let rate = rate(ray.direction[axis]);
        let (low, high) =
            ((aabb.low[axis] - ray.origin[axis]) * rate, (aabb.high[axis] - ray.origin[axis]) * rate);
        (lesser(low, high), greater(low, high))
    };
    let (x, y, z) = (on_axis(0), on_axis(1), on_axis(2));
    (greater(greater(x.0, y.0), z.0), lesser(lesser(x.1, y.1), z.1))
}

/// No more than the distance along `ray` to anything in `volume`, and infinite for a sure miss.
#[inline(always)]
pub(super) fn hit_box(ray: Ray, volume: Aabb) -> f64 {
    if is_long(ray.direction) { hit_of(passage(ray, volume), length(ray.direction)) } else { 0.0 }
}

/// Whether a [`passage`] can be trusted.
#[inline(always)]
pub(super) fn is_long(direction: Point3) -> bool {
    size(direction) >= SHORTEST_DIRECTION
}

#[inline(always)]
pub(super) fn hit_of((entry, exit): (f64, f64), direction_length: f64) -> f64 {
    let entry = greater(entry, 0.0) * SHORTER;
    if entry <= exit { lesser(entry * direction_length, f64::MAX) } else { f64::INFINITY }
}

/// As [`hit_box`].
#[inline(always)]
pub(super) fn hit_sphere(ray: Ray, volume: Sphere) -> f64 {
    let slack = slack(ray, volume);
    let distance = greater(volume.distance_to(ray.origin) - slack, 0.0) * SHORTER;
    if ray.gap_to_sphere(volume) > slack { f64::INFINITY } else { distance }
}

#[inline(always)]
pub(super) fn sphere_surrounds(sphere: Sphere, volume: impl Convex) -> bool {
    volume.furthest(sphere.centre) + slack(sphere, volume) < sphere.radius
}
