//! Each generated traversal beside a hand-written one, once the two agree.

use std::f64::consts::TAU;
use std::sync::Arc;

use bonsai_index::internal::{Traversal, Tree};
use bonsai_index::{Ray, Triangle};
use bonsai_planner::internal::{Best, Form, Goal, Measure, Monotone, Order, Question, Side, Solid};
use bonsai_tree_benches::{camera, ring, triangles};
use criterion::{Criterion, SamplingMode};
use rand::RngExt;
use rand::rngs::StdRng;

use crate::generated::{Draft, Term, join};
use crate::hand::{self, Bounds, Plane, Point, Predicate, furthest, nearest, squared};
use crate::trees;

const ROWS: usize = 1 << 19;

/// A predicate in both forms.
trait Case: Predicate {
    fn written<'a>(a: [Term<'a>; 2], b: [Term<'a>; 2]) -> Term<'a>;
}

#[derive(Clone, Copy)]
struct InBox;

impl Predicate for InBox {
    #[inline(always)]
    fn holds(self, a: Point, b: Point) -> bool {
        (a[0] - 2.0 <= b[0]) & (b[0] <= a[0] + 2.0) & (a[1] - 2.0 <= b[1]) & (b[1] <= a[1] + 2.0)
    }

    #[inline(always)]
    fn always(self, a: Bounds, b: Bounds) -> bool {
        self.maybe(Bounds { lo: a.hi, hi: a.lo }, Bounds { lo: b.hi, hi: b.lo })
    }

    #[inline(always)]
    fn maybe(self, a: Bounds, b: Bounds) -> bool {
        let on = |axis: usize| (a.lo[axis] - 2.0 <= b.hi[axis]) & (b.lo[axis] <= a.hi[axis] + 2.0);
        on(0) & on(1)
    }
}

impl Case for InBox {
    fn written<'a>(a: [Term<'a>; 2], b: [Term<'a>; 2]) -> Term<'a> {
        let two = a[0].number(2.0);
        b[0].between(a[0] - two, a[0] + two) & b[1].between(a[1] - two, a[1] + two)
    }
}

#[derive(Clone, Copy)]
struct Torus;

impl Predicate for Torus {
    #[inline(always)]
    fn holds(self, a: Point, b: Point) -> bool {
        (100.0 <= squared(a, b)) & (squared(a, b) <= 400.0)
    }

    #[inline(always)]
    fn always(self, a: Bounds, b: Bounds) -> bool {
        (100.0 <= nearest(a, b)) & (furthest(a, b) <= 400.0)
    }

    #[inline(always)]
    fn maybe(self, a: Bounds, b: Bounds) -> bool {
        (100.0 <= furthest(a, b)) & (nearest(a, b) <= 400.0)
    }
}

