//! What distances need of each standard shape.

use bonsai_planner::internal::api::{Aabb, Point3, Ray, Segment, Shape, Sphere, Triangle};
use bonsai_planner::internal::{LEAST_MARGIN, MARGIN};

use crate::geometry::vector::{
    clamp, cross, dot, each, length, minus, moved, nearer, on_all_axes, rescaled, size, squared,
};
use crate::lanes::{greater, lesser};

pub(super) trait Convex: Shape {
    /// Up to rounding, this is always a point of the shape. So a distance is never much too small,
    /// however thin the shape is.
    fn nearest(self, to: Point3) -> Point3;

    #[inline(always)]
    fn extent(self) -> Aabb {
        let mut extent = Aabb::new([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]);
        self.hull(
            #[inline(always)]
            |ball| extent = union(extent, Aabb::new(ball.centre, ball.centre)),
        );
        extent
    }

    #[inline(always)]
    fn furthest(self, from: Point3) -> f64 {
        let mut most = 0.0;
        self.hull(
            #[inline(always)]
            |ball| most = greater(squared(minus(ball.centre, from)), most),
        );
        most.sqrt()
    }

    /// Rounding errors are in proportion to this.
    #[inline(always)]
    fn magnitude(self) -> f64 {
        let Aabb { low, high, .. } = self.extent();
        greater(size(low), size(high))
    }

    #[inline(always)]
    fn distance_to(self, point: Point3) -> f64 {
        length(minus(self.nearest(point), point))
    }
}

#[inline(always)]
pub(crate) fn union(a: Aabb, b: Aabb) -> Aabb {
    Aabb::new(each(|axis| lesser(b.low[axis], a.low[axis])), each(|axis| greater(b.high[axis], a.high[axis])))
}

#[inline(always)]
pub(super) fn boxes_meet(a: Aabb, b: Aabb) -> bool {
    on_all_axes(|axis| (a.low[axis] <= b.high[axis]) & (b.low[axis] <= a.high[axis]))
}

#[inline(always)]
pub(super) fn box_covers(a: Aabb, b: Aabb) -> bool {
    on_all_axes(|axis| (a.low[axis] <= b.low[axis]) & (b.high[axis] <= a.high[axis]))
}

#[inline(always)]
pub(super) fn gap_between_boxes(a: Aabb, b: Aabb) -> f64 {
    length(each(|axis| greater(greater(a.low[axis] - b.high[axis], b.low[axis] - a.high[axis]), 0.0)))
}

/// The greatest distance between a point of each.
#[inline(always)]
pub(super) fn span(a: impl Convex, b: impl Convex) -> f64 {
    let mut most = 0.0;
    a.hull(
        #[inline(always)]
        |ball| most = greater(b.furthest(ball.centre) + ball.radius, most),
    );
    most
}

/// Far more than rounding can take from a distance between the two.
#[inline(always)]
pub(super) fn slack(a: impl Convex, b: impl Convex) -> f64 {
    (a.magnitude() + b.magnitude()) * MARGIN + LEAST_MARGIN
}

/// The nearest of the points `start + t * step`, for `t` from 0 to `end`.
#[inline(always)]
fn along(start: Point3, step: Point3, end: f64, to: Point3) -> Point3 {
    let length = greater(squared(step), f64::MIN_POSITIVE);
    moved(start, step, clamp(dot(minus(to, start), step) / length, 0.0, end))
}

impl Convex for Point3 {
    #[inline(always)]
    fn nearest(self, _: Point3) -> Point3 {
        self
    }
}

impl Convex for Segment {
    #[inline(always)]
    fn nearest(self, to: Point3) -> Point3 {
        along(self.a, minus(self.b, self.a), 1.0, to)
    }
}

impl Convex for Ray {
    #[inline(always)]
    fn nearest(self, to: Point3) -> Point3 {
        along(self.origin, rescaled(self.direction), f64::MAX, to)
    }

    #[inline(always)]
    fn extent(self) -> Aabb {
        let is_heading = |sign: f64, axis: usize| self.direction[axis] * sign > 0.0;
        let end =
            |sign| each(|axis| if is_heading(sign, axis) { sign * f64::INFINITY } else { self.origin[axis] });
        Aabb::new(end(-1.0), end(1.0))
    }

    #[inline(always)]
    fn magnitude(self) -> f64 {
        size(self.origin)
    }
}

impl Convex for Triangle {
    #[inline(always)]
    fn nearest(self, to: Point3) -> Point3 {
        let Self { a, b, c, .. } = self;
        let (ab, ac, offset) = (minus(b, a), minus(c, a), minus(to, a));
        let normal = cross(ab, ac);
        let scale = 1.0 / squared(normal);
        // Clamped, these weights give a point of the triangle. If they needed it, an edge is nearer.
        let u = clamp(dot(cross(offset, ac), normal) * scale, 0.0, 1.0);
        let v = clamp(dot(cross(ab, offset), normal) * scale, 0.0, 1.0 - u);
        let on_edge = nearer(Segment::new(a, b).nearest(to), Segment::new(a, c).nearest(to), to);
        nearer(moved(moved(a, ab, u), ac, v), nearer(on_edge, Segment::new(b, c).nearest(to), to), to)
    }
}

impl Convex for Aabb {
    #[inline(always)]
    fn nearest(self, to: Point3) -> Point3 {
        each(|axis| clamp(to[axis], self.low[axis], self.high[axis]))
    }

    #[inline(always)]
    fn extent(self) -> Aabb {
        self
    }

    #[inline(always)]
    fn furthest(self, from: Point3) -> f64 {
        length(each(|axis| greater(from[axis] - self.low[axis], self.high[axis] - from[axis])))
    }
}

impl Convex for Sphere {
    #[inline(always)]
    fn nearest(self, to: Point3) -> Point3 {
        let offset = minus(to, self.centre);
        let share = self.radius / length(offset);
        let on_surface = moved(self.centre, offset, share);
        each(|axis| if share < 1.0 { on_surface[axis] } else { to[axis] })
    }

    #[inline(always)]
    fn extent(self) -> Aabb {
        Aabb::new(each(|axis| self.centre[axis] - self.radius), each(|axis| self.centre[axis] + self.radius))
    }

    #[inline(always)]
    fn furthest(self, from: Point3) -> f64 {
        length(minus(from, self.centre)) + self.radius
    }

    #[inline(always)]
    fn magnitude(self) -> f64 {
        size(self.centre) + self.radius
    }

    #[inline(always)]
    fn distance_to(self, point: Point3) -> f64 {
        greater(length(minus(point, self.centre)) - self.radius, 0.0)
    }
}
