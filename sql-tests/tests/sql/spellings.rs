//! The many ways to ask for each row's best matches, of which none may list all pairs.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, square, table};

/// `{e}` is a measure of two rows, and `{from}` their join. Each stands for at most 4 rows of `b` for a row of `a`.
const SPELLINGS: [&str; 20] = [
    "SELECT a.id, b.id FROM {from} QUALIFY dense_rank() OVER (PARTITION BY a.id ORDER BY {e}) = 1",
    "SELECT a.id, b.id FROM {from} QUALIFY {e} = min({e}) OVER (PARTITION BY a.id)",
    "SELECT * FROM (SELECT a.id, b.id AS j, {e} AS e, max({e}) OVER (PARTITION BY a.id) AS m FROM {from}) WHERE m <= e AND j > 3",
    "SELECT * FROM ({ranked}) WHERE r IN (1, 2)",
    "SELECT * FROM ({ranked}) WHERE r IN (4, 1, 2, 3, 0)",
    "SELECT * FROM ({ranked}) WHERE r = 4 OR r = 1 AND j > 3",
    "SELECT * FROM ({ranked}) WHERE r::INT BETWEEN 2 AND 3",
    "SELECT * FROM ({ranked}) WHERE r - 1 <= 2",
    "SELECT * FROM ({ranked}) WHERE 12 > r::BIGINT + 10",
    "SELECT * FROM ({ranked}) WHERE r < 2.5",
    "SELECT a.id, (array_agg(b.id ORDER BY {e} DESC, b.id))[1] FROM {from} GROUP BY a.id",
    "SELECT a.id, nth_value(b.id, -2 ORDER BY {e}, b.id) FROM {from} GROUP BY a.id",
    "SELECT id, l[2:3], l[1] FROM (SELECT a.id, array_agg(b.id ORDER BY {e}, b.id) AS l FROM {from} GROUP BY a.id) WHERE l[4] > 2",
    "SELECT a.id, (array_agg(b.id ORDER BY {e}, b.id) FILTER (WHERE b.id % 2 = 0))[2] FROM {from} GROUP BY a.id",
    "SELECT DISTINCT a.id, first_value(b.id) OVER (PARTITION BY a.id ORDER BY {e}, b.id) FROM {from}",
    "SELECT DISTINCT a.id, min({e}) OVER (PARTITION BY a.id) FROM {from}",
    "SELECT DISTINCT a.id, last_value(b.id) OVER (PARTITION BY a.id ORDER BY {e}, b.id \
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING) FROM {from}",
    "SELECT a.id, min({e}) FILTER (WHERE b.id > 9) FROM {from} GROUP BY a.id",
    "SELECT a.id, last_value(b.id ORDER BY {e} NULLS FIRST, b.id) FILTER (WHERE b.id > 9) FROM {from} GROUP BY a.id",
    "SELECT a.id, min({e}), arg_min(b.id, {e} ORDER BY b.id) FROM {from} GROUP BY a.id",
];

/// Aggregates that want different rows, of a cross join.
const MIXTURES: [&str; 4] = [
    "SELECT a.id, min({e}), max({e}) FROM a, b GROUP BY a.id",
    "SELECT min({e}), max({e}) FROM a, b",
    "SELECT a.id % 3, min({e}), arg_min(b.y, {e} ORDER BY b.id, a.id), min({e}) FILTER (WHERE b.x > 0) FROM a, b GROUP BY 1",
    "SELECT a.id, count(*) FILTER (WHERE {e} < 3), min({e}), avg(b.id) FILTER (WHERE {e} < 1) FROM a, b GROUP BY a.id",
];

