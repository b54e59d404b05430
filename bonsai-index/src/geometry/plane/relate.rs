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

use super::exact_point::{Crossing, ExactPoint};
use super::neighbourhood::Neighbourhood;
use super::{Extent, Outline, PlaneShape};

impl PlaneShape<&Outline> {
    pub fn relate(self, relation: Relation, other: Self) -> bool {
        let (Some(own), Some(others)) = (self.extent(), other.extent()) else {
            return relation == Equals && self.extent() == other.extent();
        };
        let dimensions = [self, other]
            .map(|shape| if let PlaneShape::Outline(outline) = shape { outline.dimension } else { 0 });
        let escapes = [!others.covers(own), !own.covers(others)];
        let mut matrix = IntersectionMatrix { relation, dimensions, meet: false, interiors: None, escapes };
        match (self, other) {
            _ if matrix.is_settled() || !own.meets(others) => {}
            (PlaneShape::Outline(a), PlaneShape::Outline(b)) => {
                return Overlay { shapes: [a, b], matrix, seen: HashSet::new() }.run();
            }
            (PlaneShape::Outline(a), PlaneShape::Point(point)) => {
                matrix.see(0, [a.neighbourhood(&point).centre(), Inside])
            }
            (PlaneShape::Point(point), PlaneShape::Outline(b)) => {
                matrix.see(0, [Inside, b.neighbourhood(&point).centre()])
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

enum Contact {
    Apart,
    /// At a point that is an end of neither edge.
    Crossing,
    /// These ends lie on the other edge.
    Touching([Option<Coord>; 4]),
}

/// Of two edges whose boxes meet.
fn contact(a: Line, b: Line) -> Contact {
    let ends = [(b.start, a), (b.end, a), (a.start, b), (a.end, b)];
    let sides = ends.map(|(end, edge)| end.side_of(edge));
    if sides.chunks(2).any(|sides| sides[0] == sides[1] && sides[0] != Orientation::Collinear) {
        Contact::Apart
    } else if sides.contains(&Orientation::Collinear) {
        let is_on = |at: usize| {
            sides[at] == Orientation::Collinear && Extent::of_edge(ends[at].1).covers(ends[at].0.extent())
        };
        Contact::Touching([0, 1, 2, 3].map(|at| is_on(at).then_some(ends[at].0)))
    } else {
        Contact::Crossing
    }
}

/// Each step returns whether the answer is settled.
struct Overlay<'a> {
    shapes: [&'a Outline; 2],
    matrix: IntersectionMatrix,
    /// Vertices where edges touch, each of which several pairs of edges lead to.
    seen: HashSet<[u64; 2]>,
}

impl Overlay<'_> {
    fn run(mut self) -> bool {
        let [a, b] = self.shapes;
        let window = a.extent().intersection(b.extent());
        let _settled = [b, a].into_iter().any(|shape| shape.edges().any_start(window, |start| self.look_round(&start)))
            || a.edges().any_pair(b.edges(), window, |first, second| self.at_contact(first, second))
            // A collection's own members may hide each other, or leave a gap.
            || self.matrix.relation != Intersects
                && [a, b].into_iter().filter(|shape| shape.is_collection).any(|shape| {
                    shape.edges().any_pair(shape.edges(), window, |first, second| self.at_contact(first, second))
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
            _ if self.matrix.relation == Intersects => {
                self.matrix.meet = true;
                true
            }
            Contact::Touching(ends) => ends
                .into_iter()
                .flatten()
                .any(|end| self.seen.insert([end.x, end.y].map(f64::to_bits)) && self.look_round(&end)),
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
        let has_vertex_there = |shape: &Outline| {
            shape.edges().any_near(window, |edge, _| is_on_both(edge.start) || is_on_both(edge.end))
        };
        !self.shapes.into_iter().any(|shape| shape.is_collection || has_vertex_there(shape))
    }
}
