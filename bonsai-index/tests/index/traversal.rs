//! Trees and the driver, against brute force on seeded data.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, Int32Array, StringArray};
use bonsai_index::internal::*;
use bonsai_planner::internal::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

type Point = [Option<i32>; 2];

fn points(count: usize, spread: i32, nulls: f64, seed: u64) -> Vec<Point> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..count)
        .map(|_| [(); 2].map(|()| (!rng.random_bool(nulls)).then(|| rng.random_range(-spread..=spread))))
        .collect()
}

fn values(points: &[Point]) -> [Values; 2] {
    [0, 1].map(|axis| {
        Values::new(&(Arc::new(points.iter().map(|point| point[axis]).collect::<Int32Array>()) as ArrayRef))
            .unwrap()
    })
}

fn tree(points: &[Point], groups: Option<&Groups>, leaf_size: usize) -> Tree {
    let (values, build) = (values(points), Build { parallel: true, ..Build::default() });
    let layout = Layout::order(points.len(), &values.each_ref(), groups, leaf_size, &build).unwrap();
    let store = |values| {
        Arc::new(
            TreeColumn::new(&layout, values, Summary::BoundsAnd(&Fold::all_for(Type::I32)), &build).unwrap(),
        )
    };
    Tree { columns: values.iter().map(store).collect(), layout: Arc::clone(&layout.layout) }
}

fn is_near(a: Point, b: Point, radius: i32) -> bool {
    (0..2).all(|axis| a[axis].zip(b[axis]).is_some_and(|(a, b)| (a - b).abs() <= radius))
}