/// These look alike, but need rows that are not among the best.
const LOOKALIKES: [&str; 15] = [
    "SELECT a.id, b.id FROM {from} QUALIFY dense_rank() OVER (PARTITION BY a.id ORDER BY {e}) <= 2",
    "SELECT a.id, b.id FROM {from} QUALIFY {e} >= min({e}) OVER (PARTITION BY a.id)",
    "SELECT a.id, b.id FROM {from} QUALIFY b.x = min({e}) OVER (PARTITION BY a.id)",
    "SELECT a.id, b.id FROM {from} QUALIFY {e} = min({e}) FILTER (WHERE b.id > 9) OVER (PARTITION BY a.id)",
    "SELECT a.id, b.id FROM {from} QUALIFY {e} = min({e}) OVER (PARTITION BY a.id ORDER BY b.id)",
    "SELECT * FROM ({ranked}) WHERE r = 1 OR j = 3",
    "SELECT * FROM ({ranked}) WHERE r NOT IN (1, 2, 3, 4, 5)",
    "SELECT * FROM ({ranked}) WHERE r::TINYINT + 120::TINYINT < 0",
    "SELECT id, l[1], l[-1] FROM (SELECT a.id, array_agg(b.id ORDER BY {e}, b.id) AS l FROM {from} GROUP BY a.id)",
    "SELECT a.id, (array_agg(b.id ORDER BY {e}, b.id))[1], (array_agg(b.id ORDER BY {e} DESC, b.id DESC))[1] FROM {from} GROUP BY a.id",
    "SELECT id, l[1], cardinality(l) FROM (SELECT a.id, array_agg(b.id ORDER BY {e}, b.id) AS l FROM {from} GROUP BY a.id)",
    "SELECT DISTINCT a.id, b.k, first_value(b.id) OVER (PARTITION BY a.id ORDER BY {e}, b.id) FROM {from}",
    "SELECT DISTINCT a.id, first_value(b.k) IGNORE NULLS OVER (PARTITION BY a.id ORDER BY {e}, b.id) FROM {from}",
    "SELECT DISTINCT a.id, last_value(b.id) OVER (PARTITION BY a.id ORDER BY {e}, b.id) FROM {from}",
    "SELECT a.id, min({e}), arg_min(b.k, {e} ORDER BY b.id) FROM {from} GROUP BY a.id",
];

/// The best of each kind for each row. `{kind}` reads only `b`.
const BY_KIND: [&str; 5] = [
    "SELECT a.id, b.id FROM {from} QUALIFY row_number() OVER (PARTITION BY a.id, {kind} ORDER BY {e}, b.id) <= 2",
    "SELECT a.id, b.id FROM {from} QUALIFY rank() OVER (PARTITION BY {kind}, a.id ORDER BY {e} DESC NULLS LAST) = 1",
    "SELECT a.id, {kind}, min({e}) FROM {from} GROUP BY 2, 1",
    "SELECT DISTINCT ON (a.id, {kind}) a.id, b.id FROM {from} ORDER BY a.id, {kind}, {e}, b.id",
    "SELECT a.id, b.id FROM {from} QUALIFY row_number() OVER (PARTITION BY a.id, {kind} ORDER BY b.x, b.id) = 1",
];

const GAP: &str = "abs(a.x - b.x) + abs(a.y - b.y)";
const SOURCES: [&str; 3] = ["a, b", "a JOIN b ON a.k = b.k", "a LEFT JOIN b ON b.n > a.n + 20"];

fn spelled(spelling: &str, from: &str) -> String {
    let ranked =
        "SELECT a.id, b.id AS j, row_number() OVER (PARTITION BY a.id ORDER BY {e}, b.id) AS r FROM {from}";
    spelling.replace("{ranked}", ranked).replace("{e}", GAP).replace("{from}", from)
}

fn small_tables() -> [Session; 2] {
    [Shape::NullHeavy, Shape::Plain].map(|shape| pair(&table(shape(30), 1), &table(shape(90), 2)))
}

