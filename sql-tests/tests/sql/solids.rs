//! Queries on 3D shapes: on a lattice where they touch all the time, and on a mesh.

use bonsai_sql_tests::{Mode, Session};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// `{a}` and `{b}` are shapes.
const PREDICATES: [&str; 14] = [
    "ST_3DIntersects({a}, {b})",
    "ST_3DDisjoint({a}, {b})",
    "ST_3DContains({a}, {b})",
    "ST_3DWithin({a}, {b})",
    "ST_3DCovers({a}, {b})",
    "ST_3DCoveredBy({a}, {b})",
    "ST_3DTouches({a}, {b})",
    "ST_3DEquals({a}, {b})",
    "ST_3DDWithin({a}, {b}, a.r)",
    "ST_3DDistance({a}, {b}) BETWEEN 1 AND 2",
    "ST_Before({a}, {b}, 'z')",
    "ST_BeforeOrAt({a}, {b}, 'X')",
    "ST_3DMaxDistance({a}, {b}) < 4",
    "ray_hit({a}, {b}) < 2",
];

/// The columns of the tables.
const SHAPES: [&str; 6] = ["ray", "point", "segment", "face", "ball", "brick"];

/// Tables `a` and `b`, with a shape of each kind, and the numbers `x`, `y`, `z` and `r`. Some are NULL or empty.
async fn lattice() -> Session {
    let (session, mut rng) = (Session::default(), StdRng::seed_from_u64(7));
    for (name, count) in [("a", 60), ("b", 40)] {
        let row = |id| {
            let numbers = [4, 4, 3, 3, 3, 2, 3, 3, 2, 3].map(|most| match rng.random_range(0..70) {
                0 => "NULL".to_owned(),
                1 => "'NaN'::double".to_owned(),
                _ => format!("{}.0", rng.random_range(0..most)),
            });
            format!("({id}, {})", numbers.join(", "))
        };
        let rows = (0..count).map(row).collect::<Vec<_>>().join(", ");
        let (p, q, s) = ("point3(x, y, z)", "point3(x + u, y + v, z + w)", "point3(i, j, k)");
        let shapes = format!(
            "ray({p}, point3(u - 1, v - 1, w)) AS ray, {p} AS point, segment3({p}, {s}) AS segment, \
             triangle({p}, {q}, {s}) AS face, sphere({p}, r) AS ball, aabb({p}, {q}) AS brick"
        );
        let source = format!("(VALUES {rows}) v(id, x, y, z, u, v, w, i, j, k, r)");
        session.run(&format!("CREATE TABLE {name} AS SELECT id, x, y, z, r, {shapes} FROM {source}")).await;
    }
    session
}

/// `None` if the function has no meaning for the two.
fn filled(form: &str, a: &str, b: &str) -> Option<String> {
    let [first, second] = [a, b].map(|shape| shape.contains("ray"));
    let is_refused = form.starts_with("ray_hit") && !first || form.contains("Max") && (first || second);
    (!is_refused).then(|| form.replace("{a}", a).replace("{b}", b))
}

