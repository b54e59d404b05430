//! Distances on a sphere, where x is longitude and y latitude in degrees, and edges are great arcs.

use geo::Coord;

use super::{Outline, Role, Shape};

/// In metres: the mean radius of the WGS 84 ellipsoid.
pub const EARTH_RADIUS: f64 = 6_371_008.771_415_059;

type Vector = [f64; 3];

impl Shape<&Outline> {
    /// The least distance in metres. `None` if either shape is empty.
    pub fn distance_on_sphere(self, other: Self) -> Option<f64> {
        let angle = match (self, other) {
            (Shape::Point(a), Shape::Point(b)) => haversine(a, b),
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

fn paths(shape: Shape<&Outline>) -> Option<Vec<(Role, Vec<Vector>)>> {
    let unit = |point: &Coord| {
        let ((sin_x, cos_x), (sin_y, cos_y)) =
            (point.x.to_radians().sin_cos(), point.y.to_radians().sin_cos());
        [cos_y * cos_x, cos_y * sin_x, sin_y]
    };
    match shape {
        Shape::Empty => None,
        Shape::Point(point) => Some(vec![(Role::Point, vec![unit(&point)])]),
        Shape::Outline(outline) => {
            Some(outline.paths().map(|(role, path)| (role, path.iter().map(unit).collect())).collect())
        }
    }
}

fn arcs(path: &[Vector]) -> impl Iterator<Item = [Vector; 2]> {
    path.iter().zip(&path[1.min(path.len() - 1)..]).map(|(&start, &end)| [start, end])
}

fn least_angle(a: &[(Role, Vec<Vector>)], b: &[(Role, Vec<Vector>)]) -> f64 {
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

fn is_in_area(point: Vector, paths: &[(Role, Vec<Vector>)]) -> bool {
    let step = |(role, ring): &(Role, Vec<Vector>)| match role {
        Role::Shell if is_in_ring(point, ring) => 1,
        Role::Hole if is_in_ring(point, ring) => -1,
        _ => 0,
    };
    paths.iter().map(step).sum::<i32>() > 0
}

/// A ring encloses the smaller part of the sphere. The triangles from the point's antipode to its
/// arcs add up to the area on the side without the point.
fn is_in_ring(point: Vector, ring: &[Vector]) -> bool {
    let apex = point.map(|coordinate| -coordinate);
    let area = |[a, b]: [Vector; 2]| {
        // Measured from the point, so that a small ring round it keeps its digits.
        let (a, b) = (minus(a, point), minus(b, point));
        2.0 * dot(apex, cross(a, b)).atan2(dot(a, b))
    };
    arcs(ring).map(area).sum::<f64>().abs() > std::f64::consts::TAU
}

fn cross_each_other([a, b]: [Vector; 2], [c, d]: [Vector; 2]) -> bool {
    let (first, second) = (normal(a, b), normal(c, d));
    let sides = [-dot(first, c), dot(first, d), -dot(second, b), dot(second, a)];
    sides.iter().all(|&side| side > 0.0) || sides.iter().all(|&side| side < 0.0)
}

fn angle_to_arc(point: Vector, [start, end]: [Vector; 2]) -> f64 {
    let pole = normal(start, end);
    if dot(normal(start, point), pole) > 0.0 && dot(normal(point, end), pole) > 0.0 {
        dot(minus(point, start), pole).abs().atan2(norm(cross(point, pole)))
    } else {
        [start, end]
            .into_iter()
            .map(|end| norm(normal(point, end)).atan2(dot(point, end)))
            .fold(f64::INFINITY, f64::min)
    }
}

/// The cross product, kept accurate for vectors that are close.
fn normal(a: Vector, b: Vector) -> Vector {
    cross(a, minus(b, a))
}

fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn norm(a: Vector) -> f64 {
    dot(a, a).sqrt()
}
