//! An oracle for solids with whole coordinates. It looks for separating axes, in integers.

use bonsai_index::{Aabb, Point3, Ray, Segment, Shape, Sphere, Triangle};

type Whole = [i128; 3];

/// No two small shapes first meet further along a ray than this many steps.
const FAR: i128 = 1000;
const UNITS: [Whole; 3] = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];

fn minus(a: Whole, b: Whole) -> Whole {
    [0, 1, 2].map(|axis| a[axis] - b[axis])
}

fn dot(a: Whole, b: Whole) -> i128 {
    (0..3).map(|axis| a[axis] * b[axis]).sum()
}

fn cross(a: Whole, b: Whole) -> Whole {
    [(1, 2), (2, 0), (0, 1)].map(|(i, j)| a[i] * b[j] - a[j] * b[i])
}

fn whole(point: Point3) -> Whole {
    point.map(|number| number as i128)
}

/// All within `radius` of the convex hull of `corners`.
#[derive(Clone)]
pub struct Hull {
    corners: Vec<Whole>,
    /// The directions of its edges.
    edges: Vec<Whole>,
    radius: i128,
    is_box: bool,
    is_ray: bool,
}

pub trait Latticed: Shape + std::fmt::Debug {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self;

    fn lattice(self) -> Hull {
        let (mut corners, mut radius) = (Vec::new(), 0);
        self.hull(|ball| {
            corners.push(whole(ball.centre));
            radius = ball.radius as i128;
        });
        let is_box = corners.len() == 8;
        let edges = corners.iter().zip(corners.iter().cycle().skip(1)).map(|(&a, &b)| minus(a, b));
        Hull { edges: edges.filter(|_| !is_box).collect(), corners, radius, is_box, is_ray: false }
    }
}

impl Latticed for Point3 {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        point()
    }
}

impl Latticed for Segment {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        Segment::new(point(), point())
    }
}

impl Latticed for Triangle {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        Triangle::new(point(), point(), point())
    }
}

impl Latticed for Sphere {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        Sphere::new(point(), point()[0])
    }
}

impl Latticed for Aabb {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        let (a, b) = (point(), point());
        Aabb::new([0, 1, 2].map(|axis| a[axis].min(b[axis])), [0, 1, 2].map(|axis| a[axis].max(b[axis])))
    }
}

impl Latticed for Ray {
    fn draw(point: &mut dyn FnMut() -> Point3) -> Self {
        let (origin, through) = (point(), point());
        Ray::new(origin, [0, 1, 2].map(|axis| through[axis] - origin[axis]))
    }

    fn lattice(self) -> Hull {
        let edges = vec![whole(self.direction)];
        Hull { corners: vec![whole(self.origin)], edges, radius: 0, is_box: false, is_ray: true }
            .reaching(FAR)
    }
}

impl Hull {
    /// A ray, cut off after some steps.
    fn reaching(&self, steps: i128) -> Self {
        let (origin, step) = (self.corners[0], self.edges[0]);
        Self {
            corners: vec![origin, [0, 1, 2].map(|axis| origin[axis] + steps * step[axis])],
            ..self.clone()
        }
    }

    fn scaled(&self, factor: i128) -> Self {
        let corners = self.corners.iter().map(|corner| corner.map(|number| number * factor)).collect();
        Self { corners, radius: self.radius * factor, ..self.clone() }
    }

    /// Greatly enlarged, and then drawn a little towards its middle.
    fn inside(&self) -> Self {
        let (count, mut inside) = (self.corners.len() as i128, self.scaled(1 << 40));
        for (moved, &corner) in inside.corners.iter_mut().zip(&self.corners) {
            for axis in 0..3 {
                moved[axis] +=
                    self.corners.iter().map(|other| other[axis]).sum::<i128>() - count * corner[axis];
            }
        }
        inside
    }

    /// The least and the greatest of its corners along `axis`.
    pub fn shadow(&self, axis: Whole) -> (i128, i128) {
        let places = || self.corners.iter().map(|&corner| dot(corner, axis));
        (places().min().unwrap(), places().max().unwrap())
    }

