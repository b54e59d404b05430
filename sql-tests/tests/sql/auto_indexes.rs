//! Indexes that nobody has declared.

use bonsai_sql_tests::{Mode, Session};
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use tempfile::TempDir;

use crate::changes::rows_sorted;
use crate::data::{Shape, square, table};

const CIRCLE: &str = "SELECT count(*), sum(v) FROM t WHERE (x - 5) * (x - 5) + y * y < 900";

pub async fn unasked(session: Session) -> Session {
    session.run("SET bonsai.auto_index = true").await;
    session
}

async fn with_points(rows: usize) -> Session {
    let session = unasked(Session::default()).await;
    session.register("t", &square(rows, 1000.0, 1));
    session
}

/// The list waits for a build that is under way.
pub async fn listed(session: &Session, columns: &str) -> String {
    session.run(&format!("SELECT {columns} FROM bonsai_indexes() WHERE automatic")).await.text()
}

/// Runs a query until it is a traversal of an automatic index, and says how many runs came before.
async fn warm(session: &Session, sql: &str) -> usize {
    for runs in 0..50 {
        if session.run(sql).await.explain().contains("auto_") {
            return runs;
        }
        listed(session, "name").await;
    }
    panic!("{sql} never got an index")
}

fn reserved(session: &Session) -> usize {
    session.ctx.runtime_env().memory_pool.reserved()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_filter_gets_a_tree_by_its_third_run_and_not_before() {
    let session = with_points(40_000).await;
    for sql in [CIRCLE, CIRCLE, &format!("EXPLAIN {CIRCLE}")] {
        session.run(sql).await;
    }
    assert_eq!((listed(&session, "name").await.as_str(), rows_sorted(&session)), ("", 0));
    assert_eq!(warm(&session, &CIRCLE.replace('5', "70")).await, 1);
    let ours = session.check(Mode::Auto, CIRCLE).await;
    assert!(ours.operators() == ["BonsaiAggregateExec"] && ours.counter("rows_tested") < 400);
    let statement = "CREATE INDEX ON t (x, y) INCLUDE (v)";
    assert_eq!(listed(&session, "keys, rows, uses, statement").await, format!("x, y 40000 2 {statement}"));
    assert_eq!(listed(&session, "bytes").await, reserved(&session).to_string());

    session.run(statement).await;
    assert!(session.check(Mode::Auto, CIRCLE).await.explain().contains("index=t_x_y_idx"));
    assert_eq!(listed(&session, "name").await, "");
}

#[tokio::test(flavor = "multi_thread")]
async fn none_is_built_unless_it_is_asked_for_or_on_a_small_table() {
    let (off, small) = (Session::default(), with_points(5000).await);
    off.register("t", &square(40_000, 1000.0, 1));
    for session in [off, small] {
        for _ in 0..8 {
            session.run(CIRCLE).await;
        }
        assert_eq!((listed(&session, "name").await.as_str(), rows_sorted(&session)), ("", 0));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_come_from_the_queries_and_the_listed_statement_keeps_them() {
    for (sql, expected) in [
        ("SELECT id FROM t WHERE id = 77", "(id)"),
        ("SELECT id FROM (SELECT id, x + y AS z FROM t) s WHERE z > 19.5 AND id <> 3", "(x, y)"),
        ("SELECT id FROM t ORDER BY abs(x - 1) + abs(y), id LIMIT 3", "(x, y)"),
        ("SELECT max(x * y) FROM t", "(x, y)"),
        ("SELECT n, max(y), avg(x) FROM t WHERE id < 90 GROUP BY n", "(id) INCLUDE (n, y, x)"),
        ("SELECT id FROM t WHERE md5(CAST(id AS VARCHAR)) LIKE 'abc%'", "((md5(CAST(id AS VARCHAR))))"),
        ("SELECT id FROM t WHERE x > 9.9 AND regexp_like(k, '[12]$')", "(x)"),
        ("SELECT id FROM t WHERE ST_DWithin(ST_Point(x, y), ST_Point(1, 2), 0.3)", "(x, y)"),
        ("SELECT count(*) FROM t WHERE x > (SELECT 9.8 FROM u LIMIT 1)", "(x)"),
        ("SELECT t.id, u.id FROM t JOIN u ON t.id BETWEEN u.id AND u.id + 2", "(id) WITH (leaf_size = 16)"),
        (
            "SELECT u.id, sum(t.n) FROM u JOIN t ON abs(t.x - u.x) < 0.3 AND abs(t.y - u.y) < 0.3 GROUP BY 1",
            "(x, y) INCLUDE (n) WITH (leaf_size = 16)",
        ),
        (
            "SELECT id, min(abs(t.x - v.x) + abs(t.y - v.y)) FROM (SELECT DISTINCT * FROM u) v, (SELECT x, y FROM t) t GROUP BY id",
            "(x, y) WITH (leaf_size = 16)",
        ),
    ] {
        let session = unasked(Session::default()).await;
        session.register("t", &table(Shape::Plain(33_000), 1));
        session.register("u", &table(Shape::Plain(40), 2));
        assert_eq!(warm(&session, sql).await, 3, "{sql}");
        session.check(Mode::Auto, sql).await;
        let statement = listed(&session, "statement").await;
        assert_eq!(statement, format!("CREATE INDEX ON t {expected}"));
        session.run(&statement).await;
        assert!(session.check(Mode::Auto, sql).await.explain().contains("_idx"), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recurring_join_builds_no_more_trees_but_one_that_merges_keeps_its_way() {
    let session = with_points(33_000).await;
    session.register("u", &square(33_000, 1000.0, 2));
    let near = "SELECT count(*) FROM t JOIN u ON abs(t.x - u.x) < 2 AND abs(t.y - u.y) < 2";
    let first = session.run(near).await;
    for _ in 0..4 {
        session.run(near).await;
        listed(&session, "name").await;
    }
    let last = session.run(near).await;
    last.assert_rows(&first, near);
    assert_eq!((first.counter("trees_built"), last.counter("trees_built")), (2, 0));
    for _ in 0..5 {
        let band = session.run("SELECT count(*) FROM t JOIN u ON t.x BETWEEN u.x AND u.x + 0.01").await;
        assert_eq!((band.counter("merged_rounds"), listed(&session, "1").await.as_str()), (1, "1\n1"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_fails_on_a_guarded_row_costs_only_its_index() {
    // The first panics on a negative number.
    for key in ["lpad(s, w)", "chr(w + 0 * id) || s"] {
        let session = unasked(Session::default()).await;
        session
            .run("CREATE TABLE t AS SELECT value AS id, 3 AS w, CAST(value AS TEXT) AS s FROM range(40000)")
            .await;
        let sql = format!("SELECT id FROM t WHERE w > 0 AND {key} IN ('  7', chr(3) || '7')");
        warm(&session, &sql).await;
        session.run("INSERT INTO t SELECT -value, -1, 'x' FROM range(100)").await;
        assert_eq!(
            (session.run(&sql).await.text(), listed(&session, "name").await),
            ("7".into(), String::new())
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn another_aggregate_gets_a_wider_tree_in_place_of_the_first() {
    let session = with_points(40_000).await;
    warm(&session, CIRCLE).await;
    let other = CIRCLE.replace("sum(v)", "sum(id)");
    for _ in 0..12 {
        assert_eq!(session.run(&other).await.operators(), ["BonsaiScanExec"]);
    }
    assert_eq!(listed(&session, "name, statement").await, "auto_2 CREATE INDEX ON t (x, y) INCLUDE (v, id)");
    assert_eq!(session.check(Mode::Auto, &other).await.operators(), ["BonsaiAggregateExec"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_tree_is_refined_only_where_queries_go() {
    // With NULL keys, it is built in another way.
    for x in ["value * 7919 % 1009", "CASE WHEN value % 50 > 0 THEN value * 7919 % 1009 END"] {
        check_refining(&format!(
            "SELECT value AS id, {x} AS x, value * 104729 % 1013 AS y, nullif(value % 9, 3) AS v"
        ))
        .await;
    }
}

async fn check_refining(points: &str) {
    let session = unasked(Session::default()).await;
    session.run(&format!("CREATE TABLE t AS {points} FROM range(140000)")).await;
    let strip = |x: usize| {
        format!(
            "SELECT count(*), sum(id), min(v), count(v) FROM t WHERE x BETWEEN {x} AND {x} + 400 AND y % 500 = x % 500"
        )
    };
    let spot = |x: usize| {
        format!("SELECT count(*), sum(id), min(v), count(v) FROM t WHERE abs(x - {x}) + abs(y - 500) < 9")
    };
    warm(&session, &spot(200)).await;
    // Masked rows must come through too.
    session.run("DELETE FROM t WHERE id BETWEEN 100 AND 5000").await;
    let tested = async |x| session.check(Mode::Auto, &spot(x)).await.counter("rows_tested");
    let rough = tested(200).await;
    assert!(rough >= 300);
    for _ in 0..30 {
        assert!(session.run(&strip(0)).await.traversed());
        listed(&session, "name").await;
    }
    let (hot, cold) = (tested(200).await, tested(800).await);
    assert!(hot < rough / 2 && cold >= 300, "{rough} {hot} {cold}");
    session
        .check(Mode::Compiled, "SELECT id, x, y FROM t WHERE x IS NULL AND y < 9 OR x < 300 AND y = 7")
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_follows_its_table_and_a_statement_sorts_only_a_little() {
    let session = with_points(64_000).await;
    warm(&session, CIRCLE).await;
    for (change, is_at_once) in [
        ("INSERT INTO t VALUES (-1, 5, 0, 7)", true),
        ("DELETE FROM t WHERE id = -1", true),
        ("INSERT INTO t SELECT -value, 5, 1, 1 FROM range(4000)", false),
        ("UPDATE t SET x = -x", false),
        ("CREATE OR REPLACE TABLE t AS SELECT id, y AS x, x AS y, v FROM t", false),
    ] {
        session.run(change).await;
        assert_eq!(session.agree(Mode::Auto, CIRCLE).await.traversed(), is_at_once, "{change}");
        warm(&session, CIRCLE).await;
        session.check(Mode::Auto, CIRCLE).await;
    }
    session.run("DROP TABLE t").await;
    assert_eq!(reserved(&session), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_goes_if_it_is_unused_dropped_or_switched_off() {
    let session = with_points(33_000).await;
    let (most, mut lists) = ("SELECT id FROM t WHERE x > -990", Vec::new());
    for _ in 0..45 {
        session.run(most).await;
        lists.push(listed(&session, "name").await);
    }
    lists.dedup();
    assert_eq!(lists, ["", "auto_1", ""]);
    for statement in ["DROP INDEX auto_2", "SET bonsai.auto_index = false"] {
        warm(&session, CIRCLE).await;
        session.run(statement).await;
        assert!(!session.run(CIRCLE).await.traversed() && reserved(&session) == 0, "{statement}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_tree_gives_way_to_a_query_or_an_index_that_needs_its_memory() {
    for hungry in ["SELECT count(DISTINCT v) FROM u", "CREATE INDEX ON u (v)"] {
        let runtime = RuntimeEnvBuilder::new().with_memory_limit(8 << 20, 1.0).build_arc().unwrap();
        let session =
            unasked(Session::new(SessionContext::new_with_config_rt(Session::config(), runtime))).await;
        session.register("t", &square(33_000, 1000.0, 1));
        session.register("u", &square(500, 1000.0, 1));
        warm(&session, CIRCLE).await;
        let host = MemoryConsumer::new("host").register(&session.ctx.runtime_env().memory_pool);
        host.try_grow((8 << 20) - reserved(&session)).unwrap();
        session.run(hungry).await;
        assert_eq!(listed(&session, "name").await, "", "{hungry}");
        // With no room for another, the filter is stock's again.
        for _ in 0..30 {
            assert!(!session.run(CIRCLE).await.traversed() && listed(&session, "name").await.is_empty());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn files_get_a_copy_of_the_columns_in_use_until_they_change() {
    for format in ["parquet", "csv", "json", "arrow"] {
        let (session, folder) = (unasked(Session::default()).await, TempDir::new().unwrap());
        let path = |name: &str| folder.path().join(format!("{name}.{format}"));
        let write = async |name: &str, shift: usize| {
            let rows = format!(
                "SELECT 'unread' AS note, value % 7 AS v, (value + {shift}) % 1000 + 1000 AS x FROM range(33000)"
            );
            session.run(&format!("COPY ({rows}) TO '{}'", path(name).display())).await;
        };
        write("a", 0).await;
        session
            .run(&format!(
                "CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{}/'",
                folder.path().display()
            ))
            .await;
        let sql = "SELECT count(*), sum(v) FROM t WHERE x * x = 1002001";
        let is_indexed = async |sql| session.agree(Mode::Auto, sql).await.explain().contains("auto_");
        warm(&session, sql).await;
        assert!(is_indexed(sql).await && !is_indexed("SELECT note FROM t WHERE x = 1001").await, "{format}");
        write("a", 1).await;
        assert!(!session.run(sql).await.explain().contains("auto_"), "{format}");
        warm(&session, sql).await;
        write("b", 2).await;
        assert!(session.run(sql).await.text().starts_with("66 "), "{format}");
        assert_eq!(reserved(&session), 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn parquet_with_a_nan_is_not_copied() {
    let (session, folder) = (unasked(Session::default()).await, TempDir::new().unwrap());
    let rows = "SELECT CASE WHEN value = 9 THEN 'NaN'::DOUBLE ELSE value END AS x FROM range(33000)";
    session.run(&format!("COPY ({rows}) TO '{}/a.parquet'", folder.path().display())).await;
    session
        .run(&format!("CREATE EXTERNAL TABLE t STORED AS parquet LOCATION '{}/'", folder.path().display()))
        .await;
    for _ in 0..5 {
        session.agree(Mode::Auto, "SELECT count(*) FROM t WHERE x > 1e9").await;
        assert_eq!(listed(&session, "name").await, "");
    }
}
