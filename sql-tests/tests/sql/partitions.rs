//! Joins of which neither side fits in memory.

use std::sync::atomic::Ordering;

use bonsai_sql_tests::{Cramped, Mode, Outcome, Session};
use datafusion::execution::disk_manager::DiskManagerMode;
use futures::StreamExt;

use crate::data::{Shape, table};
use crate::joins::JOINS;
use crate::parquet::{in_pages, open, write};
use crate::resources::{assert_released, limited, set_quota};

/// Its tables have the columns of [`table`], and `more`.
async fn with_tables(shapes: [Shape; 2], more: &str) -> Session {
    let session = Session::default();
    for ((name, shape), seed) in ["a", "b"].into_iter().zip(shapes).zip(1..) {
        session.register("raw", &table(shape, seed));
        session.run(&format!("CREATE TABLE {name} AS SELECT *{more} FROM raw")).await;
    }
    session
}

async fn check(session: &Session, sql: &str) -> Outcome {
    session.set_mode(Mode::Off);
    let stock = session.run(sql).await;
    session.set_mode(Mode::Interpreted);
    let cramped = Cramped { bytes: 60_000, batch_size: 50 };
    let outcome = cramped.run(session.clone(), sql.to_owned()).await.unwrap();
    outcome.assert_rows(&stock, sql);
    assert!(outcome.counter("partitions_joined") > 0, "{sql}\n{}", outcome.explain());
    outcome
}

/// A grid of `side` by `side` points, in no order, with a `k` that 16 rows share.
fn grid(side: usize, step: usize) -> String {
    let rows = side * side;
    let ids = format!("SELECT value * {step} % {rows} AS id FROM range({rows})");
    format!("(SELECT id, id % {side} AS x, id / {side} AS y, id / 16 AS k FROM ({ids}))")
}

