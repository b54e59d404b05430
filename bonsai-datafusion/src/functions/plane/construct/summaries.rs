//! Simpler shapes that stand for one that is not empty: its hull, its main vertices, or one of its points.

use geo::convex_hull::graham_hull;
use geo::{Centroid, Coord, LineString, MultiLineString, MultiPoint, SimplifyIdx};

use crate::functions::plane::well_known::{Drawing, Vertex, WkbType};

fn flat(vertex: &Vertex) -> Coord {
    Coord { x: vertex[0], y: vertex[1] }
}

/// Clockwise from its lowest vertex, as in GEOS.
pub(super) fn convex_hull(drawing: &Drawing) -> Drawing {
    let mut points = Vec::from_iter(drawing.vertices().map(flat).map(|point| point + Coord::zero()));
    let order = |a: &Coord, b: &Coord| a.y.total_cmp(&b.y).then(a.x.total_cmp(&b.x));
    points.sort_unstable_by(order);
    points.dedup();
    let ends = [points[0], points[points.len() - 1]];
    let mut hull = graham_hull(&mut points, false).0;
    hull.dedup();
    hull.pop();
    if ends[0] == ends[1] {
        return Drawing::flat(WkbType::Point, [[ends[0]]]);
    } else if hull.len() < 3 {
        return Drawing::flat(WkbType::LineString, [ends]);
    }
    hull.reverse();
    let lowest = hull.iter().position(|&corner| corner == ends[0]).unwrap_or(0);
    hull.rotate_left(lowest);
    hull.push(hull[0]);
    Drawing::flat(WkbType::Polygon, [hull])
}

/// By Douglas and Peucker's method. As in PostGIS, a part that collapses is dropped, and `None` is left if all do.
pub(super) fn simplified(mut drawing: Drawing, tolerance: f64) -> Option<Drawing> {
    if !drawing.is_single() {
        drawing.members =
            drawing.members.into_iter().filter_map(|member| simplified(member, tolerance)).collect();
        return (!drawing.members.is_empty()).then_some(drawing);
    }
    let (kind, mut paths) = (drawing.kind, drawing.paths.iter());
    let simpler = |path: &Vec<Vertex>| {
        // `geo` keeps every vertex at a tolerance of 0, and not just the corners.
        let kept =
            LineString::from_iter(path.iter().map(flat)).simplify_idx(tolerance.max(f64::MIN_POSITIVE));
        let kept = Vec::from_iter(kept.into_iter().map(|at| path[at]));
        let is_whole = match kind {
            WkbType::Point => true,
            WkbType::LineString => kept.iter().any(|vertex| vertex[..2] != kept[0][..2]),
            _ => kept.len() > 3,
        };
        is_whole.then_some(kept)
    };
    let first = paths.next().and_then(simpler)?;
    drawing.paths = [first].into_iter().chain(paths.filter_map(simpler)).collect();
    Some(drawing)
}

/// The one that GEOS chooses: the middle of a polygon's widest level stretch, or else the vertex nearest the centroid.
pub(super) fn point_on_surface(drawing: &Drawing) -> Drawing {
    let singles = Vec::from_iter(drawing.singles().into_iter().filter(|single| !single.paths.is_empty()));
    let of_kind = |kind: WkbType| singles.iter().filter(move |single| single.kind == kind);
    let stretches = of_kind(WkbType::Polygon).map(|polygon| widest_stretch(&polygon.paths));
    let in_area =
        stretches.reduce(|best, next| if next.0 > best.0 { next } else { best }).map(|(_, middle)| middle);

    let nearest = |candidates: Vec<Coord>, centre: Option<geo::Point>| {
        let distance =
            |point: &Coord| centre.map_or(0.0, |centre| (point.x - centre.x()).hypot(point.y - centre.y()));
        candidates.into_iter().min_by(|a, b| distance(a).total_cmp(&distance(b)))
    };
    let on_line = || {
        let lines = MultiLineString::from_iter(
            of_kind(WkbType::LineString).map(|line| LineString::from_iter(line.paths[0].iter().map(flat))),
        );
        let inner = lines.iter().flat_map(|line| line.0.iter().take(line.0.len() - 1).skip(1).copied());
        let ends = lines.iter().flat_map(|line| [line.0[0], line.0[line.0.len() - 1]]);
        nearest(inner.collect(), lines.centroid()).or_else(|| nearest(ends.collect(), lines.centroid()))
    };
    let among_points = || {
        let points = Vec::from_iter(drawing.vertices().map(flat));
        let centre = MultiPoint::from_iter(points.iter().copied()).centroid();
        nearest(points, centre)
    };
    Drawing::flat(WkbType::Point, [in_area.or_else(on_line).or_else(among_points)])
}

/// Its width and its middle, on a level near the polygon's centre that passes through no vertex.
fn widest_stretch(rings: &[Vec<Vertex>]) -> (f64, Coord) {
    let heights = |rings: &'_ [Vec<Vertex>]| Vec::from_iter(rings.iter().flatten().map(|vertex| vertex[1]));
    let (bottom, top) = heights(&rings[..1])
        .into_iter()
        .fold((f64::MAX, f64::MIN), |(low, high), y| (low.min(y), high.max(y)));
    let (below, above) = heights(rings).into_iter().fold((bottom, top), |(below, above), y| {
        if y <= (bottom + top) / 2.0 { (below.max(y), above) } else { (below, above.min(y)) }
    });
    let level = (below + above) / 2.0;
    let edges = rings.iter().flat_map(|ring| ring.windows(2)).map(|ends| (flat(&ends[0]), flat(&ends[1])));
    let spanning = edges.filter(|(a, b)| (a.y > level) != (b.y > level));
    let mut crossings =
        Vec::from_iter(spanning.map(|(a, b)| a.x + (level - a.y) / (b.y - a.y) * (b.x - a.x)));
    crossings.sort_unstable_by(f64::total_cmp);
    let stretches = crossings
        .as_chunks()
        .0
        .iter()
        .map(|&[from, to]| (to - from, Coord { x: (from + to) / 2.0, y: level }));
    stretches.fold((0.0, flat(&rings[0][0])), |best, next| if next.0 > best.0 { next } else { best })
}
