//! `CALL bonsai_export`, and what a new session makes of the file.

use std::fs::File;
use std::path::Path;

use bonsai_sql_tests::parsers::signed_entry;
use bonsai_sql_tests::{Mode, Session};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::{KeyValue, ParquetMetaDataReader};
use datafusion::parquet::file::properties::WriterProperties;
use tempfile::TempDir;

use crate::changes::rows_sorted;
use crate::data::{Shape, square, table};
use crate::parquet::{assert_counts, open, rows_read};

const CIRCLE: &str = "SELECT count(*) FROM t WHERE x*x + y*y < 10";

async fn export(session: &Session, path: &Path) -> String {
    session.run(&format!("CALL bonsai_export('i', '{}')", path.display())).await.text()
}

async fn opened(path: &Path) -> Session {
    let session = Session::default();
    open(&session, "t", path).await;
    session
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_session_prunes_the_file_at_once_and_indexes_it_without_sorting() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let path = folder.path().join("t.parquet");
    session.register("t", &square(140_000, 100.0, 1));
    session.run("CREATE INDEX i ON t (x, y)").await;
    session.run("DELETE FROM t WHERE id < 9").await;
    session.run("INSERT INTO t VALUES (-1, 0, 0, 0)").await;
    assert_eq!(export(&session, &path).await, "139992");

    let fresh = opened(&path).await;
    let checksum = "SELECT count(*), sum(id * v), sum(CAST(x * y AS BIGINT) * id) FROM t";
    assert_eq!(fresh.run(checksum).await.text(), session.run(checksum).await.text());
    assert!(rows_read(&fresh.check(Mode::Auto, CIRCLE).await) <= 5 * 8192);

    fresh.run("CREATE INDEX i ON t (x, y)").await;
    let [kept, built] = [fresh.check(Mode::Auto, CIRCLE).await, session.check(Mode::Auto, CIRCLE).await];
    assert_eq!((rows_sorted(&fresh), kept.counter("rows_tested")), (0, built.counter("rows_tested")));
    fresh.run("CREATE INDEX j ON t (y, x)").await;
    assert_eq!(rows_sorted(&fresh), 139_992);
}

#[tokio::test(flavor = "multi_thread")]
async fn null_nan_and_shapes_survive_and_prune_rightly() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let path = folder.path().join("t.parquet");
    session.register("source", &table(Shape::Awkward(40_000), 1));
    let shapes = "ST_Point(id % 200, id / 200) AS g, sphere(point3(id, 0, 0), 1) AS ball";
    session.run(&format!("CREATE TABLE t AS SELECT *, {shapes} FROM source")).await;
    for (keys, test, most_read) in
        [("x, k", "x + 1 < -5", 40_000), ("g", "ST_DWithin(g, 'POINT(1 1)', 3)", 8192)]
    {
        session.run(&format!("CREATE INDEX i ON t ({keys})")).await;
        export(&session, &path).await;
        session.run("DROP INDEX i").await;
        let (fresh, sql) = (
            opened(&path).await,
            format!(
                "SELECT id, x, k, ST_AsText(g), ST_3DDistance(ball, point3(0, 0, 0)) FROM t WHERE {test}"
            ),
        );
        let outcome = fresh.check(Mode::Auto, &sql).await;
        outcome.assert_rows(&session.run(&sql).await, &sql);
        assert!(rows_read(&outcome) <= most_read, "{}", rows_read(&outcome));
        fresh.run(&format!("CREATE INDEX i ON t ({keys})")).await;
        assert!(
            fresh.check(Mode::Compiled, &sql).await.explain().contains("index=i") && rows_sorted(&fresh) == 0
        );
    }
}

fn fixture() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/export-v1.parquet"))
}

#[tokio::test]
async fn a_file_of_version_1_keeps_opening() {
    let session = opened(fixture()).await;
    assert_eq!(
        session
            .run("SELECT count(*), sum(x), sum(y), count(g), sum(CAST(isnan(z) AS INT)) FROM t")
            .await
            .text(),
        "10000 15000.0 15000.0 10000 1"
    );
    for (test, count, most_read) in [
        ("x*x + y*y < 1", "625", 8192),
        ("ST_DWithin(g, 'POINT(0 0)', 0.5)", "625", 8192),
        ("z + 1 > 9", "1", 10_000),
    ] {
        assert_counts(&session, test, count, most_read).await;
    }
    session.run("CREATE INDEX i ON t (x, y)").await;
    assert_eq!(rows_sorted(&session), 0);
}

