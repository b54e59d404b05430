//! Distances and products of vectors of any length.

use bonsai_sql_tests::{Mode, Session};

/// `v` has `len` numbers that follow from two, so it has few true dimensions.
async fn embedded(rows: [usize; 2], len: usize, ty: &str) -> Session {
    let session = Session::default();
    for ((name, step), rows) in [("a", 613), ("b", 7919)].into_iter().zip(rows) {
        let numbers =
            Vec::from_iter((0..len).map(|at| format!("sin(u * {} + w * {} + {at})", at % 3, at % 4)));
        let source =
            format!("SELECT value AS id, value * {step} % 1009 / 170.0 AS u, value * 331 % 997 / 171.0 AS w");
        let v = format!("arrow_cast([{}], '{ty}')", numbers.join(", "));
        session
            .run(&format!("CREATE TABLE {name} AS SELECT id, {v} AS v FROM ({source} FROM range({rows}))"))
            .await;
    }
    session
}

fn nearest(key: &str) -> String {
    format!(
        "SELECT a.id, b.id FROM a, b QUALIFY row_number() OVER (PARTITION BY a.id ORDER BY {key}, b.id) <= 3"
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn each_measure_prunes_a_radius_and_a_search() {
    let rows = [20, 4000];
    for (len, ty) in [(8, "List(Float64)"), (20, "FixedSizeList(20 x Float32)"), (40, "LargeList(Float32)")] {
        let session = embedded(rows, len, ty).await;
        for sql in [
            "SELECT a.id, b.id FROM a JOIN b ON array_distance(a.v, b.v) < 0.6".to_owned(),
            "SELECT count(*) FROM a JOIN b ON 1 - cosine_distance(b.v, a.v) > 0.99".to_owned(),
            nearest("array_distance(a.v, b.v)"),
            nearest("cosine_distance(a.v, b.v)"),
            nearest("inner_product(a.v, b.v) DESC"),
        ] {
            let outcome = session.check(Mode::Compiled, &sql).await;
            let work = ["rows_tested", "rows_undecided"].map(|name| outcome.counter(name));
            assert!(outcome.text() != "0" && !outcome.rows().is_empty(), "{ty}: {sql}");
            assert!(work[0] < rows[0] * rows[1] * 2 / 3 && work[1] < 10 * rows[0], "{ty}: {sql}: {work:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_index_serves_a_constant_vector() {
    let (rows, session) = (10_000, embedded([1, 10_000], 20, "List(Float32)").await);
    session.run("CREATE INDEX i ON b (v)").await;
    let probe = session.run("SELECT v FROM b WHERE id = 77").await.text();
    for rest in [
        format!("WHERE array_distance(v, {probe}) < 0.3"),
        format!("ORDER BY array_distance({probe}, v), id LIMIT 4"),
        format!("ORDER BY cosine_distance(v, {probe}), id LIMIT 4"),
    ] {
        let outcome = session.check(Mode::Compiled, &format!("SELECT id FROM b {rest}")).await;
        let tested = outcome.counter("rows_tested");
        assert!(outcome.rows().contains(&vec!["77".to_owned()]) && tested < rows / 4, "{rest}: {tested}");
    }
}

/// Single precision cannot tell some of these apart, and cannot hold others.
#[tokio::test(flavor = "multi_thread")]
async fn awkward_vectors_are_as_in_stock() {
    let session = Session::default();
    let numbers = "unnest([0, 1, 1.000000000001, -1, 1e-30, 1e-200, 3e38, 1e150, 'inf'::DOUBLE, NULL])";
    session.run(&format!("CREATE TABLE n AS SELECT {numbers} AS x")).await;
    let vectors = "SELECT [p.x, q.x, 0] AS v FROM n p, n q UNION ALL SELECT NULL";
    session.run(&format!("CREATE TABLE a AS SELECT row_number() OVER () AS id, v FROM ({vectors})")).await;
    session.run("CREATE TABLE b AS SELECT * FROM a").await;
    for function in ["array_distance", "cosine_distance", "inner_product"] {
        let measure = format!("{function}(a.v, b.v)");
        for test in ["= 0", "<= 1", "> 1", "BETWEEN 1e-31 AND 1e-11", "IS NULL"] {
            let sql = format!("SELECT a.id, b.id FROM a JOIN b ON {measure} {test} AND a.id <= b.id");
            session.check(Mode::Compiled, &sql).await;
        }
        for order in ["ASC", "DESC"] {
            session.check(Mode::Compiled, &nearest(&format!("{measure} {order}"))).await;
        }
    }
    session.run("INSERT INTO b VALUES (0, [1, 1])").await;
    let error = session.try_run("SELECT count(*) FROM a JOIN b ON array_distance(a.v, b.v) < 1").await;
    assert!(error.err().unwrap().to_string().contains("length"));
}

/// Stock cannot merge partitions by the key itself, so it is given as a column.
#[tokio::test(flavor = "multi_thread")]
async fn the_best_pairs_may_be_sorted_by_a_negation_or_a_root() {
    let session = embedded([20, 300], 20, "List(Float32)").await;
    for key in ["-inner_product(a.v, b.v)", "-(a.id * 0.5 * b.id)", "sqrt(abs(a.id * 0.5 - b.id))"] {
        let from = "FROM a JOIN b ON a.id < b.id";
        session.set_mode(Mode::Off);
        let keyed = format!("SELECT a.id AS x, b.id AS y, CASE WHEN a.id >= 0 THEN {key} END AS d {from}");
        let expected = session.run(&format!("SELECT x, y FROM ({keyed}) ORDER BY d, x, y LIMIT 3")).await;
        session.set_mode(Mode::Compiled);
        let outcome = session.run(&format!("SELECT a.id, b.id {from} ORDER BY {key}, 1, 2 LIMIT 3")).await;
        assert!(outcome.traversed() && outcome.text() == expected.text(), "{key}: {}", outcome.text());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_null_constant_is_at_no_distance() {
    let session = embedded([1, 50], 20, "List(Float32)").await;
    session.run("CREATE TABLE t AS SELECT *, 'n' || id AS s FROM b").await;
    // No bound settles this row, so a kernel asks about it.
    session.run("INSERT INTO t VALUES (50, ['NaN'::FLOAT], 'n50')").await;
    session.run("CREATE INDEX i ON t (id) INCLUDE (v, s) WITH (leaf_size = 4)").await;
    for distance in ["array_distance(v, NULL::FLOAT[])", "levenshtein(s, NULL::VARCHAR)"] {
        for sql in [
            format!("SELECT min({distance}) FROM t"),
            format!("SELECT id FROM t WHERE levenshtein(s, 'n7') = 0 OR {distance} < 9"),
        ] {
            assert_eq!(session.check(Mode::Compiled, &sql).await.rows().len(), 1, "{sql}");
        }
    }
}
