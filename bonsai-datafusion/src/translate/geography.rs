//! Distances on the sphere between geometries.
//!
//! Between points, the formula takes the function's own steps. Any other shape stands for some place in a box of longitudes
//! and latitudes that holds its arcs and its area. The nearest pair of places is among those, so the same formula bounds it.

use bonsai_index::internal::EARTH_RADIUS;
use bonsai_planner::internal::{Angle, Choice, LARGEST_COORDINATE, Library, Monotone, Primitive, Value};

use super::formula::Formula;
use crate::functions::plane::{METRES_TO_MEET, PlaneTest};

/// From this many degrees of longitude, an edge may run the other way round.
const WIDEST: f64 = 179.0;
/// The haversine loses half its digits near the antipode.
const RELATIVE_ERROR: f64 = 1e-7;
const METRES_OF_ERROR: f64 = 1e-6;

/// The box of a shape's vertices.
#[derive(Clone, Copy)]
pub(super) struct Footprint<'a> {
    pub least: [Formula<'a>; 2],
    pub greatest: [Formula<'a>; 2],
    pub is_point: Formula<'a>,
}

impl<'a> Footprint<'a> {
    fn some_place(self) -> [Formula<'a>; 2] {
        let ([west, south], [east, north]) = (self.least, self.greatest);
        if west.id == east.id && south.id == north.id {
            return self.least;
        }
        let width = (east - west).with(Choice::Greatest, 0);
        // An arc that spans w radians of longitude passes its ends' latitudes by at most asin(tan²(w / 4)) ≤ w² / 6.
        let bulge = width * width * (1_f64.to_radians() / 6.0);
        let beyond = width.lt(WIDEST).choose(width.constant(0), width.constant(360));
        let latitude = (south - bulge)
            .with(Choice::Greatest, -90)
            .with(Choice::Between, (north + bulge).with(Choice::Least, 90));
        [west.with(Choice::Between, east + beyond), latitude]
    }

    /// Whether the function takes it, and its longitudes keep their digits.
    fn is_usable(self) -> Formula<'a> {
        let within = |number: Formula<'a>, limit: f64| is_missing(number) | number.is_no_larger(limit);
        let corner = |[x, y]: [Formula<'a>; 2], limit: f64| within(x, limit) & within(y, 90.0);
        (self.is_point & corner(self.least, LARGEST_COORDINATE))
            | (corner(self.least, 720.0) & corner(self.greatest, 720.0))
    }
}

fn is_missing(number: Formula<'_>) -> Formula<'_> {
    number.is_null() | number.apply(Primitive::IsNan)
}

fn haversine<'a>(a: [Formula<'a>; 2], b: [Formula<'a>; 2]) -> Formula<'a> {
    let [along, across] = [0, 1].map(|axis| ((a[axis] - b[axis]) * 0.5_f64.to_radians()).apply(Angle::Sin));
    let [a_cosine, b_cosine] = [a, b].map(|place| (place[1] * 1_f64.to_radians()).apply(Angle::Cos));
    let squared = across * across + a_cosine * b_cosine * (along * along);
    squared.with(Choice::Greatest, 0).with(Choice::Least, 1).apply(Monotone::Sqrt).apply(Library::Asin)
        * 2
        * EARTH_RADIUS
}

/// `limit` gives the third argument.
pub(super) fn on_sphere<'a>(
    test: PlaneTest,
    [a, b]: [Footprint<'a>; 2],
    limit: impl Fn() -> Option<Formula<'a>>,
) -> Option<Formula<'a>> {
    let (exact, are_points) = (haversine(a.least, b.least), a.is_point & b.is_point);
    let rough = haversine(a.some_place(), b.some_place()).give_or_take(RELATIVE_ERROR, METRES_OF_ERROR);
    let coordinates = [a.least, b.least].into_iter().flatten();
    let any_missing =
        coordinates.clone().map(is_missing).fold(exact.literal(Value::bool(false)), |any, next| any | next);
    let is_near = |point: Footprint<'a>| is_missing(point.least[0]) | point.least[0].is_no_larger(720);
    let is_usable = a.is_usable() & b.is_usable() & (are_points | (is_near(a) & is_near(b)));
    let distance = any_missing.choose(exact.null(), are_points.choose(exact, rough)).provided(is_usable);
    let is_within = |limit: Formula<'a>| {
        // An empty shape has no distance, but is not near. The sum is NULL if anything is.
        let is_empty = coordinates.clone().fold(limit, |sum, next| sum + next).apply(Primitive::IsNan);
        (distance.le(limit) & !is_empty).provided(limit.is_null() | limit.constant(0).le(limit))
    };
    Some(match test {
        PlaneTest::WithinDistance => is_within(limit()?),
        PlaneTest::Holds(_) => is_within(exact.constant(1) * METRES_TO_MEET),
        PlaneTest::Disjoint => !is_within(exact.constant(1) * METRES_TO_MEET),
        _ => distance,
    })
}
