//! Measures on a sphere, where x is longitude and y latitude in degrees, and edges are great arcs.

use std::f64::consts::TAU;
use std::ops::Range;

use bonsai_planner::internal::api::Point3;
use geo::Coord;

use super::{Figure, Outline, PlaneShape, Role};
use crate::geometry::vector::{cross, dot, each, length, minus, squared};

/// In metres: the mean radius of the WGS 84 ellipsoid.
pub const EARTH_RADIUS: f64 = 6_371_008.771_415_059;

impl PlaneShape<&Outline> {
    /// The least distance in metres. `None` if either shape is empty.
    pub fn distance_on_sphere(self, other: Self) -> Option<f64> {
        let angle = match (self, other) {
            (PlaneShape::Point(a), PlaneShape::Point(b)) => haversine(a, b),
            _ => self.figure()?.globe().least_angle(other.figure()?.globe()),
        };
        Some(EARTH_RADIUS * angle)
    }
}

/// The bound rule for points spells out these very operations.
fn haversine(a: Coord, b: Coord) -> f64 {
    let radians = |degrees: f64| degrees * 1_f64.to_radians();
    let [across, along] = [a.y - b.y, a.x - b.x].map(|degrees| (degrees * 0.5_f64.to_radians()).sin());
    let haversine = across * across + radians(a.y).cos() * radians(b.y).cos() * (along * along);
    2.0 * haversine.clamp(0.0, 1.0).sqrt().asin()
}

impl Figure {
    fn globe(&self) -> &Globe {
        self.on_sphere.get_or_init(|| Box::new(Globe(self.paths().map(GlobePath::new).collect())))
    }

    /// In metres, of its paths of one dimension.
    pub fn length_on_sphere(&self, dimension: u8) -> f64 {
        let paths = self.paths().filter(|(role, _)| role.dimension() == dimension);
        let angles =
            paths.flat_map(|(_, path)| path.windows(2)).map(|ends| angle(unit(ends[0]), unit(ends[1])));
        EARTH_RADIUS * angles.fold(0.0, |sum, angle| sum + angle)
    }

    /// In square metres.
    pub fn area_on_sphere(&self) -> f64 {
        let area = |ring: &GlobePath| {
            let apex = ring.vertices[0];
            let triangle = |[a, b]: [Point3; 2]| {
                let volume = dot(apex, cross(minus(a, apex), minus(b, apex)));
                2.0 * volume.atan2(1.0 + dot(apex, a) + dot(a, b) + dot(b, apex))
            };
            let one_side = arcs(&ring.vertices).map(triangle).sum::<f64>().abs() % (2.0 * TAU);
            f64::from(ring.step()) * one_side.min(2.0 * TAU - one_side)
        };
        EARTH_RADIUS * EARTH_RADIUS * self.globe().0.iter().map(area).fold(0.0, |sum, area| sum + area)
    }
}

fn unit(point: Coord) -> Point3 {
    let ((sin_x, cos_x), (sin_y, cos_y)) = (point.x.to_radians().sin_cos(), point.y.to_radians().sin_cos());
    [cos_y * cos_x, cos_y * sin_x, sin_y]
}

/// A shape's paths as unit vectors.
#[derive(Debug, Clone)]
pub(super) struct Globe(Vec<GlobePath>);

#[derive(Debug, Clone)]
struct GlobePath {
    role: Role,
    vertices: Vec<Point3>,
    ball: Ball,
    /// Each starts at the vertex where the one before ends.
    runs: Vec<(Range<usize>, Ball)>,
}

/// It holds some arcs. If its radius is below 1, what it cuts from the sphere is convex.
#[derive(Debug, Clone, Copy)]
struct Ball {
    centre: Point3,
    radius: f64,
}

impl Ball {
    fn round(path: &[Point3]) -> Self {
        const ROUNDING: f64 = 1e-12;
        let centre = each(|axis| path.iter().map(|vertex| vertex[axis]).sum::<f64>() / path.len() as f64);
        let furthest = path.iter().map(|&vertex| squared(minus(vertex, centre))).fold(0.0, f64::max);
        // An arc rises above its chord by at most a quarter of the chord's square.
        let longest = arcs(path).map(|[a, b]| squared(minus(a, b))).fold(0.0, f64::max);
        Self { centre, radius: furthest.sqrt() + longest / 4.0 + ROUNDING }
    }

    fn gap(self, other: Self) -> f64 {
        squared(minus(self.centre, other.centre)).sqrt() - self.radius - other.radius
    }

    /// Whether no ring in it can go round a point.
    fn excludes(self, point: Point3) -> bool {
        self.radius < 1.0 && squared(minus(point, self.centre)) > self.radius * self.radius
    }
}

impl GlobePath {
    fn new((role, path): (Role, &[Coord])) -> Self {
        const LEAST_RUN: usize = 4;
        let vertices = Vec::from_iter(path.iter().copied().map(unit));
        let size = (vertices.len().isqrt() / 2).max(LEAST_RUN);
        let runs = (0..(vertices.len() - 1).max(1))
            .step_by(size)
            .map(|first| first..vertices.len().min(first + size + 1));
        let runs = runs.map(|run| (run.clone(), Ball::round(&vertices[run]))).collect();
        Self { role, ball: Ball::round(&vertices), runs, vertices }
    }

