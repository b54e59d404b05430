//! Distances on a sphere, where x is longitude and y latitude in degrees, and edges are great arcs.

use bonsai_planner::internal::api::Point3;
use geo::Coord;

use super::{Outline, PlaneShape, Role};
use crate::geometry::vector::{cross, dot, length, minus};

/// In metres: the mean radius of the WGS 84 ellipsoid.
pub const EARTH_RADIUS: f64 = 6_371_008.771_415_059;

impl PlaneShape<&Outline> {
    /// The least distance in metres. `None` if either shape is empty.
    pub fn distance_on_sphere(self, other: Self) -> Option<f64> {
        let angle = match (self, other) {
            (PlaneShape::Point(a), PlaneShape::Point(b)) => haversine(a, b),
            _ => least_angle(&paths(self)?, &paths(other)?),
        };
        Some(EARTH_RADIUS * angle)
    }
}

/// The bound rule for points spells out these very operations.
fn haversine(a: Coord, b: Coord) -> f64 {
    let radians = |degrees: f64| degrees * 1_f64.to_radians();
    let [across, along] = [a.y - b.y, a.x - b.x].map(|degrees| (degrees * 0.5_f64.to_radians()).sin());
    let squared = across * across + radians(a.y).cos() * radians(b.y).cos() * (along * along);
    2.0 * squared.clamp(0.0, 1.0).sqrt().asin()
}

fn paths(shape: PlaneShape<&Outline>) -> Option<Vec<(Role, Vec<Point3>)>> {
    let unit = |point: &Coord| {
        let ((sin_x, cos_x), (sin_y, cos_y)) =
            (point.x.to_radians().sin_cos(), point.y.to_radians().sin_cos());
        [cos_y * cos_x, cos_y * sin_x, sin_y]
    };
    match shape {
        PlaneShape::Empty => None,
        PlaneShape::Point(point) => Some(vec![(Role::Point, vec![unit(&point)])]),
        PlaneShape::Outline(outline) => {
            Some(outline.paths().map(|(role, path)| (role, path.iter().map(unit).collect())).collect())
        }
    }
}

fn arcs(path: &[Point3]) -> impl Iterator<Item = [Point3; 2]> {
    path.iter().zip(&path[1.min(path.len() - 1)..]).map(|(&start, &end)| [start, end])
}

fn least_angle(a: &[(Role, Vec<Point3>)], b: &[(Role, Vec<Point3>)]) -> f64 {
    if [(a, b), (b, a)].iter().any(|(area, other)| other.iter().any(|(_, path)| is_in_area(path[0], area))) {
        return 0.0;
    }
    let mut least = f64::INFINITY;
    for first in a.iter().flat_map(|(_, path)| arcs(path)) {
        for second in b.iter().flat_map(|(_, path)| arcs(path)) {
            if cross_each_other(first, second) {
                return 0.0;
            }
            let ends = [(first[0], second), (first[1], second), (second[0], first), (second[1], first)];
            least = ends.into_iter().map(|(point, arc)| angle_to_arc(point, arc)).fold(least, f64::min);
        }
    }
    least
}

fn is_in_area(point: Point3, paths: &[(Role, Vec<Point3>)]) -> bool {
    let step = |(role, ring): &(Role, Vec<Point3>)| match role {
        Role::Shell if is_in_ring(point, ring) => 1,
        Role::Hole if is_in_ring(point, ring) => -1,
        _ => 0,
    };
    paths.iter().map(step).sum::<i32>() > 0
}

/// A ring encloses the smaller part of the sphere. The triangles from the point's antipode to its
/// arcs add up to the area on the side without the point.
fn is_in_ring(point: Point3, ring: &[Point3]) -> bool {
    let apex = point.map(|coordinate| -coordinate);
    let area = |[a, b]: [Point3; 2]| {
        // Measured from the point, so that a small ring round it keeps its digits.
        let (a, b) = (minus(a, point), minus(b, point));
        2.0 * dot(apex, cross(a, b)).atan2(dot(a, b))
    };
    arcs(ring).map(area).sum::<f64>().abs() > std::f64::consts::TAU
}

fn cross_each_other([a, b]: [Point3; 2], [c, d]: [Point3; 2]) -> bool {
    let (first, second) = (normal(a, b), normal(c, d));
    let sides = [-dot(first, c), dot(first, d), -dot(second, b), dot(second, a)];
    sides.iter().all(|&side| side > 0.0) || sides.iter().all(|&side| side < 0.0)
}

fn angle_to_arc(point: Point3, [start, end]: [Point3; 2]) -> f64 {
    let pole = normal(start, end);
    if dot(normal(start, point), pole) > 0.0 && dot(normal(point, end), pole) > 0.0 {
        dot(minus(point, start), pole).abs().atan2(length(cross(point, pole)))
    } else {
        [start, end]
            .into_iter()
            .map(|end| length(normal(point, end)).atan2(dot(point, end)))
            .fold(f64::INFINITY, f64::min)
    }
}

/// The cross product, kept accurate for vectors that are close.
fn normal(a: Point3, b: Point3) -> Point3 {
    cross(a, minus(b, a))
}
