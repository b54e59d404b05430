//! The points at which shapes are compared, in exact arithmetic: vertices, and where edges cross.

use std::cmp::Ordering;

use geo::kernels::{Kernel, Orientation, RobustKernel};
use geo::{Coord, Line};
use num_bigint::{BigInt, Sign};

use super::Extent;

/// Below this, the products in `geo`'s exact test can underflow.
const LEAST_SAFE_COORDINATE: f64 = 1e-130;

pub(super) trait Site {
    /// A box that holds it.
    fn extent(&self) -> Extent;

    /// How a coordinate compares with its own on an axis.
    fn compare(&self, axis: usize, coordinate: f64) -> Ordering;

    fn side_of(&self, edge: Line) -> Orientation;
}

impl Site for Coord {
    #[inline]
    fn extent(&self) -> Extent {
        Extent::of_point(*self)
    }

    #[inline]
    fn compare(&self, axis: usize, coordinate: f64) -> Ordering {
        coordinate.partial_cmp(&[self.x, self.y][axis]).unwrap_or(Ordering::Equal)
    }

    #[inline]
    fn side_of(&self, edge: Line) -> Orientation {
        let is_tiny = |number: f64| (number != 0.0) & (number.abs() < LEAST_SAFE_COORDINATE);
        if [edge.start, edge.end, *self]
            .into_iter()
            .fold(false, |any, at| any | is_tiny(at.x) | is_tiny(at.y))
        {
            return turn(&step(edge.start, edge.end), &step(edge.start, *self));
        }
        RobustKernel::orient2d(edge.start, edge.end, *self)
    }
}

/// No float can hold such a point, so it is a pair of fractions.
pub(super) struct Crossing {
    numerators: [BigInt; 2],
    /// Positive.
    denominator: BigInt,
    extent: Extent,
}

/// In units of the least positive float.
fn whole(number: f64) -> BigInt {
    const FRACTION_BITS: u32 = f64::MANTISSA_DIGITS - 1;
    let bits = number.abs().to_bits();
    let shift = (bits >> FRACTION_BITS).saturating_sub(1);
    let size = BigInt::from(bits - (shift << FRACTION_BITS)) << shift;
    if number < 0.0 { -size } else { size }
}

fn step(from: Coord, to: Coord) -> [BigInt; 2] {
    [whole(to.x) - whole(from.x), whole(to.y) - whole(from.y)]
}

fn cross(a: &[BigInt; 2], b: &[BigInt; 2]) -> BigInt {
    &a[0] * &b[1] - &a[1] * &b[0]
}

fn turn(from: &[BigInt; 2], to: &[BigInt; 2]) -> Orientation {
    match cross(from, to).sign() {
        Sign::Plus => Orientation::CounterClockwise,
        Sign::Minus => Orientation::Clockwise,
        Sign::NoSign => Orientation::Collinear,
    }
}

impl Crossing {
    /// Of two edges that cross.
    pub fn of(a: Line, b: Line) -> Self {
        let (along_a, along_b) = (step(a.start, a.end), step(b.start, b.end));
        let (share, denominator) = (cross(&step(a.start, b.start), &along_b), cross(&along_a, &along_b));
        let (share, denominator) =
            if denominator.sign() == Sign::Minus { (-share, -denominator) } else { (share, denominator) };
        let numerators =
            [0, 1].map(|axis| whole([a.start.x, a.start.y][axis]) * &denominator + &share * &along_a[axis]);
        Self { numerators, denominator, extent: Extent::of_edge(a).intersection(Extent::of_edge(b)) }
    }

    /// How far it is beyond a coordinate, times the denominator.
    fn beyond(&self, axis: usize, coordinate: f64) -> BigInt {
        &self.numerators[axis] - whole(coordinate) * &self.denominator
    }
}

impl Site for Crossing {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn compare(&self, axis: usize, coordinate: f64) -> Ordering {
        match self.extent.on_axis(axis) {
            (least, _) if coordinate < least => Ordering::Less,
            (_, greatest) if coordinate > greatest => Ordering::Greater,
            _ => Sign::NoSign.cmp(&self.beyond(axis, coordinate).sign()),
        }
    }

    fn side_of(&self, edge: Line) -> Orientation {
        turn(&step(edge.start, edge.end), &[self.beyond(0, edge.start.x), self.beyond(1, edge.start.y)])
    }
}
