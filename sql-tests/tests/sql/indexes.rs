//! An index's life: it belongs to its table's name, and its memory is the pool's.

use bonsai_sql_tests::{Mode, Session};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;

use crate::data::square;
use crate::explain::details;

async fn names(session: &Session) -> String {
    session.run("SELECT name FROM bonsai_indexes()").await.text()
}

fn reserved(session: &Session) -> usize {
    session.ctx.runtime_env().memory_pool.reserved()
}

const COUNT: &str = "SELECT count(*) FROM t WHERE x > 5";

#[tokio::test]
async fn memory_is_charged_through_changes_and_returned_on_drop() {
    let session = Session::default();
    for (removal, through_bonsai) in [("DROP INDEX i", true), ("DROP TABLE t", true), ("DROP TABLE t", false)]
    {
        session.register("t", &square(50_000, 10.0, 1));
        session.run("CREATE INDEX i ON t (x)").await;
        for change in
            ["INSERT INTO t VALUES (-1, 1, 1, 1)", "DELETE FROM t WHERE id = 5", "UPDATE t SET x = -x"]
        {
            session.run(change).await;
            assert_eq!(
                session.run("SELECT bytes FROM bonsai_indexes()").await.text(),
                reserved(&session).to_string()
            );
        }
        if through_bonsai {
            _ = session.run(removal).await
        } else {
            _ = session.ctx.sql(removal).await.unwrap()
        }
        assert_eq!((names(&session).await.as_str(), reserved(&session)), ("", 0), "{removal}");
    }
}

#[tokio::test]
async fn an_index_serves_whatever_table_takes_its_tables_name_until_that_is_dropped() {
    let session = Session::default();
    session.register("t", &square(1000, 10.0, 1));
    session.run("CREATE INDEX i ON t (x)").await;
    session.ctx.deregister_table("t").unwrap();
    assert_eq!(names(&session).await, "");
    session.register("t", &square(2000, 10.0, 2));
    session.check(Mode::Compiled, COUNT).await;
    session.run("CREATE OR REPLACE TABLE t AS SELECT 'a' AS s, CAST(x AS INT) AS x FROM t").await;
    session.check(Mode::Compiled, COUNT).await;

    session.run("CREATE OR REPLACE TABLE t AS SELECT x AS y FROM t").await;
    assert!(!session.agree(Mode::Compiled, "SELECT * FROM t WHERE y > 5").await.traversed());
    assert!(details(&session, "SELECT * FROM t WHERE y > 5").await.contains("Index i is not in use"));
    session.run("CREATE INDEX i ON t (y)").await;
    assert!(session.try_run("CREATE INDEX i ON t (y)").await.is_err());
    session.run("DROP TABLE t").await;
    session.run("CREATE TABLE t AS SELECT 1 AS y").await;
    assert_eq!(names(&session).await, "");
}

#[tokio::test]
async fn a_row_that_a_key_fails_on_sets_the_index_aside_until_it_goes() {
    let session = Session::default();
    session.run("CREATE TABLE t AS SELECT value + 1 AS x FROM range(100)").await;
    session.run("CREATE INDEX i ON t (x, (100 / x))").await;
    session.run("INSERT INTO t VALUES (0)").await;
    assert!(!session.agree(Mode::Compiled, COUNT).await.traversed());
    assert!(session.run("SELECT tree_spec FROM bonsai_indexes()").await.text().contains("Divide by zero"));
    session.run("DELETE FROM t WHERE x = 0").await;
    session.check(Mode::Compiled, COUNT).await;
}

#[tokio::test]
async fn a_failed_or_cancelled_create_leaves_nothing_behind() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(20 << 20, 1.0).build_arc().unwrap();
    let session = Session::new(SessionContext::new_with_config_rt(Session::config(), runtime));
    session.register("t", &square(300_000, 10.0, 1));
    for (keys, cause) in [("(1 / v)", "Divide by zero"), ("id, x, y, v", "Resources exhausted")] {
        let error =
            session.try_run(&format!("CREATE INDEX i ON t ({keys})")).await.err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
    let mut creating = Box::pin(session.try_run("CREATE INDEX i ON t (x)"));
    while reserved(&session) == 0 {
        assert!(futures::poll!(&mut creating).is_pending());
    }
    drop(creating);
    while reserved(&session) > 0 {
        tokio::task::yield_now().await;
    }
    assert_eq!(names(&session).await, "");
    session.run("CREATE INDEX i ON t (x)").await;
}

#[tokio::test]
async fn plain_sql_creates_an_index_too() {
    let session = Session::default();
    session.register("t", &square(1000, 10.0, 1));
    session.ctx.sql("CREATE INDEX i ON t (x, y)").await.unwrap().collect().await.unwrap();
    session.check(Mode::Auto, "SELECT id FROM t WHERE x*x + y*y < 1").await;
    let unique = session.ctx.sql("CREATE UNIQUE INDEX u ON t (x)").await.unwrap().collect().await;
    assert!(unique.unwrap_err().to_string().contains("UNIQUE"));
}

#[tokio::test]
async fn an_index_takes_at_most_ten_bytes_a_row_more_than_its_columns() {
    let session = Session::default();
    session.register("t", &square(100_000, 10.0, 1));
    session.run("CREATE INDEX i ON t (x, y) INCLUDE (v)").await;
    let bytes: usize = session.run("SELECT bytes FROM bonsai_indexes()").await.text().parse().unwrap();
    assert!((100_000 * 24..=100_000 * 34).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn a_table_whose_changes_cannot_be_seen_is_refused_with_advice() {
    let session = Session::default();
    session.run("CREATE VIEW t AS SELECT value AS x FROM range(9)").await;
    let error = session.try_run("CREATE INDEX i ON t (x)").await.err().unwrap().to_string();
    assert!(error.contains("changes cannot be seen") && error.contains("CREATE TABLE"), "{error}");
}
