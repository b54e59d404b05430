//! Intersections, unions and differences of any two geometries: their polygons, and then their lines and points.

use bonsai_index::internal::{Extent, Figure, Remnants, SetOperation};

use super::areas::{extent_of_area, on_grid};
use crate::functions::plane::well_known::{Drawing, WkbType};

/// An operand that reaches this much further than the result can is clipped first, or it would take the grid's spare bits.
const RATIO_TO_CLIP: f64 = 64.0;

/// `None` is an empty operand. `declared` gives the dimension of an operand's type, which decides that of an empty result.
pub(super) fn overlay(
    operation: SetOperation,
    figures: [Option<&Figure>; 2],
    declared: impl Fn(usize) -> Option<u8>,
) -> Drawing {
    use SetOperation::*;
    let members = match (figures, operation) {
        ([Some(a), Some(b)], Intersection) if !a.extent().meets(b.extent()) => Vec::new(),
        ([Some(a), Some(b)], _) => with_remnants(areas(operation, [a, b]), a.remnants(operation, Some(b))),
        ([Some(only), None], Difference)
        | ([Some(only), None] | [None, Some(only)], Union | SymmetricDifference) => dissolved(only),
        _ => Vec::new(),
    };
    let dimension = members.is_empty().then(|| match operation {
        Intersection => declared(0).min(declared(1)),
        Difference => declared(0),
        Union | SymmetricDifference => declared(0).max(declared(1)),
    });
    Drawing::simplest(members, single_kind(dimension.flatten()))
}

fn areas(operation: SetOperation, figures: [&Figure; 2]) -> Vec<Drawing> {
    let [a, b] = figures.map(extent_of_area);
    let Some(both) = a.into_iter().chain(b).reduce(Extent::union) else { return Vec::new() };
    let needed = match operation {
        SetOperation::Intersection => {
            a.zip(b).map(|(a, b)| if a.magnitude() < b.magnitude() { a } else { b })
        }
        SetOperation::Difference => a,
        SetOperation::Union | SetOperation::SymmetricDifference => Some(both),
    };
    let Some(reach) = needed.map(|needed| 2.0 * needed.magnitude()) else { return Vec::new() };
    let window = Extent { min: (-reach, -reach).into(), max: (reach, reach).into() };
    let window = (both.magnitude() > RATIO_TO_CLIP * reach).then_some(window);
    on_grid(window.unwrap_or(both).magnitude(), |grid| {
        let [a, b] = figures.map(|figure| grid.polygons_within(figure, window));
        grid.combined(operation, [&a, &b])
    })
}

/// Of all its members.
pub(super) fn union_of(drawing: &Drawing) -> Drawing {
    let members = drawing.figure().map_or_else(Vec::new, |figure| dissolved(&figure));
    Drawing::simplest(
        members,
        single_kind(drawing.singles().iter().filter_map(|single| single.kind.dimension()).max()),
    )
}

fn dissolved(figure: &Figure) -> Vec<Drawing> {
    let polygons = on_grid(extent_of_area(figure).map_or(0.0, Extent::magnitude), |grid| {
        let mut polygons = grid.polygons(figure);
        grid.united(&mut polygons)
    });
    with_remnants(polygons, figure.remnants(SetOperation::Union, None))
}

fn with_remnants(mut members: Vec<Drawing>, Remnants { lines, points }: Remnants) -> Vec<Drawing> {
    members.extend(lines.into_iter().map(|line| Drawing::flat(WkbType::LineString, [line])));
    members.extend(points.into_iter().map(|point| Drawing::flat(WkbType::Point, [[point]])));
    members
}

fn single_kind(dimension: Option<u8>) -> WkbType {
    let kinds = [WkbType::Point, WkbType::LineString, WkbType::Polygon];
    dimension.map_or(WkbType::GeometryCollection, |dimension| kinds[usize::from(dimension)])
}
