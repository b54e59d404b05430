//! The lines and points of an overlay: what its areas leave out.
//!
//! Edges are cut wherever they meet others. Between two cuts, an edge has the same things on either side, and a look
//! round the first cut tells which. All of that is exact, and only the result's vertices are rounded.

use std::cmp::Ordering;
use std::collections::{HashMap, HashSet};

use geo::coordinate_position::CoordPos::Outside;
use geo::{Coord, Line};

use super::edges::Edge;
use super::exact_point::{Contact, Crossing, ExactPoint, bits, contact};
use super::figure::Path;
use super::neighbourhood::{Flanks, Neighbourhood};
use super::{Extent, Figure, Role};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum SetOperation {
    Intersection,
    Union,
    Difference,
    SymmetricDifference,
}

impl SetOperation {
    fn keeps(self, [a, b]: [bool; 2]) -> bool {
        match self {
            SetOperation::Intersection => a && b,
            SetOperation::Union => a || b,
            SetOperation::Difference => a && !b,
            SetOperation::SymmetricDifference => a != b,
        }
    }
}

#[derive(Default)]
pub struct Remnants {
    pub lines: Vec<Vec<Coord>>,
    pub points: Vec<Coord>,
}

impl Figure {
    /// `None` is an empty shape.
    pub fn remnants(&self, operation: SetOperation, other: Option<&Figure>) -> Remnants {
        let (figures, intersects) = ([Some(self), other], operation == SetOperation::Intersection);
        let paths = || figures.into_iter().flatten().flat_map(Figure::paths);
        if !intersects && paths().all(|(role, _)| role.dimension() == 2) {
            return Remnants::default();
        }
        let mut cuts = Cuts::new(figures, intersects);
        cuts.add([0, 1]);
        for (at, figure) in figures.into_iter().enumerate() {
            if figure.is_some_and(|figure| figure.is_collection || figure.dimension == 1) {
                cuts.add([at, at]);
            }
        }
        let lines = cuts.lines(|both| {
            let has_area = |side: usize| operation.keeps(both.map(|flanks| flanks.windings[side] != 0));
            let has_way = operation.keeps(both.map(|flanks| flanks.is_edge || flanks.windings[0] != 0));
            has_way && !has_area(0) && !has_area(1)
        });
        let members = paths().filter(|(role, _)| *role == Role::Point).map(|(_, path)| Spot::Vertex(path[0]));
        let meetings = cuts.meetings.iter().filter(|_| intersects).map(|cut| cut.spot());
        let is_alone = |spot: &Spot| {
            let mut is_kept = [false; 3];
            Neighbourhood::overlay(spot.neighbourhoods(figures), |dimension, places| {
                is_kept[usize::from(dimension)] |= operation.keeps(places.map(|place| place != Outside))
            });
            is_kept == [true, false, false]
        };
        let mut seen = HashSet::new();
        let spots = members.chain(meetings).filter(|spot| seen.insert(bits(spot.rounded())));
        Remnants { lines, points: spots.filter(is_alone).map(|spot| spot.rounded()).collect() }
    }

    /// The stretches of its rings that have no area on either side, if each ring that a way crosses takes it in or out.
    pub fn collapsed_edges(&self) -> Vec<Vec<Coord>> {
        let mut cuts = Cuts::new([Some(self), None], true);
        cuts.add([0, 0]);
        cuts.lines(|[own, _]| own.windings.iter().all(|winding| winding % 2 == 0))
    }
}

/// A crossing is worked out only if it is needed.
#[derive(Clone, Copy)]
enum Cut {
    Vertex(Coord),
    Crossing(Line, Line),
}

impl Cut {
    fn spot(self) -> Spot {
        match self {
            Cut::Vertex(vertex) => Spot::Vertex(vertex),
            Cut::Crossing(a, b) => Spot::Crossing(Box::new(Crossing::of(a, b))),
        }
    }
}

enum Spot {
    Vertex(Coord),
    Crossing(Box<Crossing>),
}

impl Spot {
    fn rounded(&self) -> Coord {
        match self {
            Spot::Vertex(vertex) => *vertex,
            Spot::Crossing(crossing) => crossing.rounded(),
        }
    }

    fn neighbourhoods(&self, figures: [Option<&Figure>; 2]) -> [Neighbourhood; 2] {
        match self {
            Spot::Vertex(vertex) => Neighbourhood::in_each(figures, vertex),
            Spot::Crossing(crossing) => Neighbourhood::in_each(figures, &**crossing),
        }
    }

    /// Of two that lie on `edge`.
    fn order(&self, other: &Self, edge: Line) -> Ordering {
        let axis = usize::from(edge.start.x == edge.end.x);
        let of = |vertex: &Coord| [vertex.x, vertex.y][axis];
        let rising = match (self, other) {
            (Spot::Vertex(a), Spot::Vertex(b)) => b.compare(axis, of(a)),
            (Spot::Vertex(a), Spot::Crossing(b)) => b.compare(axis, of(a)),
            (Spot::Crossing(a), Spot::Vertex(b)) => a.compare(axis, of(b)).reverse(),
            (Spot::Crossing(a), Spot::Crossing(b)) => a.order(b, axis),
        };
        if of(&edge.start) < of(&edge.end) { rising } else { rising.reverse() }
    }
}

