//! A geometry's parts in memory, for the functions and files that take it apart or put it together.

use bonsai_index::internal::{Figure, PlaneShapeBuilder, Role};
use datafusion::common::Result;

use super::{Coordinates, Dimensions, Visitor, WkbType, Writer, visit};

/// x, y, z and m. Those that a geometry lacks are 0.
pub type Vertex = [f64; 4];

/// A geometry, which has paths or members as its kind says.
#[derive(Debug, Clone)]
#[allow(missing_docs)]
pub struct Drawing {
    pub kind: WkbType,
    /// Those of the whole are written for all its members.
    pub dimensions: Dimensions,
    /// A point's or a line's one path, or a polygon's rings. If it is empty, there are none.
    pub paths: Vec<Vec<Vertex>>,
    pub members: Vec<Drawing>,
}

impl Drawing {
    /// With no members, and no z or m.
    pub fn new(kind: WkbType, mut paths: Vec<Vec<Vertex>>) -> Self {
        if paths.first().is_some_and(Vec::is_empty) {
            paths.clear();
        }
        Self { kind, dimensions: Dimensions::default(), paths, members: Vec::new() }
    }

    pub(crate) fn flat<P: Into<[f64; 2]>>(
        kind: WkbType,
        paths: impl IntoIterator<Item = impl IntoIterator<Item = P>>,
    ) -> Self {
        let padded = |[x, y]: [f64; 2]| [x, y, 0.0, 0.0];
        Self::new(
            kind,
            paths.into_iter().map(|path| path.into_iter().map(P::into).map(padded).collect()).collect(),
        )
    }

    pub(crate) fn empty(kind: WkbType) -> Self {
        Self::new(kind, Vec::new())
    }

    /// A multi-shape if there are members and all are single shapes of one kind, and otherwise a collection.
    pub fn collection(members: Vec<Self>) -> Self {
        let multis = [WkbType::MultiPoint, WkbType::MultiLineString, WkbType::MultiPolygon];
        let fits = |multi: &WkbType| {
            !members.is_empty() && members.iter().all(|one| multi.member() == Some(one.kind))
        };
        let kind = multis.into_iter().find(fits).unwrap_or(WkbType::GeometryCollection);
        let dimensions =
            members.iter().fold(Dimensions::default(), |all, member| all.union(member.dimensions));
        Self { kind, dimensions, paths: Vec::new(), members }
    }

    /// A lone member stands for itself, and none make an empty shape of the kind `if_none`.
    pub fn simplest(mut members: Vec<Self>, if_none: WkbType) -> Self {
        match members.len() {
            0 | 1 => members.pop().unwrap_or_else(|| Self::empty(if_none)),
            _ => Self::collection(members),
        }
    }

    pub(crate) fn read(wkb: &[u8]) -> Result<Self> {
        let mut reader = Reader(vec![Self::empty(WkbType::GeometryCollection)]);
        visit(wkb, &mut reader)?;
        Ok(reader.0.swap_remove(0).members.swap_remove(0))
    }

    /// As little-endian ISO WKB.
    pub fn to_wkb(&self) -> Vec<u8> {
        let mut wkb = Vec::new();
        self.write(&mut Writer { wkb: &mut wkb, dimensions: self.dimensions });
        wkb
    }

    fn write(&self, out: &mut Writer<'_>) {
        out.header(self.kind);
        match self.kind {
            WkbType::Point if self.paths.is_empty() => out.empty_vertex(),
            WkbType::Point => {}
            WkbType::LineString if !self.paths.is_empty() => {}
            _ => out.count(self.paths.len() + self.members.len()),
        }
        for path in &self.paths {
            if self.kind != WkbType::Point {
                out.count(path.len());
            }
            path.iter()
                .for_each(|&[x, y, z, m]| out.vertex(&[x, y, if out.dimensions.z { z } else { m }, m]));
        }
        self.members.iter().for_each(|member| member.write(out));
    }

    pub(crate) fn is_single(&self) -> bool {
        matches!(self.kind, WkbType::Point | WkbType::LineString | WkbType::Polygon)
    }

    /// Its points, lines and polygons, at any depth.
    pub(crate) fn singles(&self) -> Vec<&Self> {
        if self.is_single() { vec![self] } else { self.members.iter().flat_map(Self::singles).collect() }
    }

    pub(crate) fn vertices(&self) -> impl Iterator<Item = &Vertex> {
        self.singles().into_iter().flat_map(|single| single.paths.iter().flatten())
    }

    pub(crate) fn try_for_each_vertex(
        &mut self,
        change: &mut impl FnMut(&mut Vertex) -> Result<()>,
    ) -> Result<()> {
        self.paths.iter_mut().flatten().try_for_each(&mut *change)?;
        self.members.iter_mut().try_for_each(|member| member.try_for_each_vertex(change))
    }

    /// `None` if it counts as empty.
    pub(crate) fn figure(&self) -> Option<Figure> {
        let mut builder = PlaneShapeBuilder::default();
        if self.kind == WkbType::GeometryCollection {
            builder.mark_as_collection();
        }
        for single in self.singles() {
            for (at, path) in single.paths.iter().enumerate() {
                let role = match single.kind {
                    WkbType::Point => Role::Point,
                    WkbType::LineString => Role::Line,
                    _ if at == 0 => Role::Shell,
                    _ => Role::Hole,
                };
                builder.add(role, path.iter().map(|vertex| [vertex[0], vertex[1]]));
            }
        }
        builder.finish_figure()
    }
}

/// The geometries that are open, after one that takes the result.
struct Reader(Vec<Drawing>);

impl Visitor for Reader {
    fn open(&mut self, kind: WkbType, dimensions: Dimensions, _: bool) {
        self.0.push(Drawing { dimensions, ..Drawing::empty(kind) });
    }

    fn path(&mut self, _: Role, coordinates: Coordinates<'_>) {
        let Some(open) = self.0.last_mut() else { return };
        let has_z = open.dimensions.z;
        let vertices = coordinates.vertices().map(|mut numbers| {
            std::array::from_fn(|at| if at == 2 && !has_z { 0.0 } else { numbers.next().unwrap_or(0.0) })
        });
        open.paths.push(vertices.collect());
    }

    fn close(&mut self) {
        if let (Some(mut closed), Some(parent)) = (self.0.pop(), self.0.last_mut()) {
            if closed.paths.first().is_some_and(Vec::is_empty) {
                closed.paths.clear();
            }
            parent.members.push(closed);
        }
    }
}
