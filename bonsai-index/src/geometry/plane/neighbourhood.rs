//! What a shape looks like just round a point.
//!
//! A shape's area is what its rings wind round, so polygons that overlap or adjoin make their union.
//! A ring with no area on either side counts as a line.

use std::cmp::Ordering;

use geo::coordinate_position::CoordPos::{self, Inside, OnBoundary, Outside};
use geo::kernels::Orientation;
use geo::{Coord, Line};

use super::edges::each_bit;
use super::exact_point::ExactPoint;
use super::{Extent, Figure};

#[derive(Default)]
pub(super) struct Neighbourhood {
    /// The winding number just anticlockwise of the direction of x.
    winding: i32,
    /// Anticlockwise from there.
    spokes: Vec<Spoke>,
    is_on_edge: bool,
}

/// The part of an edge that leads away from the point.
#[derive(Clone, Copy)]
struct Spoke {
    /// It starts at or behind the point.
    along: Line,
    /// What passing it anticlockwise adds to the winding number.
    step: i32,
}

impl Spoke {
    fn order(&self, other: &Self) -> Ordering {
        let is_in_second_half =
            |Line { start, end }: Line| end.y < start.y || end.y == start.y && end.x > start.x;
        is_in_second_half(self.along).cmp(&is_in_second_half(other.along)).then_with(|| {
            match other.along.end.side_of(self.along) {
                Orientation::CounterClockwise => Ordering::Less,
                Orientation::Collinear => Ordering::Equal,
                Orientation::Clockwise => Ordering::Greater,
            }
        })
    }
}

/// What lies along a way that leads from a point.
#[derive(Clone, Copy, Default)]
pub(super) struct Flanks {
    /// The winding numbers on its right and its left.
    pub windings: [i32; 2],
    pub is_edge: bool,
}

impl Figure {
    /// Where a point lies. Unless it is level with a vertex or on an edge, that takes only a count of crossings.
    pub(super) fn locate(&self, point: Coord) -> CoordPos {
        let (ray, mut winding) = (Extent { min: point, max: Coord { x: f64::INFINITY, y: point.y } }, 0);
        let is_delicate = self.edges().any_run(ray, |run, role| {
            let (mut above, mut is_level) = (0, false);
            for (at, vertex) in run.iter().enumerate() {
                above |= u32::from(vertex.y > point.y) << at;
                is_level |= vertex.y == point.y;
            }
            let spanning = (above ^ above >> 1) & ((1 << (run.len() - 1)) - 1);
            is_level
                || each_bit(spanning).any(|at| {
                    let (side, rises) =
                        (point.side_of(Line::new(run[at], run[at + 1])), above >> at & 1 == 0);
                    let counts = (role.dimension() == 2) & (rises == (side == Orientation::CounterClockwise));
                    winding += i32::from(counts) * if rises { 1 } else { -1 };
                    side == Orientation::Collinear
                })
        });
        if is_delicate { self.neighbourhood(&point).centre() } else { of_sector(winding) }
    }

    pub(super) fn neighbourhood(&self, point: &impl ExactPoint) -> Neighbourhood {
        let (mut around, Extent { min, max }) = (Neighbourhood::default(), point.extent());
        if !self.extent().meets(point.extent()) {
            return around;
        }
        self.edges().any_near(Extent { min, max: Coord { x: f64::INFINITY, y: max.y } }, |edge, role| {
            let [start, end] =
                [edge.start, edge.end].map(|end| [point.compare(0, end.x), point.compare(1, end.y)]);
            let spans = |axis: usize| start[axis] != end[axis] || start[axis].is_eq();
            let step = i32::from(role.dimension() == 2);
            match spans(1).then(|| point.side_of(edge)) {
                Some(Orientation::Collinear) if spans(0) => {
                    around.is_on_edge = true;
                    let spokes = [(end, edge, step), (start, Line::new(edge.end, edge.start), -step)];
                    let leading_away = spokes.into_iter().filter(|(end, ..)| *end != [Ordering::Equal; 2]);
                    around.spokes.extend(leading_away.map(|(_, along, step)| Spoke { along, step }));
                }
                Some(Orientation::CounterClockwise) if start[1].is_le() && end[1].is_gt() => {
                    around.winding += step
                }
                Some(Orientation::Clockwise) if start[1].is_gt() && end[1].is_le() => around.winding -= step,
                _ => {}
            }
            false
        });
        around.spokes.sort_by(Spoke::order);
        around
    }

