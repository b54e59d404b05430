//! Hand-written traversals. Each is compiled for its one query with the processor's widest vectors, tests
//! 16 children at once, and has no guards for NULL, NaN or rounding.

use bonsai_index::Aabb;
use bonsai_index::internal::{Span, Tree, WIDTH, best_lane, each_lane, lanes_where};
use bonsai_planner::internal::{Form, Part, Summary, with_widest_vectors};

type Lanes = [f64; WIDTH];
pub type Point = [f64; 2];

#[derive(Clone, Copy)]
pub struct Bounds {
    pub lo: Point,
    pub hi: Point,
}

pub trait Predicate: Copy {
    fn holds(self, a: Point, b: Point) -> bool;
    fn always(self, a: Bounds, b: Bounds) -> bool;
    fn maybe(self, a: Bounds, b: Bounds) -> bool;
}

#[inline(always)]
fn lesser(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
fn greater(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
pub fn squared(a: Point, b: Point) -> f64 {
    (a[0] - b[0]) * (a[0] - b[0]) + (a[1] - b[1]) * (a[1] - b[1])
}

/// The least squared distance.
#[inline(always)]
pub fn nearest(a: Bounds, b: Bounds) -> f64 {
    let gap = |axis: usize| greater(greater(a.lo[axis] - b.hi[axis], b.lo[axis] - a.hi[axis]), 0.0);
    gap(0) * gap(0) + gap(1) * gap(1)
}

#[inline(always)]
pub fn furthest(a: Bounds, b: Bounds) -> f64 {
    let span = |axis: usize| greater(a.hi[axis] - b.lo[axis], b.hi[axis] - a.lo[axis]);
    span(0) * span(0) + span(1) * span(1)
}

#[inline(always)]
fn lanes(column: &[f64], span: Span) -> &Lanes {
    column[span.start as usize..].first_chunk().expect("columns are padded")
}

#[inline(always)]
fn live(span: Span) -> u32 {
    (1 << span.len) - 1
}

/// A tree of points.
#[derive(Clone, Copy)]
pub struct Plane<'a> {
    tree: &'a Tree,
    pub values: [&'a [f64]; 2],
    lo: [&'a [f64]; 2],
    hi: [&'a [f64]; 2],
}

impl<'a> Plane<'a> {
    pub fn new(tree: &'a Tree) -> Self {
        let part = |part| [0, 1].map(|axis| tree.columns[axis].floats(part)[0]);
        Self {
            tree,
            values: part(Part::Value),
            lo: part(Part::Word(Summary::INTERVAL, 0)),
            hi: part(Part::Word(Summary::INTERVAL, 1)),
        }
    }

    #[inline(always)]
    fn point(&self, row: usize) -> Point {
        [self.values[0][row], self.values[1][row]]
    }

    #[inline(always)]
    fn points(&self, rows: Span) -> impl Fn(usize) -> Point {
        let (x, y) = (lanes(self.values[0], rows), lanes(self.values[1], rows));
        move |lane| [x[lane], y[lane]]
    }

    #[inline(always)]
    fn bounds(&self, nodes: Span) -> impl Fn(usize) -> Bounds {
        let (x_lo, y_lo) = (lanes(self.lo[0], nodes), lanes(self.lo[1], nodes));
        let (x_hi, y_hi) = (lanes(self.hi[0], nodes), lanes(self.hi[1], nodes));
        move |lane| Bounds { lo: [x_lo[lane], y_lo[lane]], hi: [x_hi[lane], y_hi[lane]] }
    }

    /// The rows of the `open` siblings that always match, and the siblings that remain open.
    #[inline(always)]
    fn test(&self, predicate: impl Predicate, a: Bounds, nodes: Span, open: u32) -> (u64, u32) {
        let (b, all) = (self.bounds(nodes), self.tree.layout.nodes());
        let always = open & lanes_where(|lane| predicate.always(a, b(lane)));
        let maybe = open & lanes_where(|lane| predicate.maybe(a, b(lane)));
        let included = each_lane(always).map(|lane| u64::from(all[nodes.start as usize + lane].rows.len));
        (included.sum(), maybe & !always)
    }

    #[inline(always)]
    fn count(
        &self,
        predicate: impl Predicate,
        a: Point,
        mut from: (Span, u32),
        stack: &mut Vec<Span>,
    ) -> u64 {
        let (all, mut total) = (self.tree.layout.nodes(), 0);
        loop {
            let (included, open) = self.test(predicate, Bounds { lo: a, hi: a }, from.0, from.1);
            total += included;
            for lane in each_lane(open) {
                let node = all[from.0.start as usize + lane];
                if node.children.len > 0 {
                    stack.push(node.children);
                } else {
                    let b = self.points(node.rows);
                    let found = live(node.rows) & lanes_where(|lane| predicate.holds(a, b(lane)));
                    total += u64::from(found.count_ones());
                }
            }
            let Some(next) = stack.pop() else { return total };
            from = (next, live(next));
        }
    }

    /// Counts the matches of some points.
    pub fn single(self, predicate: impl Predicate, [x, y]: [&[f64]; 2]) -> u64 {
        let (top, mut stack, mut total) = (self.tree.layout.top(), Vec::new(), 0);
        with_widest_vectors!({
            for (&x, &y) in x.iter().zip(y) {
                total += self.count(predicate, [x, y], (top, live(top)), &mut stack);
            }
        });
        total
    }

    /// Counts the matches of another tree's points. It descends the same side of a pair as the driver does.
    pub fn dual(self, predicate: impl Predicate, outer: Plane<'_>) -> u64 {
        let (top, mut stack, mut total) = (self.tree.layout.top(), Vec::new(), 0);
        let mut pairs: Vec<_> = outer.tree.layout.top().range().map(|id| (id, top, live(top))).collect();
        with_widest_vectors!({
            while let Some((id, nodes, open)) = pairs.pop() {
                let (node, a) = (outer.tree.layout.nodes()[id], outer.bounds(Span::new(id..id + 1))(0));
                let (included, mut open) = self.test(predicate, a, nodes, open);
                total += included * u64::from(node.rows.len);
                for lane in each_lane(if open.count_ones() <= 3 { open } else { 0 }) {
                    let children = self.tree.layout.nodes()[nodes.start as usize + lane].children;
                    if children.len > 0 {
                        pairs.push((id, children, live(children)));
                        open &= !(1 << lane);
                    }
                }
                if open != 0 && node.children.len > 0 {
                    pairs.extend(node.children.range().map(|id| (id, nodes, open)));
                } else if open != 0 {
                    for row in node.rows.range() {
                        total += self.count(predicate, outer.point(row), (nodes, open), &mut stack);
                    }
                }
            }
        });
        total
    }

    /// The sum of the positions of the `K` nearest to each of another tree's points.
    pub fn neighbours<const K: usize>(self, outer: Plane<'_>) -> u64 {
        let (mut stack, mut total) = (Vec::new(), 0);
        with_widest_vectors!({
            for row in 0..outer.tree.layout.rows() {
                let a = outer.point(row);
                total += search::<K>(
                    self.tree,
                    &mut stack,
                    #[inline(always)]
                    |nodes| {
                        let b = self.bounds(nodes);
                        scores(|lane| nearest(Bounds { lo: a, hi: a }, b(lane)))
                    },
                    #[inline(always)]
                    |rows| {
                        let b = self.points(rows);
                        scores(|lane| squared(a, b(lane)))
                    },
                );
            }
        });
        total
    }
}

#[inline(always)]
fn scores(of_lane: impl Fn(usize) -> f64) -> Lanes {
    let mut scores = [0.0; WIDTH];
    for (lane, score) in scores.iter_mut().enumerate() {
        *score = of_lane(lane);
    }
    scores
}

/// Depth first and best child first. Gives the sum of the positions of the `K` rows that score least.
#[inline(always)]
fn search<const K: usize>(
    tree: &Tree,
    stack: &mut Vec<(Lanes, u32, u32)>,
    of_nodes: impl Fn(Span) -> Lanes,
    of_rows: impl Fn(Span) -> Lanes,
) -> u64 {
    let (mut best, top) = ([(f64::INFINITY, 0); K], tree.layout.top());
    stack.push((of_nodes(top), top.start, live(top)));
    while let Some((held, start, open)) = stack.last_mut() {
        *open &= lanes_where(|lane| held[lane] < best[K - 1].0);
        if *open == 0 {
            stack.pop();
            continue;
        }
        let lane =
            if open.count_ones() > 1 { best_lane(held, *open) } else { open.trailing_zeros() } as usize;
        *open &= !(1 << lane);
        let node = tree.layout.nodes()[*start as usize + lane];
        if *open == 0 {
            stack.pop();
        }
        if node.children.len > 0 {
            stack.push((of_nodes(node.children), node.children.start, live(node.children)));
            continue;
        }
        let found = of_rows(node.rows);
        for lane in each_lane(live(node.rows) & lanes_where(|lane| found[lane] < best[K - 1].0)) {
            let mut entry = (found[lane], node.rows.start + lane as u32);
            for held in &mut best {
                (*held, entry) =
                    std::hint::select_unpredictable(entry.0 < held.0, (entry, *held), (*held, entry));
            }
        }
    }
    best.iter().map(|&(_, position)| u64::from(position)).sum()
}

type Vector = [f64; 3];

#[inline(always)]
fn minus(a: Vector, b: Vector) -> Vector {
    [a[0] - b[0], a[1] - b[1], a[2] - b[2]]
}

#[inline(always)]
fn dot(a: Vector, b: Vector) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

#[inline(always)]
fn cross(a: Vector, b: Vector) -> Vector {
    [a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]]
}

#[inline(always)]
fn vectors<'a>(columns: &[&'a [f64]], span: Span) -> impl Fn(usize) -> Vector + use<'a> {
    let (x, y, z) = (lanes(columns[0], span), lanes(columns[1], span), lanes(columns[2], span));
    move |lane| [x[lane], y[lane], z[lane]]
}

