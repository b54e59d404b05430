//! A shape's paths, and how they are gathered.

use std::sync::Arc;

use geo::winding_order::WindingOrder;
use geo::{Coord, LineString, Winding};

use super::edges::{EdgeNode, Edges, hierarchy};
use super::{Extent, PlaneShape};

/// What a path of vertices is to its shape.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Point,
    Line,
    /// A polygon's outer ring. Its holes follow it.
    Shell,
    Hole,
}

impl Role {
    pub(super) fn dimension(self) -> u8 {
        match self {
            Role::Point => 0,
            Role::Line => 1,
            Role::Shell | Role::Hole => 2,
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Path {
    pub role: Role,
    pub start: u32,
    pub end: u32,
}

#[derive(Debug)]
pub struct Outline {
    /// A ring is closed, and has the interior on its left.
    vertices: Box<[Coord]>,
    paths: Box<[Path]>,
    nodes: Box<[EdgeNode]>,
    /// The highest of its paths'.
    pub(super) dimension: u8,
    /// Whether it has members that may be of several dimensions, and may overlap.
    pub(super) is_collection: bool,
}

impl Outline {
    pub(super) fn extent(&self) -> Extent {
        self.edges().root().extent
    }

    pub(super) fn edges(&self) -> Edges<'_> {
        Edges { vertices: &self.vertices, nodes: &self.nodes }
    }

    pub(super) fn paths(&self) -> impl Iterator<Item = (Role, &[Coord])> {
        self.paths.iter().map(|path| (path.role, &self.vertices[path.start as usize..path.end as usize]))
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + size_of_val(&*self.vertices)
            + size_of_val(&*self.paths)
            + size_of_val(&*self.nodes)
    }
}

/// Makes one shape after another, with the same working memory.
#[derive(Debug, Default)]
pub struct PlaneShapeBuilder {
    vertices: Vec<Coord>,
    paths: Vec<Path>,
    path: Vec<Coord>,
    is_collection: bool,
    has_nan: bool,
    /// The holes of an empty shell are dropped with it.
    lacks_shell: bool,
}

impl PlaneShapeBuilder {
    pub fn mark_as_collection(&mut self) {
        self.is_collection = true;
    }

    /// Adds a path. A ring must be closed.
    pub fn add(&mut self, role: Role, vertices: impl Iterator<Item = [f64; 2]>) {
        let mut path = LineString(std::mem::take(&mut self.path));
        path.0.clear();
        path.0.extend(vertices.map(Coord::from));
        path.0.dedup();
        self.has_nan |= path.0.iter().any(|vertex| vertex.x.is_nan() || vertex.y.is_nan());
        if role != Role::Hole {
            self.lacks_shell = path.0.is_empty();
        }
        if !self.has_nan && !self.lacks_shell && !path.0.is_empty() {
            let backwards = match role {
                Role::Shell => path.winding_order() == Some(WindingOrder::Clockwise),
                Role::Hole => path.winding_order() == Some(WindingOrder::CounterClockwise),
                Role::Point | Role::Line => false,
            };
            if backwards {
                path.0.reverse();
            }
            let start = self.vertices.len() as u32;
            self.vertices.extend_from_slice(&path.0);
            let role = if path.0.len() == 1 { Role::Point } else { role };
            self.paths.push(Path { role, start, end: self.vertices.len() as u32 });
        }
        self.path = path.0;
    }

    /// The shape of the paths since the last call. It is empty if a coordinate was NaN.
    pub fn finish(&mut self) -> PlaneShape {
        let shape = match &self.vertices[..] {
            _ if self.has_nan => PlaneShape::Empty,
            [] => PlaneShape::Empty,
            [first, rest @ ..] if rest.iter().all(|vertex| vertex == first) => PlaneShape::Point(*first),
            vertices => {
                let dimensions = self.paths.iter().map(|path| path.role.dimension());
                let dimension = dimensions.clone().max().unwrap_or(0);
                let is_mixed = dimensions.min() != Some(dimension);
                let shells = self.paths.iter().filter(|path| path.role == Role::Shell).count();
                PlaneShape::Outline(Arc::new(Outline {
                    vertices: vertices.into(),
                    paths: self.paths[..].into(),
                    nodes: hierarchy(vertices, &self.paths),
                    dimension,
                    is_collection: is_mixed || self.is_collection && shells > 1,
                }))
            }
        };
        self.vertices.clear();
        self.paths.clear();
        (self.is_collection, self.has_nan, self.lacks_shell) = (false, false, false);
        shape
    }
}
