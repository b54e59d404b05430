//! The six shapes that every tree and query knows.

use super::{MARGIN, Shape, Volume};

/// A point, as x, y and z.
pub type Point3 = [f64; 3];

/// The points from `a` to `b`.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Segment {
    pub a: Point3,
    pub b: Point3,
}

/// The points from `origin` onwards. The direction may have any length; if that is 0, the ray is a point.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Ray {
    pub origin: Point3,
    pub direction: Point3,
}

/// A filled triangle. One with no area is the segment or the point that it covers.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Triangle {
    pub a: Point3,
    pub b: Point3,
    pub c: Point3,
}

/// A solid ball, whose radius must not be negative.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Sphere {
    pub centre: Point3,
    pub radius: f64,
}

/// A solid box with sides along the axes. `low` must be beyond `high` on none of them.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Aabb {
    pub low: Point3,
    pub high: Point3,
}

macro_rules! constructors {
    ($($shape:ident($($field:ident: $ty:ty),*))*) => {$(
        impl $shape {
            #[inline(always)]
            pub const fn new($($field: $ty),*) -> Self {
                Self { $($field),* }
            }
        }
    )*};
}

constructors! {
    Segment(a: Point3, b: Point3)
    Ray(origin: Point3, direction: Point3)
    Triangle(a: Point3, b: Point3, c: Point3)
    Sphere(centre: Point3, radius: f64)
    Aabb(low: Point3, high: Point3)
}

#[inline(always)]
fn point(numbers: &[f64], index: usize) -> Point3 {
    [numbers[3 * index], numbers[3 * index + 1], numbers[3 * index + 2]]
}

impl Shape for Point3 {
    const NAME: &'static str = "point3";
    const NUMBERS: usize = 3;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        point(numbers, 0)
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice(self);
    }

    #[inline(always)]
    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        ball(Sphere::new(*self, 0.0));
    }
}

impl Shape for Segment {
    const NAME: &'static str = "segment3";
    const NUMBERS: usize = 6;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        Self::new(point(numbers, 0), point(numbers, 1))
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice([self.a, self.b].as_flattened());
    }

    #[inline(always)]
    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        self.a.hull(&mut ball);
        self.b.hull(ball);
    }
}

impl Shape for Ray {
    const NAME: &'static str = "ray";
    const NUMBERS: usize = 6;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        Self::new(point(numbers, 0), point(numbers, 1))
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice([self.origin, self.direction].as_flattened());
    }

    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        ball(Sphere::new(self.origin, f64::INFINITY));
    }
}

impl Shape for Triangle {
    const NAME: &'static str = "triangle";
    const NUMBERS: usize = 9;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        Self::new(point(numbers, 0), point(numbers, 1), point(numbers, 2))
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice([self.a, self.b, self.c].as_flattened());
    }

    #[inline(always)]
    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        Segment::new(self.a, self.b).hull(&mut ball);
        self.c.hull(ball);
    }
}

impl Shape for Sphere {
    const NAME: &'static str = "sphere";
    const NUMBERS: usize = 4;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        Self::new(point(numbers, 0), numbers[3])
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        let [x, y, z] = self.centre;
        numbers.copy_from_slice(&[x, y, z, self.radius]);
    }

    #[inline(always)]
    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        ball(*self);
    }
}

impl Shape for Aabb {
    const NAME: &'static str = "aabb";
    const NUMBERS: usize = 6;

    #[inline(always)]
    fn from_numbers(numbers: &[f64]) -> Self {
        Self::new(point(numbers, 0), point(numbers, 1))
    }

    fn to_numbers(&self, numbers: &mut [f64]) {
        numbers.copy_from_slice([self.low, self.high].as_flattened());
    }

    #[inline(always)]
    fn hull(&self, mut ball: impl FnMut(Sphere)) {
        let ends = [self.low, self.high];
        for corner in 0..8 {
            [ends[corner & 1][0], ends[corner >> 1 & 1][1], ends[corner >> 2][2]].hull(&mut ball);
        }
    }
}

impl Volume for Aabb {
    #[inline]
    fn around(balls: impl Iterator<Item = Sphere> + Clone) -> Self {
        balls.fold(Self::new([f64::INFINITY; 3], [f64::NEG_INFINITY; 3]), |Self { low, high }, ball| Self {
            low: std::array::from_fn(|axis| low[axis].min(ball.centre[axis] - ball.radius)),
            high: std::array::from_fn(|axis| high[axis].max(ball.centre[axis] + ball.radius)),
        })
    }
}

impl Volume for Sphere {
    fn around(balls: impl Iterator<Item = Sphere> + Clone) -> Self {
        let Aabb { low, high } = Aabb::around(balls.clone());
        let centre: Point3 = std::array::from_fn(|axis| low[axis].midpoint(high[axis]));
        let reach = |ball: Sphere| {
            (0..3).map(|axis| (ball.centre[axis] - centre[axis]).powi(2)).sum::<f64>().sqrt() + ball.radius
        };
        Self::new(centre, balls.map(reach).fold(0.0, f64::max) * (1.0 + MARGIN))
    }
}
