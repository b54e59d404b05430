//! Exact answers for the commonest pairs of shapes. Nothing here branches.
//!
//! Each computes in floats, beside a bound on what rounding can have done. A sign that clears the bound is the exact one.
//! Otherwise the answer is NaN, and the general test decides that one lane.

use bonsai_planner::internal::LEAST_MARGIN;
use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Sphere, Triangle};

use super::convex::{Convex, boxes_meet, slack};
use super::volume_bounds::{self, SLIVER_ERROR, VolumeBounds};
use crate::geometry::vector::{cross, dot, each, length, minus, on_all_axes, share, size};
use crate::lanes::{greater, lesser};

const UNDECIDED: f64 = f64::NAN;

/// Bounds the rounding of a determinant of differences, as a share of its columns' sizes multiplied.
const DETERMINANT_ERROR: f64 = share(46);
/// Added to every size, it keeps that bound above what underflow can lose.
const LEAST_SIZE: f64 = 1e-90;
/// A number that is this many times its error is accurate enough for a hit's distance.
const ACCURATE: f64 = 1.0 / share(30);

#[inline(always)]
fn verdict(surely: bool, surely_not: bool) -> f64 {
    if surely {
        1.0
    } else if surely_not {
        0.0
    } else {
        UNDECIDED
    }
}

/// Where the line `origin + t * direction` crosses a triangle's plane: at `t = ahead / divisor`.
struct Piercing {
    is_inside: bool,
    is_outside: bool,
    ahead: f64,
    ahead_error: f64,
    /// It is not negative.
    divisor: f64,
    divisor_error: f64,
}

#[inline(always)]
fn piercing(origin: Point3, direction: Point3, Triangle { a, b, c, .. }: Triangle) -> Piercing {
    let (ab, ac, offset) = (minus(b, a), minus(c, a), minus(origin, a));
    let (across, up) = (cross(direction, ac), cross(offset, ab));
    let divisor = dot(ab, across);
    let sign = 1f64.copysign(divisor);
    let (u, v) = (sign * dot(offset, across), sign * dot(direction, up));
    let w = divisor.abs() - u - v;

    let edge = greater(size(ab), size(ac)) + LEAST_SIZE;
    let (far, long) = (size(offset) + LEAST_SIZE, size(direction) + LEAST_SIZE);
    let unit = edge * DETERMINANT_ERROR;
    let error = unit * long * (2.0 * far + edge);
    // The three weights have one sign just where the line goes through the triangle.
    let (least, most) = (lesser(lesser(u, v), w), greater(greater(u, v), w));
    Piercing {
        is_inside: least > error,
        is_outside: (least < -error) & (most > error),
        ahead: sign * dot(ac, up),
        ahead_error: unit * edge * far,
        divisor: divisor.abs(),
        divisor_error: unit * edge * long,
    }
}

#[inline(always)]
pub(super) fn hit_triangle(ray: Ray, triangle: Triangle) -> f64 {
    let at = piercing(ray.origin, ray.direction, triangle);
    let is_accurate = (at.ahead > ACCURATE * at.ahead_error) & (at.divisor > ACCURATE * at.divisor_error);
    let distance =
        if at.is_inside & is_accurate { at.ahead / at.divisor * length(ray.direction) } else { UNDECIDED };
    if at.is_outside | (at.is_inside & (at.ahead < -at.ahead_error)) { f64::INFINITY } else { distance }
}

#[inline(always)]
pub(super) fn segment_meets_triangle(segment: Segment, triangle: Triangle) -> f64 {
    let at = piercing(segment.a, minus(segment.b, segment.a), triangle);
    let (room, error) = (lesser(at.ahead, at.divisor - at.ahead), at.ahead_error + at.divisor_error);
    let is_apart = !boxes_meet(segment.extent(), triangle.extent());
    verdict(at.is_inside & (room > error), is_apart | at.is_outside | (at.is_inside & (room < -error)))
}

#[inline(always)]
pub(super) fn hit_box(ray: Ray, aabb: Aabb) -> f64 {
    let margin = slack(aabb, aabb);
    let wider = Aabb::new(each(|axis| aabb.low[axis] - margin), each(|axis| aabb.high[axis] + margin));
    let (entry, exit) = volume_bounds::passage(ray, aabb);
    let is_slanting = on_all_axes(|axis| ray.direction[axis].abs() > LEAST_SIZE);
    let is_hit = is_slanting & (greater(entry, LEAST_MARGIN) < exit * (1.0 - share(40)));
    let distance = if is_hit { greater(entry, 0.0) * length(ray.direction) } else { UNDECIDED };
    if ray.may_meet_box(wider) { distance } else { f64::INFINITY }
}

/// For any two shapes whose boxes decide only that they are apart.
#[inline(always)]
pub(super) fn may_meet(a: impl Convex, b: impl Convex) -> f64 {
    verdict(false, !boxes_meet(a.extent(), b.extent()))
}

/// Whether all of `other`'s corners are surely on one side of `plane`.
#[inline(always)]
fn is_beside(plane: Triangle, other: Triangle) -> bool {
    let (ab, ac) = (minus(plane.b, plane.a), minus(plane.c, plane.a));
    let (a, b, c) = (minus(other.a, plane.a), minus(other.b, plane.a), minus(other.c, plane.a));
    let far = greater(greater(size(a), size(b)), size(c)) + LEAST_SIZE;
    let error = (size(ab) + LEAST_SIZE) * (size(ac) + LEAST_SIZE) * far * DETERMINANT_ERROR;
    let normal = cross(ab, ac);
    let (a, b, c) = (dot(normal, a), dot(normal, b), dot(normal, c));
    (lesser(lesser(a, b), c) > error) | (greater(greater(a, b), c) < -error)
}

#[inline(always)]
pub(super) fn triangles_meet(a: Triangle, b: Triangle) -> f64 {
    verdict(false, !boxes_meet(a.extent(), b.extent()) | is_beside(a, b) | is_beside(b, a))
}

/// How far `other` is outside `ball`, and what that may be wrong by.
#[inline(always)]
fn clearance(ball: Sphere, other: impl Convex) -> (f64, f64) {
    let error = (ball.magnitude() + other.magnitude()) * SLIVER_ERROR + 1e-70;
    (other.distance_to(ball.centre) - ball.radius, error)
}

#[inline(always)]
pub(super) fn ball_meets(ball: Sphere, other: impl Convex) -> f64 {
    let (gap, error) = clearance(ball, other);
    verdict(gap < -error, gap > error)
}

#[inline(always)]
pub(super) fn ball_distance(ball: Sphere, other: impl Convex) -> f64 {
    let (gap, error) = clearance(ball, other);
    if gap.abs() > error { greater(gap, 0.0) } else { UNDECIDED }
}

/// Covering and containing a point differ only on the boundary.
#[inline(always)]
pub(super) fn box_holds(aabb: Aabb, point: Point3) -> f64 {
    let is_inside = on_all_axes(|axis| (aabb.low[axis] < point[axis]) & (point[axis] < aabb.high[axis]));
    verdict(is_inside, !boxes_meet(aabb, point.extent()))
}

#[inline(always)]
pub(super) fn hit_sphere(ray: Ray, sphere: Sphere) -> f64 {
    if volume_bounds::hit_sphere(ray, sphere) == f64::INFINITY { f64::INFINITY } else { UNDECIDED }
}
