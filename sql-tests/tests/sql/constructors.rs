//! Bounds through the functions that make shapes, and the marks that those pass on.

use bonsai_sql_tests::{Mode, Session};

use crate::spatial::{POINTS, grid, zones};

/// Each is of `a.g`, and some of `{b}` too.
const MADE: [&str; 16] = [
    "ST_Buffer(a.g, 1, 1)",
    "ST_Buffer(a.g, CASE WHEN a.r < 9 THEN a.r END - 1, 'quad_segs=1 endcap=square join=mitre')",
    "ST_Expand(a.g, a.r - 1)",
    "ST_Envelope(a.g)",
    "ST_Centroid(a.g)",
    "ST_PointOnSurface(a.g)",
    "ST_ConvexHull(a.g)",
    "ST_Simplify(a.g, a.r)",
    "ST_UnaryUnion(a.g)",
    "ST_Intersection(a.g, {b})",
    "ST_Difference(a.g, {b})",
    "ST_SymDifference({b}, a.g)",
    "ST_Union(a.g, {b})",
    "ST_Collect(ST_Centroid(a.g), {b})",
    "ST_MakeLine({b}, a.g)",
    "ST_MakeEnvelope(a.x, a.y, a.x + a.r, 3)",
];

#[tokio::test(flavor = "multi_thread")]
async fn an_index_on_a_shape_bounds_what_is_made_of_it() {
    let session = grid().await;
    session.run("CREATE INDEX i ON a (g, r, x, y) WITH (leaf_size = 2)").await;
    let tests = [
        "ST_Intersects(?, 'POLYGON((6 6,30 6,30 30,6 30,6 6))')",
        "NOT ST_Within(?, 'POLYGON((-2 -2,9 -2,9 9,-2 9,-2 -2))')",
        "ST_Covers(?, 'POINT(7 7)') IS NOT FALSE",
        "ST_MaxDistance(?, 'POINT(0 0)') > 9",
    ];
    let mut tests = tests.into_iter().cycle();
    for (at, made) in MADE.into_iter().enumerate() {
        let made = made.replace("{b}", ["'LINESTRING(0 0,3 3)'", "ST_Point(a.x, a.y)"][at % 2]);
        for test in tests.by_ref().take(3) {
            session
                .check(Mode::Compiled, &format!("SELECT id FROM a WHERE {}", test.replace('?', &made)))
                .await;
        }
        let nearest = format!("SELECT id FROM a ORDER BY {made} <-> 'POINT(20 20)', id LIMIT 2");
        session.check(Mode::Interpreted, &nearest).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shape_that_is_made_of_both_sides_bounds_a_join() {
    let session = grid().await;
    for (made, strategy) in
        MADE.into_iter().filter(|made| made.contains("{b}")).zip(["single", "dual"].into_iter().cycle())
    {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        let condition =
            format!("ST_DWithin({}, ST_Point(b.x, b.y), 1) AND b.id < 15", made.replace("{b}", "b.g"));
        let outcome = session
            .check(Mode::Interpreted, &format!("SELECT a.id, b.id FROM a LEFT JOIN b ON {condition}"))
            .await;
        assert!(outcome.counter("rows_undecided") < 70 * 15, "{condition}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn few_rows_are_buffered() {
    let session = zones().await;
    session.run("CREATE INDEX i ON p (g)").await;
    session.run("CREATE TABLE few AS SELECT id, g, 1 + id % 2 AS reach FROM p WHERE id % 2001 = 0").await;
    for (sql, count) in [
        ("SELECT count(*) FROM p WHERE ST_Intersects(ST_Buffer(g, 1.5), ST_Point(50, 50))", "9"),
        ("SELECT count(*) FROM p WHERE ST_Buffer(g, 1.5) && (SELECT g FROM few WHERE id = 2001)", "9"),
        ("SELECT count(*) FROM p JOIN few ON ST_Contains(ST_Buffer(p.g, 0.5), few.g)", "20"),
        ("SELECT count(*) FROM p JOIN few ON ST_Contains(ST_Buffer(p.g, few.reach / 4.0), few.g)", "20"),
    ] {
        session.set_mode(Mode::Auto);
        let outcome = session.run(sql).await;
        assert!(
            outcome.explain().contains("index") && outcome.counter("rows_tested") < POINTS / 20,
            "{}",
            outcome.explain()
        );
        assert_eq!(outcome.text(), count);
    }
}

#[tokio::test]
async fn what_is_made_stays_in_its_reference_system() {
    let session = Session::default();
    session.run("CREATE TABLE t (id INT, g geometry(Point, 3857))").await;
    session.run("INSERT INTO t VALUES (1, 'POINT(0 0)'), (2, ST_Point(111319.49079327357, 0))").await;
    for made in [
        "SELECT ST_Buffer(g, 0.001) AS g FROM t",
        "SELECT ST_Union(ST_Point(0, 0), g) AS g FROM t",
        "SELECT ST_Union(g) AS g FROM t",
        "SELECT ST_Collect(g) AS g FROM t GROUP BY id",
        "SELECT ST_MakeLine(g ORDER BY id) AS g FROM t",
        "SELECT ST_Extent(g) AS g FROM t",
        "SELECT (ST_Dump(g)).geom AS g FROM t",
        "SELECT d.geom AS g FROM t, ST_Dump(t.g) d",
        "SELECT ST_SetSRID(ST_AsBinary(g), 3857) AS g FROM t",
        "SELECT ST_AsText(g)::geometry(Geometry, 3857) AS g FROM t",
    ] {
        session.run(&format!("CREATE OR REPLACE TABLE made AS {made}")).await;
        for from in ["made".to_owned(), format!("({made})")] {
            let sql =
                format!("SELECT min(ST_SRID(g)), round(max(ST_XMax(ST_Transform(g, 4326))), 6) FROM {from}");
            assert_eq!(session.run(&sql).await.rows(), [["3857", "1.0"]], "{made}");
        }
    }
    for lost in [
        "coalesce(g, g)",
        "(SELECT max(g) FROM t WHERE id = 2)",
        "ST_Collect([g, g])",
        "ST_Buffer(nullif(g, NULL), 0.001)",
    ] {
        let sql = format!(
            "SELECT ST_SRID({lost}), round(ST_XMax(ST_Transform({lost}, 4326)), 6) FROM t WHERE id = 2"
        );
        assert_eq!(session.run(&sql).await.rows(), [["3857", "1.0"]], "{lost}");
    }
    let error = session.try_run("SELECT ST_Difference(g, ST_Point(0, 0, 4326)) FROM t").await.err().unwrap();
    assert!(error.to_string().contains("ST_Transform"), "{error}");
}