    fn gap(&self, other: &Self, axis: Whole) -> i128 {
        let (own, theirs) = (self.shadow(axis), other.shadow(axis));
        (own.0 - theirs.1).max(theirs.0 - own.1).max(0)
    }

    /// With the unit axes, these separate flat shapes too.
    fn normals(&self, other: &Self) -> (Vec<Whole>, Vec<Whole>) {
        let edges = [&self.edges[..], &other.edges, &UNITS].concat();
        let normals = (0..edges.len())
            .flat_map(|i| (0..i).map(move |j| (i, j)))
            .map(|(i, j)| cross(edges[i], edges[j]));
        (normals.collect(), edges)
    }

    /// The square of the distance between the two hulls of corners, as a fraction.
    fn apart(&self, other: &Self) -> (i128, i128) {
        let (mut axes, edges) = self.normals(other);
        for offset in self.corners.iter().flat_map(|&a| other.corners.iter().map(move |&b| minus(a, b))) {
            axes.push(offset);
            axes.extend(edges.iter().map(|&edge| cross(edge, cross(offset, edge))));
        }
        let fractions = axes.into_iter().map(|axis| (self.gap(other, axis).pow(2), dot(axis, axis).max(1)));
        fractions.max_by(|a, b| (a.0 as f64 / a.1 as f64).total_cmp(&(b.0 as f64 / b.1 as f64))).unwrap()
    }

    pub fn distance(&self, other: &Self) -> f64 {
        let (above, below) = self.apart(other);
        ((above as f64 / below as f64).sqrt() - (self.radius + other.radius) as f64).max(0.0)
    }

    pub fn max_distance(&self, other: &Self) -> f64 {
        let offsets = self.corners.iter().flat_map(|&a| other.corners.iter().map(move |&b| minus(a, b)));
        (offsets.map(|offset| dot(offset, offset)).max().unwrap() as f64).sqrt()
            + (self.radius + other.radius) as f64
    }

    pub fn intersects(&self, other: &Self) -> bool {
        match self.radius + other.radius {
            0 => self.normals(other).0.into_iter().all(|axis| self.gap(other, axis) == 0),
            reach => Some(self.apart(other)).is_some_and(|(above, below)| above <= reach * reach * below),
        }
    }

    pub fn interiors_meet(&self, other: &Self) -> bool {
        match self.radius + other.radius {
            0 => self.inside().intersects(&other.inside()),
            reach => Some(self.apart(other)).is_some_and(|(above, below)| above < reach * reach * below),
        }
    }

    pub fn covers(&self, other: &Self) -> bool {
        let point = |corner| Self { corners: vec![corner], edges: Vec::new(), radius: 0, ..other.clone() };
        let corners = if other.is_ray { other.reaching(FAR / 10).corners } else { other.corners.clone() };
        match (self.radius, other.radius) {
            (_, 0) => corners.into_iter().all(|corner| self.intersects(&point(corner))),
            (0, radius) => {
                let has_room = |axis| {
                    let ((low, high), at) = (self.shadow(axis), other.shadow(axis).0);
                    low <= at - radius && at + radius <= high
                };
                self.is_box && UNITS.into_iter().all(has_room)
            }
            (own, radius) => {
                let offset = minus(self.corners[0], corners[0]);
                radius <= own && dot(offset, offset) <= (own - radius).pow(2)
            }
        }
    }

    pub fn is_before(&self, other: &Self, axis: usize, or_at: bool) -> bool {
        let (end, start) =
            (self.shadow(UNITS[axis]).1 + self.radius, other.shadow(UNITS[axis]).0 - other.radius);
        end < start || or_at && end == start
    }

    /// Whether this ray first meets `target` after about `distance`.
    pub fn first_hits_at(&self, target: &Self, distance: f64) -> bool {
        const SCALE: i128 = 1 << 12;
        let steps = distance / (dot(self.edges[0], self.edges[0]).max(1) as f64).sqrt() * SCALE as f64;
        let meets = |steps: f64| self.scaled(SCALE).reaching(steps as i128).intersects(&target.scaled(SCALE));
        if distance == 0.0 { meets(0.0) } else { !meets(steps - 1.0) && meets(steps + 2.0) }
    }
}
