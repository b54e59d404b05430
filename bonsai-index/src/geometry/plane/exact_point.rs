//! The points at which shapes are compared, in exact arithmetic: vertices, and where edges cross.

use std::cmp::Ordering;

use geo::kernels::{Kernel, Orientation, RobustKernel};
use geo::{Coord, Line};

use super::Extent;
use crate::geometry::exact::BigFloat;

/// Below this, the products in `geo`'s exact test can underflow.
const LEAST_SAFE_COORDINATE: f64 = 1e-130;

pub(super) trait ExactPoint {
    /// A box that holds it.
    fn extent(&self) -> Extent;

    /// How a coordinate compares with its own on an axis.
    fn compare(&self, axis: usize, coordinate: f64) -> Ordering;

    fn side_of(&self, edge: Line) -> Orientation;
}

impl ExactPoint for Coord {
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
    numerators: [BigFloat; 2],
    /// Positive.
    denominator: BigFloat,
    extent: Extent,
}

fn step(from: Coord, to: Coord) -> [BigFloat; 2] {
    [BigFloat::from(to.x) - from.x.into(), BigFloat::from(to.y) - from.y.into()]
}

fn cross(a: &[BigFloat; 2], b: &[BigFloat; 2]) -> BigFloat {
    a[0].clone() * b[1].clone() - a[1].clone() * b[0].clone()
}

fn turn(from: &[BigFloat; 2], to: &[BigFloat; 2]) -> Orientation {
    match cross(from, to).exact_sign() {
        Ordering::Greater => Orientation::CounterClockwise,
        Ordering::Less => Orientation::Clockwise,
        Ordering::Equal => Orientation::Collinear,
    }
}

impl Crossing {
    /// Of two edges that cross.
    pub fn of(a: Line, b: Line) -> Self {
        let (along_a, along_b) = (step(a.start, a.end), step(b.start, b.end));
        let (share, denominator) = (cross(&step(a.start, b.start), &along_b), cross(&along_a, &along_b));
        let (share, denominator) =
            if denominator.exact_sign().is_lt() { (-share, -denominator) } else { (share, denominator) };
        let numerators = [(a.start.x, 0), (a.start.y, 1)]
            .map(|(start, axis)| denominator.clone() * start.into() + share.clone() * along_a[axis].clone());
        Self { numerators, denominator, extent: Extent::of_edge(a).intersection(Extent::of_edge(b)) }
    }

    /// How far it is beyond a coordinate, times the denominator.
    fn beyond(&self, axis: usize, coordinate: f64) -> BigFloat {
        self.numerators[axis].clone() - self.denominator.clone() * coordinate.into()
    }
}

impl ExactPoint for Crossing {
    fn extent(&self) -> Extent {
        self.extent
    }

    fn compare(&self, axis: usize, coordinate: f64) -> Ordering {
        match self.extent.on_axis(axis) {
            (least, _) if coordinate < least => Ordering::Less,
            (_, greatest) if coordinate > greatest => Ordering::Greater,
            _ => self.beyond(axis, coordinate).exact_sign().reverse(),
        }
    }

    fn side_of(&self, edge: Line) -> Orientation {
        turn(&step(edge.start, edge.end), &[self.beyond(0, edge.start.x), self.beyond(1, edge.start.y)])
    }
}
