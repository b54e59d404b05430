//! What EXPLAIN shows.

use bonsai_sql_tests::Session;

use crate::data::{pair, square};

/// Bonsai's row of EXPLAIN VERBOSE.
pub async fn details(session: &Session, sql: &str) -> String {
    let rows = session.run(&format!("EXPLAIN VERBOSE {sql}")).await.rows();
    rows.into_iter()
        .find(|row| row[0].ends_with("Bonsai, in detail"))
        .map_or(String::new(), |row| row[1].clone())
}

async fn indexed() -> Session {
    let session = pair(&square(5000, 1000.0, 1), &square(5000, 1000.0, 2));
    session.run("CREATE INDEX i ON a (x) INCLUDE (v)").await;
    session
}

fn assert_shows(text: &str, parts: &[&str]) {
    parts.iter().for_each(|part| assert!(text.contains(part), "no `{part}` in\n{text}"));
}

#[tokio::test]
async fn explain_shows_the_derived_conditions() {
    let session = indexed().await;
    let filter = session.run("EXPLAIN SELECT id FROM a WHERE abs(x) < 5").await.text();
    assert_shows(
        &filter,
        &["BonsaiScanExec: index=i", "always=[max(-x.lo, x.hi) < 5]", "maybe=[max(max(x.lo, -x.hi), 0) < 5]"],
    );
    let join = session.run("EXPLAIN SELECT count(*) FROM a JOIN b ON a.y < b.y").await.text();
    assert_shows(
        &join,
        &["BonsaiJoinExec: join_type=Inner", "always=[left.y.hi < right.y]", "maybe=[left.y.lo < right.y]"],
    );
    assert_shows(
        &session.run("EXPLAIN FORMAT tree SELECT id FROM a WHERE x < -990").await.text(),
        &["BonsaiScanExec", "x.lo < -990"],
    );
}

#[tokio::test]
async fn verbose_shows_the_tree_and_the_traversal() {
    let session = indexed().await;
    let filter = details(&session, "SELECT count(*), sum(v) FROM a WHERE x < 5").await;
    assert_shows(
        &filter,
        &[
            "tree Packed =",
            "with x in [x.lo, x.hi]",
            "if x.hi < 5: upd (a0, a1, a2) with t.(count(1), count(v), sum(v))",
            "elif x.lo < 5: from t",
        ],
    );
    let join = details(&session, "SELECT id FROM a WHERE NOT EXISTS (SELECT 1 FROM b WHERE b.y > a.y)").await;
    assert_shows(
        &join,
        &[
            "single-index",
            "dual-index",
            "| Node(children), Node(children) ->",
            "all(false)",
            "&& a0: from (t0, t1)",
        ],
    );
    session.run("SET bonsai.enabled = false").await;
    assert_shows(&details(&session, "SELECT id FROM a WHERE x < 5").await, &["bonsai.enabled is false"]);
}

#[tokio::test]
async fn analyze_shows_the_work() {
    let session = indexed().await;
    let counters = ["nodes_visited=", "nodes_pruned=", "nodes_included=", "rows_tested=32,", "compile_time="];
    assert_shows(&session.run("EXPLAIN ANALYZE SELECT count(*) FROM a WHERE x < 5").await.text(), &counters);
    assert_shows(
        &session.run("EXPLAIN ANALYZE SELECT count(*) FROM a JOIN b ON a.y < b.y").await.text(),
        &["nodes_visited=", "build_time=", "trees_built=1"],
    );
}
