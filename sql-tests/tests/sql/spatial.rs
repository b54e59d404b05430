//! Spatial queries of every shape, on a grid where boundaries touch all the time, and the work they do.

use bonsai_sql_tests::{Mode, Session};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// `{a}` and `{b}` are geometries.
const PREDICATES: [&str; 20] = [
    "ST_Intersects({a}, {b})",
    "ST_Disjoint({a}, {b})",
    "ST_Contains({a}, {b})",
    "ST_Within({a}, {b})",
    "ST_Covers({a}, {b})",
    "ST_CoveredBy({a}, {b})",
    "ST_Touches({a}, {b})",
    "ST_Equals({a}, {b})",
    "ST_Crosses({a}, {b})",
    "ST_Overlaps({a}, {b})",
    "ST_DWithin({a}, {b}, a.r)",
    "ST_Distance({a}, {b}) BETWEEN 1 AND 2",
    "ST_MaxDistance({a}, {b}) < 5",
    "ST_DistanceSphere({a}, {b}) < 250000",
    "({a} && {b})",
    "ST_Relate({a}, {b}, '1********')",
    "ST_DWithin({a}::geography, {b}, a.r * 100000)",
    "ST_Intersects({a}, {b}::geography)",
    "ST_Before({a}, {b}, 'x')",
    "ST_BeforeOrAt({a}, {b}, 'y')",
];

/// Some are invalid, empty, NULL or have NaN.
fn wkt(rng: &mut StdRng) -> String {
    let (size, [x, y]) = ([1, 3, 8][rng.random_range(0..3)], [(); 2].map(|()| rng.random_range(0..6)));
    let [p, q, r, s] =
        [(); 4].map(|()| format!("{} {}", x + rng.random_range(0..=size), y + rng.random_range(0..=size)));
    let square = format!("({x} {y},{0} {y},{0} {1},{x} {1},{x} {y})", x + size, y + size);
    match rng.random_range(0..14) {
        0..3 => format!("POINT({p})"),
        3 => format!("MULTIPOINT({p},{q},EMPTY)"),
        4 | 5 => format!("LINESTRING({p},{q},{r})"),
        6 | 7 => format!("POLYGON({square})"),
        8 => format!("POLYGON({square},({p},{q},{r},{p}))"),
        9 => format!("POLYGON(({p},{q},{r},{s},{p}))"),
        10 => format!("MULTIPOLYGON(({square}),(({p},{q},{r},{p})))"),
        11 => format!("GEOMETRYCOLLECTION(POINT({s}),LINESTRING({p},{s}),POLYGON(({p},{q},{r},{p})))"),
        12 => ["POINT EMPTY", "POLYGON EMPTY", "LINESTRING(1 NaN,2 2)"][rng.random_range(0..3)].to_owned(),
        _ => String::new(),
    }
}

/// Tables `a` and `b`, each of a geometry `g`, a point `(x, y)` and a number `r`.
pub(crate) async fn grid() -> Session {
    let (session, mut rng) = (Session::default(), StdRng::seed_from_u64(6));
    for (name, count) in [("a", 70), ("b", 40)] {
        let row = |id| {
            let [x, y, r] = [9, 9, 3].map(|most| match rng.random_range(0..25) {
                0 => "NULL".to_owned(),
                1 => "'NaN'::double".to_owned(),
                _ => format!("{}.0", rng.random_range(0..most)),
            });
            format!("({id}, '{}', {x}, {y}, {r})", wkt(&mut rng))
        };
        let rows = (0..count).map(row).collect::<Vec<_>>().join(", ");
        let select = "SELECT id, ST_GeomFromText(nullif(w, '')) AS g, x, y, r";
        session.run(&format!("CREATE TABLE {name} AS {select} FROM (VALUES {rows}) v(id, w, x, y, r)")).await;
    }
    session
}

fn filled(form: &str, a: &str, b: &str) -> String {
    form.replace("{a}", a).replace("{b}", b)
}

