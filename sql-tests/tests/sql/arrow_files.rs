//! Arrow files that are written after a sort, whose batches view each other's bytes.

use bonsai_sql_tests::Session;
use tempfile::TempDir;

#[tokio::test(flavor = "multi_thread")]
async fn a_sorted_file_holds_each_value_once() {
    const ROWS: u64 = 20_000;
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    session.run("SET datafusion.execution.batch_size = 500").await;
    let text = "arrow_cast(lpad(value::text, 100, '.'), 'Utf8View')";
    session
        .run(&format!("CREATE TABLE t AS SELECT value * 7919 % {ROWS} AS k, {text} AS s FROM range({ROWS})"))
        .await;
    for (name, value) in [("text", "s"), ("bytes", "arrow_cast(s, 'BinaryView')"), ("nested", "{'s': s}")] {
        let (path, sorted) = (
            folder.path().join(format!("{name}.arrow")),
            format!("SELECT k, {value} AS v FROM t ORDER BY k"),
        );
        session.run(&format!("COPY ({sorted}) TO '{}'", path.display())).await;
        assert!(path.metadata().unwrap().len() < ROWS * 60, "{name}: {:?}", path.metadata());
        session
            .run(&format!("CREATE EXTERNAL TABLE f_{name} STORED AS ARROW LOCATION '{}'", path.display()))
            .await;
        session.run(&format!("SELECT * FROM f_{name}")).await.assert_rows(&session.run(&sorted).await, name);
    }
}
