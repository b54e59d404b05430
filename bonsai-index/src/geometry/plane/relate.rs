//! Topological relations.
//!
//! Two shapes cut the plane into pieces. Each piece touches the start of a path or a point where edges
//! meet, so looking round those points finds them all. No point is ever rounded.
//!
//! `geo`'s own `relate` rounds where edges cross, and takes a collection to have one dimension. Both give
//! wrong answers on valid shapes. It also builds a graph of both shapes for each pair.

use std::collections::HashSet;

use bonsai_planner::internal::Relation::{self, *};
use geo::coordinate_position::CoordPos::{self, Inside, Outside};
use geo::kernels::Orientation;
use geo::{Coord, Line};

use super::exact_point::{Contact, Crossing, ExactPoint, bits, contact};
use super::neighbourhood::Neighbourhood;
use super::{Extent, Figure, Outline, PlaneShape};

impl PlaneShape<&Outline> {
    #[inline]
    pub fn relate(self, relation: Relation, other: Self) -> bool {
        match (self.extent(), other.extent()) {
            (Some(own), Some(others)) => {
                own.meets(others) && self.relate_nearby(relation, other, [own, others])
            }
            (own, others) => relation == Equals && own == others,
        }
    }

    fn relate_nearby(self, relation: Relation, other: Self, [own, others]: [Extent; 2]) -> bool {
        let escapes = [!others.covers(own), !own.covers(others)];
        if matches!(relation, Contains | Covers | Equals) && escapes[1] {
            return false;
        }
        if let (PlaneShape::Outline(a), PlaneShape::Outline(b)) = (self, other)
            && let Some(meet) = a.meets_as_short_path(b).filter(|&meet| !meet || relation == Intersects)
        {
            return meet;
        }
        let dimension = |shape| {
            if let PlaneShape::<&Outline>::Outline(outline) = shape { outline.figure().dimension } else { 0 }
        };
        let dimensions = [dimension(self), dimension(other)];
        let mut matrix = IntersectionMatrix { relation, dimensions, meet: false, interiors: None, escapes };
        match (self, other) {
            _ if matrix.is_settled() => {}
            (PlaneShape::Outline(a), PlaneShape::Outline(b)) if relation == Intersects => {
                return intersect(a.figure(), b.figure());
            }
            (PlaneShape::Outline(a), PlaneShape::Outline(b)) => {
                return Overlay { shapes: [a.figure(), b.figure()], matrix, seen: HashSet::new() }.run();
            }
            (PlaneShape::Outline(a), PlaneShape::Point(point)) => {
                matrix.see(0, [a.figure().locate(point), Inside])
            }
            (PlaneShape::Point(point), PlaneShape::Outline(b)) => {
                matrix.see(0, [Inside, b.figure().locate(point)])
            }
            _ => matrix.see(0, [Inside; 2]),
        }
        matrix.holds()
    }
}

/// As much of the intersection matrix as the relations need.
struct IntersectionMatrix {
    relation: Relation,
    dimensions: [u8; 2],
    meet: bool,
    /// The dimension of what the interiors share.
    interiors: Option<u8>,
    /// For each shape, whether some of it lies outside the other.
    escapes: [bool; 2],
}

impl IntersectionMatrix {
    fn see(&mut self, dimension: u8, [a, b]: [CoordPos; 2]) {
        match (a == Outside, b == Outside) {
            (false, false) => self.meet = true,
            (false, true) => self.escapes[0] = true,
            (true, false) => self.escapes[1] = true,
            (true, true) => {}
        }
        self.interiors = self.interiors.max((a == Inside && b == Inside).then_some(dimension));
    }

    fn holds(&self) -> bool {
        let (&IntersectionMatrix { meet, interiors, escapes, .. }, [a, b]) = (self, self.dimensions);
        match self.relation {
            Intersects => meet,
            Contains => interiors.is_some() && !escapes[1],
            Covers => meet && !escapes[1],
            Equals => meet && escapes == [false; 2],
            Touches => meet && interiors.is_none(),
            Crosses if a == b => a == 1 && interiors == Some(0),
            Crosses => interiors.is_some() && escapes[usize::from(b < a)],
            Overlaps => a == b && interiors >= Some(u8::from(a == 1)) && escapes == [true; 2],
        }
    }

    /// Whether no more pieces can change the answer.
    fn is_settled(&self) -> bool {
        let [a, b] = self.dimensions;
        match self.relation {
            Contains | Covers => self.escapes[1],
            Equals => self.escapes != [false; 2],
            Touches => self.interiors.is_some(),
            Crosses if a == b => a != 1 || self.interiors == Some(1),
            Overlaps if a != b => true,
            Intersects | Crosses | Overlaps => self.holds(),
        }
    }
}