#[tokio::test(flavor = "multi_thread")]
async fn every_function_filters_an_index_with_either_argument_constant() {
    let session = grid().await;
    session.run("CREATE INDEX i ON a (g, r, ST_Point(x, y)) INCLUDE (id) WITH (leaf_size = 2)").await;
    let constants = [
        "'POLYGON((0 0,8 0,8 8,3 8,0 0))'",
        "ST_Point(3, 3)",
        "(SELECT g FROM b WHERE id = 3)",
        "'POINT EMPTY'",
        "NULL",
    ];
    let mut modes = [Mode::Interpreted, Mode::Compiled, Mode::Interpreted].into_iter().cycle();
    for (form, constant) in PREDICATES.into_iter().flat_map(|form| constants.map(|constant| (form, constant)))
    {
        let [first, second, point] =
            [("g", constant), (constant, "g"), (constant, "ST_Point(x, y)")].map(|(a, b)| filled(form, a, b));
        for sql in [
            format!("SELECT id FROM a WHERE {first}"),
            format!("SELECT count(*), sum(id) FROM a WHERE NOT {second} AND r < 2"),
            format!("SELECT id FROM a WHERE {point} OR {second} IS NULL"),
        ] {
            let outcome = session.check(modes.next().unwrap(), &sql).await;
            let asks_host = ["Sphere", "geography", "Relate"].iter().any(|word| form.contains(word));
            assert!(asks_host || outcome.counter("rows_undecided") < 10, "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_constant_gives_what_a_column_of_it_gives() {
    let session = grid().await;
    for constant in ["'POLYGON((2 2,5 2,5 5,2 2))'", "'POINT(3 3)'", "'POINT EMPTY'"] {
        let select = format!("SELECT r, g, ST_Point(x, y) AS p, ST_GeomFromText({constant}) AS c FROM a");
        session.run(&format!("CREATE OR REPLACE TABLE beside AS {select}")).await;
        for form in PREDICATES {
            let truths = |shape| {
                let all = [("g", shape), (shape, "p")].map(|(a, b)| filled(form, a, b));
                format!("SELECT ST_AsText(g), ST_AsText(p), r, {} FROM beside a", all.join(", "))
            };
            session.run(&truths(constant)).await.assert_rows(&session.run(&truths("c")).await, form);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_function_joins_in_every_way() {
    let session = grid().await;
    let queries = [
        "SELECT a.id, b.id FROM a JOIN b ON {}",
        "SELECT a.id, b.id FROM a FULL JOIN b ON {} AND a.r <= b.r",
        "SELECT a.id, b.id FROM a LEFT JOIN b ON a.id % 2 = b.id % 2 AND {}",
        "SELECT a.id, b.id FROM a RIGHT JOIN b ON NOT {} OR a.x = b.y + 5",
        "SELECT b.id, count(a.id), sum(a.id) FROM b LEFT JOIN a ON {} GROUP BY b.id",
        "SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {})",
        "SELECT id FROM b WHERE NOT EXISTS (SELECT 1 FROM a WHERE {})",
        "SELECT id FROM a WHERE id < 3 OR EXISTS (SELECT 1 FROM b WHERE {})",
    ];
    let arguments = [
        ("a.g", "b.g"),
        ("ST_Point(a.x, a.y)", "b.g"),
        ("b.g", "a.g"),
        ("ST_Point(b.x, b.y)", "ST_Point(a.x, a.y)"),
        ("ST_Envelope(a.g)", "ST_Centroid(b.g)"),
    ];
    let mut arguments = arguments.into_iter().cycle();
    for (strategy, mode) in [("single", Mode::Compiled), ("dual", Mode::Interpreted)] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        for (form, query) in PREDICATES.into_iter().flat_map(|form| queries.map(|query| (form, query))) {
            let (a, b) = arguments.next().unwrap();
            session.check(mode, &query.replace("{}", &filled(form, a, b))).await;
        }
        session.run("CREATE INDEX IF NOT EXISTS i ON b (g) WITH (leaf_size = 2)").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_distance_ranks_in_both_directions() {
    let session = grid().await;
    session.run("CREATE INDEX i ON a (g) WITH (leaf_size = 2)").await;
    for function in ["ST_Distance", "ST_MaxDistance", "ST_DistanceSphere"] {
        for (order, extreme) in [("ASC", "min"), ("DESC NULLS LAST", "max"), ("DESC", "max")] {
            for sql in [
                format!(
                    "SELECT id FROM a ORDER BY {function}(g, 'LINESTRING(9 0,12 9)') {order}, id LIMIT 3"
                ),
                format!("SELECT b.id, {extreme}({function}(a.g, b.g)) FROM a, b GROUP BY b.id"),
                format!(
                    "SELECT a.id, b.id FROM a JOIN b ON ST_Disjoint(a.g, b.g) ORDER BY {function}(a.g, b.g) {order}, a.id, b.id LIMIT 9"
                ),
                format!(
                    "SELECT a.id, b.id FROM a, b QUALIFY rank() OVER (PARTITION BY b.id ORDER BY {function}(ST_Point(b.x, b.y), a.g) {order}) <= 2"
                ),
            ] {
                for mode in [Mode::Interpreted, Mode::Compiled] {
                    session.check(mode, &sql).await;
                }
            }
        }
    }
}

pub(crate) const POINTS: usize = 40_000;

/// Points `p` on a grid, and 20 `zones` of 400 edges each.
pub(crate) async fn zones() -> Session {
    let session = Session::default();
    let points = "SELECT value AS id, value % 200 AS x, value / 200 AS y, value * 7919 % 100 AS ts";
    session
        .run(&format!("CREATE TABLE p AS SELECT *, ST_Point(x, y) AS g FROM ({points} FROM range({POINTS}))"))
        .await;
    let zone = |id: usize| {
        let vertex = |step: usize| {
            let (sin, cos) = ((step % 400) as f64 * std::f64::consts::TAU / 400.0).sin_cos();
            format!("{} {}", 10.0 * id as f64 + 90.0 * cos, 100.0 + 90.0 * sin)
        };
        format!("({id}, 'POLYGON(({}))')", (0..=400).map(vertex).collect::<Vec<_>>().join(","))
    };
    let zones = (0..20).map(zone).collect::<Vec<_>>().join(", ");
    session
        .run(&format!(
            "CREATE TABLE zones AS SELECT id, ST_GeomFromText(w) AS g FROM (VALUES {zones}) v(id, w)"
        ))
        .await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn polygons_take_whole_subtrees_of_points() {
    let session = zones().await;
    for sql in [
        "SELECT z.id, count(*) FROM zones z JOIN p ON ST_Contains(z.g, p.g) GROUP BY z.id",
        "SELECT count(*) FROM p JOIN zones z ON ST_Within(ST_Point(p.x, p.y), z.g)",
        "SELECT count(*) FROM zones z JOIN p ON ST_DWithin(z.g, p.g, 1) WHERE z.id < 4",
    ] {
        let outcome = session.check(Mode::Auto, sql).await;
        let matches: usize =
            outcome.rows().iter().map(|row| row[row.len() - 1].parse::<usize>().unwrap()).sum();
        let work = ["rows_tested", "shapes_tested", "rows_undecided"].map(|name| outcome.counter(name));
        assert!(work[0] < matches / 3 && work[1] < matches / 3 && work[2] == 0, "{sql}: {matches} {work:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn points_of_which_few_meet_a_shape_stream_past_a_tree_of_the_shapes() {
    let session = zones().await;
    let plot = "ST_Buffer(ST_Point(value % 10 * 20, value / 10 * 20), 1)";
    session.run(&format!("CREATE TABLE plots AS SELECT value AS id, {plot} AS g FROM range(100)")).await;
    let sql = "SELECT z.id, count(*), max(p.ts) FROM plots z JOIN p ON ST_DWithin(z.g, p.g, 1) GROUP BY z.id";
    let outcome = session.check(Mode::Auto, sql).await;
    let matches: usize = outcome.rows().iter().map(|row| row[1].parse::<usize>().unwrap()).sum();
    assert!((100..POINTS / 10).contains(&matches), "{matches}");
    // Each point probes, so each visits a node. A hundred shapes that probed the points would visit far fewer.
    assert!(outcome.counter("nodes_visited") >= POINTS, "{}", outcome.explain());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shape_and_a_scalar_prune_one_tree_together() {
    let session = zones().await;
    session.run("CREATE INDEX i ON p (g, ts)").await;
    let near = "ST_DWithin(p.g, ST_Centroid(z.g), z.id)";
    let [alone, together] = ["", "AND p.ts BETWEEN z.id AND z.id + 3"]
        .map(|window| format!("SELECT p.id, z.id FROM zones z JOIN p ON {near} {window}"));
    let (alone, together) =
        (session.check(Mode::Compiled, &alone).await, session.check(Mode::Compiled, &together).await);
    assert!(
        together.explain().contains("index") && together.counter("kernels_compiled") > 0,
        "{}",
        together.explain()
    );
    assert!(together.counter("rows_tested") * 3 < alone.counter("rows_tested"));
    // Between points, boxes are the whole truth.
    assert_eq!(together.counter("shapes_tested"), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_search_for_the_nearest_shape_measures_few() {
    let session = zones().await;
    session.run("CREATE INDEX i ON p (g)").await;
    let sql =
        "SELECT id FROM p ORDER BY ST_Distance(g, 'LINESTRING(-50 150,150 -50,300 -50)') DESC, id LIMIT 3";
    assert!(session.check(Mode::Auto, sql).await.counter("shapes_tested") < POINTS / 50);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_guard_keeps_a_malformed_row_from_failing_a_join() {
    let session = grid().await;
    session.run("CREATE TABLE w (id INT, text VARCHAR) AS VALUES (1, 'POINT(3 3)'), (900, 'POINT(')").await;
    let sql = "SELECT a.id FROM a JOIN w ON CASE WHEN w.id < a.id THEN ST_Distance(a.g, w.text) END < 1";
    assert!(!session.check(Mode::Compiled, sql).await.rows().is_empty());
    let error =
        session.try_run("SELECT a.id FROM a JOIN w ON ST_Intersects(a.g, w.text)").await.err().unwrap();
    assert!(error.to_string().contains("character 7 of 'POINT('"), "{error}");
}
