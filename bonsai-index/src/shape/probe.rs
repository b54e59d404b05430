//! Answers a kernel's probes, one lane at a time.

use std::sync::Arc;

use bonsai_planner::internal::{LARGEST_COORDINATE, Probe};
use geo::Coord;

use super::{Extent, Outline, Shape};

/// `operand` gives the lane's operands, and `outlines` those of the first and the second shape.
/// A lane may be of NULL or empty shapes, whose numbers mean nothing; any answer will do there.
pub(crate) fn answer(
    probe: Probe,
    operand: impl Fn(usize) -> u64,
    outlines: [&[Arc<Outline>]; 2],
) -> Option<f64> {
    let point = |at: usize| {
        let [x, y] = [at, at + 1].map(|at| f64::from_bits(operand(at)));
        (x.abs() <= LARGEST_COORDINATE && y.abs() <= LARGEST_COORDINATE).then_some(Coord { x, y })
    };
    let outline = |which: usize| Some(&**outlines[which].get((operand(3 * which) as usize).checked_sub(1)?)?);
    let shape =
        |which: usize| outline(which).map(Shape::Outline).or_else(|| point(3 * which + 1).map(Shape::Point));
    match probe {
        Probe::Place => outline(0)?.encloses(Extent { min: point(1)?, max: point(3)? }).map(f64::from),
        Probe::Relate(relation) => Some(shape(0)?.relate(relation, shape(1)?).into()),
        Probe::Measure(metric) => shape(0)?.distance(metric, shape(1)?),
    }
}
