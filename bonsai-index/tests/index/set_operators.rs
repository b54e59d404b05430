//! The public interface on scalars: each operator beside a loop, and what it refuses.

use std::sync::Arc;

use arrow::array::{ArrayRef, FixedSizeListArray, Float64Array, Int32Array, RecordBatch, StringArray};
use arrow::datatypes::Float32Type;
use bonsai_index::{
    Aabb, Compiler, Index, Parameters, Point3, Ray, Set, SetQuery, Sphere, Sum, array, constant, parameter,
    point3,
};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

type Row = (Option<f64>, f64, Option<i32>);

/// `x`, `y` and `n`, with some NULLs.
fn rows(count: usize) -> Vec<Row> {
    let mut rng = StdRng::seed_from_u64(count as u64);
    let mut draw = || rng.random_range(-400..400);
    (0..count)
        .map(|at| {
            (
                (at % 50 != 7).then_some(f64::from(draw()) / 4.0),
                f64::from(draw()) / 4.0,
                (at % 9 != 0).then_some(draw()),
            )
        })
        .collect()
}

fn batch(columns: impl IntoIterator<Item = (&'static str, ArrayRef)>) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, array)| (name, array, true)))
        .unwrap()
}

fn index(rows: &[Row]) -> Index {
    let piece = |rows: &[Row]| {
        let x: ArrayRef = Arc::new(rows.iter().map(|row| row.0).collect::<Float64Array>());
        batch([
            ("x", x),
            ("y", array(rows.iter().map(|row| row.1))),
            ("n", Arc::new(rows.iter().map(|row| row.2).collect::<Int32Array>())),
        ])
    };
    Index::builder()
        .key::<f64>("x")
        .key::<f64>("y")
        .store::<i64>("n", Sum)
        .build(&rows.chunks(999).map(piece).collect::<Vec<_>>())
        .unwrap()
}

fn run<R>(compiler: &Compiler, query: &SetQuery<R>, parameters: &Parameters) -> R {
    compiler.compile(query).unwrap().run(parameters).unwrap()
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort_unstable();
    items
}

#[test]
fn every_operator_on_one_set_agrees_with_a_loop() {
    let t = Set::new("t");
    let (x, y, n) = (t.column::<f64>("x"), t.column::<f64>("y"), t.column::<i64>("n"));
    let near = t.filter((&x * &x + &y * &y).lt(parameter::<f64>("limit")));
    for (count, jit) in [(0, true), (1, true), (20_000, true), (20_000, false)] {
        let rows = rows(count);
        let compiler = Compiler::new().index("t", &index(&rows)).jit(jit);
        for limit in [0.0, 50.0, 5000.0, f64::INFINITY, f64::NAN] {
            let given = &Parameters::new().with("limit", limit);
            let is_near = |at: &usize| {
                rows[*at].0.is_some_and(|x| x * x + rows[*at].1.powi(2) < limit || limit.is_nan())
            };
            let kept: Vec<usize> = (0..count).filter(is_near).collect();
            let numbers = || kept.iter().filter_map(|&at| rows[at].2.map(i64::from));

            assert_eq!(sorted(run(&compiler, &near.elements(), given)), kept);
            assert_eq!(run(&compiler, &near.count(), given), kept.len() as u64);
            let doubled = kept.iter().map(|&at| (at, rows[at].2.map(|n| i64::from(n) * 2)));
            assert!(sorted(run(&compiler, &near.map(&n * 2).elements(), given)).into_iter().eq(doubled));
            assert_eq!(
                run(&compiler, &near.map(&n).reduce(Sum), given),
                numbers().map(i128::from).sum::<i128>()
            );
            assert_eq!(
                run(&compiler, &near.map(&y).reduce(Sum), given),
                kept.iter().map(|&at| rows[at].1).sum::<f64>()
            );
            assert_eq!(run(&compiler, &near.min(&n), given), numbers().min());
            assert_eq!(run(&compiler, &near.min(n.to_f64()), given), numbers().min().map(|n| n as f64));
            assert_eq!(
                run(&compiler, &near.filter(n.ne(7)).count(), given),
                numbers().filter(|&n| n != 7).count() as u64
            );
            assert_eq!(run(&compiler, &near.max(-&n), given), numbers().map(|n| -n).max());
            assert_eq!(run(&compiler, &near.any(n.gt(390)), given), numbers().any(|n| n > 390));
            assert_eq!(run(&compiler, &near.all(n.lt(399)), given), numbers().all(|n| n < 399));
            for (query, best) in [(near.argmin(&n), numbers().min()), (near.argmax(&n), numbers().max())] {
                let found = run(&compiler, &query, given);
                assert_eq!(found.map(|(_, value)| value), best);
                assert!(
                    found.is_none_or(|(at, value)| is_near(&at) && rows[at].2.map(i64::from) == Some(value))
                );
            }
        }
    }
}

#[test]
fn every_operator_on_a_product_agrees_with_two_loops() {
    let (left, right, a, b) = (rows(700), rows(900), Set::new("a"), Set::new("b"));
    let compiler = Compiler::new().index("a", &index(&left)).index("b", &index(&right));
    let gap = (a.column::<f64>("x") - b.column::<f64>("x")).abs()
        + (a.column::<f64>("y") - b.column::<f64>("y")).abs();
    let pairs =
        a.filter(a.column::<f64>("y").gt(-50.0)).product(&b).filter(gap.lt(parameter::<f64>("limit")));
    let gap_of =
        |(i, j): (usize, usize)| Some((left[i].0? - right[j].0?).abs() + (left[i].1 - right[j].1).abs());
    for limit in [0.0, 2.0, 150.0] {
        let given = &Parameters::new().with("limit", limit);
        let all = (0..700).filter(|&i| left[i].1 > -50.0).flat_map(|i| (0..900).map(move |j| (i, j)));
        let kept: Vec<_> = all.filter(|&pair| gap_of(pair).is_some_and(|gap| gap < limit)).collect();
        let gaps = || kept.iter().filter_map(|&pair| gap_of(pair));

        assert_eq!(sorted(run(&compiler, &pairs.elements(), given)), kept);
        assert_eq!(run(&compiler, &pairs.count(), given), kept.len() as u64);
        let sum: i128 = kept.iter().filter_map(|&(_, j)| right[j].2).map(i128::from).sum();
        assert_eq!(run(&compiler, &pairs.map(b.column::<i64>("n")).reduce(Sum), given), sum);
        assert_eq!(run(&compiler, &pairs.any(gap.gt(100.0)), given), gaps().any(|gap| gap > 100.0));
        assert_eq!(run(&compiler, &pairs.all(gap.lt(2.0)), given), gaps().all(|gap| gap < 2.0));
        assert_eq!(run(&compiler, &pairs.min(&gap), given), gaps().reduce(f64::min));
        let furthest = run(&compiler, &pairs.argmax(&gap), given);
        assert_eq!(furthest.and_then(|(pair, _)| gap_of(pair)), gaps().reduce(f64::max));
    }
}

#[test]
fn one_compiled_query_serves_many_threads_and_batches_of_parameters() {
    let (rows, t) = (rows(20_000), Set::new("t"));
    let place = point3(t.column::<f64>("x"), t.column::<f64>("y"), 0.0);
    let query = t.filter(parameter::<Sphere>("ball").covers(&place)).count();
    let compiled = Compiler::new().index("t", &index(&rows)).compile(&query).unwrap();
    let balls: Vec<Sphere> = (0..500)
        .map(|at| Sphere::new([f64::from(at * 37 % 200 - 100), f64::from(at % 90), 3.0], 5.0))
        .collect();
    let count = |ball: &Sphere| {
        let is_inside = |row: &&Row| {
            row.0.is_some_and(|x| (x - ball.centre[0]).powi(2) + (row.1 - ball.centre[1]).powi(2) <= 16.0)
        };
        rows.iter().filter(is_inside).count() as u64
    };
    let expected: Vec<u64> = balls.iter().map(count).collect();
    std::thread::scope(|scope| {
        for (balls, expected) in balls.chunks(125).zip(expected.chunks(125)) {
            let counts =
                balls.iter().map(|&ball| compiled.run(&Parameters::new().with("ball", ball)).unwrap());
            scope.spawn(move || assert_eq!(counts.collect::<Vec<_>>(), expected));
        }
    });
    assert_eq!(compiled.run_each(&batch([("ball", array(balls))])).unwrap(), expected);
    assert!(compiled.work().rows_tested < 1000 * 200, "{:?}", compiled.work());
}

#[test]
fn the_printed_program_shows_the_stored_reduction_and_the_derived_conditions() {
    let t = Set::new("t");
    let query =
        t.filter(t.column::<f64>("y").lt(parameter::<f64>("limit"))).map(t.column::<i64>("n")).reduce(Sum);
    let ttir = Compiler::new().index("t", &index(&rows(100))).compile(&query).unwrap().ttir();
    assert!(
        ["t.y.hi < limit", "t.y.lo < limit", ".sum(t.n)", "from "].iter().all(|part| ttir.contains(part)),
        "{ttir}"
    );
}

#[test]
fn null_and_empty_shapes_match_nothing_and_any_layout_of_numbers_will_do() {
    let points = [Some([1.0, 0.0, 0.0]), None, Some([f32::NAN, 0.0, 0.0]), Some([9.0, 0.0, 0.0])];
    let lists = FixedSizeListArray::from_iter_primitive::<Float32Type, _, _>(
        points.map(|point| point.map(|point| point.map(Some))),
        3,
    );
    let index =
        Index::builder().key::<Point3>("p").build(&[batch([("p", Arc::new(lists) as ArrayRef)])]).unwrap();
    let (compiler, t, none) = (Compiler::new().index("t", &index), Set::new("t"), &Parameters::new());
    let (point, ball) = (t.column::<Point3>("p"), constant(Sphere::new([0.0; 3], 2.0)));
    assert_eq!(run(&compiler, &t.filter(ball.intersects(&point)).elements(), none), [0]);
    assert_eq!(sorted(run(&compiler, &t.filter(!ball.intersects(&point)).elements(), none)), [2, 3]);
    assert_eq!(sorted(run(&compiler, &t.filter(ball.distance(&point).is_null()).elements(), none)), [1, 2]);
    assert_eq!(run(&compiler, &t.argmax(ball.distance(&point)), none), Some((3, 7.0)));
}

#[test]
fn mistakes_get_errors_that_name_them() {
    let text: ArrayRef = Arc::new(StringArray::from(vec!["one"]));
    let batches = [batch([
        ("s", text),
        ("x", array([1.0])),
        ("box", array([Aabb::new([1.0; 3], [0.0; 3])])),
        ("far", array([[1e60; 3]])),
    ])];
    let builder = Index::builder;
    let mut errors: Vec<_> = [
        (builder(), "at least one key"),
        (builder().key::<f64>("z"), "batch 0 has no column z"),
        (builder().key::<f64>("s"), "column s is of type Utf8"),
        (builder().key::<i64>("x"), "column x is of type Float64"),
        (builder().key::<Sphere>("box"), "in column box"),
        (builder().key::<Aabb>("box"), "lies beyond its high corner"),
        (builder().key::<Point3>("far"), "one is 1e60"),
        (builder().key::<f64>("x").include::<bool>("x"), "column x is read both"),
        (builder().key::<f64>("x").leaf_size(0), "from 1 to 4096, not 0"),
    ]
    .map(|(builder, cause)| (builder.build(&batches).unwrap_err(), cause))
    .into();

    let (compiler, t, u) = (Compiler::new().index("t", &index(&rows(100))), Set::new("t"), Set::new("u"));
    let (y, ray) = (t.column::<f64>("y"), parameter::<Ray>("ray"));
    let deep = (0..5000).fold(y.clone(), |sum, _| sum + 1.0);
    let queries = [
        (u.count(), "no index is called u"),
        (t.product(&t).count(), "both sets of a product are called t"),
        (t.filter(t.column::<bool>("z")).count(), "does not hold the column z"),
        (t.filter(t.column::<i64>("y").gt(0)).count(), "column y of t is used as"),
        (t.filter(u.column::<bool>("y")).count(), "the set u"),
        (t.filter(ray.max_distance(&ray).gt(&y)).count(), "a ray has no furthest point"),
        (t.filter(constant(Sphere::new([0.0; 3], -1.0)).intersects(&ray)).count(), "must not be negative"),
        (t.filter(y.lt(parameter::<f64>("limit"))).count(), "parameter limit was given no value"),
        (t.filter(y.lt(parameter::<f64>("flag"))).count(), "parameter flag is of type Boolean"),
        (t.filter(y.sqrt().lt(3.0)).count(), "square root of a negative number"),
        (t.filter(deep.lt(3.0)).count(), "1000"),
    ];
    let given = Parameters::new().with("flag", true);
    errors.extend(queries.map(|(query, cause)| {
        (compiler.compile(&query).and_then(|compiled| compiled.run(&given)).unwrap_err(), cause)
    }));
    for (error, cause) in errors {
        assert!(error.to_string().contains(cause), "{error}, and not {cause}");
    }
    assert!(run(&compiler, &t.filter(y.ge(0.0)).filter(y.sqrt().lt(3.0)).count(), &given) > 0);
}
