//! Parquet scans with no index, pruned by their statistics.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use bonsai_sql_tests::{Mode, Outcome, Session};
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::KeyValue;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterProperties, WriterPropertiesBuilder};
use datafusion::physical_plan::ExecutionPlan;
use tempfile::TempDir;

use crate::data::{Shape, table};

/// The rows that came out of the files.
pub fn rows_read(outcome: &Outcome) -> usize {
    fn beneath(plan: &Arc<dyn ExecutionPlan>) -> usize {
        let own = plan
            .metrics()
            .filter(|_| plan.name() == "BonsaiParquetExec")
            .and_then(|metrics| metrics.output_rows());
        own.unwrap_or_else(|| plan.children().into_iter().map(beneath).sum())
    }
    beneath(&outcome.plan)
}

pub fn in_pages(page_rows: usize) -> WriterPropertiesBuilder {
    WriterProperties::builder()
        .set_max_row_group_row_count(Some(10 * page_rows))
        .set_data_page_row_count_limit(page_rows)
        .set_write_batch_size(page_rows)
}

pub async fn write(session: &Session, query: &str, path: &Path, properties: WriterPropertiesBuilder) {
    let rows = session.run(query).await;
    let mut writer =
        ArrowWriter::try_new(File::create(path).unwrap(), rows.plan.schema(), Some(properties.build()))
            .unwrap();
    rows.batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.close().unwrap();
}

pub async fn open(session: &Session, name: &str, path: &Path) {
    session
        .run(&format!(
            "CREATE OR REPLACE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}'",
            path.display()
        ))
        .await;
}

const ROWS: usize = 40_000;

/// Tiles of 10 by 10 points, a page to each.
const GRID: &str = "SELECT value AS id, i, j, CAST(i AS DOUBLE) AS x, CAST(j AS DOUBLE) AS y, named_struct('x', i) AS p, \
    to_timestamp_seconds(1000000000 + value * 86400) AS ts, CAST(i AS DECIMAL(9, 2)) AS price, 'name ' || (100000 + value) AS s \
    FROM (SELECT value, value / 100 % 20 * 10 + value % 10 - 100 AS i, value / 2000 * 10 + value / 10 % 10 - 100 AS j FROM range(40000)) ORDER BY id";

async fn grid() -> (Session, TempDir) {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    write(&session, GRID, &folder.path().join("t.parquet"), in_pages(100)).await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    (session, folder)
}