#[derive(Clone, Copy, PartialEq)]
enum Goal {
    Pairs,
    Any,
    Folds { folds: &'static [Fold], stored: bool },
}

fn traversal(
    outer: &Tree,
    inner: &Tree,
    radius: i32,
    dual: bool,
    goal: Goal,
    compile: Compile,
) -> Arc<Traversal> {
    let mut arena = Arena::default();
    let fields = |side| [0, 1].map(|column| Field { side, column });
    let [a, b] =
        [Side::Outer, Side::Inner].map(|side| fields(side).map(|field| arena.field(field, "v", Type::I32)));
    let radius = arena.literal(Value::int(Type::I32, radius.into()));
    let near = [0, 1].map(|axis| {
        let difference = arena.call(Arith::Sub.into(), &[a[axis], b[axis]]).unwrap();
        let distance = arena.call(Sign::Abs.into(), &[difference]).unwrap();
        arena.call(Compare::Le.into(), &[distance, radius]).unwrap()
    });
    let (reducers, stored): (Vec<Reducer>, _) = match goal {
        Goal::Folds { folds, stored } => {
            (folds.iter().map(|fold| fold.reducer(&mut arena, b[1])).collect(), stored)
        }
        _ => (Vec::new(), false),
    };
    let outer_spec =
        if dual { packed_spec(fields(Side::Outer).map(Annotation::Bounds), &[]) } else { list_spec() };
    let inner_spec =
        packed_spec(fields(Side::Inner).map(Annotation::Bounds), if stored { &reducers } else { &[] });
    let pairs =
        Query::Set(Side::Outer, outer_spec).product(Query::Set(Side::Inner, inner_spec)).filter(near[0]);
    let query = match goal {
        Goal::Pairs => pairs.filter(near[1]),
        Goal::Any => pairs.any(&mut arena, near[1]),
        Goal::Folds { .. } => pairs.filter(near[1]).aggregate(&reducers),
    };
    let facts =
        |field: Field, _| if field.side == Side::Inner { inner } else { outer }.columns[field.column].facts();
    Arc::new(Traversal::new(lower(arena, &query, Assumptions::Facts(&facts)).unwrap(), compile).unwrap())
}

/// Runs to the end, and returns the pairs as row numbers.
pub fn finish(cursor: &mut Cursor, outer: &Tree, inner: &Tree) -> Vec<(usize, usize)> {
    let (mut found, mut more) = (Vec::new(), true);
    while more || !cursor.output.blocks.is_empty() || !cursor.output.pairs.is_empty() {
        more = more && cursor.advance(100);
        cursor.output.expand(100);
        let Pairs { outer: a, inner: b } = cursor.output.pairs.take(usize::MAX);
        let row = |tree: &Tree, position: u32| tree.layout.row_numbers()[position as usize] as usize;
        found.extend(a.into_iter().zip(b).map(|(a, b)| (row(outer, a), row(inner, b))));
    }
    assert!(cursor.output.undecided.is_empty());
    found
}

fn run(outer: &Tree, inner: &Tree, radius: i32, dual: bool, goal: Goal) -> Cursor {
    let (rows, traversal) =
        (Span::new(0..outer.layout.rows()), traversal(outer, inner, radius, dual, goal, Compile::WhenRepaid));
    let mut cursor =
        Cursor::new(&traversal, Some(outer), inner, Share::OuterRows(rows), Slots::PerOuterRow(rows))
            .unwrap();
    finish(&mut cursor, outer, inner);
    cursor
}

#[test]
fn joins_match_brute_force() {
    for (seed, (count, spread, nulls, leaf_size)) in
        (0..).zip([(0, 9, 0.0, 16), (1, 9, 0.0, 16), (300, 0, 0.0, 3), (700, 50, 0.3, 1), (900, 99, 0.0, 40)])
    {
        let (a, b) = (points(400, spread, nulls, seed), points(count, spread, nulls, seed + 100));
        for (modulus, dual, compile) in [
            (1, false, Compile::Never),
            (1, true, Compile::AtOnce),
            (3, false, Compile::AtOnce),
            (3, true, Compile::Never),
        ] {
            let groups = |rows: usize| Groups {
                of_row: (0..rows as u32).map(|row| row % modulus).collect(),
                count: modulus as usize,
            };
            let (outer, inner) =
                (tree(&a, Some(&groups(a.len())), 5), tree(&b, Some(&groups(b.len())), leaf_size));
            let traversal = traversal(&outer, &inner, 20, dual, Goal::Pairs, compile);
            let mut found = Vec::new();
            for rows in [0..123, 123..124, 124..a.len()] {
                let cursor = Cursor::new(
                    &traversal,
                    Some(&outer),
                    &inner,
                    Share::OuterRows(Span::new(rows)),
                    Slots::One,
                );
                found.extend(finish(&mut cursor.unwrap(), &outer, &inner));
            }
            found.sort_unstable();
            let all = (0..a.len()).flat_map(|i| (0..b.len()).map(move |j| (i, j)));
            let expected: Vec<_> = all
                .filter(|&(i, j)| i.abs_diff(j) % modulus as usize == 0 && is_near(a[i], b[j], 20))
                .collect();
            assert_eq!(found, expected, "{count} rows, {modulus} groups, dual: {dual}");
        }
    }
}

#[test]
fn reductions_agree_whether_stored_or_scanned() {
    let (a, b) = (points(300, 100, 0.1, 1), points(3000, 100, 0.1, 2));
    let (outer, inner) = (tree(&a, None, 4), tree(&b, None, 8));
    let matches = |row: u32| {
        b.iter()
            .filter(|&&point| is_near(a[row as usize], point, 60))
            .map(|point| point[1].unwrap())
            .collect::<Vec<_>>()
    };
    let rows = outer.layout.row_numbers();
    for (dual, stored) in [(false, false), (false, true), (true, false), (true, true)] {
        let cursor = run(&outer, &inner, 60, dual, Goal::Folds { folds: &[Fold::Count, Fold::Sum], stored });
        let sums: Vec<u64> = rows.iter().map(|&row| matches(row).iter().sum::<i32>() as u64).collect();
        assert_eq!(cursor.accumulators.states(Measure::Of(Fold::Sum, 1)), sums);
        assert!(cursor.counters.nodes_included > 0);

        let cursor = run(&outer, &inner, 60, dual, Goal::Folds { folds: &[Fold::Max], stored });
        let valid = rows.iter().map(|&row| !matches(row).is_empty()).collect();
        let found =
            inner.columns[1].extremes(cursor.accumulators.states(Measure::Of(Fold::Max, 1)), Some(valid));
        assert_eq!(
            found.as_ref(),
            &rows.iter().map(|&row| matches(row).into_iter().max()).collect::<Int32Array>()
        );
    }
}

#[test]
fn any_stops_at_the_first_witness() {
    let (a, b) = (points(200, 1500, 0.0, 1), points(50_000, 1000, 0.0, 2));
    let (outer, inner) = (tree(&a, None, 16), tree(&b, None, 16));
    let any = run(&outer, &inner, 40, false, Goal::Any);
    let expected = outer
        .layout
        .row_numbers()
        .iter()
        .map(|&row| b.iter().any(|&point| is_near(a[row as usize], point, 40)).into());
    assert_eq!(any.accumulators.states(Measure::Witness), expected.collect::<Vec<u64>>());
    let all = run(&outer, &inner, 40, false, Goal::Pairs);
    assert!(
        any.counters.rows_tested * 3 < all.counters.rows_tested,
        "{:?} against {:?}",
        any.counters,
        all.counters
    );
}

#[test]
fn a_dual_traversal_visits_fewer_nodes() {
    let (outer, inner) =
        (tree(&points(40_000, 100_000, 0.0, 1), None, 16), tree(&points(40_000, 100_000, 0.0, 2), None, 16));
    let [single, dual] = [false, true].map(|dual| run(&outer, &inner, 100, dual, Goal::Pairs).counters);
    assert!(dual.nodes_visited * 2 < single.nodes_visited, "{dual:?} against {single:?}");
    assert!(single.rows_tested < 40_000 * 32 && single.kernels_compiled > 0, "{single:?}");
}

#[test]
fn null_keys_do_not_spoil_pruning() {
    let outer = tree(&points(500, 10_000, 0.0, 1), None, 16);
    let [clean, holed] = [0.0, 0.3].map(|nulls| {
        run(&outer, &tree(&points(40_000, 10_000, nulls, 2), None, 16), 50, false, Goal::Pairs).counters
    });
    assert!(holed.rows_tested <= clean.rows_tested, "{holed:?} against {clean:?}");
}

#[test]
fn bad_builds_give_errors() {
    let (values, build) = (values(&points(1000, 9, 0.0, 1)), Build::default());
    assert_eq!(Layout::order(1 << 32, &[], None, 16, &build).unwrap_err(), IndexError::TooManyRows(1 << 32));
    build.cancelled.store(true, Ordering::Relaxed);
    assert_eq!(Layout::order(1000, &values.each_ref(), None, 16, &build).unwrap_err(), IndexError::Cancelled);
    assert!(matches!(
        Values::new(&(Arc::new(StringArray::from(vec!["a"])) as ArrayRef)),
        Err(IndexError::KeyType(_))
    ));
}
