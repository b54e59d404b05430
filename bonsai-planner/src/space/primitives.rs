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

/// Shapes whose numbers are those of a few points, each with its name and the balls of its hull.
macro_rules! made_of_points {
    ($($shape:ident $name:literal ($($at:literal: $field:ident),*) => |$own:ident, $ball:ident| $hull:expr;)*) => {$(
        impl $shape {
            #[inline(always)]
            pub const fn new($($field: Point3),*) -> Self {
                Self { $($field),* }
            }
        }

        impl Shape for $shape {
            const NAME: &'static str = $name;
            const NUMBERS: usize = 3 * [$($at),*].len();

            #[inline(always)]
            fn from_numbers(numbers: &[f64]) -> Self {
                Self::new($(point(numbers, $at)),*)
            }

            fn to_numbers(&self, numbers: &mut [f64]) {
                numbers.copy_from_slice([$(self.$field),*].as_flattened());
            }

            #[inline(always)]
            fn hull(&self, mut $ball: impl FnMut(Sphere)) {
                let $own = self;
                $hull
            }
        }
    )*};
}

made_of_points! {
    Segment "segment3" (0: a, 1: b) => |line, ball| { line.a.hull(&mut ball); line.b.hull(ball) };
    Ray "ray" (0: origin, 1: direction) => |ray, ball| ball(Sphere::new(ray.origin, f64::INFINITY));
    Triangle "triangle" (0: a, 1: b, 2: c) => |face, ball| { Segment::new(face.a, face.b).hull(&mut ball); face.c.hull(ball) };
    Aabb "aabb" (0: low, 1: high) => |aabb, ball| for corner in 0..8 {
        let ends = [aabb.low, aabb.high];
        [ends[corner & 1][0], ends[corner >> 1 & 1][1], ends[corner >> 2][2]].hull(&mut ball);
    };
}

impl Sphere {
    #[inline(always)]
    pub const fn new(centre: Point3, radius: f64) -> Self {
        Self { centre, radius }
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
