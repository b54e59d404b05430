//! Trees and the driver, against brute force on seeded data.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use arrow::array::{ArrayRef, Int32Array, Int64Array, StringArray};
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
    Tree::new(&layout, &values, Some(&vec![Summaries::interval().with_all(Type::I32); 2]), &build).unwrap()
}

fn is_near(a: Point, b: Point, radius: i32) -> bool {
    (0..2).all(|axis| a[axis].zip(b[axis]).is_some_and(|(a, b)| (a - b).abs() <= radius))
}

#[derive(Clone, Copy, PartialEq)]
enum Wanted {
    Pairs,
    Any,
    Folds { folds: &'static [Fold], stored: bool },
}

fn traversal(
    outer: &Tree,
    inner: &Tree,
    radius: i32,
    dual: bool,
    goal: Wanted,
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
    let (goal, stored) = match goal {
        Wanted::Pairs => (Goal::ELEMENTS, false),
        Wanted::Any => (Goal::Any, false),
        Wanted::Folds { folds, stored } => {
            (Goal::Measures(folds.iter().map(|&fold| Measure::Of(fold, 1)).collect()), stored)
        }
    };
    let source = |tree: &Tree| {
        Source::tree(tree.summaries().filter(|(_, summary)| stored || *summary == Summary::INTERVAL))
    };
    let probes = if dual { source(outer) } else { Source::default() };
    let request = Request::new(Some(probes), source(inner), arena.call(Logic::And.into(), &near).unwrap());
    let facts =
        |field: Field, _| if field.side == Side::Inner { inner } else { outer }.columns[field.column].facts();
    Arc::new(
        Traversal::new(request.lower(arena, goal, Assumptions::Facts(&facts)).unwrap(), compile).unwrap(),
    )
}

/// Runs to the end, and returns the pairs as row numbers.
pub fn finish(cursor: &mut Cursor, outer: &Tree, inner: &Tree) -> Vec<(usize, usize)> {
    let (mut found, mut errors) = (Vec::new(), Postponed::new(false));
    loop {
        if let Some(Pairs { outer: a, inner: b }) = cursor.take_matches(100) {
            let row = |tree: &Tree, position: u32| tree.layout.row_numbers()[position as usize] as usize;
            found.extend(a.into_iter().zip(b).map(|(a, b)| (row(outer, a), row(inner, b))));
        } else if !cursor.step(100, 100, &mut errors, |pairs| Err(pairs.clone())).expect("kernels decide all")
        {
            return found;
        }
    }
}

fn run(outer: &Tree, inner: &Tree, radius: i32, dual: bool, goal: Wanted) -> Cursor {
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
            let traversal = traversal(&outer, &inner, 20, dual, Wanted::Pairs, compile);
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
        let cursor =
            run(&outer, &inner, 60, dual, Wanted::Folds { folds: &[Fold::Count, Fold::Sum], stored });
        let sums: Vec<u64> = rows.iter().map(|&row| matches(row).iter().sum::<i32>() as u64).collect();
        assert_eq!(cursor.accumulators.states(Measure::Of(Fold::Sum, 1)), sums);
        assert!(cursor.counters.nodes_included > 0);

        let cursor = run(&outer, &inner, 60, dual, Wanted::Folds { folds: &[Fold::Max], stored });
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
fn a_state_of_two_words_is_stored_scanned_and_repeated() {
    let numbers = Vec::from_iter(
        (0..2000).map(|n| (n % 7 != 0).then(|| if n % 5 == 0 { i64::MIN + n } else { i64::MAX - n })),
    );
    let values = [Values::new(&(Arc::new(Int64Array::from(numbers.clone())) as ArrayRef)).unwrap()];
    let (build, summaries) =
        (Build::default(), Summaries::interval().with([Summary::Reduction(Fold::WideSum)]));
    let ordered = Layout::order(numbers.len(), &values.each_ref(), None, 4, &build).unwrap();
    let tree = Tree::new(&ordered, &values, Some(&[summaries]), &build).unwrap();
    let sum_below = |limit: Option<i64>| {
        numbers.iter().flatten().filter(|&&n| Some(n) < limit).map(|&n| i128::from(n)).sum::<i128>()
    };
    let expected =
        Vec::from_iter(tree.layout.row_numbers().iter().map(|&row| sum_below(numbers[row as usize])));
    for (dual, stored) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut arena = Arena::default();
        let [a, b] =
            [Side::Outer, Side::Inner].map(|side| arena.field(Field { side, column: 0 }, "n", Type::I64));
        let source = Source::tree(tree.summaries().take(1 + usize::from(stored)));
        let probes = if dual { source.clone() } else { Source::default() };
        let request = Request::new(Some(probes), source, arena.call(Compare::Lt.into(), &[b, a]).unwrap());
        let goal = Goal::Measures(vec![Measure::Of(Fold::WideSum, 0)]);
        let program = request.lower(arena, goal, Assumptions::Facts(&|_, _| values[0].facts())).unwrap();
        assert_eq!(program.display().contains("of scan"), !stored);
        let (traversal, rows) =
            (Arc::new(Traversal::new(program, Compile::Never).unwrap()), Span::new(0..numbers.len()));
        for (slots, expected) in
            [(Slots::PerOuterRow(rows), &expected), (Slots::One, &vec![expected.iter().sum()])]
        {
            let mut cursor =
                Cursor::new(&traversal, Some(&tree), &tree, Share::OuterRows(rows), slots).unwrap();
            finish(&mut cursor, &tree, &tree);
            let states = cursor.accumulators.states(Measure::Of(Fold::WideSum, 0)).chunks(2);
            assert_eq!(
                &Vec::from_iter(states.map(|words| i128::from(words[1]) << 64 | i128::from(words[0]))),
                expected
            );
        }
    }
}

#[test]
fn a_search_is_cut_off_only_as_its_program_says() {
    let points = points(20_000, 1_000_000, 0.0, 1);
    let (tree, mut arena) = (tree(&points, None, 16), Arena::default());
    let metric = arena.field(Field { side: Side::Inner, column: 0 }, "x", Type::I32);
    let best =
        Best { order: Order { metric, descending: false, nulls_first: false }, k: 1, with_ties: false };
    let request = Request::new(None, Source::tree([(0, Summary::INTERVAL)]), None);
    let cut_off =
        request.lower(arena, Goal::Best(best), Assumptions::Facts(&|_, _| tree.columns[0].facts())).unwrap();
    let mut whole = cut_off.clone();
    whole.arms[0].body = Stmt::From;
    let [few, all] = [cut_off, whole].map(|program| {
        let traversal = Arc::new(Traversal::new(program, Compile::Never).unwrap());
        let mut cursor = Cursor::new(&traversal, None, &tree, Share::WHOLE, Slots::One).unwrap();
        let found = Vec::from_iter(finish(&mut cursor, &tree, &tree).iter().map(|&(_, row)| points[row][0]));
        assert_eq!(found, [points.iter().map(|point| point[0]).min().unwrap()]);
        cursor.counters.rows_tested
    });
    assert!(few < 500 && all == 20_000, "{few} against {all}");
}

#[test]
fn any_stops_at_the_first_witness() {
    let (a, b) = (points(200, 1500, 0.0, 1), points(50_000, 1000, 0.0, 2));
    let (outer, inner) = (tree(&a, None, 16), tree(&b, None, 16));
    let any = run(&outer, &inner, 40, false, Wanted::Any);
    let expected = outer
        .layout
        .row_numbers()
        .iter()
        .map(|&row| b.iter().any(|&point| is_near(a[row as usize], point, 40)).into());
    assert_eq!(any.accumulators.states(Measure::Witness), expected.collect::<Vec<u64>>());
    let all = run(&outer, &inner, 40, false, Wanted::Pairs);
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
    let [single, dual] = [false, true].map(|dual| run(&outer, &inner, 100, dual, Wanted::Pairs).counters);
    assert!(dual.nodes_visited * 2 < single.nodes_visited, "{dual:?} against {single:?}");
    assert!(single.rows_tested < 40_000 * 32 && single.kernels_compiled > 0, "{single:?}");
}

#[test]
fn null_keys_do_not_spoil_pruning() {
    let outer = tree(&points(500, 10_000, 0.0, 1), None, 16);
    let [clean, holed] = [0.0, 0.3].map(|nulls| {
        run(&outer, &tree(&points(40_000, 10_000, nulls, 2), None, 16), 50, false, Wanted::Pairs).counters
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