/// A figure's place among the two, and an edge's in that.
type EdgeName = (usize, u32);

struct Cuts<'a> {
    figures: [Option<&'a Figure>; 2],
    of_edges: HashMap<EdgeName, Vec<Cut>>,
    /// Whether an edge of a ring may be among the lines. It must then run along another.
    keeps_rings: bool,
    doubled: HashSet<EdgeName>,
    /// Where the two figures may share a point and no more.
    meetings: Vec<Cut>,
}

impl<'a> Cuts<'a> {
    fn new(figures: [Option<&'a Figure>; 2], keeps_rings: bool) -> Self {
        Self { figures, of_edges: HashMap::new(), keeps_rings, doubled: HashSet::new(), meetings: Vec::new() }
    }

    /// Cuts the edges of two figures by each other, or those of one by its own.
    fn add(&mut self, [first, second]: [usize; 2]) {
        let (Some(own), Some(other)) = (self.figures[first], self.figures[second]) else { return };
        own.edges().any_pair(other.edges(), Extent::PLANE, |a, b| {
            if a.role != Role::Point && b.role != Role::Point && (first != second || a.at < b.at) {
                self.add_pair([(first, a), (second, b)]);
            }
            false
        });
    }

    fn add_pair(&mut self, [(first, a), (second, b)]: [(usize, Edge); 2]) {
        let (cut, further, may_be_alone) = match contact(a.line, b.line) {
            Contact::Apart => return,
            Contact::Touching(_, None) if first == second && b.at == a.at + 1 => return,
            Contact::Touching(end, other) => (Cut::Vertex(end), other.map(Cut::Vertex), other.is_none()),
            Contact::Crossing => {
                (Cut::Crossing(a.line, b.line), None, a.role == Role::Line && b.role == Role::Line)
            }
        };
        self.meetings.extend((may_be_alone && first != second).then_some(cut));
        for name in [(first, a.at), (second, b.at)] {
            self.of_edges.entry(name).or_default().extend([cut].into_iter().chain(further));
            self.doubled.extend(further.filter(|_| self.keeps_rings).map(|_| name));
        }
    }

    /// The stretches between cuts whose flanks in the two figures it `keeps`, each once.
    fn lines(&self, keeps: impl Fn([Flanks; 2]) -> bool) -> Vec<Vec<Coord>> {
        let (mut lines, mut seen) = (Vec::<Vec<Coord>>::new(), HashSet::new());
        for (own, figure) in
            self.figures.iter().enumerate().filter_map(|(own, figure)| Some((own, (*figure)?)))
        {
            for path in figure.paths.iter().filter(|path| path.role == Role::Line || !self.doubled.is_empty())
            {
                let mut is_open = false;
                self.walk(own, figure, path, &keeps, |piece, is_cut| {
                    let ends = [piece.start, piece.end].map(bits);
                    is_open &= !is_cut;
                    if ends[0] != ends[1] {
                        let is_new = seen.insert([ends[0].min(ends[1]), ends[0].max(ends[1])]);
                        match lines.last_mut().filter(|_| is_open && is_new) {
                            Some(line) => line.push(piece.end),
                            None => lines.extend(is_new.then(|| vec![piece.start, piece.end])),
                        }
                        is_open = is_new;
                    }
                });
            }
        }
        lines
    }

    /// Calls `add` with each piece that is kept, and whether it starts at a cut.
    fn walk(
        &self,
        own: usize,
        figure: &Figure,
        path: &Path,
        keeps: impl Fn([Flanks; 2]) -> bool,
        mut add: impl FnMut(Line, bool),
    ) {
        let mut is_kept = None;
        for (at, ends) in (path.start..).zip(figure.vertices_of(path).windows(2)) {
            if path.role != Role::Line && !self.doubled.contains(&(own, at)) {
                is_kept = None;
                continue;
            }
            let (edge, cuts) =
                (Line::new(ends[0], ends[1]), self.of_edges.get(&(own, at)).into_iter().flatten());
            let starts_at_cut =
                cuts.clone().any(|cut| matches!(cut, Cut::Vertex(vertex) if *vertex == edge.start));
            let mut spots =
                Vec::from_iter(cuts.map(|cut| cut.spot()).chain(ends.iter().copied().map(Spot::Vertex)));
            // Of those at one place, a vertex is kept, since it needs no rounding.
            spots.sort_by(|a, b| {
                a.order(b, edge).then(matches!(b, Spot::Vertex(_)).cmp(&matches!(a, Spot::Vertex(_))))
            });
            spots.dedup_by(|a, b| a.order(b, edge).is_eq());
            for (number, piece) in spots.windows(2).enumerate() {
                let is_cut = number > 0 || starts_at_cut || is_kept.is_none();
                if is_cut {
                    is_kept =
                        Some(keeps(piece[0].neighbourhoods(self.figures).map(|around| around.flanks(edge))));
                }
                if is_kept == Some(true) {
                    add(Line::new(piece[0].rounded(), piece[1].rounded()), is_cut);
                }
            }
        }
    }
}
