//! Shapes in the plane, and the exact tests on them. No coordinate may exceed 1e150, so no product overflows.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `outline`, `figure` | A shape's box; and its paths with a hierarchy of boxes on their edges, which are prepared once |
//! | `extent`, `edges` | Those boxes, and searches of them |
//! | `exact_point`, `neighbourhood` | What a shape looks like round a point, in exact arithmetic |
//! | `short_paths` | Whether two small shapes meet, with neither prepared |
//! | `relate`, `distance`, `great_circle` | Predicates and distances of two shapes |
//! | `validity`, `remnants` | Whether polygons are valid; the lines and points of an overlay |
//!
//! Each test starts from the boxes and edges that pruning goes by, so the two agree on invalid shapes too.

mod distance;
mod edges;
mod exact_point;
mod extent;
mod figure;
mod great_circle;
mod neighbourhood;
mod outline;
mod relate;
mod remnants;
mod short_paths;
mod validity;

use std::sync::Arc;

use bonsai_planner::internal::{LARGEST_COORDINATE, PlaneAsk, UNSURE};
use geo::Coord;

pub use extent::Extent;
pub use figure::{Figure, PlaneShapeBuilder, Role};
pub use great_circle::EARTH_RADIUS;
pub use outline::{Encoded, Outline};
pub use remnants::{Remnants, SetOperation};
pub use validity::Flaw;

use super::{Answerer, Operand, answer_lanes};
use crate::lanes::{Item, WIDTH, each_lane};
use crate::prefetch::{prefetch, prefetch_at};

const OUTLINES_IN_CACHE: usize = 1 << 12;

/// The outlines that a column's numbers stand for, counting from 1.
pub type Outlines = Arc<[Arc<Outline>]>;

/// A set of points, whose coordinates are at most `LARGEST_COORDINATE` in size.
#[derive(Debug, Clone, Copy)]
pub enum PlaneShape<O = Arc<Outline>> {
    Empty,
    Point(Coord),
    /// It has two points or more.
    Outline(O),
}

impl PlaneShape {
    /// Empty if a coordinate is NaN.
    pub fn point(x: f64, y: f64) -> Self {
        if x.is_nan() || y.is_nan() { PlaneShape::Empty } else { PlaneShape::Point(Coord { x, y }) }
    }

    #[inline]
    pub fn borrowed(&self) -> PlaneShape<&Outline> {
        match self {
            PlaneShape::Empty => PlaneShape::Empty,
            PlaneShape::Point(point) => PlaneShape::Point(*point),
            PlaneShape::Outline(outline) => PlaneShape::Outline(outline),
        }
    }
}

impl PlaneShape<&Outline> {
    #[inline]
    pub fn extent(self) -> Option<Extent> {
        match self {
            PlaneShape::Empty => None,
            PlaneShape::Point(point) => Some(Extent::of_point(point)),
            PlaneShape::Outline(outline) => Some(outline.extent()),
        }
    }
}

impl Answerer for PlaneAsk {
    fn batch(&self, [a, b]: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]) {
        let answer = |a_at, b_at| match *self {
            PlaneAsk::Place => {
                let window = Extent { min: point(b, 0, b_at)?, max: point(b, 2, b_at)? };
                // A window that is longer than the shape seldom misses its edges, and asking would prepare them.
                let outline = outline(a, a_at).filter(|shape| window.length() <= shape.extent().length())?;
                outline.figure().encloses(window).map(f64::from)
            }
            PlaneAsk::Relate(relation) => Some(shape(a, a_at)?.relate(relation, shape(b, b_at)?).into()),
            PlaneAsk::Measure(metric) => shape(a, a_at)?.distance(metric, shape(b, b_at)?),
        };
        prefetch_outlines([a, b], items, *self != PlaneAsk::Place);
        for (item, out) in items.iter().enumerate().zip(out) {
            answer_lanes([a, b], item, out, |a_at, b_at| answer(a_at, b_at).unwrap_or(UNSURE));
        }
    }
}

/// Outlines lie in the order of their rows, and not of the tree. Loading a batch's together hides the wait for each.
fn prefetch_outlines(operands: [&Operand<'_>; 2], items: &[Item], with_paths: bool) {
    for operand in operands.into_iter().filter(|operand| operand.outlines.len() > OUTLINES_IN_CACHE) {
        let mut wanted = Vec::with_capacity(items.len() * WIDTH);
        for (index, item) in items.iter().enumerate() {
            let lanes = if operand.is_varying() { item.live } else { item.live.min(1) };
            let numbers = &operand.columns[0][operand.start(index, item)..];
            wanted.extend(each_lane(lanes).map(|lane| (numbers[lane] as usize).wrapping_sub(1)));
        }
        wanted.iter().for_each(|&at| prefetch_at(operand.outlines, at));
        let outlines = || wanted.iter().filter_map(|&at| operand.outlines.get(at));
        outlines().for_each(|outline| prefetch(&**outline));
        if with_paths {
            outlines().for_each(|outline| outline.prefetch_paths());
        }
    }
}

/// `None` if it is out of range, as the numbers of a NULL or empty shape may be.
fn point(operand: &Operand<'_>, first: usize, at: usize) -> Option<Coord> {
    let [x, y] = [first, first + 1].map(|column| f64::from_bits(operand.columns[column][at]));
    (x.abs() <= LARGEST_COORDINATE && y.abs() <= LARGEST_COORDINATE).then_some(Coord { x, y })
}

fn outline<'a>(operand: &Operand<'a>, at: usize) -> Option<&'a Outline> {
    Some(operand.outlines.get((operand.columns[0][at] as usize).checked_sub(1)?)?)
}

fn shape<'a>(operand: &Operand<'a>, at: usize) -> Option<PlaneShape<&'a Outline>> {
    outline(operand, at).map(PlaneShape::Outline).or_else(|| point(operand, 1, at).map(PlaneShape::Point))
}