/// The sum of the positions of the first triangle that each ray hits.
pub fn closest_hits(rays: &Tree, mesh: &Tree) -> u64 {
    let (numbers, faces) = (rays.columns[0].floats(Part::Value), mesh.columns[0].floats(Part::Value));
    let boxes = mesh.columns[0].floats(Part::Word(Summary::Volume(Form::of::<Aabb>()), 0));
    let ray_at = |row: usize| [0, 3].map(|first| [0, 1, 2].map(|axis| numbers[first + axis][row]));
    let (mut stack, mut total) = (Vec::new(), 0);
    with_widest_vectors!({
        for [origin, direction] in (0..rays.layout.rows()).map(ray_at) {
            let rate = direction.map(f64::recip);
            // Which face of a box is met first is known from the ray alone.
            let side =
                |is_far| [0, 1, 2].map(|axis| boxes[axis + 3 * usize::from((rate[axis] > 0.0) == is_far)]);
            let (near, far) = (side(false), side(true));
            total += search::<1>(
                mesh,
                &mut stack,
                #[inline(always)]
                |nodes| {
                    let (near, far) = (vectors(&near, nodes), vectors(&far, nodes));
                    scores(
                        #[inline(always)]
                        |lane| {
                            let (near, far) = (minus(near(lane), origin), minus(far(lane), origin));
                            let entry = greater(
                                greater(near[0] * rate[0], near[1] * rate[1]),
                                greater(near[2] * rate[2], 0.0),
                            );
                            let exit = lesser(lesser(far[0] * rate[0], far[1] * rate[1]), far[2] * rate[2]);
                            if entry <= exit { entry } else { f64::INFINITY }
                        },
                    )
                },
                #[inline(always)]
                |rows| {
                    let (a, b, c) =
                        (vectors(&faces, rows), vectors(&faces[3..], rows), vectors(&faces[6..], rows));
                    scores(
                        #[inline(always)]
                        |lane| {
                            let (ab, ac, offset) =
                                (minus(b(lane), a(lane)), minus(c(lane), a(lane)), minus(origin, a(lane)));
                            let (across, up) = (cross(direction, ac), cross(offset, ab));
                            let scale = dot(ab, across).recip();
                            let (u, v, along) = (
                                dot(offset, across) * scale,
                                dot(direction, up) * scale,
                                dot(ac, up) * scale,
                            );
                            let is_hit = (u >= 0.0) & (v >= 0.0) & (u + v <= 1.0) & (along >= 0.0);
                            if is_hit { along } else { f64::INFINITY }
                        },
                    )
                },
            );
        }
    });
    total
}