#[tokio::test(flavor = "multi_thread")]
async fn every_function_filters_an_index_of_boxes_or_of_spheres() {
    let session = lattice().await;
    let constants = [
        "ray(point3(0, 0, 0), point3(1, 1, 0))",
        "point3(1, 1, 1)",
        "aabb(point3(0, 0, 0), point3(4, 4, 3))",
        "(SELECT face FROM b WHERE id = 3)",
        "sphere(point3(2, 2, 1), 3)",
        "point3('NaN'::double, 0, 0)",
        "NULL",
    ];
    let mut constants = constants.into_iter().cycle();
    for (key, volume) in [&SHAPES[1..], &["point3(x, y, z)"]]
        .concat()
        .into_iter()
        .flat_map(|key| [(key, "box"), (key, "sphere")])
    {
        session
            .run(&format!(
                "CREATE INDEX i ON a ({key}) INCLUDE (id, r) WITH (leaf_size = 2, volume = '{volume}')"
            ))
            .await;
        constants.next();
        for (form, constant) in PREDICATES.into_iter().zip(constants.by_ref()) {
            let constant =
                if form.starts_with("ray_hit") { "ray(point3(1, 1, -1), point3(0, 0, 1))" } else { constant };
            let queries = [
                filled(form, constant, key).map(|test| format!("SELECT id FROM a WHERE {test}")),
                filled(form, key, constant)
                    .map(|test| format!("SELECT count(*), sum(id) FROM a WHERE NOT {test}")),
            ];
            for sql in queries.into_iter().flatten() {
                let undecided = session.check(Mode::Compiled, &sql).await.counter("rows_undecided");
                // A distance that is NaN is left to the function, to refuse or not.
                assert!(undecided == 0 || constant == "NULL" || form.contains("a.r"), "{sql}");
            }
        }
        for order in ["", "DESC", "NULLS FIRST"] {
            let distance = format!("ST_3DDistance({key}, point3(5, 6, 7))");
            session
                .check(Mode::Compiled, &format!("SELECT id FROM a ORDER BY {distance} {order}, id LIMIT 9"))
                .await;
        }
        session.run("DROP INDEX i").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_function_joins_every_pair_of_kinds() {
    let session = lattice().await;
    let queries = [
        "SELECT a.id, b.id FROM a JOIN b ON {}",
        "SELECT a.id, b.id FROM a FULL JOIN b ON {} AND a.r <= b.r",
        "SELECT a.id, b.id FROM a LEFT JOIN b ON a.id % 2 = b.id % 2 AND {}",
        "SELECT a.id, b.id FROM a RIGHT JOIN b ON NOT {} OR a.x = b.y + 2",
        "SELECT b.id, count(a.id), sum(a.id) FROM b LEFT JOIN a ON {} GROUP BY b.id",
        "SELECT id FROM a WHERE EXISTS (SELECT 1 FROM b WHERE {})",
        "SELECT id FROM b WHERE NOT EXISTS (SELECT 1 FROM a WHERE {})",
    ];
    let mut rng = StdRng::seed_from_u64(1);
    for (pair, (a, b)) in SHAPES.into_iter().flat_map(|a| SHAPES.map(|b| (a, b))).enumerate() {
        let strategy = ["single", "dual"][rng.random_range(0..2)];
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        session.run("DROP INDEX IF EXISTS i").await;
        if b != "ray" && rng.random_bool(0.5) {
            session.run(&format!("CREATE INDEX i ON b ({b}) WITH (leaf_size = 2, volume = 'sphere')")).await;
        }
        for form in PREDICATES.into_iter().skip(pair % 5).step_by(5) {
            if let Some(test) = filled(form, &format!("a.{a}"), &format!("b.{b}")) {
                session
                    .check(Mode::Compiled, &queries[rng.random_range(0..queries.len())].replace("{}", &test))
                    .await;
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_shape_that_fails_behind_a_guard_adds_no_error() {
    let session = lattice().await;
    let sql = "SELECT a.id, b.id FROM a JOIN b ON CASE WHEN a.r - 1 >= b.x THEN ST_3DIntersects(sphere(a.point, RADIUS), b.face) END";
    // Stock makes every sphere before it joins, so it gets a radius that is never negative.
    session.set_mode(Mode::Off);
    let stock = session.run(&sql.replace("RADIUS", "abs(a.r - 1)")).await;
    session.set_mode(Mode::Compiled);
    for strategy in ["single", "dual"] {
        session.run(&format!("SET bonsai.join_strategy = '{strategy}'")).await;
        let ours = session.run(&sql.replace("RADIUS", "a.r - 1")).await;
        ours.assert_rows(&stock, sql);
        assert!(ours.traversed() && !ours.rows().is_empty());
    }
}

const FACES: usize = 2 * 30 * 30;

/// Two wavy sheets that cross, `mesh` and `other`, and some `probes` above them.
async fn sheets() -> Session {
    let session = Session::default();
    for (name, wave) in [("mesh", "sin"), ("other", "cos")] {
        let corner =
            |i: &str, j: &str| format!("point3({i}, {j}, {wave}(({i}) * 0.3) + {wave}(({j}) * 0.2))");
        let corners =
            [corner("i", "j"), corner("i + half", "j + 1 - half"), corner("i + 1", "j + 1")].join(", ");
        let cells = format!(
            "SELECT value AS id, value % 2 AS half, value / 2 % 30 AS i, value / 60 AS j FROM range({FACES})"
        );
        let rows = if name == "mesh" { "" } else { "WHERE id % 9 = 0" };
        session
            .run(&format!("CREATE TABLE {name} AS SELECT id, triangle({corners}) AS t FROM ({cells}) {rows}"))
            .await;
    }
    // Half of the rays run along an axis, through a vertex or an edge.
    let (place, direction) =
        ("point3(value * 7 % 33 - 1, value * 0.5 % 29, 3)", "point3(value % 2 * 3, value % 2, -1)");
    session
        .run(&format!(
            "CREATE TABLE probes AS SELECT value AS id, {place} AS p, {direction} AS d FROM range(100)"
        ))
        .await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn the_four_graphics_queries_prune_with_any_tree() {
    let session = sheets().await;
    let queries = [
        (
            "best=[1",
            "SELECT probes.id, min(ray_hit(ray(p, d), t)) FROM probes JOIN mesh ON ST_3DIntersects(ray(p, d), t) GROUP BY 1",
        ),
        ("best=[1", "SELECT probes.id, min(ray_hit(ray(p, d), t)) FROM probes, mesh GROUP BY 1"),
        (
            "best=[1",
            "SELECT probes.id, mesh.id FROM probes JOIN mesh ON ST_3DIntersects(ray(p, d), t) \
             QUALIFY row_number() OVER (PARTITION BY probes.id ORDER BY ray_hit(ray(p, d), t), mesh.id) = 1",
        ),
        (
            "Anti",
            "SELECT id FROM probes WHERE NOT EXISTS (SELECT 1 FROM mesh WHERE ST_3DIntersects(ray(p, d), t))",
        ),
        ("best=[1", "SELECT probes.id, min(ST_3DDistance(p, t)) FROM probes, mesh GROUP BY 1"),
        ("projection", "SELECT mesh.id, other.id FROM mesh JOIN other ON ST_3DIntersects(mesh.t, other.t)"),
        ("aggr", "SELECT count(*) FROM mesh JOIN other ON ST_3DIntersects(mesh.t, other.t)"),
    ];
    for (shown, sql) in queries {
        session.set_mode(Mode::Off);
        let stock = session.run(sql).await;
        assert!(stock.operators().is_empty() && !stock.rows().is_empty());
        session.set_mode(Mode::Auto);
        for volume in [None, Some("box"), Some("sphere")] {
            if let Some(volume) = volume {
                session.run(&format!("CREATE INDEX i ON mesh (t) WITH (volume = '{volume}')")).await;
            }
            let ours = session.run(sql).await;
            ours.assert_rows(&stock, sql);
            let (plan, tested) = (ours.explain(), ours.counter("rows_tested"));
            assert!(
                ours.traversed() && plan.contains(shown) && plan.contains("_index=i") == volume.is_some(),
                "{plan}"
            );
            assert!(tested < 100 * FACES / 6 && ours.counter("rows_undecided") == 0, "{tested} rows\n{plan}");
            session.run("DROP INDEX IF EXISTS i").await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_names_its_volume_and_still_bounds_a_points_coordinates() {
    let session = sheets().await;
    session.run("CREATE INDEX i ON probes (p) WITH (volume = 'sphere', leaf_size = 4)").await;
    let listing = session.run("SELECT keys, tree_spec FROM bonsai_indexes()").await.text();
    assert!(listing.starts_with("p tree") && listing.contains("with p in p.sphere"), "{listing}");
    let outcome = session.check(Mode::Compiled, "SELECT id FROM probes WHERE p['x'] < 2").await;
    assert!(outcome.counter("rows_tested") < 50);

    session.run("CREATE TABLE cloud AS SELECT value % 30 AS x, value / 30 % 30 AS y, value / 900 AS z FROM range(2700)").await;
    session.run("DROP INDEX i").await;
    session.run("CREATE INDEX c ON cloud (x, y, z)").await;
    let sql = "SELECT count(*) FROM probes JOIN cloud ON ST_3DDWithin(p, point3(x, y, z), 2)";
    assert!(session.check(Mode::Auto, sql).await.explain().contains("_index=c"));
}

#[tokio::test]
async fn functions_give_the_values_that_geometry_does() {
    let session = Session::default();
    let face = "triangle(point3(0, 0, 0), point3(4, 0, 0), point3(0, 4, 0))";
    let cases = [
        ("ray_hit(ray(point3(1, 1, 5), point3(0, 0, -2)), {})", "5.0"),
        ("ray_hit(ray(point3(-3, 0, 0), point3(1, 0, 0)), {})", "3.0"),
        ("ray_hit(ray(point3(1, 1, 5), point3(0, 0, 2)), {})", "NULL"),
        ("ray_hit(NULL, {})", "NULL"),
        ("ST_3DDistance({}, sphere(point3(1, 1, 5), 2))", "3.0"),
        ("ST_3DMaxDistance({}, point3(0, 0, 3))", "5.0"),
        (
            "round(ST_3DDistance(ray(point3(0, 0, 0), point3(5, -9, -1)), ray(point3(-1, -3, 3), point3(0.5, -0.9, -0.1))), 3)",
            "3.953",
        ),
        ("ST_3DClosestPoint({}, point3(3, 3, 1))", "{x: 2.0, y: 2.0, z: 0.0}"),
        ("ST_3DClosestPoint(sphere(point3(1, 1, 5), 2), {})", "{x: 1.0, y: 1.0, z: 3.0}"),
        ("ST_3DClosestPoint({}, point3('NaN'::double, 3, 1))", "NULL"),
        (
            "ST_3DWithin(point3(1, 1, 0), {}), ST_3DWithin(point3(1, 0, 0), {}), ST_3DCoveredBy(point3(1, 0, 0), {})",
            "true false true",
        ),
        ("ST_3DDisjoint({}, point3(1, 1, 1e-300)), ST_3DDWithin({}, point3(1, 1, 2), 2)", "true true"),
        (
            "ST_Before({}, point3(0, 0, 0), 'z'), ST_BeforeOrAt({}, point3(0, 0, 0), 'z'), ST_Before(NULL, {}, 'x')",
            "false true NULL",
        ),
    ];
    for (call, expected) in cases {
        let columns = call
            .replace("), ST_", ") AS {name}, ST_")
            .replacen("{name}", "first", 1)
            .replacen("{name}", "second", 1);
        assert_eq!(
            session.run(&format!("SELECT {}", columns.replace("{}", face))).await.text(),
            expected,
            "{call}"
        );
    }
}

#[tokio::test]
async fn what_has_no_meaning_is_refused_by_name() {
    let session = lattice().await;
    let cases = [
        (
            "SELECT ray_hit(face, ray) FROM a LIMIT 0",
            "ray_hit does not apply to (triangle, ray): its first argument must be a ray",
        ),
        (
            "SELECT ST_3DMaxDistance(ball, ray) FROM a LIMIT 0",
            "st_3dmaxdistance does not apply to (sphere, ray)",
        ),
        (
            "SELECT ST_3DIntersects(face, ST_Point(x, y)) FROM a",
            "argument 2 of st_3dintersects must be a 3D shape",
        ),
        (
            "SELECT ST_Intersects(ST_Point(x, y), brick) FROM a",
            "st_intersects takes 2D geometry, not a 3D aabb",
        ),
        ("SELECT ST_Before(ST_Point(x, y), face, 'x') FROM a", "argument 1 of st_before must be a 3D shape"),
        ("SELECT ST_Before(face, face, 'w') FROM a", "the axis must be 'x', 'y' or 'z', not 'w'"),
        ("SELECT ST_3DDistance(face) FROM a", "st_3ddistance takes 2 arguments, not 1"),
        ("SELECT ST_3DDWithin(face, ball, -1) FROM a", "must not be negative, but is -1"),
        ("SELECT point3(x + 1e60, 0, 0) FROM a", "no number of a point3 may be larger than 1e50"),
        ("CREATE INDEX i ON a (ray)", "cannot index ray: no volume holds a ray"),
    ];
    for (sql, cause) in cases {
        let error =
            session.try_run(sql).await.map_or_else(|error| error.to_string(), |outcome| outcome.text());
        assert!(error.contains(cause), "{sql}: {error}");
    }
}
