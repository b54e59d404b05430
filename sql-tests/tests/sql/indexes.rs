//! An index's life: it is never used stale, and it goes with its table.

use bonsai_sql_tests::{Mode, Session};

use crate::data::{Shape, square, table};
use crate::explain::details;

async fn names(session: &Session) -> String {
    session.run("SELECT name FROM bonsai_indexes()").await.text()
}

#[tokio::test]
async fn a_changed_table_is_never_read_through_its_index() {
    let queries = [
        "SELECT id, k FROM t WHERE x > 5",
        "SELECT count(*) FROM t WHERE x > 5",
        "SELECT count(*) FROM t a JOIN t b ON a.x < b.x",
    ];
    for change in [
        "INSERT INTO t VALUES (-1, 9, 9, 9, 'new')",
        "UPDATE t SET x = -x WHERE id = 7",
        "UPDATE t SET k = 'new'",
        "DELETE FROM t WHERE id < 50",
    ] {
        let session = Session::default();
        session.register("t", &table(Shape::Plain(200), 1));
        session.run("CREATE INDEX i ON t (x)").await;
        for sql in queries {
            assert!(session.check(Mode::Compiled, sql).await.explain().contains("index=i"));
        }
        session.run(change).await;
        for sql in queries {
            assert!(!session.agree(Mode::Compiled, sql).await.explain().contains("index=i"), "{change}");
        }
        assert!(
            details(&session, queries[0]).await.contains("the table has changed since index i was built")
        );
        session.run("DROP INDEX i").await;
        session.run("CREATE INDEX i ON t (x)").await;
        session.check(Mode::Compiled, queries[0]).await;
    }
}

#[tokio::test]
async fn indexes_go_with_their_table_and_return_their_memory() {
    let session = Session::default();
    let reserved = || session.ctx.runtime_env().memory_pool.reserved();
    for removal in ["DROP TABLE t", "CREATE OR REPLACE TABLE t AS SELECT 1.0 AS x"] {
        for through_bonsai in [true, false] {
            session.register("t", &square(1000, 10.0, 1));
            session.run("CREATE INDEX i ON t (x)").await;
            assert_eq!(
                session.run("SELECT bytes FROM bonsai_indexes()").await.text(),
                reserved().to_string()
            );
            if through_bonsai {
                _ = session.run(removal).await
            } else {
                _ = session.ctx.sql(removal).await.unwrap()
            }
            assert_eq!((names(&session).await.as_str(), reserved()), ("", 0), "{removal}");
        }
    }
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
async fn a_table_of_files_is_refused_with_advice() {
    let (session, folder) = (Session::default(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.csv");
    std::fs::write(&path, "x\n1\n").unwrap();
    session.run(&format!("CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{}'", path.display())).await;
    let error = session.try_run("CREATE INDEX i ON t (x)").await.err().unwrap().to_string();
    assert!(error.contains("only in-memory tables") && error.contains("CREATE TABLE"), "{error}");
}
