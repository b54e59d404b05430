//! Filters as rows and as counts, beside a scan that is compiled for each. Listing the rows is also how an
//! unfused count would run.

use std::hint::black_box;

use bonsai_index::internal::{Cursor, Share, Slots, Tree};
use bonsai_planner::internal::{Compare, Fold, Goal, Measure, Monotone, Side, Sign, with_widest_vectors};
use criterion::{Criterion, SamplingMode};

use crate::generated::{Draft, Term, finish};
use crate::hand::{self, Bounds, Plane, Point, Predicate};
use crate::joins::in_square;
use crate::trees;

const ROWS: usize = 1 << 22;

fn positions(mut cursor: Cursor) -> Vec<u32> {
    while cursor.advance(usize::MAX) {
        cursor.output.expand(usize::MAX);
    }
    cursor.output.expand(usize::MAX);
    cursor.output.pairs.inner
}

fn filter(
    c: &mut Criterion,
    (name, tree): (&str, &Tree),
    written: impl for<'a> Fn(Term<'a>, Term<'a>) -> Term<'a>,
    holds: impl Fn(f64, f64) -> bool,
) {
    let (draft, [xs, ys]) = (Draft::new(tree, tree), Plane::new(tree).values);
    let [x, y] = draft.point(Side::Inner);
    let (predicate, count) = (Some(written(x, y)), Measure::Of(Fold::Count, 0));
    let rows = draft.lower(None, predicate, Goal::ELEMENTS);
    let [fused, stored] = [false, true].map(|is_stored| {
        draft.uses_reductions.set(is_stored);
        draft.lower(None, predicate, Goal::Measures(vec![count]))
    });
    let cursor =
        |traversal| Cursor::new(traversal, None, tree, Share::WHOLE, Slots::One).expect("the tree fits");

    let points = || black_box(&xs[..ROWS]).iter().zip(ys);
    let scan_count = || with_widest_vectors!(points().map(|(&x, &y)| u64::from(holds(x, y))).sum::<u64>());
    let scan_rows = || -> Vec<u32> {
        with_widest_vectors!(
            (0..).zip(points()).filter(|(_, (x, y))| holds(**x, **y)).map(|(row, _)| row).collect()
        )
    };
    let counted = [&fused, &stored].map(|traversal| finish(cursor(traversal), traversal));
    assert_eq!([counted[0], counted[1], positions(cursor(&rows)).len() as u64], [scan_count(); 3]);

    let mut group = c.benchmark_group(format!("filter/{name}"));
    group.sampling_mode(SamplingMode::Flat).measurement_time(std::time::Duration::from_millis(100));
    group.bench_function("scan rows", |b| b.iter(scan_rows));
    group.bench_function("rows", |b| b.iter(|| positions(cursor(&rows))));
    group.bench_function("scan count", |b| b.iter(scan_count));
    for (label, traversal) in [("fused count", &fused), ("stored counts", &stored)] {
        group.bench_function(label, |b| b.iter(|| finish(cursor(traversal), traversal)));
    }
}

/// Round the outer point, with this squared radius.
#[derive(Clone, Copy)]
struct Circle(f64);

impl Predicate for Circle {
    #[inline(always)]
    fn holds(self, a: Point, b: Point) -> bool {
        hand::squared(a, b) < self.0
    }

    #[inline(always)]
    fn always(self, a: Bounds, b: Bounds) -> bool {
        hand::furthest(a, b) < self.0
    }

    #[inline(always)]
    fn maybe(self, a: Bounds, b: Bounds) -> bool {
        hand::nearest(a, b) < self.0
    }
}

fn beside_hand(c: &mut Criterion, tree: &Tree) {
    let (draft, circle) = (Draft::new(tree, tree), Circle(640_000.0));
    let [x, y] = draft.point(Side::Inner);
    let count = Measure::Of(Fold::Count, 0);
    let traversal =
        draft.lower(None, Some((x * x + y * y).below(x.number(circle.0))), Goal::Measures(vec![count]));
    let cursor = || Cursor::new(&traversal, None, tree, Share::WHOLE, Slots::One).expect("the tree fits");
    let by_hand = || Plane::new(tree).single(circle, [&[0.0], &[0.0]]);
    assert_eq!(finish(cursor(), &traversal), by_hand());
    let mut group = c.benchmark_group("hand/Count in a large circle");
    group.bench_function("hand-written", |b| b.iter(by_hand));
    group.bench_function("generated", |b| b.iter(|| finish(cursor(), &traversal)));
}

pub fn compare(c: &mut Criterion) {
    let [line, plane] = &[1, 2].map(|keys| trees::points(ROWS, keys, 0, in_square));
    beside_hand(c, plane);
    fn abs(term: Term<'_>) -> Term<'_> {
        term.unary(Sign::Abs)
    }
    filter(
        c,
        ("x BETWEEN -10 AND 10", line),
        |x, _| x.between(x.number(-10.0), x.number(10.0)),
        |x, _| (-10.0..=10.0).contains(&x),
    );
    filter(c, ("x = 42", line), |x, _| x.binary(Compare::Eq, x.number(42.0)), |x, _| x == 42.0);
    filter(c, ("abs(x) <= 10", line), |x, _| abs(x).at_most(x.number(10.0)), |x, _| x.abs() <= 10.0);
    filter(c, ("x*x <= 100", line), |x, _| (x * x).at_most(x.number(100.0)), |x, _| x * x <= 100.0);
    filter(
        c,
        ("round(x) = 10", line),
        |x, _| x.unary(Monotone::Round).binary(Compare::Eq, x.number(10.0)),
        |x, _| x.round() == 10.0,
    );
    filter(
        c,
        ("x*x - 4*x + 3 <= 0", line),
        |x, _| (x * x - x.number(4.0) * x + x.number(3.0)).at_most(x.number(0.0)),
        |x, _| x * x - 4.0 * x + 3.0 <= 0.0,
    );
    filter(
        c,
        ("sqrt(abs(x)) < sqrt(10)", line),
        |x, _| abs(x).unary(Monotone::Sqrt).below(x.number(10f64.sqrt())),
        |x, _| x.abs().sqrt() < 10f64.sqrt(),
    );
    filter(
        c,
        ("abs(x - 1.5) > 990", line),
        |x, _| x.number(990.0).below(abs(x - x.number(1.5))),
        |x, _| (x - 1.5).abs() > 990.0,
    );
    filter(c, ("abs(x - y) < 1", plane), |x, y| abs(x - y).below(x.number(1.0)), |x, y| (x - y).abs() < 1.0);
    filter(
        c,
        ("abs(x) + abs(y) < 1", plane),
        |x, y| (abs(x) + abs(y)).below(x.number(1.0)),
        |x, y| x.abs() + y.abs() < 1.0,
    );
    for limit in [10.0, 640_000.0] {
        let name = format!("x*x + y*y < {limit}");
        filter(
            c,
            (&name, plane),
            |x, y| (x * x + y * y).below(x.number(limit)),
            |x, y| x * x + y * y < limit,
        );
    }
}
