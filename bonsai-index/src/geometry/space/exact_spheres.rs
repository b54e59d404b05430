//! Exact tests on spheres. No shape here is degenerate.
//!
//! Both sides of each comparison of distances are squared, and multiplied by their denominators. Neither is negative, so
//! the order is kept, and what is left is the sign of a polynomial.

use std::cmp::Ordering;

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Sphere, Triangle};

use super::Solid;
use super::convex::Convex;
use crate::geometry::exact::{Arithmetic, Vector};
use crate::geometry::vector::{length, minus, rescaled, size};

fn square<N: Arithmetic>(number: N) -> N {
    number.clone() * number
}

/// How the distance from a sphere's centre to `solid` compares with its radius. Less means that their
/// interiors meet, and equal that they touch.
pub(super) fn gap<N: Arithmetic>(sphere: Sphere, solid: Solid) -> Option<Ordering> {
    let Sphere { centre, radius, .. } = sphere;
    let to_point =
        |point: Point3, reach: N| (Vector::<N>::between(centre, point).squared() - square(reach)).sign();
    let to_ray = |origin: Point3, direction: Vector<N>| {
        let offset = Vector::between(origin, centre);
        match offset.dot(&direction).sign()? {
            Ordering::Greater => {
                (offset.cross(&direction).squared() - square(N::from(radius)) * direction.squared()).sign()
            }
            _ => to_point(origin, radius.into()),
        }
    };
    match solid {
        Solid::Point(point) => to_point(point, radius.into()),
        Solid::Box(aabb) => to_point(aabb.nearest(centre), radius.into()),
        Solid::Sphere(other) => to_point(other.centre, N::from(radius) + other.radius.into()),
        Solid::Ray(ray) => to_ray(ray.origin, Vector::of(ray.direction)),
        Solid::Segment(Segment { a, b, .. }) => {
            let is_past_b = Vector::<N>::between(b, centre).dot(&Vector::between(a, b)).sign()?.is_ge();
            if is_past_b { to_point(b, radius.into()) } else { to_ray(a, Vector::between(a, b)) }
        }
        Solid::Triangle(Triangle { a, b, c, .. }) => {
            let normal = Vector::<N>::between(a, b).cross(&Vector::between(a, c));
            let mut nearest_edge = None;
            for (from, to) in [(a, b), (b, c), (c, a)] {
                let inwards = normal.cross(&Vector::between(from, to));
                if inwards.dot(&Vector::between(from, centre)).sign()?.is_lt() {
                    let edge = gap::<N>(sphere, Solid::Segment(Segment::new(from, to)))?;
                    nearest_edge = Some(nearest_edge.map_or(edge, |other| edge.min(other)));
                }
            }
            let height = normal.dot(&Vector::between(a, centre));
            nearest_edge.or_else(|| (square(height) - square(N::from(radius)) * normal.squared()).sign())
        }
    }
}

pub(super) fn covers_sphere<N: Arithmetic>(outer: Sphere, inner: Sphere) -> Option<bool> {
    let room = square(N::from(outer.radius) - inner.radius.into());
    Some(
        outer.radius >= inner.radius
            && (Vector::<N>::between(outer.centre, inner.centre).squared() - room).sign()?.is_le(),
    )
}

pub(super) fn box_covers_sphere<N: Arithmetic>(Aabb { low, high, .. }: Aabb, sphere: Sphere) -> Option<bool> {
    let rooms = [Vector::<N>::between(low, sphere.centre), Vector::between(sphere.centre, high)];
    let mut rooms = rooms.into_iter().flat_map(|room| room.0);
    rooms.try_fold(true, |fits, room| Some(fits && (room - sphere.radius.into()).sign()?.is_ge()))
}

/// The distance along `ray` to `sphere`. It is infinite for a miss.
pub(super) fn hit<N: Arithmetic>(ray: Ray, sphere: Sphere) -> Option<f64> {
    let (offset, direction) = (Vector::<N>::between(ray.origin, sphere.centre), Vector::of(ray.direction));
    let outside = offset.squared() - square(N::from(sphere.radius));
    if outside.sign()?.is_le() {
        return Some(0.0);
    }
    let ahead = offset.dot(&direction);
    let spread = square(N::from(sphere.radius)) * direction.squared() - offset.cross(&direction).squared();
    if ahead.sign()?.is_le() || spread.sign()?.is_lt() {
        return Some(f64::INFINITY);
    }
    // This form of the nearer root subtracts nothing.
    let scale = N::from(size(ray.direction));
    let divisor = ahead.over(&scale)? + spread.over(&square(scale))?.sqrt();
    let distance = outside.over(&1.0.into())? / divisor * length(rescaled(ray.direction));
    // Underflow may have left 0 / 0.
    Some(distance.min(length(minus(sphere.centre, ray.origin))))
}
