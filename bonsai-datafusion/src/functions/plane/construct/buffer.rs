//! Buffers. The band along a path is a rectangle for each edge and a wedge for each turn, with vertices where GEOS puts them.

use std::f64::consts::{FRAC_PI_2, PI};

use bonsai_index::internal::{Figure, Role, SetOperation};
use bonsai_planner::internal::LARGEST_COORDINATE;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use geo::Coord;

use super::areas::{Polygon, on_grid};
use crate::eval::as_strings;
use crate::functions::plane::well_known::{Drawing, WkbType, quoted};

/// A band is outlined for this many edges at a time. In a longer stretch, all the wedges might cross each other.
const EDGES_AT_ONCE: usize = 16;
const MOST_SEGMENTS: u16 = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Cap {
    Round,
    Flat,
    Square,
}

#[derive(Clone, Copy, PartialEq)]
enum Join {
    Round,
    Mitre,
    Bevel,
}

#[derive(Clone, Copy)]
pub(crate) struct Style {
    /// For a quarter of a circle.
    segments: u16,
    cap: Cap,
    join: Join,
    mitre_limit: f64,
}

impl Default for Style {
    fn default() -> Self {
        Self { segments: 8, cap: Cap::Round, join: Join::Round, mitre_limit: 5.0 }
    }
}

impl Style {
    /// From numbers of segments, or from PostGIS's settings as text.
    pub fn of_each(given: &ArrayRef) -> Result<Vec<Self>> {
        let texts = as_strings(&cast(given, &DataType::Utf8View)?)?;
        texts.iter().map(|text| Self::parse(text.unwrap_or_default())).collect()
    }

    fn parse(text: &str) -> Result<Self> {
        let set = |style: Self, setting: &str| {
            let setting = setting.to_lowercase();
            Some(match setting.split_once('=').unwrap_or(("quad_segs", &setting)) {
                ("quad_segs", count) => Self {
                    segments: count.parse().ok().filter(|count| (1..=MOST_SEGMENTS).contains(count))?,
                    ..style
                },
                ("endcap", "round") => Self { cap: Cap::Round, ..style },
                ("endcap", "flat" | "butt") => Self { cap: Cap::Flat, ..style },
                ("endcap", "square") => Self { cap: Cap::Square, ..style },
                ("join", "round") => Self { join: Join::Round, ..style },
                ("join", "mitre" | "miter") => Self { join: Join::Mitre, ..style },
                ("join", "bevel") => Self { join: Join::Bevel, ..style },
                ("mitre_limit" | "miter_limit", limit) => Self {
                    mitre_limit: limit.parse().ok().filter(|limit| (0.0..=1e6).contains(limit))?,
                    ..style
                },
                ("side", "both") => style,
                _ => return None,
            })
        };
        text.split_whitespace().try_fold(Self::default(), |style, setting| {
            set(style, setting).ok_or_else(|| {
                exec_datafusion_err!(
                    "st_buffer has no style {}; it has quad_segs=1 to {MOST_SEGMENTS}, endcap=round, flat or square, join=round, mitre or bevel, and mitre_limit",
                    quoted(setting)
                )
            })
        })
    }

    /// No part of a buffer is further from the shape than this many times its distance.
    pub fn reach(self) -> f64 {
        let of_caps = if self.cap == Cap::Square { 1.5 } else { 1.0 };
        if self.join == Join::Mitre { self.mitre_limit + 1.5 } else { of_caps }
    }
}

/// `None` is an empty shape.
pub(super) fn buffer(figure: Option<Figure>, distance: f64, style: Style) -> Result<Drawing> {
    if distance.is_nan() || distance.abs() * style.reach() > LARGEST_COORDINATE {
        return exec_err!("st_buffer cannot take the distance {distance:e}");
    }
    let Some(mut figure) = figure else { return Ok(Drawing::empty(WkbType::Polygon)) };
    if distance < 0.0 && figure.is_collection {
        // Edges that lie inside other members are no boundary to draw back from.
        let whole = on_grid(figure.extent().magnitude(), |grid| {
            let mut polygons = grid.polygons(&figure);
            grid.united(&mut polygons)
        });
        figure = Drawing::collection(whole).figure().unwrap_or(figure);
    }
    let magnitude = figure.extent().magnitude() + distance.abs() * style.reach();
    let pen = Pen { radius: distance.abs(), style, precision: 16.0 * f64::EPSILON * magnitude };
    let has_band = |(role, _): &(Role, &[Coord])| distance > 0.0 || distance < 0.0 && role.dimension() == 2;
    let bands = figure.paths().filter(has_band).flat_map(|(role, path)| pen.band(role, path, distance > 0.0));
    let mut bands = Vec::from_iter(bands);
    if let ([round_point], 0) = (&mut bands[..], figure.dimension)
        && pen.radius > 1e6 * pen.precision
    {
        round_point.push(round_point[0]);
        return Ok(Drawing::flat(WkbType::Polygon, [round_point.iter().rev().copied()]));
    }
    let polygons = on_grid(magnitude, |grid| {
        grid.keeps_collinear = false;
        let mut parts: Vec<Polygon> = bands.iter().map(|outline| vec![grid.ring(outline)]).collect();
        let mut own = grid.polygons(&figure);
        // A polygon that winds both ways would cancel a band.
        let own = grid.united(&mut own);
        let operation = if distance < 0.0 { SetOperation::Difference } else { SetOperation::Union };
        grid.combined(operation, [&own, &grid.united(&mut parts)])
    });
    Ok(Drawing::simplest(polygons, WkbType::Polygon))
}

