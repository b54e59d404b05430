//! The points at which shapes are compared, in exact arithmetic: vertices, and where edges cross.

use std::cmp::Ordering;

use geo::kernels::{Kernel, Orientation, RobustKernel};
use geo::{Coord, Line};

use super::Extent;
use crate::geometry::exact::{Arithmetic, BigFloat};

/// Below this, the products in `geo`'s exact test can underflow.
const LEAST_SAFE_COORDINATE: f64 = 1e-130;
/// Above Shewchuk's bound on the error of a turn in floats, as a share of its two products.
const TURN_ERROR: f64 = 2.0 * f64::EPSILON;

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
        let (from, to) = (edge.start - *self, edge.end - *self);
        let (left, right) = (from.x * to.y, from.y * to.x);
        if (left - right).abs() > TURN_ERROR * (left.abs() + right.abs()) + f64::MIN_POSITIVE {
            return if left > right { Orientation::CounterClockwise } else { Orientation::Clockwise };
        }
        close_side(*self, edge)
    }
}

#[cold]
fn close_side(point: Coord, edge: Line) -> Orientation {
    let is_tiny = |number: f64| number != 0.0 && number.abs() < LEAST_SAFE_COORDINATE;
    if [edge.start, edge.end, point].into_iter().any(|at| is_tiny(at.x) || is_tiny(at.y)) {
        return turn(&step(edge.start, edge.end), &step(edge.start, point));
    }
    RobustKernel::orient2d(edge.start, edge.end, point)
}

pub(super) enum Contact {
    Apart,
    /// At a point that is an end of neither edge.
    Crossing,
    /// At one end, or along a stretch between two.
    Touching(Coord, Option<Coord>),
}

/// Of two edges whose boxes meet.
#[inline]
pub(super) fn contact(a: Line, b: Line) -> Contact {
    let ends = [(b.start, a), (b.end, a), (a.start, b), (a.end, b)];
    let sides = [b.start.side_of(a), b.end.side_of(a), a.start.side_of(b), a.end.side_of(b)];
    let is_beside = |at: usize| (sides[at] == sides[at + 1]) & (sides[at] != Orientation::Collinear);
    if is_beside(0) | is_beside(2) {
        return Contact::Apart;
    }
    let is_on = |&at: &usize| {
        sides[at] == Orientation::Collinear && Extent::of_edge(ends[at].1).covers(ends[at].0.extent())
    };
    let mut shared = (0..4).filter(is_on).map(|at| ends[at].0);
    shared
        .next()
        .map_or(Contact::Crossing, |first| Contact::Touching(first, shared.find(|&end| end != first)))
}

/// For a table's key. The two zeros are one.
pub(super) fn bits(point: Coord) -> [u64; 2] {
    [point.x, point.y].map(|coordinate| (coordinate + 0.0).to_bits())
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

    /// A float beside it, in both edges' boxes.
    pub fn rounded(&self) -> Coord {
        Coord::from([0, 1].map(|axis| {
            let (least, greatest) = self.extent.on_axis(axis);
            self.numerators[axis].over(&self.denominator).map_or(least, |near| near.clamp(least, greatest))
        }))
    }

    /// How its coordinate on an axis compares with another's.
    pub fn order(&self, other: &Self, axis: usize) -> Ordering {
        let scaled = |a: &Self, b: &Self| a.numerators[axis].clone() * b.denominator.clone();
        (scaled(self, other) - scaled(other, self)).exact_sign()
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
