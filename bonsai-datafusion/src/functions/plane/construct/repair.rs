//! Makes sound geometry of unsound: PostGIS's `linework` method, and rings that come with no order.

use std::collections::HashSet;

use bonsai_index::internal::{Extent, PlaneShape, PlaneShapeBuilder, Role};
use bonsai_planner::internal::{LARGEST_COORDINATE, Relation};
use datafusion::common::Result;
use geo::{Area, LineString, Polygon};

use super::areas::on_grid;
use crate::functions::plane::geometries::extent_of;
use crate::functions::plane::validity::check;
use crate::functions::plane::well_known::{Drawing, Vertex, WkbType};

/// A valid geometry is left as it is. Otherwise, each ring that a way crosses takes it in or out, and what has no area
/// becomes a line or a point.
pub(super) fn valid_form(mut drawing: Drawing) -> Result<Drawing> {
    if check(&drawing).is_ok() {
        return Ok(drawing);
    }
    if drawing.kind == WkbType::GeometryCollection {
        drawing.members = drawing.members.into_iter().map(valid_form).collect::<Result<_>>()?;
        return Ok(drawing);
    }
    let is_polygonal = drawing.kind.dimension() == Some(2);
    let (mut rings, mut seen, mut members) = (Vec::new(), HashSet::new(), Vec::new());
    for given in drawing.singles().into_iter().flat_map(|single| &single.paths) {
        let mut path = Vec::from_iter(
            given.iter().copied().filter(|vertex| vertex[0].is_finite() && vertex[1].is_finite()),
        );
        path.extend(path.first().copied().filter(|_| is_polygonal));
        path.dedup_by(|a, b| a[..2] == b[..2]);
        let single =
            |kind, path| Drawing { dimensions: drawing.dimensions, ..Drawing::new(kind, vec![path]) };
        match path.len() {
            0 => {}
            1 => members.push(single(WkbType::Point, path)),
            _ if !is_polygonal => members.push(single(WkbType::LineString, path)),
            // Two copies of a ring would cancel.
            _ => rings.extend(seen.insert(edges_of(&path)).then(|| single(WkbType::Polygon, path))),
        }
    }
    let rings = Drawing::collection(rings);
    extent_of(&rings.to_wkb())?;
    if let Some(figure) = rings.figure() {
        let mut parts = on_grid(figure.extent().magnitude(), |grid| {
            let polygons = grid.polygons(&figure);
            grid.alternating(&polygons)
        });
        parts.extend(
            figure.collapsed_edges().into_iter().map(|line| Drawing::flat(WkbType::LineString, [line])),
        );
        parts.extend(members.into_iter().map(|point| Drawing { dimensions: Default::default(), ..point }));
        members = parts;
    }
    let keeps_multi =
        members.iter().all(|member| drawing.kind.member() == Some(member.kind)) && !members.is_empty();
    Ok(if keeps_multi { Drawing::collection(members) } else { Drawing::simplest(members, drawing.kind) })
}

/// The same wherever a ring starts, and whichever way it runs.
fn edges_of(ring: &[Vertex]) -> Vec<[[u64; 2]; 2]> {
    let bits = |vertex: Vertex| [vertex[0], vertex[1]].map(|number| (number + 0.0).to_bits());
    let mut edges = Vec::from_iter(ring.windows(2).map(|ends| [bits(ends[0]), bits(ends[1])]));
    edges.iter_mut().for_each(|ends| ends.sort_unstable());
    edges.sort_unstable();
    edges
}

/// Closes the rings, and gives each hole to the smallest shell round it. A hole that has none becomes a shell.
pub fn polygons_of_rings(shells: Vec<Vec<Vertex>>, holes: Vec<Vec<Vertex>>) -> Drawing {
    let closed = |mut ring: Vec<Vertex>| {
        ring.extend(
            ring.first().copied().filter(|first| ring.last().is_some_and(|last| last[..2] != first[..2])),
        );
        (!ring.is_empty()).then_some(ring)
    };
    let mut polygons = Vec::from_iter(shells.into_iter().filter_map(closed).map(|shell| vec![shell]));
    let mut builder = PlaneShapeBuilder::default();
    let mut shape_of = |ring: &[Vertex]| {
        let is_near =
            ring.iter().all(|vertex| vertex[..2].iter().all(|number| number.abs() <= LARGEST_COORDINATE));
        builder.add(Role::Shell, ring.iter().filter(|_| is_near).map(|vertex| [vertex[0], vertex[1]]));
        builder.finish()
    };
    let area = |ring: &[Vertex]| {
        Polygon::new(LineString::from_iter(ring.iter().map(|vertex| (vertex[0], vertex[1]))), Vec::new())
            .unsigned_area()
    };
    let candidates = polygons.iter().enumerate().filter(|_| !holes.is_empty());
    let mut candidates =
        Vec::from_iter(candidates.map(|(at, rings)| (area(&rings[0]), at, shape_of(&rings[0]))));
    candidates.sort_by(|a, b| a.0.total_cmp(&b.0));
    for hole in holes.into_iter().filter_map(closed) {
        let shape = shape_of(&hole);
        let covers = |shell: &PlaneShape| shell.borrowed().relate(Relation::Covers, shape.borrowed());
        // A hole that strays over its shell's edge is a hole all the same.
        let nearly_covers = |shell: &PlaneShape| {
            let boxes = shell.borrowed().extent().zip(shape.borrowed().extent());
            boxes.is_some_and(|(shell, hole)| Extent::covers(shell, hole))
                && shell.borrowed().relate(Relation::Overlaps, shape.borrowed())
        };
        let around = candidates.iter().find(|(.., shell)| covers(shell));
        match around.or_else(|| candidates.iter().find(|(.., shell)| nearly_covers(shell))) {
            Some(&(_, at, _)) => polygons[at].push(hole),
            None => polygons.push(vec![hole]),
        }
    }
    Drawing::simplest(
        polygons.into_iter().map(|rings| Drawing::new(WkbType::Polygon, rings)).collect(),
        WkbType::Polygon,
    )
}