struct Pen {
    radius: f64,
    style: Style,
    /// Vertices that are nearer than this may come out in either order.
    precision: f64,
}

fn rightwards(direction: Coord) -> Coord {
    Coord { x: direction.y, y: -direction.x }
}

fn direction(from: Coord, to: Coord) -> Coord {
    (to - from) / (to.x - from.x).hypot(to.y - from.y)
}

impl Pen {
    /// Anticlockwise outlines, whose union is the band. Of a ring's two sides, only the one that shows gets the style's joins.
    fn band(&self, role: Role, path: &[Coord], is_outward: bool) -> Vec<Vec<Coord>> {
        if let [point] = *path {
            return Vec::from_iter(self.round_point(point));
        }
        let is_closed = path.len() > 3 && path.first() == path.last() || role.dimension() == 2;
        let path = Vec::from_iter(path.iter().copied().chain(is_closed.then(|| path[1])));
        let join = |shows: bool| if shows || role == Role::Line { self.style.join } else { Join::Bevel };
        let cap = |is_end: bool| if is_end && !is_closed { self.style.cap } else { Cap::Flat };
        // Stretches share an edge, so that each turn lies within one.
        let outline = |first: usize| {
            let (end, mut outline) = (path.len().min(first + EDGES_AT_ONCE + 2), Vec::new());
            let mut stretch = path[first..end].to_vec();
            self.right_side(&stretch, join(is_outward), cap(end == path.len()), &mut outline);
            stretch.reverse();
            self.right_side(&stretch, join(!is_outward), cap(first == 0), &mut outline);
            outline
        };
        (0..(path.len() - 2).max(1)).step_by(EDGES_AT_ONCE).map(outline).collect()
    }

    fn round_point(&self, centre: Coord) -> Option<Vec<Coord>> {
        let corners = [(1.0, 1.0), (-1.0, 1.0), (-1.0, -1.0), (1.0, -1.0)];
        match self.style.cap {
            Cap::Flat => None,
            Cap::Square => Some(corners.map(|corner| centre + Coord::from(corner) * self.radius).to_vec()),
            Cap::Round => {
                let mut outline = vec![centre + Coord { x: self.radius, y: 0.0 }];
                self.arc(centre, Coord { x: 1.0, y: 0.0 }, 2.0 * PI, &mut outline);
                Some(outline)
            }
        }
    }

    /// Up to where the left side begins.
    fn right_side(&self, path: &[Coord], join: Join, cap: Cap, outline: &mut Vec<Coord>) {
        let mut ahead = direction(path[0], path[1]);
        outline.push(path[0] + rightwards(ahead) * self.radius);
        for pair in path[1..].windows(2) {
            let behind = std::mem::replace(&mut ahead, direction(pair[0], pair[1]));
            self.turn(pair[0], [behind, ahead], join, outline);
        }
        let (end, aside) = (path[path.len() - 1], rightwards(ahead) * self.radius);
        outline.push(end + aside);
        match cap {
            Cap::Flat => {}
            Cap::Square => outline.extend([aside, -aside].map(|side| end + ahead * self.radius + side)),
            Cap::Round => self.arc(end, rightwards(ahead), PI, outline),
        }
    }

    fn turn(&self, vertex: Coord, [behind, ahead]: [Coord; 2], join: Join, outline: &mut Vec<Coord>) {
        let (sine, cosine) =
            (behind.x * ahead.y - behind.y * ahead.x, behind.x * ahead.x + behind.y * ahead.y);
        let [from, to] = [behind, ahead].map(|direction| vertex + rightwards(direction) * self.radius);
        if cosine > 0.0 && sine.abs() * self.radius <= self.precision {
            return outline.push(from);
        }
        let (angle, limit) = (sine.abs().atan2(cosine), self.style.mitre_limit);
        let (half_sine, half_cosine) = (angle / 2.0).sin_cos();
        if sine >= 0.0 && join == Join::Mitre && half_cosine * limit >= 1.0 {
            return outline.push(vertex + rightwards(behind + ahead) * (self.radius / (1.0 + cosine)));
        }
        outline.push(from);
        match join {
            _ if sine < 0.0 => outline.push(vertex),
            Join::Round => self.arc(vertex, rightwards(behind), angle, outline),
            Join::Mitre if limit > half_cosine => {
                let further = self.radius * (limit - half_cosine) / half_sine;
                outline.extend([from + behind * further, to - ahead * further]);
            }
            Join::Mitre | Join::Bevel => {}
        }
        outline.push(to);
    }

    /// The vertices between the ends of an anticlockwise arc, which starts in the direction `from`.
    fn arc(&self, centre: Coord, from: Coord, angle: f64, outline: &mut Vec<Coord>) {
        let steps = (angle / (FRAC_PI_2 / f64::from(self.style.segments))).round();
        // So that a quarter turn is exact.
        let tidy = |ratio: f64| if ratio.abs() < 4.0 * f64::EPSILON { 0.0 } else { ratio };
        outline.extend((1..steps as u32).map(|step| {
            let (sine, cosine) = (angle * f64::from(step) / steps).sin_cos();
            centre + (from * tidy(cosine) - rightwards(from) * tidy(sine)) * self.radius
        }));
    }
}
