//! Joins that give finished aggregates, where each outer row is a group of its own.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, pair, table};

const CALLS: [&str; 3] = [
    "count(b.id), sum(b.n), min(b.id)",
    "avg(b.id), max(b.y), count(*)",
    "first_value(b.id ORDER BY abs(a.id - b.id), b.id)",
];

#[tokio::test(flavor = "multi_thread")]
async fn groups_are_finished_if_each_is_one_row_and_merged_if_not() {
    let session = pair(&table(Shape::NullHeavy(300), 1), &table(Shape::NullHeavy(200), 2));
    for (calls, join) in CALLS.into_iter().flat_map(|calls| [(calls, "JOIN"), (calls, "LEFT JOIN")]) {
        for (group, is_unique) in [("a.id", true), ("a.k, a.id", true), ("a.id / 2", false), ("a.k", false)] {
            let sql = format!("SELECT {group}, {calls} FROM a {join} b ON b.x < a.x GROUP BY {group}");
            let outcome = session.check(Mode::Compiled, &sql).await;
            assert_eq!(outcome.counter("regrouped") == 0, is_unique, "{sql}\n{}", outcome.explain());
            assert!(!outcome.explain().contains("AggregateExec"), "{sql}\n{}", outcome.explain());
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_much_larger_side_is_streamed_and_not_held() {
    let sql = "SELECT a.value, count(*) FROM range(20) a JOIN range(300000) b ON b.value > a.value GROUP BY a.value";
    let session = Session::default();
    session.run("SET bonsai.join_strategy = 'dual'").await;
    let outcome = session.check(Mode::Compiled, sql).await;
    assert!(outcome.counter("regrouped") == 1 && outcome.counter("dual_rounds") > 1, "{}", outcome.explain());
}