#[tokio::test(flavor = "multi_thread")]
async fn each_spelling_is_a_search_and_matches_stock() {
    for session in small_tables() {
        let all = SPELLINGS.iter().flat_map(|one| SOURCES.map(|from| spelled(one, from)));
        for sql in all.chain(MIXTURES.map(|one| spelled(one, ""))) {
            let plan = session.check(Mode::Compiled, &sql).await.explain();
            assert!(plan.contains("best=["), "{sql}\n{plan}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn none_tests_a_tenth_of_the_pairs() {
    let session = pair(&square(500, 100.0, 1), &square(8000, 100.0, 2));
    session.set_mode(Mode::Compiled);
    for sql in SPELLINGS.iter().chain(&MIXTURES).map(|one| spelled(one, "a, b")) {
        let outcome = session.run(&sql).await;
        assert!(
            (1..500 * 8000 / 10).contains(&outcome.counter("rows_tested")),
            "{sql}\n{}",
            outcome.explain()
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_row_searches_each_kind() {
    let sources = ["a, b", "b JOIN a ON a.k = b.k AND a.y < b.y + 9", SOURCES[2]];
    for session in small_tables() {
        for (one, from) in BY_KIND.iter().flat_map(|one| sources.map(|from| (one, from))) {
            for kind in ["b.k", "b.id % 4"] {
                let sql = spelled(one, from).replace("{kind}", kind);
                let plan = session.check(Mode::Compiled, &sql).await.explain();
                assert!(plan.contains("in_each=["), "{sql}\n{plan}");
            }
        }
    }
    let session = pair(&square(500, 100.0, 1), &square(8000, 100.0, 2));
    session.set_mode(Mode::Auto);
    for (one, from) in BY_KIND.iter().flat_map(|one| ["a, b", "b, a"].map(|from| (one, from))) {
        let sql = spelled(one, from).replace("{kind}", "b.v % 3");
        let outcome = session.run(&sql).await;
        let is_pruned = (1..500 * 8000 / 20).contains(&outcome.counter("rows_tested"));
        assert!(is_pruned && outcome.rows().len() >= 3 * 500, "{sql}\n{}", outcome.explain());
        assert_eq!(outcome.has_operator("RankExec"), sql.contains("OVER"), "{sql}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn kinds_with_few_matches_are_listed_and_not_searched() {
    let session = pair(&square(2000, 100.0, 1), &square(2000, 100.0, 2));
    for (kind, gap) in [("b.v", 0.1), ("CASE WHEN b.id % 20 = 7 THEN b.id END", 2.0)] {
        let sql = spelled(BY_KIND[0], &format!("a JOIN b ON abs(a.x - b.x) < {gap}")).replace("{kind}", kind);
        let outcome = session.check(Mode::Auto, &sql).await;
        assert!(
            outcome.counter("nodes_visited") < 2000 * 100,
            "{kind}: {}",
            outcome.counter("nodes_visited")
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_needs_other_rows_too_gets_them() {
    let [session, _] = small_tables();
    for sql in LOOKALIKES.map(|one| spelled(one, SOURCES[2])) {
        let plan = session.check(Mode::Compiled, &sql).await.explain();
        assert!(!plan.contains("best=["), "{sql}\n{plan}");
    }
}

#[tokio::test]
async fn a_column_that_an_outer_join_pads_may_be_null() {
    let session = Session::default();
    session.run("CREATE TABLE a (id INT, x INT) AS VALUES (1, 0)").await;
    session.run("CREATE TABLE t (id INT, x INT) AS VALUES (1, 1), (2, 5)").await;
    session.run("CREATE TABLE names (id INT, w INT) AS VALUES (2, 20)").await;
    let sql = "SELECT min(abs(b.x - a.x)), arg_min(b.w, abs(b.x - a.x))
        FROM a, (SELECT t.x, w FROM t LEFT JOIN names USING (id)) b GROUP BY a.id";
    assert_eq!(session.agree(Mode::Compiled, sql).await.rows(), [["1", "20"]]);
}

#[tokio::test]
async fn a_window_may_be_ordered_by_a_duration() {
    let session = Session::default();
    session.run("CREATE TABLE a AS SELECT value AS id, to_timestamp(value * 70) AS ts FROM range(40)").await;
    session
        .run("CREATE TABLE b AS SELECT value AS id, to_timestamp(value / 2 * 30) AS ts FROM range(200)")
        .await;
    for (call, filter) in [("rank()", "<= 3"), ("count(*)", "> 0")] {
        let sql = |key: &str| {
            format!(
                "SELECT * FROM (SELECT a.id, b.id AS j, {call} OVER (PARTITION BY a.id ORDER BY {key}) AS r FROM a JOIN b ON b.ts <= a.ts) WHERE r {filter}"
            )
        };
        session.set_mode(Mode::Off);
        let stock = session.run(&sql("b.ts DESC")).await;
        session.set_mode(Mode::Compiled);
        let ours = session.run(&sql("a.ts - b.ts")).await;
        ours.assert_rows(&stock, call);
        assert_eq!(ours.explain().contains("best=["), call == "rank()", "{}", ours.explain());
    }
}
