//! Exact predicates of any two standard shapes.
//!
//! A shape's interior is taken within its own line or plane. That of a point is the point.

use std::cmp::Ordering;

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Shape, Triangle};
use robust::{Coord3D, orient3d};

use super::convex::{box_covers, boxes_meet};
use super::exact_flats::{self, meet};
use super::exact_spheres::{self, box_covers_sphere, covers_sphere, gap};
use super::{Solid, with_shape};
use crate::geometry::exact::{Arithmetic, Vector, exactly};

fn is_collinear<N: Arithmetic>(Triangle { a, b, c, .. }: Triangle) -> Option<bool> {
    Vector::<N>::between(a, b).cross(&Vector::between(a, c)).is_zero()
}

fn point_the_same_way<N: Arithmetic>(a: Point3, b: Point3) -> Option<bool> {
    let (a, b) = (Vector::<N>::of(a), Vector::of(b));
    Some(a.cross(&b).is_zero()? && a.dot(&b).sign()?.is_gt())
}

fn box_interiors_meet(a: Aabb, b: Aabb) -> bool {
    (0..3).all(|axis| {
        let [a, b] = [a, b].map(|aabb| (aabb.low[axis], aabb.high[axis]));
        a == b || a.0 < b.1 && b.0 < a.1
    })
}

impl Solid {
    /// The same points, as a shape that is not degenerate. A box may stay flat.
    fn simplest(self) -> Solid {
        match self {
            Solid::Segment(Segment { a, b, .. }) if a == b => Solid::Point(a),
            Solid::Ray(ray) if ray.direction == [0.0; 3] => Solid::Point(ray.origin),
            Solid::Sphere(sphere) if sphere.radius == 0.0 => Solid::Point(sphere.centre),
            Solid::Triangle(triangle @ Triangle { a, b, c, .. }) if exactly!(is_collinear(triangle)) => {
                let (first, last) = if a < b { (a, b) } else { (b, a) };
                let (first, last) = (if c < first { c } else { first }, if last < c { c } else { last });
                Solid::Segment(Segment::new(first, last)).simplest()
            }
            _ => self,
        }
    }

    fn meets(self, other: Solid, interiors: bool) -> bool {
        // A sphere's box is rounded, but rounding keeps the order of its ends.
        if !boxes_meet(self.extent(), other.extent()) {
            return false;
        }
        if let (Solid::Triangle(a), Solid::Triangle(b)) = (self, other)
            && let Some(verdict) = triangles_meet(a, b).filter(|&meets| !meets || !interiors)
        {
            return verdict;
        }
        let (a, b) = (self.simplest(), other.simplest());
        match if a.rank() <= b.rank() { (a, b) } else { (b, a) } {
            (a, Solid::Sphere(sphere)) => {
                let order = exactly!(gap(sphere, a));
                order.is_lt() || order.is_eq() && !interiors
            }
            (a @ (Solid::Point(_) | Solid::Box(_)), b @ (Solid::Point(_) | Solid::Box(_))) => {
                !interiors || box_interiors_meet(a.extent(), b.extent())
            }
            (a, b) => exactly!(meet(a, b, interiors)),
        }
    }

    pub(super) fn intersects(self, other: Solid) -> bool {
        self.meets(other, false)
    }

    pub(super) fn touches(self, other: Solid) -> bool {
        self.intersects(other) && !self.meets(other, true)
    }

    pub(super) fn contains(self, other: Solid) -> bool {
        self.covers(other) && self.meets(other, true)
    }

    pub(super) fn covers(self, other: Solid) -> bool {
        if !box_covers(self.extent(), other.extent()) {
            return false;
        }
        match (self.simplest(), other.simplest()) {
            (Solid::Sphere(outer), Solid::Sphere(inner)) => exactly!(covers_sphere(outer, inner)),
            (Solid::Box(aabb), Solid::Sphere(sphere)) => exactly!(box_covers_sphere(aabb, sphere)),
            (outer @ Solid::Ray(ray), Solid::Ray(inner)) => {
                exactly!(point_the_same_way(ray.direction, inner.direction))
                    && outer.intersects(Solid::Point(inner.origin))
            }
            (_, Solid::Sphere(_) | Solid::Ray(_)) => false,
            (outer, inner @ (Solid::Point(_) | Solid::Segment(_) | Solid::Triangle(_) | Solid::Box(_))) => {
                let mut covers_all = true;
                with_shape!(inner, shape => shape.hull(|corner| {
                    covers_all = covers_all && outer.intersects(Solid::Point(corner.centre));
                }));
                covers_all
            }
        }
    }

    /// The distance along `ray` to this, with a relative error below 2^-28. It is infinite for a miss.
    pub(super) fn hit_by(self, ray: Ray) -> f64 {
        use {exact_flats::hit, exact_spheres::hit as hit_sphere};
        match (Solid::Ray(ray).simplest(), self.simplest()) {
            (origin @ Solid::Point(_), _) if self.intersects(origin) => 0.0,
            (Solid::Point(_), _) => f64::INFINITY,
            (_, target) if !boxes_meet(Solid::Ray(ray).extent(), target.extent()) => f64::INFINITY,
            (_, Solid::Sphere(sphere)) => exactly!(hit_sphere(ray, sphere)),
            (_, target) => exactly!(hit(ray, target)),
        }
    }
}

/// The library's arithmetic is exact unless it underflows, which it may below this.
const LEAST_COORDINATE: f64 = 1e-70;

fn side([a, b, c]: [Point3; 3], point: Point3) -> Ordering {
    let [a, b, c, point] = [a, b, c, point].map(|[x, y, z]| Coord3D { x, y, z });
    orient3d(a, b, c, point).partial_cmp(&0.0).unwrap_or(Ordering::Equal)
}

/// A short way for all but the coplanar, touching and degenerate, which give `None`. Two triangles in general position meet
/// just if an edge of one goes through the other.
fn triangles_meet(first: Triangle, second: Triangle) -> Option<bool> {
    let (first, second) = ([first.a, first.b, first.c], [second.a, second.b, second.c]);
    if first.iter().any(|corner| second.contains(corner)) {
        return Some(true);
    }
    let is_safe = |number: &f64| *number == 0.0 || number.abs() >= LEAST_COORDINATE;
    [first, second].as_flattened().as_flattened().iter().all(is_safe).then_some(())?;

    let is_one_sided = |[a, b, c]: [Ordering; 3]| a == b && b == c && a.is_ne();
    let first_sides = first.map(|corner| side(second, corner));
    if is_one_sided(first_sides) {
        return Some(false);
    }
    let second_sides = second.map(|corner| side(first, corner));
    if is_one_sided(second_sides) {
        return Some(false);
    }
    let is_general = first_sides.iter().chain(&second_sides).all(|side| side.is_ne());
    is_general.then(|| pierces(first, first_sides, second) || pierces(second, second_sides, first))
}

/// Whether an edge of `corners`, which lie on these `sides` of `target`, goes through it.
fn pierces(corners: [Point3; 3], sides: [Ordering; 3], target: [Point3; 3]) -> bool {
    const EDGES: [(usize, usize); 3] = [(0, 1), (1, 2), (2, 0)];
    EDGES.into_iter().filter(|&(from, to)| sides[from] != sides[to]).any(|(from, to)| {
        let turns = EDGES.map(|(a, b)| side([corners[from], corners[to], target[a]], target[b]));
        !(turns.contains(&Ordering::Less) && turns.contains(&Ordering::Greater))
    })
}
