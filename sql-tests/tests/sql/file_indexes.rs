//! Indexes on tables of files.

use bonsai_sql_tests::{Mode, Session};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::SessionContext;
use tempfile::TempDir;

use crate::changes::rows_sorted;

#[tokio::test(flavor = "multi_thread")]
async fn an_index_notices_files_that_are_added_changed_or_removed() {
    for format in ["parquet", "csv", "json", "arrow"] {
        let (session, folder) = (Session::default(), TempDir::new().unwrap());
        let path = |name: &str| folder.path().join(format!("{name}.{format}")).display().to_string();
        let write = async |name: &str, first: usize, rows: usize| {
            let rows = format!("SELECT value + {first} AS id, value % 100 + 0.5 AS x FROM range({rows})");
            session.run(&format!("COPY ({rows}) TO '{}'", path(name))).await;
        };
        let count = async |sorted: usize| {
            let before = rows_sorted(&session);
            session.set_mode(Mode::Auto);
            let ours = session.run("SELECT count(*) FROM t WHERE x * x < 1").await;
            assert!(
                ours.explain().contains("index=i") && rows_sorted(&session) - before == sorted,
                "{format}\n{}",
                ours.explain()
            );
            session.check(Mode::Compiled, "SELECT id FROM t WHERE x * x < 1").await;
            ours.text()
        };
        write("a", 0, 20_000).await;
        session
            .run(&format!(
                "CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{}/'",
                folder.path().display()
            ))
            .await;
        session.run("CREATE INDEX i ON t (x)").await;
        assert_eq!(count(0).await, "200");
        write("b", 50_000, 300).await;
        assert_eq!(count(300).await, "203");
        write("b", 60_000, 1000).await;
        assert_eq!(count(1000).await, "210");
        std::fs::remove_file(path("a")).unwrap();
        assert_eq!(count(0).await, "10");
        session.run("DROP INDEX i").await;
        assert_eq!(session.ctx.runtime_env().memory_pool.reserved(), 0);
    }
}

#[tokio::test]
async fn what_only_the_files_can_answer_still_reads_them() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let folder = folder.path().display();
    session.run(&format!("COPY (SELECT value AS x, 'p' || (value % 3) AS part FROM range(900)) TO '{folder}/' STORED AS PARQUET PARTITIONED BY (part)")).await;
    session
        .run(&format!("CREATE EXTERNAL TABLE t STORED AS PARQUET PARTITIONED BY (part) LOCATION '{folder}/'"))
        .await;
    session.run("CREATE INDEX i ON t (x)").await;
    assert!(
        session.check(Mode::Compiled, "SELECT x FROM t WHERE x * x < 99").await.explain().contains("index=i")
    );
    for sql in [
        "SELECT x FROM t WHERE x * x < 99 AND part = 'p1'",
        "SELECT x, input_file_name() FROM t WHERE x * x < 99",
    ] {
        assert_eq!(session.check(Mode::Compiled, sql).await.operators(), ["BonsaiParquetExec"]);
    }
}

#[tokio::test]
async fn a_changed_file_needs_no_room_beside_its_old_copy() {
    let runtime = RuntimeEnvBuilder::new().with_memory_limit(3_000_000, 1.0).build_arc().unwrap();
    let session = Session::new(SessionContext::new_with_config_rt(Session::config(), runtime));
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("t.parquet");
    let columns: Vec<_> = (0..15).map(|at| format!("value + {at} AS x{at}")).collect();
    let copy = format!("COPY (SELECT {} FROM range(16384)) TO '{}'", columns.join(", "), path.display());
    Session::default().run(&copy).await;
    crate::parquet::open(&session, "t", &path).await;
    session.run("CREATE INDEX i ON t (x0)").await;
    session.run(&format!("CALL bonsai_export('i', '{}')", path.display())).await;
    assert_eq!(session.run("SELECT rows FROM bonsai_indexes()").await.text(), "16384");
}