    /// Whether a box lies in the interior. `None` if an edge meets it; otherwise it is wholly in or out.
    pub(super) fn encloses(&self, window: Extent) -> Option<bool> {
        let meets = |edge: Line, _| {
            let [first, rest @ ..] = window.corners();
            let first = first.side_of(edge);
            first == Orientation::Collinear || rest.into_iter().any(|corner| corner.side_of(edge) != first)
        };
        (!self.edges().any_near(window, meets)).then(|| self.locate(window.min) == Inside)
    }
}

fn of_sector(winding: i32) -> CoordPos {
    if winding == 0 { Outside } else { Inside }
}

impl Neighbourhood {
    /// In two shapes, of which `None` is empty.
    pub fn in_each(figures: [Option<&Figure>; 2], point: &impl ExactPoint) -> [Self; 2] {
        figures.map(|figure| figure.map(|figure| figure.neighbourhood(point)).unwrap_or_default())
    }

    /// Where the point itself lies.
    pub fn centre(&self) -> CoordPos {
        if !self.is_on_edge {
            return of_sector(self.winding);
        }
        let (any_in, any_out) = self.windings().fold((false, false), |(any_in, any_out), winding| {
            (any_in || winding != 0, any_out || winding == 0)
        });
        // The boundary of lines is where an odd number of them end.
        let is_boundary = if any_in { any_out } else { self.spokes.len() % 2 == 1 };
        if is_boundary { OnBoundary } else { Inside }
    }

    /// Of each sector.
    pub fn windings(&self) -> impl Iterator<Item = i32> {
        let later = self.spokes.chunk_by(|a, b| a.order(b).is_eq()).scan(self.winding, |winding, alike| {
            *winding += alike.iter().map(|spoke| spoke.step).sum::<i32>();
            Some(*winding)
        });
        [self.winding].into_iter().chain(later)
    }

    /// `along` passes through the point, and ends beyond it.
    pub fn flanks(&self, along: Line) -> Flanks {
        let mut flanks = Flanks { windings: [self.winding; 2], is_edge: false };
        for spoke in &self.spokes {
            let order = spoke.order(&Spoke { along, step: 0 });
            flanks.windings[0] += spoke.step * i32::from(order.is_lt());
            flanks.windings[1] += spoke.step * i32::from(order.is_le());
            flanks.is_edge |= order.is_eq();
        }
        flanks
    }

    /// Calls `see` with the dimension of each piece round the point, and where it lies in each shape.
    pub fn overlay(both: [Neighbourhood; 2], mut see: impl FnMut(u8, [CoordPos; 2])) {
        let (mut windings, mut rests) =
            (both.each_ref().map(|around| around.winding), both.each_ref().map(|around| &around.spokes[..]));
        see(0, both.each_ref().map(Neighbourhood::centre));
        see(2, windings.map(of_sector));
        while let Some(&next) = rests.into_iter().filter_map(<[Spoke]>::first).min_by(|a, b| a.order(b)) {
            let along_spoke = [0, 1].map(|shape| {
                let (before, alike);
                (alike, rests[shape]) = rests[shape]
                    .split_at(rests[shape].iter().take_while(|spoke| spoke.order(&next).is_le()).count());
                (before, windings[shape]) =
                    (windings[shape], windings[shape] + alike.iter().map(|spoke| spoke.step).sum::<i32>());
                match (before != 0, windings[shape] != 0) {
                    (false, false) if alike.is_empty() => Outside,
                    (false, false) | (true, true) => Inside,
                    _ => OnBoundary,
                }
            });
            see(1, along_spoke);
            see(2, windings.map(of_sector));
        }
    }
}
