//! Set operations on polygons. They are exact on a grid of integers, and what comes back from it is always valid.

use std::borrow::Cow;
use std::collections::HashMap;

use bonsai_index::internal::{Extent, Figure, Role, SetOperation};
use geo::Coord;
use i_overlay::core::fill_rule::FillRule;
use i_overlay::core::overlay::{ContourDirection, IntOverlayOptions, Overlay, ShapeType};
use i_overlay::core::overlay_rule::OverlayRule;
use i_overlay::i_float::int::point::IntPoint;

use crate::functions::plane::validity;
use crate::functions::plane::well_known::{Drawing, WkbType};

/// The bits of the largest coordinate. With these, nearly every given vertex lies on the grid.
const FINE_BITS: i32 = 60;
/// With these, every point of the grid is a float.
const COARSE_BITS: i32 = 52;
/// A union of fewer vertices is made in one step. Larger ones go by halves, which hide each other's edges.
const VERTICES_AT_ONCE: usize = 256;

pub(super) type Ring = Vec<IntPoint<i64>>;
/// A shell and its holes, each with the interior on its left.
pub(super) type Polygon = Vec<Ring>;

pub(super) struct Grid {
    scale: f64,
    /// On each axis, the coordinates that had to be moved. `None` if they stay moved.
    moved: Option<[HashMap<i64, f64>; 2]>,
    /// Whether a vertex in the middle of a straight edge stays, as it does in GEOS's overlays.
    pub keeps_collinear: bool,
}

/// The polygons that `work` gives, none of whose coordinates is beyond `magnitude`. If rounding them to floats
/// makes them invalid, it runs again on a grid that needs no rounding.
pub(super) fn on_grid(magnitude: f64, work: impl Fn(&mut Grid) -> Vec<Polygon>) -> Vec<Drawing> {
    let attempt = |bits: i32| {
        let scale =
            2_f64.powi((bits - (magnitude.max(f64::MIN_POSITIVE).log2().floor() as i32 + 1)).min(1000));
        let mut grid =
            Grid { scale, moved: (bits == FINE_BITS).then(Default::default), keeps_collinear: true };
        let polygons = work(&mut grid);
        Drawing::collection(polygons.iter().filter_map(|polygon| grid.drawn(polygon)).collect())
    };
    let fine = attempt(FINE_BITS);
    if validity::check(&fine).is_ok() { fine.members } else { attempt(COARSE_BITS).members }
}

impl Grid {
    /// It need not be closed.
    pub fn ring(&mut self, path: &[Coord]) -> Ring {
        let mut snap = |axis: usize, coordinate: f64| {
            let scaled = coordinate * self.scale;
            if let Some(moved) = self.moved.as_mut().filter(|_| scaled.round() != scaled) {
                moved[axis].entry(scaled.round() as i64).or_insert(coordinate);
            }
            scaled.round() as i64
        };
        let open = &path[..path.len() - usize::from(path.len() > 1 && path.first() == path.last())];
        open.iter().map(|vertex| IntPoint::new(snap(0, vertex.x), snap(1, vertex.y))).collect()
    }

    pub fn polygons(&mut self, figure: &Figure) -> Vec<Polygon> {
        self.polygons_within(figure, None)
    }

    /// Inside the `window`, they have the figure's area.
    pub fn polygons_within(&mut self, figure: &Figure, window: Option<Extent>) -> Vec<Polygon> {
        let mut polygons: Vec<Polygon> = Vec::new();
        for (role, path) in figure.paths().filter(|(role, _)| role.dimension() == 2) {
            let path = &window.map_or(Cow::Borrowed(path), |window| clipped(path, window).into());
            match polygons.last_mut().filter(|_| role == Role::Hole) {
                Some(polygon) => polygon.push(self.ring(path)),
                None => polygons.push(vec![self.ring(path)]),
            }
        }
        polygons
    }

    /// With a clockwise shell, as in GEOS. `None` if that is too thin for floats.
    fn drawn(&self, polygon: &Polygon) -> Option<Drawing> {
        let restored = |axis: usize, coordinate: i64| {
            let given = self.moved.as_ref().and_then(|moved| moved[axis].get(&coordinate));
            given.copied().unwrap_or(coordinate as f64 / self.scale)
        };
        let ring = |ring: &Ring| {
            let closed = ring.iter().take(1).chain(ring.iter().rev());
            let mut path = Vec::from_iter(closed.map(|point| [restored(0, point.x), restored(1, point.y)]));
            path.dedup();
            (path.len() > 3).then_some(path)
        };
        let (shell, holes) = polygon.split_first()?;
        Some(Drawing::flat(WkbType::Polygon, [ring(shell)?].into_iter().chain(holes.iter().filter_map(ring))))
    }