#[tokio::test(flavor = "multi_thread")]
async fn every_join_type_agrees_on_awkward_and_repeated_keys() {
    let conditions = [
        "abs(a.x - b.x) + abs(a.y - b.y) < 0.3 AND a.n < b.n",
        "a.k = b.k AND a.x > b.x + 9",
        "a.id = b.id + 1 AND a.x <= b.y",
        "(a.n IS NOT DISTINCT FROM b.n) AND a.id BETWEEN b.id - 9 AND b.id + 9",
        "a.id BETWEEN b.id AND b.id + CASE WHEN b.id % 200 = 0 THEN 400 ELSE 1 END",
        "a.k = b.k AND a.id - b.id BETWEEN 300 AND 309 AND CASE WHEN a.id > b.id THEN 9000 / a.id END < b.id",
    ];
    for (shapes, conditions) in [
        ([Shape::Awkward(700), Shape::NullHeavy(600)], &conditions[..]),
        ([Shape::AllEqual(600), Shape::Plain(700)], &conditions[..2]),
    ] {
        let session = with_tables(shapes, "").await;
        for (turn, condition) in conditions.iter().enumerate() {
            for join in JOINS.iter().skip(turn % 2).step_by(2) {
                check(&session, &join.replace('?', condition)).await;
            }
            check(
                &session,
                &format!("SELECT a.k, count(*), sum(b.id) FROM a FULL JOIN b ON {condition} GROUP BY a.k"),
            )
            .await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_and_columns_of_any_type_come_back_from_disk() {
    let more = ", arrow_cast('a name that no view holds ' || lpad(CAST(id * 7 % 900 AS TEXT), 4, '0'), 'Utf8View') AS name, \
        arrow_cast(k || (id % 50), 'Dictionary(Int32, Utf8)') AS tag, CAST(id AS DECIMAL(38, 2)) * 1000000000000000000 AS wide, \
        named_struct('texts', [arrow_cast(k || ' is long enough', 'Utf8View')], 'nothing', NULL) AS nested, \
        ST_MakeEnvelope(x, y, x + 0.25, y + 0.25) AS square, ST_Point(x, y) AS point, sphere(point3(x, y, n), 0.5) AS ball";
    let session = with_tables([Shape::NullHeavy(900), Shape::Plain(800)], more).await;
    for condition in [
        "a.name >= b.name AND a.name <= b.name || 'z'",
        "a.wide >= b.wide AND a.wide <= b.wide + 1000000000000000000",
        "a.tag = b.tag AND a.x < b.x - 10",
        "ST_Intersects(a.square, b.point)",
        "ST_DWithin(a.point, b.square, 0.3)",
        "ST_3DIntersects(a.ball, b.ball)",
    ] {
        let sql = format!("SELECT a.id, b.id, a.name, b.tag, a.nested FROM a FULL JOIN b ON {condition}");
        let outcome = check(&session, &sql).await;
        let all_pairs = outcome.counter("partitions_joined") * 800;
        assert!(outcome.counter("rows_reread") < all_pairs / 2, "{sql}\n{}", outcome.explain());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn searches_agree_with_ties_nulls_and_conditions() {
    let distance = "(a.x - b.x) * (a.x - b.x) + abs(a.y - b.y)";
    for shapes in [[Shape::Plain(700), Shape::Plain(600)], [Shape::NullHeavy(700), Shape::Awkward(600)]] {
        let session = with_tables(shapes, "").await;
        for (join, order) in [
            ("JOIN b ON a.id <> b.id", distance),
            ("LEFT JOIN b ON a.k = b.k AND b.id <= a.id", "b.id DESC"),
            ("JOIN b ON a.n < b.n", &format!("{distance} DESC NULLS LAST")),
        ] {
            check(&session, &format!("SELECT a.id, b.id FROM a {join} ORDER BY {order}, a.id, b.id LIMIT 7"))
                .await;
            let value = order.trim_end_matches(" NULLS LAST").trim_end_matches(" DESC");
            let best = if value == order { "min" } else { "max" };
            // DataFusion's own extremes of floats are not those of its sort order.
            let pairs = format!(
                "SELECT a.id, {best}(CAST(a.n AS BIGINT) * 3 - b.id) AS best FROM a {join} GROUP BY a.id"
            );
            check(&session, &format!("SELECT count(*), sum(best) FROM ({pairs})")).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn groups_are_numbered_across_batches() {
    let session = with_tables([Shape::NullHeavy(700), Shape::Awkward(600)], "").await;
    for (call, groups) in [("rank()", "a.id"), ("rank()", "a.k, a.n"), ("row_number()", "a.id")] {
        let order = if call == "rank()" { "" } else { ", b.id" };
        let number = format!("{call} OVER (PARTITION BY {groups} ORDER BY abs(a.id / 4 - b.id / 4){order})");
        let sql = format!(
            "SELECT a.id, b.id, {number} AS r FROM a JOIN b ON b.id BETWEEN a.id - 20 AND a.id + 20 QUALIFY r <= 6"
        );
        assert_eq!(check(&session, &sql).await.counter("regrouped"), 1, "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn rows_read_again_grow_as_the_inputs_do() {
    let cramped = Cramped { bytes: 1 << 20, batch_size: 1024 };
    for side in [128, 320] {
        let (a, b, rows) = (grid(side, 7919), grid(side, 104_729), side * side);
        let near = "a.x BETWEEN b.x AND b.x + 1 AND a.y = b.y + 0.0 * a.x";
        let nearest = "min(abs(a.x - b.x - 0.25) + abs(a.y - b.y)) AS d";
        for (sql, expected) in [
            (format!("SELECT count(*) FROM {a} a FULL JOIN {b} b ON {near}"), 2 * rows - side),
            (format!("SELECT count(*) FROM {a} a JOIN {b} b ON a.k = b.k AND a.id < b.id"), rows / 16 * 120),
            (
                format!("SELECT count(*) FROM {a} a WHERE EXISTS (SELECT 1 FROM {b} b WHERE a.id < b.id)"),
                rows - 1,
            ),
            (
                format!(
                    "SELECT CAST(4 * min(abs(a.x - b.x - 0.25) + abs(a.y - b.y)) AS INT) FROM {a} a, {b} b"
                ),
                1,
            ),
            (
                format!(
                    "SELECT count(*) FROM (SELECT a.id, {nearest} FROM {a} a, {b} b GROUP BY a.id) WHERE d = 0.25"
                ),
                rows,
            ),
        ] {
            let outcome = cramped.run(Session::default(), sql.clone()).await.unwrap();
            let (partitions, read) = (outcome.counter("partitions_joined"), outcome.counter("rows_reread"));
            assert_eq!(outcome.text(), expected.to_string(), "{sql}");
            assert!(partitions > 0 && read < 7 * rows, "{partitions} partitions read {read} rows: {sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sorted_and_exported_files_are_joined_where_they_lie() {
    let (session, folder) = (Session::default(), tempfile::TempDir::new().unwrap());
    let (rows, side) = (grid(64, 7919).replace("AS k", "AS k, nullif(id % 9, 0) AS n"), 64);
    for (name, order) in
        [("by_id", "ORDER BY id"), ("by_x", "ORDER BY x, y"), ("unsorted", "ORDER BY md5(id::text)")]
    {
        let path = folder.path().join(format!("{name}.parquet"));
        write(&session, &format!("SELECT * FROM {rows} {order}"), &path, in_pages(30)).await;
        open(&session, name, &path).await;
    }
    let path = folder.path().join("exported.parquet");
    session.run(&format!("CREATE TABLE t AS {rows}")).await;
    session.run("CREATE INDEX p ON t (x, y)").await;
    session.run(&format!("CALL bonsai_export('p', '{}')", path.display())).await;
    open(&session, "exported", &path).await;

    let (near, filtered) =
        ("abs(a.x - b.x) + abs(a.y - b.y) < 2", "(SELECT id, x, y + 0 AS y FROM by_id WHERE n > 3)");
    for (a, b, spilled_sides) in [
        ("by_id", "by_id", 0..=0),
        ("exported", "exported", 0..=0),
        (filtered, "by_id", 0..=0),
        ("by_id", "unsorted", 1..=3),
        // Strips that cross are cut again.
        ("by_id", "by_x", 2..=2),
    ] {
        let sql = format!("SELECT a.id, b.id FROM {a} a FULL JOIN {b} b ON {near}");
        session.set_mode(Mode::Off);
        let stock = session.run(&sql).await;
        session.set_mode(Mode::Interpreted);
        let outcome =
            Cramped { bytes: 200_000, batch_size: 256 }.run(session.clone(), sql.clone()).await.unwrap();
        outcome.assert_rows(&stock, &sql);
        let (spilled, read) =
            (outcome.counter("spilled_rows") / (side * side), outcome.counter("rows_reread"));
        assert!(
            spilled_sides.contains(&spilled) && (1..6 * side * side).contains(&read),
            "{sql}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_sorts_above_a_search_share_what_it_leaves_of_the_pool() {
    let (session, pool) = limited(4 << 20, DiskManagerMode::OsTmpDirectory);
    session.run("SET datafusion.execution.batch_size = 512").await;
    session.run("SET datafusion.execution.target_partitions = 3").await;
    let (a, b) = (grid(240, 7919), grid(240, 104_729));
    let nearest = format!("SELECT b.id FROM {b} b ORDER BY abs(a.x - b.x - 0.25) + abs(a.y - b.y) LIMIT 1");
    let outcome = session
        .run(&format!("SELECT count(*) FROM {a} a, LATERAL ({nearest}) n WHERE a.id + n.id = 2 * a.id"))
        .await;
    assert_eq!((outcome.text(), outcome.counter("regrouped")), ((240 * 240).to_string(), 1));
    assert!(outcome.counter("partitions_joined") > 0);
    assert_released(&*pool).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn equal_and_very_wide_rows_stay_within_the_limit() {
    let (session, pool) = limited(2 << 20, DiskManagerMode::OsTmpDirectory);
    session.run("SET datafusion.execution.batch_size = 1024").await;
    let points =
        "(SELECT CASE WHEN value % 2 = 0 THEN 5 WHEN value % 4 = 1 THEN value END AS x FROM range(60000))";
    let ranges = "(SELECT value AS lo, value + CASE WHEN value % 1000 = 0 THEN 100000 ELSE 0 END AS hi FROM range(60000))";
    let outcome = session
        .run(&format!("SELECT count(*) FROM {points} a JOIN {ranges} b ON a.x BETWEEN b.lo AND b.hi"))
        .await;
    let expected = 2 * 30_000 + (1..60_000).step_by(4).map(|x| 2 + x / 1000).sum::<usize>();
    assert_eq!(outcome.text(), expected.to_string());
    assert!(outcome.counter("partitions_joined") > 9 && pool.1.load(Ordering::Relaxed) <= 2 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_is_named_and_no_ending_leaves_a_file() {
    let folder = tempfile::TempDir::new().unwrap();
    let (session, pool) = limited(1 << 20, DiskManagerMode::Directories(vec![folder.path().into()]));
    let disk = &session.ctx.runtime_env().disk_manager;
    let is_clean = async || {
        assert_released(&*pool).await;
        for _ in 0..3000 {
            if disk.temp_dir_paths()[0].read_dir().unwrap().count() == 0 {
                return true;
            }
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        false
    };
    session.run("SET datafusion.execution.batch_size = 1024").await;
    let (a, b) = (grid(200, 7919), grid(200, 104_729));
    let sql = format!("SELECT a.id, b.id FROM {a} a JOIN {b} b ON a.id BETWEEN b.id AND b.id + 1");

    let mut batches = session.ctx.sql(&sql).await.unwrap().execute_stream().await.unwrap();
    batches.next().await.unwrap().unwrap();
    assert_eq!(disk.spilling_progress().active_files_count, 2);
    drop(batches);
    assert!(is_clean().await);

    let failing = sql.replacen("SELECT id,", "SELECT id + 1 / (id - 39999) AS id,", 1);
    assert!(session.try_run(&failing).await.is_err_and(|error| error.to_string().contains("Divide by zero")));
    assert!(is_clean().await);

    // The disk fills once the join has begun to write.
    let filling = async {
        while disk.used_disk_space() == 0 {
            tokio::task::yield_now().await;
        }
        set_quota(&session, 1);
    };
    let endless = sql.replace("range(40000)", "range(4000000000)");
    set_quota(&session, u64::MAX);
    let error = futures::join!(session.try_run(&endless), filling).0.err().unwrap().to_string();
    assert!(error.contains("does not fit in memory") && error.contains("max_temp_directory_size"), "{error}");
    assert!(is_clean().await);
}
