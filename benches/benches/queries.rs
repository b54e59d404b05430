//! Whole statements, planning included. A group makes its tables only if one of its cases is run.

use std::cell::LazyCell;
use std::iter::Sum;

use bonsai_benches::{Bench, stars};
use bonsai_tree_benches::configured;
use criterion::{Criterion, SamplingMode, criterion_group, criterion_main};
use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::Int64Type;
use geo::indexed::IntervalTreeMultiPolygon;
use geo::{Contains, Point, Polygon};
use rstar::{AABB, PointDistance, RTree};

const MILLION: usize = 1_000_000;
const OFF_AND_ON: [(&str, &str); 2] = [("stock", "enabled = false"), ("bonsai", "enabled = true")];
const TORUS: &str =
    "SELECT count(*) FROM a JOIN b ON sqrt((a.x-b.x)*(a.x-b.x) + (a.y-b.y)*(a.y-b.y)) BETWEEN 10 AND 20";

/// Times each case's statements under each setting.
fn compare(
    c: &mut Criterion,
    name: &str,
    tables: impl FnOnce(&Bench),
    settings: &[(&str, &str)],
    cases: &[(&str, &str)],
) {
    let bench = LazyCell::new(|| {
        let bench = Bench::default();
        tables(&bench);
        bench
    });
    let mut group = c.benchmark_group(name);
    group.sampling_mode(SamplingMode::Flat);
    for ((case, sql), (label, setting)) in
        cases.iter().flat_map(|case| settings.iter().map(move |setting| (case, setting)))
    {
        group.bench_function(format!("{case}/{label}"), |b| {
            bench.run(&format!("SET bonsai.{setting}"));
            b.iter(|| sql.split(';').for_each(|statement| drop(bench.run(statement))));
        });
    }
}

fn building(c: &mut Criterion) {
    let cases = [
        ("An index on `(x, y)`", "CREATE INDEX i ON t (x, y); DROP INDEX i"),
        ("Sorting by `x`", "SELECT x, y FROM t ORDER BY x"),
    ];
    compare(c, "build", |bench| bench.square("t", 20 * MILLION, 1000.0, 0), &OFF_AND_ON[1..], &cases);
}

fn choices(c: &mut Criterion) {
    let settings = [
        ("single", "join_strategy = 'single'"),
        ("dual", "join_strategy = 'dual'"),
        ("auto", "join_strategy = 'auto'"),
        ("auto, interpreted", "jit = false"),
    ];
    for (rows, radius) in [(MILLION, 1), (100_000, 100), (MILLION, 100_000)] {
        let tables = |bench: &Bench| {
            [("a", 1), ("b", 2)]
                .into_iter()
                .for_each(|(name, seed)| bench.disc(name, rows, radius.into(), seed))
        };
        compare(c, "choices", tables, &settings, &[(&format!("Radius {radius}"), TORUS)]);
    }
}

fn nearest(c: &mut Criterion) {
    const DISTANCE: &str = "sqrt((a.x-b.x)*(a.x-b.x) + (a.y-b.y)*(a.y-b.y))";
    let tables = |bench: &Bench| {
        [("a", 1), ("b", 2)].into_iter().for_each(|(name, seed)| bench.square(name, MILLION, 1000.0, seed))
    };
    let lateral =
        |k| format!("SELECT sum(d) FROM a, LATERAL (SELECT {DISTANCE} AS d FROM b ORDER BY d LIMIT {k})");
    let window = |k| {
        format!(
            "SELECT sum(d) FROM (SELECT {DISTANCE} AS d FROM a, b QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY d) <= {k})"
        )
    };
    let grouped = format!("SELECT sum(d) FROM (SELECT min({DISTANCE}) AS d FROM a, b GROUP BY a.id)");
    let pairs = format!("SELECT a.id, b.id FROM a, b ORDER BY {DISTANCE} LIMIT 10");
    let cases = [
        ("1 nearest, by `GROUP BY`", grouped),
        ("1 nearest, by a window", window(1)),
        ("1 nearest", lateral(1)),
        ("5 nearest, by a window", window(5)),
        ("5 nearest", lateral(5)),
        ("The 10 closest pairs", pairs),
    ];
    compare(
        c,
        "nearest",
        tables,
        &OFF_AND_ON[1..],
        &cases.each_ref().map(|(name, sql)| (*name, sql.as_str())),
    );

    let points = LazyCell::new(|| {
        let bench = Bench::default();
        tables(&bench);
        ["a", "b"].map(|name| bench.points_of(name))
    });
    let mut group = c.benchmark_group("nearest");
    group.sampling_mode(SamplingMode::Flat);
    for k in [1, 5] {
        group.bench_function(format!("{k} nearest/rstar"), |b| {
            let [probes, points] = &*points;
            b.iter(|| nearest_by_rstar(probes, points, k));
        });
    }
}

