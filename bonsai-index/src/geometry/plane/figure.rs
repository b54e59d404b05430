//! A shape's paths, and how they are gathered.

use std::sync::OnceLock;

use geo::kernels::Orientation;
use geo::{Coord, Line};
use smallvec::SmallVec;

use super::Extent;
use super::edges::{EdgeNodes, Edges, hierarchy};
use super::exact_point::ExactPoint;
use super::great_circle::Globe;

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
    pub fn dimension(self) -> u8 {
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

/// Paths that are ready for exact tests. There is at least one.
#[derive(Debug, Clone)]
pub struct Figure {
    /// A ring is closed, and has the interior on its left.
    vertices: Box<[Coord]>,
    pub(super) paths: SmallVec<[Path; 1]>,
    nodes: EdgeNodes,
    /// The highest of its paths'.
    pub dimension: u8,
    /// Whether it has members that may be of several dimensions, and may overlap.
    pub is_collection: bool,
    pub(super) on_sphere: OnceLock<Box<Globe>>,
}

impl Figure {
    fn new(vertices: &[Coord], paths: &[Path], may_overlap: bool) -> Self {
        let dimensions = paths.iter().map(|path| path.role.dimension());
        let dimension = dimensions.clone().max().unwrap_or(0);
        let has_shells = || paths.iter().filter(|path| path.role == Role::Shell).count() > 1;
        Self {
            vertices: vertices.into(),
            paths: SmallVec::from_slice(paths),
            nodes: hierarchy(vertices, paths),
            dimension,
            is_collection: dimensions.min() != Some(dimension) || may_overlap && has_shells(),
            on_sphere: OnceLock::new(),
        }
    }

    pub(super) fn of_point(point: Coord) -> Self {
        Self::new(&[point], &[Path { role: Role::Point, start: 0, end: 1 }], false)
    }

    /// Of some consecutive paths alone.
    pub(super) fn part(&self, paths: &[Path]) -> Self {
        let (first, last) = (paths[0].start, paths[paths.len() - 1].end);
        let moved = |path: &Path| Path { start: path.start - first, end: path.end - first, ..*path };
        Self::new(
            &self.vertices[first as usize..last as usize],
            &Vec::from_iter(paths.iter().map(moved)),
            false,
        )
    }

    pub fn extent(&self) -> Extent {
        self.edges().root().extent
    }

    pub(super) fn edges(&self) -> Edges<'_> {
        Edges { vertices: &self.vertices, nodes: &self.nodes }
    }

    /// No vertex follows itself, and a path of one vertex is a point.
    pub fn paths(&self) -> impl Iterator<Item = (Role, &[Coord])> {
        self.paths.iter().map(|path| (path.role, self.vertices_of(path)))
    }

    pub(super) fn vertices_of(&self, path: &Path) -> &[Coord] {
        &self.vertices[path.start as usize..path.end as usize]
    }

    /// Beside its own size.
    pub(super) fn bytes(&self) -> usize {
        size_of_val(&*self.vertices) + size_of_val(&self.paths[1..]) + size_of_val(&self.nodes[1..])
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
        let path = &mut self.path;
        path.clear();
        path.extend(vertices.map(Coord::from));
        path.dedup();
        self.has_nan |= path.iter().fold(false, |any, vertex| any | vertex.x.is_nan() | vertex.y.is_nan());
        if role != Role::Hole {
            self.lacks_shell = path.is_empty();
        }
        if !self.has_nan && !self.lacks_shell && !path.is_empty() {
            if role.dimension() == 2 && is_clockwise(path) == Some(role == Role::Shell) {
                path.reverse();
            }
            let start = self.vertices.len() as u32;
            self.vertices.extend_from_slice(path);
            let role = if path.len() == 1 { Role::Point } else { role };
            self.paths.push(Path { role, start, end: self.vertices.len() as u32 });
        }
    }

    /// The paths since the last call. `None` if there are none, or if a coordinate was NaN.
    pub fn finish_figure(&mut self) -> Option<Figure> {
        let is_some = !self.has_nan && !self.paths.is_empty();
        let figure = is_some.then(|| Figure::new(&self.vertices, &self.paths, self.is_collection));
        self.vertices.clear();
        self.paths.clear();
        (self.is_collection, self.has_nan, self.lacks_shell) = (false, false, false);
        figure
    }
}

/// Whether a closed ring runs clockwise, by the turn at its least vertex. `None` if it makes none there.
fn is_clockwise(ring: &[Coord]) -> Option<bool> {
    let corners = ring.len().checked_sub(1).filter(|&corners| corners >= 3)?;
    let is_less = |a: Coord, b: Coord| (a.x < b.x) | (a.x == b.x) & (a.y < b.y);
    let least = (1..corners).fold(0, |least, at| if is_less(ring[at], ring[least]) { at } else { least });
    let before = ring[least.checked_sub(1).unwrap_or(corners - 1)];
    match ring[least + 1].side_of(Line::new(before, ring[least])) {
        Orientation::Collinear => None,
        turn => Some(turn == Orientation::Clockwise),
    }
}
