//! Lines and polygons on the sphere, where arcs leave the boxes of their vertices; and joins on `ST_KNN`.

use bonsai_sql_tests::{Mode, Session};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::spatial::grid;

const ROUTES: usize = 300;

/// `routes` of all lengths, some over the poles and the antimeridian, and `ports`.
async fn globe() -> Session {
    let (session, mut rng) = (Session::default(), StdRng::seed_from_u64(23));
    let mut route = |id: usize| {
        let size = if id.is_multiple_of(10) { 170.0 } else { 3.0_f64 };
        let (x, y) = (rng.random_range(-180.0..180.0), rng.random_range(-90.0..90.0));
        let [a, b, c] = [(); 3].map(|()| {
            let (x, y) = (x + rng.random_range(-size..size), y + rng.random_range(-size..size) / 9.0);
            format!("{} {}", (x + 540.0) % 360.0 - 180.0, y.clamp(-90.0, 90.0))
        });
        let shape =
            [format!("LINESTRING({a},{b})"), format!("POLYGON(({a},{b},{c},{a}))"), format!("POINT({a})")];
        format!("({id}, '{}')", shape[id % 3])
    };
    let routes = Vec::from_iter((0..ROUTES).map(&mut route)).join(", ");
    session
        .run(&format!("CREATE TABLE routes AS SELECT id, w::geography AS g FROM (VALUES {routes}) v(id, w)"))
        .await;
    let place = "ST_Point(value * 137 % 360 - 180, value * 53 % 181 - 90)";
    session.run(&format!("CREATE TABLE ports AS SELECT value AS id, {place} AS g FROM range(60)")).await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn joins_and_searches_find_every_arc_and_measure_few() {
    let session = globe().await;
    for (strategy, mode) in [("single", Mode::Compiled), ("dual", Mode::Interpreted)] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        for sql in [
            "SELECT r.id, p.id FROM routes r JOIN ports p ON ST_DWithin(r.g, p.g, 300000)",
            "SELECT r.id, p.id FROM routes r JOIN ports p ON NOT p.g <-> r.g < 19000000",
            "SELECT a.id, b.id FROM routes a JOIN routes b ON ST_Intersects(a.g, b.g) WHERE a.id < 60",
            "SELECT p.id, min(ST_Distance(r.g, p.g)) FROM ports p, routes r GROUP BY p.id",
        ] {
            let outcome = session.check(mode, sql).await;
            assert!(
                outcome.rows().len() > 20 && outcome.counter("rows_undecided") < 60 * ROUTES / 4,
                "{sql}"
            );
        }
        session.run("CREATE INDEX IF NOT EXISTS i ON routes (g) WITH (leaf_size = 2)").await;
    }
    for place in ["POINT(0 90)", "POINT(180 10)", "LINESTRING(-100 60,70 60)"] {
        let outcome = session
            .check(Mode::Compiled, &format!("SELECT id FROM routes WHERE ST_DWithin(g, '{place}', 5e5)"))
            .await;
        assert!(!outcome.rows().is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_knn_join_gives_what_a_window_does() {
    let session = grid().await;
    // Distances are compared, since either of two equally near rows may be the last.
    let ranked = |measure: &str, rest: &str| {
        format!(
            "SELECT id, d FROM (SELECT a.id, {measure}(a.g, b.g) AS d, row_number() OVER (PARTITION BY a.id ORDER BY {measure}(a.g, b.g)) AS n
             FROM a, b WHERE {measure}(a.g, b.g) IS NOT NULL) WHERE n <= 3 {rest}"
        )
    };
    let with_all = |found: String| format!("SELECT a.id, d FROM a LEFT JOIN ({found}) f ON a.id = f.id");
    let (flat, near) = (ranked("ST_Distance", ""), ranked("ST_Distance", "AND d > 0"));
    for (from, expected) in [
        ("a JOIN b ON ST_KNN(a.g, b.g, 3)", flat.clone()),
        ("b JOIN a ON ST_KNN(a.g, b.g, 3, false)", flat.clone()),
        ("a, b, range(1) WHERE ST_KNN(a.g, b.g, 3) AND a.g <-> b.g > 0", near.clone()),
        ("a LEFT JOIN b ON ST_KNN(a.g, b.g, 3)", with_all(flat)),
        ("b RIGHT JOIN a ON a.g <-> b.g > 0 AND ST_KNN(a.g, b.g, 3)", with_all(near)),
        ("a JOIN b ON ST_KNN(a.g, b.g, 3, true)", ranked("ST_DistanceSphere", "")),
        ("a JOIN b ON ST_KNN(a.g::geography, b.g, 3)", ranked("ST_DistanceSphere", "")),
    ] {
        session.set_mode(Mode::Off);
        let expected = session.run(&expected).await;
        let measure = if from.contains("true") || from.contains("geography") {
            "ST_DistanceSphere"
        } else {
            "ST_Distance"
        };
        for mode in [Mode::Interpreted, Mode::Compiled] {
            session.set_mode(mode);
            let ours = session.run(&format!("SELECT a.id, {measure}(a.g, b.g) AS d FROM {from}")).await;
            ours.assert_rows(&expected, from);
            assert!(ours.traversed() && ours.explain().contains("best=[3"), "{}", ours.explain());
        }
    }
    for (from, cause) in [
        ("a JOIN b ON ST_KNN(a.g, b.g, 3) OR a.id = 1", "outside OR"),
        ("a WHERE ST_KNN('POINT(1 1)', a.g, 3)", "ORDER BY"),
        ("a JOIN b ON ST_KNN(a.g, b.g, 0)", "from 1"),
        ("a JOIN b ON ST_KNN(a.g, b.g, a.id)", "constant"),
        ("a FULL JOIN b ON ST_KNN(a.g, b.g, 3)", "Full join"),
    ] {
        let error = session.try_run(&format!("SELECT count(*) FROM {from}")).await.err().unwrap();
        assert!(error.to_string().contains(cause), "{from}: {error}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn arcs_of_one_meridian_meet_only_where_they_overlap() {
    let session = Session::default();
    let arc = "ST_MakeLine(ST_Point(x, y), ST_Point(x, y + 2))::geography";
    let places = "SELECT value % 20 AS x, value / 20 AS y FROM range(200)";
    session.run(&format!("CREATE TABLE arcs AS SELECT x, y, {arc} AS g FROM ({places})")).await;
    let metres = "greatest(abs(a.y - b.y) - 2, 0) * radians(1) * 6371008.771415059";
    let right = format!("count(*) FILTER (WHERE abs(ST_Distance(a.g, b.g) - {metres}) < 1e-6)");
    let outcome = session.run(&format!("SELECT {right} FROM arcs a JOIN arcs b ON a.x = b.x")).await;
    assert_eq!(outcome.text(), "2000");
}