pub(super) fn intersect(a: &Figure, b: &Figure) -> bool {
    let holds_path = |area: &Figure, other: &Figure| {
        let is_inside = |start: Coord| area.extent().covers(start.extent()) && area.locate(start) != Outside;
        area.dimension == 2 && other.edges().any_start(area.extent(), is_inside)
    };
    a.edges().any_pair(b.edges(), Extent::PLANE, |a, b| !matches!(contact(a.line, b.line), Contact::Apart))
        || holds_path(a, b)
        || holds_path(b, a)
}

impl PlaneShape<&Outline> {
    /// The dimension of what each of its interior, boundary and exterior shares with each of another shape's.
    pub fn intersection_matrix(self, other: Self) -> [[Option<u8>; 3]; 3] {
        let (figures, mut matrix) = ([self, other].map(Self::figure), [[None; 3]; 3]);
        matrix[2][2] = Some(2);
        let mut see = |dimension: u8, places: [CoordPos; 2]| {
            let [row, column] =
                places.map(|place| usize::from(place != Inside) + usize::from(place == Outside));
            matrix[row][column] = matrix[row][column].max(Some(dimension));
        };
        let figures = figures.each_ref().map(Option::as_deref);
        let mut vertices = Vec::new();
        for (at, a) in figures.iter().enumerate().filter_map(|(at, figure)| Some((at, (*figure)?))) {
            vertices.extend(a.paths().flat_map(|(_, path)| [path[0], path[path.len() - 1]]));
            for b in figures[at + usize::from(!a.is_collection)..].iter().flatten() {
                a.edges().any_pair(b.edges(), Extent::PLANE, |first, second| {
                    match contact(first.line, second.line) {
                        Contact::Apart => {}
                        Contact::Touching(end, other) => vertices.extend([end].into_iter().chain(other)),
                        Contact::Crossing => {
                            let crossing = Crossing::of(first.line, second.line);
                            Neighbourhood::overlay(Neighbourhood::in_each(figures, &crossing), &mut see)
                        }
                    }
                    false
                });
            }
        }
        let mut seen = HashSet::new();
        for vertex in vertices.into_iter().filter(|&vertex| seen.insert(bits(vertex))) {
            Neighbourhood::overlay(Neighbourhood::in_each(figures, &vertex), &mut see);
        }
        matrix
    }
}

/// Each step returns whether the answer is settled.
struct Overlay<'a> {
    shapes: [&'a Figure; 2],
    matrix: IntersectionMatrix,
    /// Vertices where edges touch, each of which several pairs of edges lead to.
    seen: HashSet<[u64; 2]>,
}

impl Overlay<'_> {
    fn run(mut self) -> bool {
        let [a, b] = self.shapes;
        let window = a.extent().intersection(b.extent());
        let _settled = [b, a].into_iter().any(|shape| shape.edges().any_start(window, |start| self.look_round(&start)))
            || a.edges().any_pair(b.edges(), window, |first, second| self.at_contact(first.line, second.line))
            // A collection's own members may hide each other, or leave a gap.
            || [a, b].into_iter().filter(|shape| shape.is_collection).any(|shape| {
                    shape.edges().any_pair(shape.edges(), window, |first, second| self.at_contact(first.line, second.line))
                });
        self.matrix.holds()
    }

    fn look_round(&mut self, point: &impl ExactPoint) -> bool {
        Neighbourhood::overlay(self.shapes.map(|shape| shape.neighbourhood(point)), |dimension, places| {
            self.matrix.see(dimension, places)
        });
        self.matrix.is_settled()
    }

    fn at_contact(&mut self, first: Line, second: Line) -> bool {
        match contact(first, second) {
            Contact::Apart => false,
            Contact::Touching(end, other) => {
                [end].into_iter().chain(other).any(|end| self.seen.insert(bits(end)) && self.look_round(&end))
            }
            Contact::Crossing if self.is_plain_crossing(first, second) => {
                let [a, b] = self.matrix.dimensions;
                self.matrix.see(a + b - 2, [Inside; 2]);
                self.matrix.escapes.iter_mut().for_each(|escapes| *escapes |= a + b > 2);
                self.matrix.is_settled()
            }
            Contact::Crossing => self.look_round(&Crossing::of(first, second)),
        }
    }

    /// Whether the two edges alone tell what is round their crossing. In a valid polygon, rings meet
    /// only at vertices.
    fn is_plain_crossing(&self, first: Line, second: Line) -> bool {
        let is_on_both = |vertex: Coord| {
            [first, second].into_iter().all(|edge| vertex.side_of(edge) == Orientation::Collinear)
        };
        let window = Extent::of_edge(first).intersection(Extent::of_edge(second));
        let has_vertex_there = |shape: &Figure| {
            shape.edges().any_near(window, |edge, _| is_on_both(edge.start) || is_on_both(edge.end))
        };
        !self.shapes.into_iter().any(|shape| shape.is_collection || has_vertex_there(shape))
    }
}