/// That so many of the rows of `t` pass a `test`, and that few are read.
pub async fn assert_counts(session: &Session, test: &str, count: &str, most_read: usize) {
    let outcome = session.check(Mode::Auto, &format!("SELECT count(*) FROM t WHERE {test}")).await;
    assert!(
        outcome.text() == count && rows_read(&outcome) <= most_read,
        "{test}: {} {}",
        outcome.text(),
        rows_read(&outcome)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn derived_conditions_skip_what_stock_reads() {
    let (session, _folder) = grid().await;
    for test in [
        "i*i + j*j < 200",
        "date_part('year', ts + INTERVAL '1 day') = 2021",
        "ST_Contains('POLYGON((0 0,30 0,0 30,0 0))', ST_Point(x, y))",
        "ST_3DDWithin(point3(x, y, 0), point3(0, 0, 3), 9)",
        "abs(p['x']) + abs(j) < 9",
        "price * 2 > j + 280",
        "id & 31744 = 12288",
        "id >> 7 = 99",
        "s < 'name 100050' OR i + j > 190",
        "i + j < (SELECT min(i) - 90 FROM t)",
    ] {
        let outcome = session.check(Mode::Auto, &format!("SELECT id, s FROM t WHERE {test}")).await;
        assert!(
            rows_read(&outcome) < ROWS / 20 && !outcome.rows().is_empty(),
            "{test}: {}",
            rows_read(&outcome)
        );
    }
    assert!(!session.agree(Mode::Auto, "SELECT id FROM t WHERE i < 5 AND gcd(id, 4) = 4").await.traversed());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_above_a_join_prunes_no_namesake_of_its_columns() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    for (name, rows) in [("a", "SELECT 1 AS id, 1 AS p, 3 AS q"), ("b", "SELECT 1 AS id, 2 AS p, 47 AS q")] {
        let path = folder.path().join(format!("{name}.parquet"));
        write(&session, rows, &path, in_pages(100)).await;
        open(&session, name, &path).await;
    }
    let joined = "FROM a JOIN b ON a.id % 2 = b.id % 2 AND a.p < b.q";
    for sql in [
        format!("SELECT a.id, b.id {joined} AND greatest(a.q, b.p) = (SELECT max(q) FROM a WHERE id < 9)"),
        "SELECT a.id, b.id FROM a JOIN b ON a.id = b.id JOIN (SELECT 47 AS q) c ON c.q = b.q WHERE a.q < b.q"
            .to_owned(),
        format!("SELECT a.id, b.id {joined} WHERE a.q IN (SELECT q FROM a) OR b.q < a.q"),
    ] {
        for mode in [Mode::Auto, Mode::Interpreted] {
            session.set_mode(mode);
            assert_eq!(session.run(&sql).await.text(), "1 1", "{sql}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_count_does_not_read_what_always_matches_however_the_scan_is_planned() {
    let (session, folder) = grid().await;
    for setting in [
        "optimizer.repartition_file_min_size = 1",
        "execution.parquet.pushdown_filters = true",
        "execution.target_partitions = 1",
    ] {
        session.run(&format!("SET datafusion.{setting}")).await;
        open(&session, "t", &folder.path().join("t.parquet")).await;
        for test in ["i*i + j*j < 8000", "id > 555", "s LIKE 'name 11%' OR i > 0"] {
            let outcome = session
                .check(Mode::Auto, &format!("SELECT count(*), count(1) AS again FROM t WHERE {test}"))
                .await;
            assert_eq!(outcome.operators(), ["BonsaiCountExec", "BonsaiParquetExec"]);
            assert!(rows_read(&outcome) < ROWS / 5, "{test}: {}", rows_read(&outcome));
        }
        for rest in [
            "count(*) FROM t WHERE i*i < 900 AND gcd(id, 2) = 2",
            "count(nullif(j, 3)) FROM t WHERE i*i < 900",
            "j, count(*) FROM t WHERE i*i < 900 GROUP BY j",
        ] {
            session.check(Mode::Auto, &format!("SELECT {rest}")).await;
        }
    }
}

#[tokio::test]
async fn floats_prune_only_where_nan_could_not_match_unless_they_are_trusted() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let rows = "SELECT CASE value WHEN 5000 THEN -('NaN'::double) WHEN 7000 THEN 'NaN'::double ELSE value END AS x FROM range(10000)";
    write(&session, rows, &folder.path().join("t.parquet"), in_pages(100)).await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    for (test, count, most_read) in [
        // The two row groups that have a NaN, and a page.
        ("x + 1 < 10", "10", 2100),
        ("x + 1 > 9990", "11", 2100),
        ("x * x < 81", "10", 2100),
        ("x + 1 BETWEEN 0 AND 9", "9", 2100),
        ("ST_DWithin(ST_Point(x, 0), 'POINT(0 0)', 3)", "4", 100),
    ] {
        assert_counts(&session, test, count, most_read).await;
    }
    session.run("SET bonsai.assume_no_nan = true").await;
    let trusting = session.run("SELECT count(*) FROM t WHERE x + 1 < 10").await;
    assert_eq!((trusting.text().as_str(), rows_read(&trusting)), ("9", 100));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_float_column_is_searched_for_nan_once_and_only_where_that_saves_reading() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let rows = "SELECT named_struct('xmin', CASE WHEN value = 2500 THEN -('NaN'::real) ELSE value::real END, 'ymin', sin(value)) AS bbox, \
        md5(value::text) AS name FROM range(30000)";
    write(&session, rows, &folder.path().join("t.parquet"), in_pages(100)).await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    for (query, searched, most_read) in [
        ("name FROM t WHERE bbox.ymin < 0.5", 0, 30_000),
        ("name FROM t WHERE bbox.xmin < 10 LIMIT 20", 0, 30_000),
        ("name FROM t WHERE bbox.xmin < 10 AND bbox.ymin < 0.9", 30_000, 1200),
        // Only the row group that has a NaN is searched again.
        ("count(*) FROM t WHERE bbox.xmin < 20", 1000, 1200),
        ("name FROM t WHERE bbox.xmin < 10 LIMIT 20", 0, 1200),
    ] {
        let outcome = session.check(Mode::Auto, &format!("SELECT {query}")).await;
        let work = (outcome.counter("rows_tested"), rows_read(&outcome));
        assert!(work.0 == searched && work.1 <= most_read, "{query}: {work:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn statistics_may_be_missing_or_truncated_and_files_may_differ() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    session.register("source", &table(Shape::Awkward(1500), 3));
    let variants = [
        ("*", "n", in_pages(20)),
        (
            "*",
            "x",
            in_pages(7).set_data_page_size_limit(40).set_write_batch_size(3).set_dictionary_enabled(false),
        ),
        (
            "*",
            "k, n",
            in_pages(20).set_statistics_truncate_length(Some(2)).set_column_index_truncate_length(Some(2)),
        ),
        ("*", "n", in_pages(20).set_statistics_enabled(EnabledStatistics::Chunk)),
        ("*", "n", in_pages(20).set_statistics_enabled(EnabledStatistics::None)),
        ("*", "n", in_pages(20).set_column_statistics_enabled("n".into(), EnabledStatistics::None)),
        ("k, id, x, y", "y", in_pages(20)),
        ("id, x, y, CAST(n % 99 AS SMALLINT) AS n, k", "n", in_pages(20)),
    ];
    for (number, (columns, order, properties)) in variants.into_iter().enumerate() {
        let part = folder.path().join(format!("part={}", number % 3));
        std::fs::create_dir_all(&part).unwrap();
        write(
            &session,
            &format!("SELECT {columns} FROM source ORDER BY {order}"),
            &part.join(format!("{number}.parquet")),
            properties,
        )
        .await;
    }
    let columns = "(id BIGINT, x DOUBLE, y DOUBLE, n INT, k VARCHAR, part INT)";
    session
        .run(&format!(
            "CREATE EXTERNAL TABLE t {columns} STORED AS PARQUET PARTITIONED BY (part) LOCATION '{}/'",
            folder.path().display()
        ))
        .await;
    let mut pruned = 0;
    for test in [
        "n * 2 > 30",
        "n * n < 100",
        "n IS NULL OR n + part > 39",
        "coalesce(n, 50) > 39",
        "NOT (n + 1 < 0)",
        "k = 'key 1' OR n - 1 < -39",
        "k > 'key' AND k NOT IN ('ke', 'key 0') AND n + 1 > 0",
        "k IS NOT NULL AND n - 1 > 0",
        "x + 1 < 0",
        "abs(x) < 2 OR 1 / y > 1e300",
        "x * 2 IN (0.0, 1.0)",
    ] {
        for output in ["id, part", "count(*)"] {
            pruned += session
                .check(Mode::Compiled, &format!("SELECT {output} FROM t WHERE {test}"))
                .await
                .counter("nodes_pruned");
        }
    }
    assert!(pruned > 500, "{pruned}");
}

#[tokio::test]
async fn geometry_prunes_by_the_box_columns_that_geoparquet_names() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let rows = format!(
        "SELECT id, ST_MakeEnvelope(x, y, x + 2, y + 1) AS g, named_struct('a', x::real, 'b', y::real, 'c', x::real + 2::real, 'd', y::real + 1::real) AS bbox FROM ({GRID}) ORDER BY id"
    );
    let covering =
        r#"{"xmin": ["bbox", "a"], "ymin": ["bbox", "b"], "xmax": ["bbox", "c"], "ymax": ["bbox", "d"]}"#;
    let geo = format!(
        r#"{{"version": "1.1.0", "primary_column": "g", "columns": {{"g": {{"encoding": "WKB", "covering": {{"bbox": {covering}}}}}}}}}"#
    );
    write(
        &session,
        &rows,
        &folder.path().join("t.parquet"),
        in_pages(100).set_key_value_metadata(Some(vec![KeyValue::new("geo".to_owned(), geo)])),
    )
    .await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    for test in [
        "ST_Intersects(g, 'LINESTRING(1 1,21 20)')",
        "ST_DWithin(g, 'POINT(1 1)', 5)",
        "ST_Covers(g, 'POINT(11 10)')",
    ] {
        let outcome = session.check(Mode::Auto, &format!("SELECT id FROM t WHERE {test}")).await;
        assert!(
            rows_read(&outcome) < ROWS / 20 && !outcome.rows().is_empty(),
            "{test}: {}",
            rows_read(&outcome)
        );
    }
}

#[tokio::test]
async fn a_required_field_of_a_null_struct_is_what_stock_reads() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let fields = vec![Field::new("a", DataType::Int64, false)].into();
    let column = |nulls: [bool; 2]| {
        let values = vec![Arc::new(Int64Array::from(vec![-5, -6])) as ArrayRef];
        Arc::new(StructArray::new(Fields::clone(&fields), values, Some(nulls.to_vec().into()))) as ArrayRef
    };
    let rows = RecordBatch::try_from_iter([("none", column([false; 2])), ("some", column([true, false]))]);
    session.register("source", &rows.unwrap());
    write(&session, "SELECT * FROM source", &folder.path().join("t.parquet"), in_pages(100)).await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    for test in [r#""none"['a'] + 1 > 0"#, r#""some"['a'] + 1 > 0"#, r#"coalesce("none"['a'], -1) < 0"#] {
        session.check(Mode::Compiled, &format!("SELECT count(*) FROM t WHERE {test}")).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_join_has_one_large_file_decoded_in_several_parts() {
    let (session, _folder) = grid().await;
    session.run("SET datafusion.optimizer.repartition_file_min_size = 1").await;
    let sql = "SELECT t.id, value FROM t JOIN range(20) ON t.id BETWEEN value * 1999 AND value * 1999 + 2";
    let outcome = session.check(Mode::Auto, sql).await;
    assert!(outcome.explain().contains("file_groups={3 groups"), "{}", outcome.explain());
    assert_eq!(outcome.rows().len(), 60);
}

#[tokio::test]
async fn only_a_writer_that_ranks_nan_last_is_not_searched_for_it() {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    for (at, (writer, searched)) in
        [("1.13.1 (build 0)", 0), ("1.8.3", 3000), ("1.18.0", 3000)].into_iter().enumerate()
    {
        let (path, writer) =
            (folder.path().join(format!("{at}.parquet")), format!("parquet-mr version {writer}"));
        write(
            &session,
            "SELECT value::double AS x FROM range(3000)",
            &path,
            in_pages(100).set_created_by(writer),
        )
        .await;
        open(&session, "t", &path).await;
        let outcome = session.check(Mode::Auto, "SELECT count(*) FROM t WHERE x * x < 10").await;
        assert_eq!((outcome.counter("rows_tested"), rows_read(&outcome)), (searched, 100));
    }
}