/// Points against points, and against polygons of 400 edges. rstar holds the points, and `geo` the polygons.
fn spatial(c: &mut Criterion) {
    const WITHIN_DISTANCE: &str = "Within a distance of 1M others";
    let polygons = LazyCell::new(|| stars(200, 1000.0));
    let tables = |bench: &Bench| {
        [("a", 1), ("b", 2)].into_iter().for_each(|(name, seed)| bench.square(name, MILLION, 1000.0, seed));
        bench.polygons("zones", &polygons);
    };
    let cases = [
        (
            WITHIN_DISTANCE,
            "SELECT count(*) FROM a JOIN b ON ST_DWithin(ST_Point(a.x, a.y), ST_Point(b.x, b.y), 2)",
        ),
        (
            "In 200 polygons of 400 edges",
            "SELECT count(*) FROM zones JOIN a ON ST_Contains(g, ST_Point(x, y))",
        ),
    ];
    compare(c, "spatial", tables, &OFF_AND_ON[1..], &cases);

    let bench = LazyCell::new(|| {
        let bench = Bench::default();
        tables(&bench);
        bench
    });
    let mut group = c.benchmark_group("spatial");
    group.sampling_mode(SamplingMode::Flat);
    for (case, sql) in cases {
        group.bench_function(format!("{case}/rstar"), |b| {
            let [points, probes] = ["a", "b"].map(|name| bench.points_of(name));
            let polygons = &*polygons;
            let count = || {
                let tree = RTree::bulk_load(points.clone());
                match case {
                    WITHIN_DISTANCE => {
                        sum_on_all_cores(&probes, |&probe| tree.locate_within_distance(probe, 4.0).count())
                    }
                    _ => sum_on_all_cores(polygons, |polygon| contained_by_rstar(polygon, &tree)),
                }
            };
            assert_eq!(count() as i64, bench.run(sql)[0].column(0).as_primitive::<Int64Type>().value(0));
            b.iter(count);
        });
    }
}

fn contained_by_rstar(polygon: &Polygon, tree: &RTree<[f64; 2]>) -> usize {
    let prepared = IntervalTreeMultiPolygon::new(&polygon.clone().into());
    let window =
        AABB::from_points(&polygon.exterior().coords().map(|&vertex| vertex.into()).collect::<Vec<_>>());
    tree.locate_in_envelope(&window).filter(|&&point| prepared.contains(&Point::from(point))).count()
}

fn sum_on_all_cores<T: Sync, S: Sum + Send>(items: &[T], term: impl Fn(&T) -> S + Sync) -> S {
    let share = items.len().div_ceil(std::thread::available_parallelism().map_or(1, usize::from));
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            items.chunks(share).map(|items| scope.spawn(|| items.iter().map(&term).sum::<S>())).collect();
        threads.into_iter().map(|thread| thread.join().expect("a search does not panic")).sum()
    })
}

/// Builds the tree and then searches on all cores, as the joins do.
fn nearest_by_rstar(probes: &[[f64; 2]], points: &[[f64; 2]], k: usize) -> f64 {
    let tree = RTree::bulk_load(points.to_vec());
    let distances = |probe: &[f64; 2]| match k {
        1 => tree.nearest_neighbor(probe).map_or(0.0, |found| found.distance_2(probe).sqrt()),
        _ => {
            tree.nearest_neighbor_iter_with_distance_2(probe).take(k).map(|(_, squared)| squared.sqrt()).sum()
        }
    };
    sum_on_all_cores(probes, distances)
}

/// Joins that a tree cannot help.
fn harm(c: &mut Criterion) {
    let tables = |bench: &Bench| {
        for (seed, (name, rows)) in
            (0..).zip([("three", 3), ("small", 3000), ("a", 2 * MILLION), ("b", 2 * MILLION)])
        {
            bench.square(name, rows, 1000.0, seed);
        }
    };
    let cases = [
        (
            "A side of 3 rows",
            "SELECT sum(a.v * s.v) FROM a JOIN three s ON a.x BETWEEN s.x - 50 AND s.x + 50",
        ),
        (
            "The same, not known from statistics",
            "SELECT sum(a.v * s.v) FROM a JOIN (SELECT * FROM small WHERE id % 1000 = 0) s ON a.x BETWEEN s.x - 50 AND s.x + 50",
        ),
        ("Unique equality keys", "SELECT sum(a.v * b.v) FROM a JOIN b ON a.id = b.id AND a.x < b.x"),
        ("No bound rule", "SELECT count(*) FROM small a JOIN small b ON gcd(a.v * b.v, 8) = 8"),
        (
            "A rule that never prunes",
            "SELECT count(*) FROM small a JOIN small b ON a.x < b.x + 1990 AND (a.v * b.v) % 7 = 0",
        ),
        ("A condition that is always true", "SELECT sum(a.v * b.v) FROM small a JOIN small b ON a.x <> b.y"),
    ];
    compare(c, "harm", tables, &OFF_AND_ON, &cases);
}

criterion_group! {
    name = benches;
    config = configured();
    targets = building, choices, nearest, spatial, harm
}
criterion_main!(benches);
