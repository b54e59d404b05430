//! Whether two shapes meet, where each is one short path. Testing every pair of their edges at once costs less than
//! preparing either, and most buildings, parcels and stretches of road are such.

use bonsai_planner::internal::with_widest_vectors;
use geo::kernels::Orientation;
use geo::{Coord, Line};

use super::exact_point::ExactPoint;
use super::{Extent, Role};
use crate::geometry::vector::share;
use crate::lanes::{greater, lesser};

pub(super) const MOST_EDGES: usize = 16;
const LANES: usize = 4;
/// Bounds the rounding in the sum of two cross products, as a share of the square of their longest operand.
const TURN_ERROR: f64 = share(46);

/// It has two vertices or more, none is NaN, and a ring is closed.
#[derive(Default)]
pub(super) struct ShortPath {
    axes: [[f64; MOST_EDGES + 1]; 2],
    edges: usize,
    is_ring: bool,
}

impl ShortPath {
    /// `None` if the path is not short. It is too large to return cheaply.
    #[inline(always)]
    pub fn set(&mut self, role: Role, vertices: impl ExactSizeIterator<Item = Coord>) -> Option<()> {
        self.edges = vertices.len().checked_sub(1).filter(|edges| (1..=MOST_EDGES).contains(edges))?;
        self.is_ring = role.dimension() == 2;
        let [xs, ys] = &mut self.axes;
        xs.iter_mut().zip(ys).zip(vertices).for_each(|((x, y), vertex)| (*x, *y) = vertex.x_y());
        Some(())
    }

    #[inline(always)]
    fn vertex(&self, at: usize) -> Coord {
        Coord { x: self.axes[0][at], y: self.axes[1][at] }
    }

    /// `None` if floats cannot tell, as where an edge ends on another.
    #[inline]
    pub fn meets(&self, other: &Self, [own, others]: [Extent; 2]) -> Option<bool> {
        let longest = own.union(others).length();
        let error = longest * longest * TURN_ERROR + f64::MIN_POSITIVE;
        match with_widest_vectors!(self.deepest_crossing(other)) {
            depth if depth > error => Some(true),
            depth if depth < -error => {
                Some(own.covers(others) && self.holds(other) || others.covers(own) && other.holds(self))
            }
            _ => (0..=self.edges)
                .any(|own| (0..=other.edges).any(|at| self.vertex(own) == other.vertex(at)))
                .then_some(true),
        }
    }

    /// It is positive if the ends of two edges each lie on both sides of the other, and negative if all edges are apart.
    #[inline(always)]
    fn deepest_crossing(&self, other: &Self) -> f64 {
        let straddle = |a: f64, b: f64| lesser(greater(a, b), -lesser(a, b));
        let mut deepest = f64::NEG_INFINITY;
        for first in (0..MOST_EDGES).step_by(LANES).take_while(|&first| first < other.edges) {
            let mut depths = [f64::NEG_INFINITY; LANES];
            for own in 0..self.edges.min(MOST_EDGES) {
                let (start, step) = (self.vertex(own), self.vertex(own + 1) - self.vertex(own));
                for (at, depth) in (first..).zip(&mut depths) {
                    let (gap, along) = (other.vertex(at) - start, other.vertex(at + 1) - other.vertex(at));
                    let (turn, its_side, own_side) =
                        (cross(step, along), cross(step, gap), cross(gap, along));
                    let both =
                        lesser(straddle(its_side, its_side + turn), straddle(own_side, own_side - turn));
                    *depth = greater(both, *depth);
                }
            }
            deepest =
                depths[..LANES.min(other.edges - first)].iter().fold(deepest, |all, &one| greater(one, all));
        }
        deepest
    }

    /// Of a path that none of its edges meets.
    fn holds(&self, other: &Self) -> bool {
        let point = other.vertex(0);
        let winding = |at: usize| {
            let edge = Line::new(self.vertex(at), self.vertex(at + 1));
            match (edge.start.y > point.y, edge.end.y > point.y) {
                (false, true) => i32::from(point.side_of(edge) == Orientation::CounterClockwise),
                (true, false) => -i32::from(point.side_of(edge) == Orientation::Clockwise),
                _ => 0,
            }
        };
        self.is_ring && (0..self.edges).map(winding).sum::<i32>() != 0
    }
}

#[inline(always)]
fn cross(a: Coord, b: Coord) -> f64 {
    a.x * b.y - a.y * b.x
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::super::PlaneShapeBuilder;
    use super::super::relate::intersect;
    use super::*;

    #[test]
    fn every_answer_is_that_of_the_exact_test() {
        let (mut rng, mut outcomes) = (StdRng::seed_from_u64(0), [0; 3]);
        for _ in 0..60_000 {
            let (cells, unit) =
                ([4, 9, 1000][rng.random_range(0..3)], [1.0, 0.1, 1e-160, 1e146][rng.random_range(0..4)]);
            let mut shape = || {
                let (role, size) =
                    ([Role::Line, Role::Shell][rng.random_range(0..2)], rng.random_range(1..=cells));
                let (corner, most) =
                    (rng.random_range(0..=cells - size), [3, MOST_EDGES][rng.random_range(0..2)]);
                let mut vertices = vec![[0.0; 2]; rng.random_range(2..=most)];
                vertices
                    .as_flattened_mut()
                    .fill_with(|| f64::from(corner + rng.random_range(0..=size)) * unit);
                vertices.extend((role == Role::Shell).then_some(vertices[0]));
                let mut builder = PlaneShapeBuilder::default();
                builder.add(role, vertices.iter().copied());
                let figure = builder.finish_figure().unwrap();
                let mut path = ShortPath::default();
                path.set(role, vertices.into_iter().map(Coord::from)).unwrap();
                (path, figure)
            };
            let ((a, first), (b, second)) = (shape(), shape());
            let answer = a.meets(&b, [first.extent(), second.extent()]);
            assert!(answer.is_none_or(|meet| meet == intersect(&first, &second)), "{first:?} {second:?}");
            outcomes[answer.map_or(2, usize::from)] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 5000), "{outcomes:?}");
    }
}
