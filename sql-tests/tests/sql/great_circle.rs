//! A great-circle distance, written out, on the whole globe.

use bonsai_sql_tests::{Mode, Session};

const PLACES: usize = 20_000;
/// The poles, both sides of the antimeridian, and an everyday place.
const CENTRES: [(f64, f64); 6] =
    [(90.0, 0.0), (-90.0, 33.0), (88.5, -120.0), (10.0, 180.0), (-40.0, -179.5), (48.0, 2.0)];

/// The haversine formula with and without a clamp, its `atan2` form, and the law of cosines.
fn distances(a: [&str; 2], b: [&str; 2]) -> [String; 4] {
    let half = |part: usize| format!("power(sin(radians({} - {}) / 2), 2)", a[part], b[part]);
    let cosines = format!("cos(radians({})) * cos(radians({}))", a[0], b[0]);
    let h = format!("({} + {cosines} * {})", half(0), half(1));
    let sines = format!("sin(radians({})) * sin(radians({}))", a[0], b[0]);
    [
        format!("12742 * asin(sqrt(least(1.0, {h})))"),
        format!("2 * 6371 * asin(sqrt({h}))"),
        format!("12742 * atan2(sqrt({h}), sqrt(abs(1 - {h})))"),
        format!(
            "6371 * acos(least(1, greatest(-1, {sines} + {cosines} * cos(radians({} - {})))))",
            a[1], b[1]
        ),
    ]
}

async fn globe() -> Session {
    let session = Session::default();
    let centres = CENTRES.map(|(lat, lon)| format!("({lat:?}, {lon:?})")).join(", ");
    session.run(&format!("CREATE TABLE c AS SELECT row_number() OVER () AS id, column1 AS lat, column2 AS lon FROM (VALUES {centres})")).await;
    // Evenly in degrees, and so densest at the poles. Some lie exactly on them and on the antimeridian.
    let places =
        "SELECT value AS id, value * 7919 % 1801 / 10.0 - 90 AS lat, value * 12347 % 721 / 2.0 - 180 AS lon";
    session.run(&format!("CREATE TABLE p AS {places} FROM range({PLACES})")).await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_and_a_search_prune_everywhere() {
    let session = globe().await;
    session.run("CREATE INDEX i ON p (lat, lon) WITH (leaf_size = 8)").await;
    for ((lat, lon), mode) in CENTRES.into_iter().zip([Mode::Compiled, Mode::Interpreted].into_iter().cycle())
    {
        for distance in distances(["lat", "lon"], [&format!("{lat:?}"), &format!("{lon:?}")]) {
            for sql in [
                format!("SELECT id, lon > 0 FROM p WHERE {distance} <= 400"),
                format!("SELECT id FROM p ORDER BY {distance}, id LIMIT 5"),
            ] {
                session.set_mode(mode);
                let outcome = session.run(&sql).await;
                // Stock rejects some of these sorts unless a CASE hides the key.
                let plain = format!(
                    "SELECT id FROM (SELECT id, CASE WHEN id >= 0 THEN {distance} END AS d FROM p) ORDER BY d, id LIMIT 5"
                );
                session.set_mode(Mode::Off);
                outcome
                    .assert_rows(&session.run(if sql.contains("LIMIT") { &plain } else { &sql }).await, &sql);
                assert!(
                    outcome.traversed() && outcome.counter("rows_tested") < PLACES / 8,
                    "{sql}: {}",
                    outcome.counter("rows_tested")
                );
                let wraps = lon.abs() > 179.0 && !sql.contains("LIMIT");
                assert!(
                    !wraps || outcome.text().contains("true") && outcome.text().contains("false"),
                    "{sql}"
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_and_a_nearest_join_prune_everywhere() {
    let session = globe().await;
    // The index lacks the cosines that the join would compute, and serves it all the same.
    session.run("CREATE INDEX i ON p (lat, lon)").await;
    for distance in distances(["c.lat", "c.lon"], ["p.lat", "p.lon"]) {
        for sql in [
            format!("SELECT c.id, p.id FROM c JOIN p ON {distance} <= 400"),
            format!("SELECT c.id, min({distance}) FROM c, p GROUP BY c.id"),
        ] {
            for mode in [Mode::Interpreted, Mode::Compiled] {
                let outcome = session.check(mode, &sql).await;
                assert!(outcome.rows().len() >= CENTRES.len());
                assert!(
                    outcome.counter("rows_tested") < CENTRES.len() * PLACES / 5,
                    "{sql}: {}",
                    outcome.counter("rows_tested")
                );
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_self_join_leaves_almost_no_pair_to_the_host() {
    let session = globe().await;
    let [distance, ..] = distances(["a.lat", "a.lon"], ["b.lat", "b.lon"]);
    let sql = format!(
        "WITH q AS (SELECT * FROM p WHERE id < 1500) SELECT count(*) FROM q a JOIN q b ON {distance} <= 300"
    );
    let outcome = session.check(Mode::Compiled, &sql).await;
    assert!(outcome.counter("rows_tested") < 1500 * 1500 / 10 && outcome.counter("rows_undecided") < 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_spelling_is_as_tight_as_a_distance_between_unit_vectors() {
    let (rows, session) = (700, globe().await);
    let axes = "cos(radians(lat)) * cos(radians(lon)) AS x, cos(radians(lat)) * sin(radians(lon)) AS y";
    session
        .run(&format!("CREATE TABLE q AS SELECT *, {axes}, sin(radians(lat)) AS z FROM p WHERE id < {rows}"))
        .await;
    let tested = async |distance: &str| {
        let within = format!("SELECT a.id, b.id FROM q a JOIN q b ON {distance} <= 300");
        let nearest = format!("SELECT a.id, min({distance}) FROM q a JOIN q b ON a.id <> b.id GROUP BY a.id");
        let (within, nearest) =
            (session.check(Mode::Compiled, &within).await, session.check(Mode::Compiled, &nearest).await);
        [within, nearest].map(|outcome| outcome.counter("rows_tested"))
    };
    let straight =
        tested("6371 * sqrt(power(a.x - b.x, 2) + power(a.y - b.y, 2) + power(a.z - b.z, 2))").await;
    let in_radians = "acos(least(cos((b.lon - a.lon) * pi() / 180) * cos(a.lat * pi() / 180) * cos(b.lat * pi() / 180) \
        + sin(b.lat * pi() / 180) * sin(a.lat * pi() / 180), 1)) * 6371";
    for distance in
        distances(["a.lat", "a.lon"], ["b.lat", "b.lon"]).iter().map(String::as_str).chain([in_radians])
    {
        let own = tested(distance).await;
        // With no clamp, the arc to an antipode may be NaN, and so the rows there are tested too.
        let most = if distance.contains("greatest(-1") || distance.contains("least(1.0") { 2 } else { 3 };
        assert!((0..2).all(|at| own[at] < most * straight[at]), "{distance}: {own:?}, {straight:?}");
    }
}
