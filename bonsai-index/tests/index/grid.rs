//! Random shapes on a small integer grid, where boundaries touch all the time.

use bonsai_index::internal::{PlaneShape, PlaneShapeBuilder, Role};
use bonsai_planner::internal::Relation;
use geo::{
    Coord, Geometry, GeometryCollection, LineString, MultiLineString, MultiPoint, MultiPolygon, Point,
    Polygon, Rect,
};
use rand::RngExt;
use rand::rngs::StdRng;

pub const RELATIONS: [Relation; 7] = {
    use Relation::*;
    [Intersects, Contains, Covers, Equals, Touches, Crosses, Overlaps]
};
const SIDE: i32 = 9;

/// Many are invalid: rings cross themselves, holes stray, and members overlap.
pub fn geometry(rng: &mut StdRng) -> Geometry {
    let size = [1, 2, 3, SIDE][rng.random_range(0..4)];
    let origin = [(); 2].map(|()| rng.random_range(0..=SIDE - size));
    Patch { rng, origin, size }.geometry()
}

pub fn point(rng: &mut StdRng) -> Geometry {
    Point(Patch { rng, origin: [0; 2], size: SIDE }.vertex()).into()
}

struct Patch<'a> {
    rng: &'a mut StdRng,
    origin: [i32; 2],
    size: i32,
}

impl Patch<'_> {
    fn vertex(&mut self) -> Coord {
        self.origin.map(|start| f64::from(start + self.rng.random_range(0..=self.size))).into()
    }

    fn several<T>(&mut self, least: usize, most: usize, make: fn(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.random_range(least..=most)).map(|_| make(self)).collect()
    }

    fn line(&mut self) -> LineString {
        let most = if self.rng.random_bool(0.1) { 30 } else { 4 };
        LineString(self.several(2, most, Self::vertex))
    }

    fn polygon(&mut self) -> Polygon {
        let (low, high) = (self.origin.map(f64::from), self.origin.map(|start| f64::from(start + self.size)));
        match self.rng.random_range(0..4) {
            0 => Rect::new(self.vertex(), self.vertex()).into(),
            1 => {
                Polygon::new(Rect::new(low, high).to_polygon().into_inner().0, self.several(0, 1, Self::ring))
            }
            _ => Polygon::new(self.ring(), Vec::new()),
        }
    }

    fn ring(&mut self) -> LineString {
        LineString(self.several(3, 5, Self::vertex))
    }

    fn geometry(&mut self) -> Geometry {
        match self.rng.random_range(0..12) {
            0 | 1 => Point(self.vertex()).into(),
            2 => MultiPoint::from(self.several(0, 12, Self::vertex)).into(),
            3 | 4 => self.line().into(),
            5 => MultiLineString(self.several(1, 3, Self::line)).into(),
            6 => MultiPolygon(self.several(1, 2, Self::polygon)).into(),
            7 => Geometry::GeometryCollection(GeometryCollection(self.several(0, 3, Self::geometry))),
            _ => self.polygon().into(),
        }
    }
}

pub fn shape(geometry: &Geometry) -> PlaneShape {
    let mut builder = PlaneShapeBuilder::default();
    add(&mut builder, geometry);
    builder.finish()
}

fn add(builder: &mut PlaneShapeBuilder, geometry: &Geometry) {
    let mut path = |role, vertices: &[Coord]| builder.add(role, vertices.iter().map(|&vertex| vertex.into()));
    match geometry {
        Geometry::Point(point) => path(Role::Point, &[point.0]),
        Geometry::LineString(line) => path(Role::Line, &line.0),
        Geometry::Polygon(polygon) => {
            path(Role::Shell, &polygon.exterior().0);
            polygon.interiors().iter().for_each(|hole| path(Role::Hole, &hole.0));
        }
        Geometry::MultiPoint(points) => points.iter().for_each(|&point| add(builder, &point.into())),
        Geometry::MultiLineString(lines) => lines.iter().for_each(|line| add(builder, &line.clone().into())),
        Geometry::MultiPolygon(polygons) => {
            polygons.iter().for_each(|polygon| add(builder, &polygon.clone().into()))
        }
        Geometry::GeometryCollection(members) => {
            builder.mark_as_collection();
            members.iter().for_each(|member| add(builder, member));
        }
        other => unreachable!("{other:?} is never made"),
    }
}