    fn runs(&self) -> impl Iterator<Item = (&[Point3], Ball)> {
        self.runs.iter().map(|(run, ball)| (&self.vertices[run.clone()], *ball))
    }

    /// What it adds to the winding number of the points that it goes round.
    fn step(&self) -> i32 {
        i32::from(self.role == Role::Shell) - i32::from(self.role == Role::Hole)
    }

    /// A ring encloses the smaller part of the sphere. The triangles from the point's antipode to its
    /// arcs add up to the area on the side without the point.
    fn goes_round(&self, point: Point3) -> bool {
        let apex = point.map(|coordinate| -coordinate);
        let area = |[a, b]: [Point3; 2]| {
            // Measured from the point, so that a small ring round it keeps its digits.
            let (a, b) = (minus(a, point), minus(b, point));
            2.0 * dot(apex, cross(a, b)).atan2(dot(a, b))
        };
        let of_run = |(run, ball): (&[Point3], Ball)| match self.ball.radius < 1.0 && ball.excludes(point) {
            // A short cut leaves the point on the same side.
            true => area([run[0], run[run.len() - 1]]),
            false => arcs(run).map(area).sum(),
        };
        self.step() != 0 && !self.ball.excludes(point) && self.runs().map(of_run).sum::<f64>().abs() > TAU
    }
}

impl Globe {
    fn encloses(&self, point: Point3) -> bool {
        self.0.iter().filter(|path| path.goes_round(point)).map(GlobePath::step).sum::<i32>() > 0
    }

    fn least_angle(&self, other: &Self) -> f64 {
        if [(self, other), (other, self)]
            .iter()
            .any(|(a, b)| b.0.iter().any(|path| a.encloses(path.vertices[0])))
        {
            return 0.0;
        }
        let pairs = || self.0.iter().flat_map(|a| other.0.iter().map(move |b| (a, b)));
        // No chord is longer than one between two runs' ends.
        let mut chord = f64::INFINITY;
        for (a, b) in pairs() {
            if a.ball.gap(b.ball) <= chord {
                let ends = a.runs().flat_map(|(a, _)| b.runs().map(|(b, _)| squared(minus(a[0], b[0]))));
                chord = chord.min(ends.fold(f64::INFINITY, f64::min).sqrt());
            }
        }
        let mut least = f64::INFINITY;
        for (a, b) in pairs().filter(move |(a, b)| a.ball.gap(b.ball) <= chord) {
            for (first, ball) in a.runs() {
                for (second, other_ball) in b.runs() {
                    if least > 0.0 && ball.gap(other_ball) <= chord {
                        least = least.min(angle_between_runs(first, second));
                        chord = chord.min(2.0 * (least / 2.0).sin());
                    }
                }
            }
        }
        least
    }
}

fn arcs(path: &[Point3]) -> impl Iterator<Item = [Point3; 2]> {
    path.iter().zip(&path[1.min(path.len() - 1)..]).map(|(&start, &end)| [start, end])
}

fn angle_between_runs(a: &[Point3], b: &[Point3]) -> f64 {
    if arcs(a).any(|first| arcs(b).any(|second| cross_each_other(first, second))) {
        return 0.0;
    }
    let from_vertices = |from: &[Point3], to: &[Point3]| {
        let angles = from.iter().flat_map(|&point| arcs(to).map(move |arc| angle_to_arc(point, arc)));
        angles.fold(f64::INFINITY, f64::min)
    };
    match (a.len(), b.len()) {
        (1, _) => from_vertices(a, b),
        (_, 1) => from_vertices(b, a),
        _ => from_vertices(a, b).min(from_vertices(b, a)),
    }
}

fn angle(a: Point3, b: Point3) -> f64 {
    length(normal(a, b)).atan2(dot(a, b))
}

/// On one great circle, the sides are rounding alone. If arcs meet there, an end of one is as good as on the other.
fn cross_each_other([a, b]: [Point3; 2], [c, d]: [Point3; 2]) -> bool {
    const ROUNDING: f64 = 16.0 * f64::EPSILON;
    let (first, second) = (normal(a, b), normal(c, d));
    let sides = [-dot(first, c), dot(first, d), -dot(second, b), dot(second, a)];
    let is_clear = |at: usize| {
        let chord = if at < 2 { minus(b, a) } else { minus(d, c) };
        sides[at].abs() > ROUNDING * length(chord)
    };
    (sides.iter().all(|&side| side > 0.0) || sides.iter().all(|&side| side < 0.0)) && (0..4).all(is_clear)
}

fn angle_to_arc(point: Point3, [start, end]: [Point3; 2]) -> f64 {
    let pole = normal(start, end);
    if dot(normal(start, point), pole) > 0.0 && dot(normal(point, end), pole) > 0.0 {
        dot(minus(point, start), pole).abs().atan2(length(cross(point, pole)))
    } else {
        angle(point, start).min(angle(point, end))
    }
}

/// The cross product, kept accurate for vectors that are close.
fn normal(a: Point3, b: Point3) -> Point3 {
    cross(a, minus(b, a))
}