fn squared_distance<'a>(a: [Term<'a>; 2], b: [Term<'a>; 2]) -> Term<'a> {
    (a[0] - b[0]) * (a[0] - b[0]) + (a[1] - b[1]) * (a[1] - b[1])
}

impl Case for Torus {
    fn written<'a>(a: [Term<'a>; 2], b: [Term<'a>; 2]) -> Term<'a> {
        squared_distance(a, b).unary(Monotone::Sqrt).between(a[0].number(10.0), a[0].number(20.0))
    }
}

#[derive(Clone, Copy)]
struct Salary;

impl Predicate for Salary {
    #[inline(always)]
    fn holds(self, a: Point, b: Point) -> bool {
        (a[0] < b[0]) & (a[1] > b[1])
    }

    #[inline(always)]
    fn always(self, a: Bounds, b: Bounds) -> bool {
        self.holds([a.hi[0], a.lo[1]], [b.lo[0], b.hi[1]])
    }

    #[inline(always)]
    fn maybe(self, a: Bounds, b: Bounds) -> bool {
        self.holds([a.lo[0], a.hi[1]], [b.hi[0], b.lo[1]])
    }
}

impl Case for Salary {
    fn written<'a>(a: [Term<'a>; 2], b: [Term<'a>; 2]) -> Term<'a> {
        a[0].below(b[0]) & b[1].below(a[1])
    }
}

fn compare(
    c: &mut Criterion,
    name: &str,
    [outer, inner]: &[Tree; 2],
    query: impl Fn(&Draft<'_>) -> Arc<Traversal>,
    by_hand: impl Fn() -> u64,
) {
    let draft = Draft::new(outer, inner);
    let traversal = query(&draft);
    let mut group = c.benchmark_group(format!("hand/{name}"));
    group.sampling_mode(SamplingMode::Flat);
    group.bench_function("hand-written", |b| b.iter(&by_hand));
    let mut is_checked = false;
    for (label, is_shared) in [("generated", false), ("two threads", true)] {
        group.bench_function(label, |b| {
            if !std::mem::replace(&mut is_checked, true) {
                assert_eq!(join(&traversal, outer, inner, true), by_hand());
            }
            b.iter(|| join(&traversal, outer, inner, is_shared));
        });
    }
}

fn count<C: Case>(
    c: &mut Criterion,
    name: &str,
    case: C,
    rows: usize,
    point: impl Fn(&mut StdRng) -> (f64, f64),
) {
    let trees = [1, 2].map(|seed| trees::points(rows, 2, seed, &point));
    let [outer, inner] = trees.each_ref().map(Plane::new);
    for (strategy, is_dual) in [("single", false), ("dual", true)] {
        let query = |draft: &Draft<'_>| {
            let predicate = C::written(draft.point(Side::Outer), draft.point(Side::Inner));
            draft.lower(Some(is_dual), Some(predicate), Goal::Measures(vec![Measure::Rows]))
        };
        let by_hand = || match is_dual {
            true => inner.dual(case, outer),
            false => inner.single(case, outer.values.map(|column| &column[..rows])),
        };
        compare(c, &format!("{name}, {strategy}"), &trees, query, by_hand);
    }
}

pub fn in_square(rng: &mut StdRng) -> (f64, f64) {
    (rng.random_range(-1000.0..1000.0), rng.random_range(-1000.0..1000.0))
}

pub fn counts(c: &mut Criterion) {
    count(c, "Box join", InBox, ROWS, in_square);
    for (name, rows, radius) in [("Sparse torus join", ROWS, 10_000.0), ("Dense torus join", ROWS / 8, 100.0)]
    {
        count(c, name, Torus, rows, |rng| {
            let (distance, angle) = (radius * rng.random::<f64>().sqrt(), rng.random_range(0.0..TAU));
            (distance * angle.cos(), distance * angle.sin())
        });
    }
    count(c, "Salary join", Salary, ROWS, |rng| {
        let salary = rng.random_range(2e4..2e5);
        (salary, salary * 0.2 + if rng.random_bool(0.1) { rng.random() } else { 0.0 })
    });
}

fn least(draft: &Draft<'_>, k: usize, filter: Option<Term<'_>>, metric: Term<'_>) -> Arc<Traversal> {
    let order = Order { metric: metric.id, descending: false, nulls_first: false };
    draft.lower(Some(false), filter, Goal::Best(Best { order, k, with_ties: false }))
}

pub fn searches(c: &mut Criterion) {
    let trees = [1, 2].map(|seed| trees::points(ROWS, 2, seed, in_square));
    let [outer, inner] = trees.each_ref().map(Plane::new);
    let nearest = |k| {
        move |draft: &Draft<'_>| {
            least(draft, k, None, squared_distance(draft.point(Side::Outer), draft.point(Side::Inner)))
        }
    };
    compare(c, "Nearest neighbour", &trees, nearest(1), || inner.neighbours::<1>(outer));
    compare(c, "5 nearest neighbours", &trees, nearest(5), || inner.neighbours::<5>(outer));

    let scene = [trees::solids(camera()), trees::solids(triangles(&ring(0.0)))];
    let first_hit = |draft: &Draft<'_>| {
        let ray = draft.column(Side::Outer, 0).unary(Solid::Stored(Form::of::<Ray>()));
        let face = draft.column(Side::Inner, 0).unary(Solid::Stored(Form::of::<Triangle>()));
        least(draft, 1, Some(ray.binary(Question::Intersects, face)), ray.binary(Question::Hit, face))
    };
    compare(c, "Closest hit of a ray", &scene, first_hit, || hand::closest_hits(&scene[0], &scene[1]));
}
