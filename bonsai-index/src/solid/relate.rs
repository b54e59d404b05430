//! Exact predicates of any two standard shapes.
//!
//! A shape's interior is taken within its own line or plane. That of a point is the point.

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Shape, Triangle};

use super::ball::{self, box_covers_sphere, covers_sphere, gap};
use super::convex::{box_covers, boxes_meet};
use super::linear::{self, meet};
use super::real::{Real, Vector, exactly};
use super::{Solid, triangles, with_shape};

fn is_collinear<N: Real>(Triangle { a, b, c, .. }: Triangle) -> Option<bool> {
    Vector::<N>::between(a, b).cross(&Vector::between(a, c)).is_zero()
}

fn point_the_same_way<N: Real>(a: Point3, b: Point3) -> Option<bool> {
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
                Solid::Segment(Segment::new(
                    if c < first { c } else { first },
                    if last < c { c } else { last },
                ))
                .simplest()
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
            && let Some(verdict) = triangles::meet(a, b).filter(|&meets| !meets || !interiors)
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
        use {ball::hit as hit_sphere, linear::hit};
        match (Solid::Ray(ray).simplest(), self.simplest()) {
            (origin @ Solid::Point(_), _) if self.intersects(origin) => 0.0,
            (Solid::Point(_), _) => f64::INFINITY,
            (_, target) if !boxes_meet(Solid::Ray(ray).extent(), target.extent()) => f64::INFINITY,
            (_, Solid::Sphere(sphere)) => exactly!(hit_sphere(ray, sphere)),
            (_, target) => exactly!(hit(ray, target)),
        }
    }
}