#[tokio::test]
async fn an_entry_that_is_damaged_unknown_or_copied_is_ignored() {
    let footer = ParquetMetaDataReader::new().parse_and_finish(&File::open(fixture()).unwrap()).unwrap();
    let pairs = footer.file_metadata().key_value_metadata().unwrap();
    let entry = pairs.iter().find(|pair| pair.key == "bonsai").unwrap().value.clone().unwrap();
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let rows = session
        .run("SELECT column1 AS x, 0.0 AS y FROM (VALUES (50.0), (60.0), (-('NaN'::double)))")
        .await
        .batches
        .remove(0);
    let claim = r#"{"version":VERSION,"keys":["x"],"leaf_size":32,"free_of_nan":[["x"],["y"]],"rows_per_box":1,"boxes":{}}"#;
    // The last is sound, and shows that believing one loses the row.
    for (number, (value, count)) in
        [(entry.as_str(), "1"), (&entry[..40], "1"), ("", "1"), ("2", "1"), ("1", "0")]
            .into_iter()
            .enumerate()
    {
        let path = folder.path().join(format!("{number}.parquet"));
        let mut writer =
            ArrowWriter::try_new(File::create(&path).unwrap(), rows.schema(), Some(WriterProperties::new()))
                .unwrap();
        writer.write(&rows).unwrap();
        writer.flush().unwrap();
        writer.append_key_value_metadata(match value.len() {
            1 => signed_entry(&claim.replace("VERSION", value), writer.flushed_row_groups()),
            _ => KeyValue::new("bonsai".to_owned(), value.to_owned()),
        });
        writer.close().unwrap();
        let outcome = opened(&path).await.run("SELECT count(*) FROM t WHERE x + y < 10").await;
        assert!(outcome.traversed() && outcome.text() == count, "{value}");
    }
}

#[tokio::test]
async fn a_failed_export_names_its_cause_and_leaves_the_old_file() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let path = folder.path().join("t.parquet");
    std::fs::write(&path, "old").unwrap();
    std::os::unix::fs::symlink("nowhere", path.with_extension("parquet.link")).unwrap();
    session.run("CREATE TABLE t AS SELECT 1 AS x, INTERVAL '1 day' AS span").await;
    session.run("CREATE INDEX i ON t (x)").await;
    for (arguments, cause) in [
        ("'i', 'PATH'", "MonthDayNano"),
        ("'j', 'PATH'", "index 'j' does not exist"),
        ("'i', 'PATH/beneath.parquet'", "cannot write"),
        ("'i', 's3://bucket/t.parquet'", "only local files"),
        ("'i', ''", "names none"),
        ("'i', 'PATH.link'", "names none"),
        ("i", "an index's name and a path"),
    ] {
        let sql = format!("CALL bonsai_export({})", arguments.replace("PATH", path.to_str().unwrap()));
        let error = session.try_run(&sql).await.err().unwrap().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(
        (std::fs::read(&path).unwrap(), folder.path().read_dir().unwrap().count()),
        (b"old".to_vec(), 2)
    );
}

#[tokio::test]
async fn dictionaries_of_any_key_and_value_come_back() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let path = folder.path().join("t.parquet");
    // Each batch's values fit its keys, but all batches' do not.
    let rows = |first: usize| {
        let text = |kind: &str| format!("arrow_cast('v' || (value + {first}), 'Dictionary({kind})')");
        format!(
            "SELECT value + {first} AS value, {} AS a, {} AS b FROM range(100)",
            text("Int8, Utf8"),
            text("Int32, Utf8View")
        )
    };
    session.run(&format!("CREATE TABLE t AS {}", rows(0))).await;
    session.run(&format!("INSERT INTO t {}", rows(100))).await;
    session.run("CREATE INDEX I ON t (value)").await;
    session.run(&format!("CALL bonsai_export('I', '{}')", path.display())).await;
    let sql = "SELECT count(*) FROM t WHERE value * 2 >= 0 AND a::text = 'v' || value AND b::text = a::text";
    assert_eq!(opened(&path).await.check(Mode::Compiled, sql).await.text(), "200");
}

#[tokio::test]
async fn a_file_of_another_format_is_not_replaced() {
    let (session, folder) = (Session::default(), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.CSV");
    std::fs::write(&path, "x\n1\n").unwrap();
    session.run("CREATE TABLE t AS SELECT 1 AS x").await;
    session.run("CREATE INDEX i ON t (x)").await;
    let error =
        session.try_run(&format!("CALL bonsai_export('i', '{}')", path.display())).await.err().unwrap();
    assert!(error.to_string().contains("writes only Parquet"), "{error}");
    assert_eq!(std::fs::read_to_string(path).unwrap(), "x\n1\n");
}
