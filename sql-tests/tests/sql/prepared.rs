//! Statements with parameters, which are planned once.

use std::sync::Arc;

use bonsai_datafusion::internal::{StatementCache, progress_of};
use bonsai_datafusion::{BonsaiExt, Prepared};
use bonsai_sql_tests::{Mode, Session, sorted_lines};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_plan::common::collect;
use futures::FutureExt;

use crate::auto_indexes::{listed, unasked};
use crate::data::{Shape, square, table};

type Values = Vec<ScalarValue>;

/// The plans that have been made, and the runs that were lookups.
fn work(session: &Session) -> [usize; 2] {
    let progress = progress_of(&session.ctx).unwrap();
    [progress.plans_made(), progress.lookups()]
}

/// A session with the same tables, and Bonsai off.
pub fn oracle(session: &Session) -> Session {
    let stock = Session { ctx: datafusion::prelude::SessionContext::new_with_state(session.ctx.state()) };
    stock.set_mode(Mode::Off);
    stock
}

pub async fn stock_rows(stock: &Session, sql: &str, values: &Values) -> Vec<String> {
    let frame = stock.ctx.sql(sql).await.unwrap().with_param_values(values.clone()).unwrap();
    sorted_lines(&frame.collect().await.unwrap())
}

/// Compares each run with stock's, and gives the work of all but the first two.
async fn check(session: &Session, sql: &str, runs: impl IntoIterator<Item = Values>) -> [usize; 2] {
    let (statement, stock, mut total) = (session.ctx.bonsai_prepare(sql).unwrap(), oracle(session), [0; 2]);
    for (run, values) in runs.into_iter().enumerate() {
        let before = work(session);
        let ours = statement.collect(values.clone()).await.unwrap_or_else(|error| panic!("{sql}\n{error}"));
        let after = work(session);
        total = std::array::from_fn(|at| total[at] + if run < 2 { 0 } else { after[at] - before[at] });
        assert_eq!(sorted_lines(&ours), stock_rows(&stock, sql, &values).await, "{sql} with {values:?}");
    }
    total
}

fn places() -> impl Iterator<Item = Values> {
    [(0.0, 0.5), (1.25, -3.0), (-9.0, 9.5), (1e6, 0.25), (f64::NAN, 1.0), (-0.0, f64::INFINITY)]
        .into_iter()
        .map(|(x, y): (f64, f64)| vec![x.into(), y.into()])
}