    /// The area of each operand is what its rings wind round.
    pub fn combined(&self, operation: SetOperation, both: [&[Polygon]; 2]) -> Vec<Polygon> {
        let rule = match operation {
            SetOperation::Intersection => OverlayRule::Intersect,
            SetOperation::Union => OverlayRule::Union,
            SetOperation::Difference => OverlayRule::Difference,
            SetOperation::SymmetricDifference => OverlayRule::Xor,
        };
        self.overlay(both).overlay(rule, FillRule::NonZero)
    }

    /// What lies inside an odd number of the rings.
    pub fn alternating(&self, polygons: &[Polygon]) -> Vec<Polygon> {
        self.overlay([polygons, &[]]).overlay(OverlayRule::Subject, FillRule::EvenOdd)
    }

    pub fn united(&self, polygons: &mut [Polygon]) -> Vec<Polygon> {
        self.united_by_halves(polygons, 0)
    }

    fn united_by_halves(&self, polygons: &mut [Polygon], axis: usize) -> Vec<Polygon> {
        if polygons.len() < 2 || polygons.iter().flatten().map(Vec::len).sum::<usize>() < VERTICES_AT_ONCE {
            return self.combined(SetOperation::Union, [polygons, &[]]);
        }
        let middle = polygons.len() / 2;
        let start = |polygon: &Polygon| polygon.first().map(|shell| [shell[0].x, shell[0].y][axis]);
        polygons.select_nth_unstable_by_key(middle, start);
        let (low, high) = polygons.split_at_mut(middle);
        let [low, high] = [low, high].map(|half| self.united_by_halves(half, 1 - axis));
        self.combined(SetOperation::Union, [&low, &high])
    }

    fn overlay(&self, both: [&[Polygon]; 2]) -> Overlay<i64> {
        let options = IntOverlayOptions {
            preserve_input_collinear: self.keeps_collinear,
            preserve_output_collinear: self.keeps_collinear,
            output_direction: ContourDirection::CounterClockwise,
            ..IntOverlayOptions::ogc()
        };
        let vertices = both.into_iter().flatten().flatten().map(Vec::len).sum();
        let mut overlay = Overlay::new_custom(vertices, options, Default::default());
        for (polygons, side) in both.into_iter().zip([ShapeType::Subject, ShapeType::Clip]) {
            polygons.iter().flatten().for_each(|ring| overlay.add_contour(ring, side));
        }
        overlay
    }
}

/// The box round a figure's polygons. Its points and lines, however far, must not make the grid coarser.
pub(super) fn extent_of_area(figure: &Figure) -> Option<Extent> {
    if !figure.is_collection {
        return (figure.dimension == 2).then(|| figure.extent());
    }
    let rings = figure.paths().filter(|(role, _)| role.dimension() == 2);
    rings.flat_map(|(_, ring)| ring).copied().map(Extent::of_point).reduce(Extent::union)
}

/// By Sutherland and Hodgman's method, which keeps the winding number of each point inside.
fn clipped(ring: &[Coord], window: Extent) -> Vec<Coord> {
    let sides =
        [(0, window.min.x, 1.0), (0, window.max.x, -1.0), (1, window.min.y, 1.0), (1, window.max.y, -1.0)];
    sides.into_iter().fold(ring.to_vec(), |ring, (axis, limit, inward)| {
        let depth = |vertex: Coord| ([vertex.x, vertex.y][axis] - limit) * inward;
        let mut kept = Vec::new();
        for (&from, &to) in ring.iter().zip(ring.iter().cycle().skip(1)) {
            kept.extend((depth(from) >= 0.0).then_some(from));
            if (depth(from) >= 0.0) != (depth(to) >= 0.0) {
                let (near, far) = if depth(from).abs() < depth(to).abs() { (from, to) } else { (to, from) };
                let mut crossing: [f64; 2] =
                    (near + (far - near) * (depth(near) / (depth(near) - depth(far)))).into();
                crossing[axis] = limit;
                kept.push(crossing.into());
            }
        }
        kept
    })
}