async fn indexed(shape: Shape) -> Session {
    let session = Session::default();
    session.register("t", &table(shape, 1));
    session.register("u", &table(Shape::Plain(50), 2));
    session.run("CREATE INDEX ON t (x, y) INCLUDE (n)").await;
    session.run("CREATE INDEX ON t (k, id)").await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn small_traversals_are_planned_once_and_run_on_the_calling_thread() {
    const NEAR: &str = "abs(x - $1) + abs(y - $2)";
    for shape in [Shape::Plain(3000), Shape::Awkward(3000)] {
        let session = indexed(shape).await;
        session.run("INSERT INTO t SELECT id + 5000, y, x, n, k FROM u").await;
        for sql in [
            format!("SELECT id, k, x * $2 FROM t WHERE {NEAR} < 1"),
            format!("SELECT count(*), sum(n), min(n) + 1, avg(n) FROM t WHERE {NEAR} < 2"),
            format!("SELECT median(n), max(k), count(*) FROM t WHERE {NEAR} < 2 HAVING count(*) > 1"),
            format!("SELECT count(*) FROM (SELECT id FROM t WHERE {NEAR} < 2 LIMIT 3)"),
            format!("SELECT id FROM t WHERE {NEAR} < 2 ORDER BY k, id DESC LIMIT 4 OFFSET 2"),
            "SELECT id FROM t WHERE abs(x) < 99 ORDER BY abs(x - $1), id + $2, id LIMIT 5".to_owned(),
            "SELECT id FROM t WHERE x BETWEEN $1 - 1 AND $1 AND y > $2 AND gcd(id, 6) = 1".to_owned(),
        ] {
            assert_eq!(check(&session, &sql, places()).await, [0, 4], "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn text_times_decimals_and_points_are_parameters_too() {
    let session = indexed(Shape::NullHeavy(3000)).await;
    let columns =
        "id, to_timestamp_seconds(id * 3600) AS at, CAST(x AS DECIMAL(9, 2)) AS price, 'n' || id AS name";
    session.run(&format!("CREATE TABLE e AS SELECT {columns} FROM t")).await;
    for key in ["at", "price", "name", "(upper(name))"] {
        session.run(&format!("CREATE INDEX ON e ({key})")).await;
    }
    let texts = |texts: [&str; 5]| Vec::from(texts.map(|text| vec![ScalarValue::from(text)]));
    let numbers =
        |make: fn(i64) -> ScalarValue| Vec::from([0, 125, 3600, -7, 86_400].map(|number| vec![make(number)]));
    for (sql, runs) in [
        ("SELECT id FROM e WHERE name = $1", texts(["n1", "n22", "n22x", "", "n999"])),
        ("SELECT id FROM e WHERE upper(name) = $1", texts(["N1", "N22", "n22", "", "N999"])),
        ("SELECT id FROM e WHERE starts_with(name, $1)", texts(["n12", "n22", "n22x", "o", "n299"])),
        (
            "SELECT id FROM e WHERE name >= $1 AND greatest(name, $1) < $1 || '5'",
            texts(["n1", "n22", "n22x", "a", "n99"]),
        ),
        (
            "SELECT id FROM e WHERE at BETWEEN $1 AND $1 + INTERVAL '1 day'",
            numbers(|n| ScalarValue::TimestampSecond(Some(n), None)),
        ),
        ("SELECT id FROM e WHERE price = $1", numbers(|n| ScalarValue::Decimal128(Some(n.into()), 9, 2))),
        (
            "SELECT id FROM t WHERE ST_DWithin(ST_Point(x, y), ST_Point($1, 0), 1)",
            numbers(|n| (n as f64 / 100.0).into()),
        ),
    ] {
        assert_eq!(check(&session, sql, runs).await, [0, 3], "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn other_queries_are_planned_once_and_run_by_datafusion() {
    let session = indexed(Shape::Plain(30_000)).await;
    for sql in [
        "SELECT k, count(*) FROM t WHERE x = $1 AND y < $2 GROUP BY k",
        "SELECT t.id, u.k FROM t JOIN u ON t.n = u.n WHERE t.x = $1 AND t.y = $2",
        "SELECT id FROM u WHERE x > $1 ORDER BY y + $2, id LIMIT 3",
        "SELECT id FROM u WHERE x > $1 UNION SELECT id FROM t WHERE x = $2 AND y = $2",
    ] {
        assert_eq!(check(&session, sql, places()).await, [0, 0], "{sql}");
    }
    let shapes = ["POINT(1 1)", "POLYGON((0 0, 1 0, 0 1, 0 0))", "LINESTRING(0 0, 2 2)", "POINT(3 3)"];
    let sql = "SELECT id FROM t WHERE ST_Intersects(ST_Point(x, y), ST_GeomFromText($1))";
    assert_eq!(check(&session, sql, shapes.map(|shape| vec![shape.into()])).await[0], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn values_that_change_the_plan_get_one_of_their_own() {
    let session = indexed(Shape::Awkward(3000)).await;
    let whole = |numbers: [i64; 6]| numbers.map(|number| vec![ScalarValue::from(number)]);
    let limits = whole([3, 3, 1, 1, 3, 1]);
    assert_eq!(check(&session, "SELECT id FROM t WHERE x = 1 ORDER BY id LIMIT $1", limits).await, [2, 2]);
    for sql in [
        "SELECT id FROM t WHERE x = 1 AND (n / $1 > 2 OR $1 = 0)",
        "SELECT id FROM t WHERE y = 1 AND x IN ($1, 5, 6, 7, 8)",
        "SELECT id FROM u WHERE CAST(CAST(x AS DECIMAL(9, 2)) AS BIGINT) > $1",
        "SELECT id FROM t WHERE y = 1 AND TRY_CAST(n AS TINYINT) > CAST($1 AS TINYINT)",
        "SELECT round(CAST(y AS DECIMAL(9, 2)), $1) FROM u",
        "SELECT lag(id, $1) OVER (ORDER BY id) FROM u",
        "SELECT t.id FROM t JOIN u ON abs(t.x - u.x) + abs(t.y - u.y) < $1 / 10.0",
    ] {
        check(&session, sql, whole([1, 2, 1, 0, 2, 0])).await;
    }
    let mixed: [ScalarValue; 7] =
        [1.into(), 2.into(), 3.into(), ScalarValue::Null, 1.5.into(), None::<i32>.into(), 4.into()];
    check(
        &session,
        "SELECT id, $1 FROM t WHERE ($1 IS NULL OR x = $1) AND y = 2",
        mixed.map(|value| vec![value]),
    )
    .await;
    let error =
        session.ctx.bonsai_prepare("SELECT $1 + $2").unwrap().collect(vec![ScalarValue::from(1)]).await;
    assert!(error.unwrap_err().to_string().contains("$2"));
}

#[tokio::test(flavor = "multi_thread")]
async fn later_runs_agree_where_datafusion_rewrites_constants_and_parameters_differently() {
    let session = Session::default();
    let rows = "(1, 'a', 0.0, 1.0), (2, 'b', -0.0, 1.5), (3, NULL, 1.0, 2.0)";
    let columns = "x, s, CAST(f AS DOUBLE) AS f, CAST(m AS DECIMAL(5, 2)) AS m";
    session.run(&format!("CREATE TABLE t AS SELECT {columns} FROM (VALUES {rows}) v(x, s, f, m)")).await;
    let list = |items: &[ScalarValue]| {
        ScalarValue::List(ScalarValue::new_list_nullable(items, &items[0].data_type()))
    };
    let cases: [(&str, Values); 14] = [
        ("x IN (1, 2) AND x IN ($1, $2)", vec![1_i64.into(), 2_i64.into()]),
        ("x IN ($1, 3) AND x NOT IN ($2, 2)", vec![1_i64.into(), 1_i64.into()]),
        ("(x = 1 OR x = 2) AND x IN ($1, $2)", vec![1_i64.into(), 2_i64.into()]),
        ("x = ANY([$1, $2]) AND x IN (1, 2)", vec![1_i64.into(), 2_i64.into()]),
        ("CAST(m AS INT) = $1 AND x <= $1 + 5", vec![1_i64.into()]),
        ("CAST(m AS INT) BETWEEN $1 AND $2", vec![0_i64.into(), 1_i64.into()]),
        ("NOT (x = ANY($1))", vec![list(&[1_i64.into(), None::<i64>.into()])]),
        ("f = ANY($1)", vec![list(&[0.0.into(), 5.0.into()])]),
        ("f = $1 OR f = $2 OR f = 7 OR f = 8", vec![0.0.into(), 2.0.into()]),
        ("f = $1 AND f = $2", vec![0.0.into(), (-0.0).into()]),
        ("f > $1 AND f >= $2", vec![(-0.0).into(), 0.0.into()]),
        ("NOT (s ~ $1)", vec![".*".into()]),
        ("log($1, power($1, x + 0.5)) = 1.5", vec![2.0.into()]),
        ("left(s, $1) = lpad(s, $1)", vec![(-1_i64).into()]),
    ];
    for (condition, values) in cases {
        check(&session, &format!("SELECT x FROM t WHERE {condition}"), vec![values; 3]).await;
    }
    let plain = "SELECT x FROM t WHERE x IN ($1, 3) AND f BETWEEN $1 - 1 AND $1 + 1";
    assert_eq!(check(&session, plain, vec![vec![1_i64.into()]; 3]).await, [0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kept_plan_is_dropped_by_any_change_to_what_it_read() {
    let session = indexed(Shape::Plain(3000)).await;
    let scale = |by: f64| {
        let constant = move |_: &[ColumnarValue]| Ok(ColumnarValue::Scalar(by.into()));
        session.ctx.register_udf(create_udf(
            "scale",
            Vec::new(),
            DataType::Float64,
            Volatility::Immutable,
            Arc::new(constant),
        ));
    };
    scale(1.0);
    session.run("CREATE VIEW v AS SELECT * FROM t").await;
    let sql = "SELECT count(*), sum(n) * scale(), 0.10 FROM v WHERE x = $1";
    let (statement, values) = (session.ctx.bonsai_prepare(sql).unwrap(), vec![ScalarValue::from(1.0)]);
    let mut answers = Vec::new();
    for change in [
        "SELECT 1",
        "INSERT INTO t VALUES (-1, 1, 1, 5, 'k')",
        "UPDATE t SET n = n + 1 WHERE id < 2000",
        "DELETE FROM t WHERE id % 2 = 0",
        "function",
        "SET datafusion.sql_parser.parse_float_as_decimal = true",
        "CREATE OR REPLACE VIEW v AS SELECT * FROM t WHERE id > 900",
    ] {
        if change == "function" {
            scale(2.0)
        } else {
            drop(session.run(change).await)
        }
        let (expected, before) = (stock_rows(&oracle(&session), sql, &values).await, work(&session));
        for _ in 0..3 {
            assert_eq!(sorted_lines(&statement.collect(values.clone()).await.unwrap()), expected, "{change}");
        }
        assert!(work(&session)[1] > before[1] && !answers.contains(&expected), "{change}");
        answers.push(expected);
    }
    session.run("DROP INDEX t_x_y_idx, t_k_id_idx").await;
    assert_eq!(session.ctx.runtime_env().memory_pool.reserved(), 0);
}

async fn warmed(session: &Session, sql: &str, values: &Values) -> Prepared {
    let statement = session.ctx.bonsai_prepare(sql).unwrap();
    for _ in 0..6 {
        statement.collect(values.clone()).await.unwrap();
        listed(session, "name").await;
    }
    statement
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_lookup_gets_an_index_and_then_needs_no_runtime() {
    let session = unasked(Session::default()).await;
    session.register("t", &square(40_000, 1000.0, 1));
    let statement = warmed(&session, "SELECT id FROM t WHERE id = $1", &vec![1_i64.into()]).await;
    // It could not wait behind another query, since it finishes in one poll on a thread that has no runtime.
    let lookup =
        std::thread::spawn(move || statement.collect(vec![ScalarValue::from(77_i64)]).now_or_never());
    assert_eq!(sorted_lines(&lookup.join().unwrap().unwrap().unwrap()), ["77"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn execute_keeps_a_plan_for_what_its_name_means_now() {
    let session = indexed(Shape::Plain(3000)).await;
    let cache = StatementCache::new(session.ctx.clone());
    let rows = async |sql: &str| {
        sorted_lines(&collect(cache.sql(sql, None).await.unwrap().stream().await.unwrap()).await.unwrap())
    };
    for (prepare, lookups) in [
        ("PREPARE q(DOUBLE) AS SELECT id FROM t WHERE x = $1", 3),
        ("PREPARE q AS SELECT id FROM t WHERE y = $1", 3),
        ("PREPARE q(INT) AS SELECT id FROM u WHERE n > $1", 0),
    ] {
        session.ctx.sql(prepare).await.unwrap();
        let before = work(&session)[1];
        for value in ["1", "2", "-3", "1 + 3", "0"] {
            let execute = format!("EXECUTE q({value})");
            assert_eq!(
                rows(&execute).await,
                sorted_lines(&oracle(&session).run(&execute).await.batches),
                "{prepare}"
            );
        }
        assert_eq!(work(&session)[1] - before, lookups, "{prepare}");
        session.ctx.sql("DEALLOCATE q").await.unwrap();
    }
    assert!(cache.sql("EXECUTE q(1)", None).await.is_err());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_cache_keeps_only_the_latest_statements() {
    let cache = StatementCache::new(Session::default().ctx);
    let mut arguments = bonsai_datafusion::internal::Arguments { names: None, values: vec![1.into()] };
    for number in 0..300 {
        cache.sql(&format!("SELECT $1 + {number}"), Some(arguments.clone())).await.unwrap();
    }
    assert!(cache.bind_again("SELECT $1 + 0", &mut arguments).is_none());
    assert!(cache.bind_again("SELECT $1 + 299", &mut arguments).is_some());
}
