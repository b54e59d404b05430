//! Footers as other writers leave them: no statistic is trusted further than its specification says.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use bonsai_sql_tests::{Mode, Outcome, Session};
use datafusion::parquet::basic::{LogicalType, Type as Physical};
use datafusion::parquet::data_type::FixedLenByteArray;
use datafusion::parquet::file::metadata::{
    ColumnChunkMetaDataBuilder, FileMetaData, KeyValue, ParquetMetaData, ParquetMetaDataReader,
    ParquetMetaDataWriter, RowGroupMetaData,
};
use datafusion::parquet::file::statistics::Statistics;
use datafusion::parquet::geospatial::bounding_box::BoundingBox;
use datafusion::parquet::geospatial::statistics::GeospatialStatistics;
use datafusion::parquet::schema::types::{SchemaDescriptor, Type};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::parquet::{in_pages, open, rows_read, write};

/// What to put in a footer in place of the truth about a file's last column.
#[derive(Default)]
struct Forgery {
    writer: Option<&'static str>,
    logical_type: Option<LogicalType>,
    statistics: Option<Statistics>,
    /// xmin, xmax, ymin and ymax.
    bounding_box: Option<[f64; 4]>,
}

impl Forgery {
    /// The new footer follows the old one, and has no page index.
    fn commit(self, path: &Path) {
        let old = ParquetMetaDataReader::new().parse_and_finish(&File::open(path).unwrap()).unwrap();
        let (file, group) = (old.file_metadata(), old.row_group(0));
        let mut fields = file.schema().get_fields().to_vec();
        if let Some((field, logical_type)) = fields.last_mut().zip(self.logical_type) {
            let typed = Type::primitive_type_builder(field.name(), Physical::BYTE_ARRAY)
                .with_repetition(field.get_basic_info().repetition());
            *field = typed.with_logical_type(Some(logical_type)).build().unwrap().into();
        }
        let root = Type::group_type_builder("schema").with_fields(fields).build().unwrap();
        let schema = std::sync::Arc::new(SchemaDescriptor::new(root.into()));
        let mut chunks = group.columns().to_vec();
        let mut last = ColumnChunkMetaDataBuilder::from(chunks.pop().unwrap()).clear_statistics();
        last = last.set_column_index_offset(None).set_column_index_length(None);
        if let Some(statistics) = self.statistics {
            last = last.set_statistics(statistics);
        }
        if let Some([x, x_max, y, y_max]) = self.bounding_box {
            last = last.set_geo_statistics(
                GeospatialStatistics::new(Some(BoundingBox::new(x, x_max, y, y_max)), None).into(),
            );
        }
        chunks.push(last.build().unwrap());
        let group = RowGroupMetaData::builder(schema.clone())
            .set_num_rows(group.num_rows())
            .set_column_metadata(chunks);
        let writer = self.writer.or(file.created_by()).map(str::to_owned);
        let file = FileMetaData::new(file.version(), file.num_rows(), writer, None, schema, None);
        let mut footer = Vec::new();
        ParquetMetaDataWriter::new(&mut footer, &ParquetMetaData::new(file, vec![group.build().unwrap()]))
            .finish()
            .unwrap();
        File::options().append(true).open(path).unwrap().write_all(&footer).unwrap();
    }
}

/// A session whose table `t` is a file of `rows`, with a forged footer.
async fn forged(rows: &str, forgery: Forgery) -> (Session, TempDir) {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let path = folder.path().join("t.parquet");
    write(&session, rows, &path, in_pages(100)).await;
    forgery.commit(&path);
    // Stock's own use of statistics is not what is tested.
    session.run("SET datafusion.execution.collect_statistics = false").await;
    open(&session, "t", &path).await;
    (session, folder)
}

async fn count(session: &Session, test: &str) -> Outcome {
    session.check(Mode::Compiled, &format!("SELECT count(*) FROM t WHERE {test}")).await
}

#[tokio::test]
async fn bounds_in_a_wrong_order_and_doubtful_counts_bound_nothing() {
    let wide = |number: i128| Some(FixedLenByteArray::from(number.to_be_bytes().to_vec()));
    let (money, by_cpp) = ("column1::decimal(38, 0)", Some("parquet-cpp version 1.5.1-SNAPSHOT"));
    let cases = [
        // Signed bytes put 200 before 1.
        (
            money,
            "1), (100), (200",
            by_cpp,
            Statistics::fixed_len_byte_array(wide(1), wide(100), None, Some(0), false),
            "v + 1 > 150",
        ),
        (
            money,
            "1), (200",
            None,
            Statistics::fixed_len_byte_array(
                Some(vec![0].into()),
                Some(vec![0].into()),
                None,
                Some(0),
                false,
            ),
            "v + 1 > 150",
        ),
        (
            money,
            "1), (200",
            None,
            Statistics::fixed_len_byte_array(Some(vec![].into()), wide(200), None, Some(0), false),
            "v + 1 > 150",
        ),
        (
            "arrow_cast(column1, 'UInt32')",
            "1), (4000000000",
            None,
            Statistics::int32(Some(-294_967_296), Some(1), None, Some(0), false),
            "v / 2 > 5",
        ),
        (
            "arrow_cast(column1, 'UInt32')",
            "1), (4000000000",
            None,
            Statistics::int32(Some(1), Some(1), None, Some(0), true),
            "v / 2 > 5",
        ),
        (
            "column1",
            "'a'), ('é'",
            None,
            Statistics::byte_array(Some("a".into()), Some("a".into()), None, Some(0), true),
            "greatest(v, 'b') > 'b'",
        ),
        // A page that starts with NaN has hidden its 9.
        (
            "column1::double",
            "1), (9",
            None,
            Statistics::double(Some(1.0), Some(1.0), None, Some(0), true),
            "v * 2 BETWEEN 17 AND 19",
        ),
        (
            "column1::double",
            "1), (9",
            None,
            Statistics::double(Some(f64::NAN), Some(1.0), None, Some(0), false),
            "v * 2 BETWEEN 17 AND 19",
        ),
        (
            "column1",
            "1), (NULL",
            None,
            Statistics::int64(Some(1), Some(1), None, None, false),
            "coalesce(v, 9) * 2 > 5",
        ),
        (
            "column1::bigint",
            "NULL",
            None,
            Statistics::int64(None, None, None, Some(0), false),
            "coalesce(v, 9) * 2 > 5",
        ),
        (
            "nullif(column1, 0)",
            "9",
            None,
            Statistics::int64(Some(9), Some(9), None, Some(1), false),
            "v * 2 > 5",
        ),
    ];
    for (value, rows, writer, statistics, test) in cases {
        let rows = format!("SELECT {value} AS v FROM (VALUES ({rows}))");
        let (session, _folder) =
            forged(&rows, Forgery { writer, statistics: Some(statistics), ..Forgery::default() }).await;
        assert_eq!(count(&session, test).await.text(), "1", "{rows}");
    }
    // An old writer's signed integers are sound, and a forgery shows that they are used.
    let statistics = Some(Statistics::int64(Some(1), Some(2), None, Some(0), true));
    let (session, _folder) = forged("SELECT 1 AS v", Forgery { statistics, ..Forgery::default() }).await;
    assert_eq!(count(&session, "v * 2 > 5").await.counter("nodes_pruned"), 1);
}

#[tokio::test]
async fn truncated_text_is_a_bound_and_no_value() {
    let statistics = Statistics::byte_array(Some("ab".into()), Some("ac".into()), None, Some(0), false);
    let rows = "SELECT column1 AS v FROM (VALUES ('abc'), ('abzz'))";
    let (session, _folder) =
        forged(rows, Forgery { statistics: Some(statistics), ..Forgery::default() }).await;
    for (test, expected, read) in
        [("= 'ab'", "0", 2), ("> 'abz'", "1", 2), ("> 'ac'", "0", 0), (">= 'ab'", "2", 0)]
    {
        let outcome = count(&session, &format!("greatest(v, '') {test}")).await;
        assert_eq!((outcome.text().as_str(), rows_read(&outcome)), (expected, read), "{test}");
    }
}

const ISLANDS: &str =
    "MULTIPOLYGON(((177 1,180 1,180 2,177 2,177 1)),((-180 1,-178 1,-178 2,-180 2,-180 1)))";

#[tokio::test]
async fn geospatial_statistics_prune_unless_they_wrap_or_are_on_the_sphere() {
    let (planar, curved) = (LogicalType::geometry(None), LogicalType::geography(None, None));
    for (logical_type, sides, point, expected, read) in [
        (&planar, [-180.0, 180.0, 1.0, 2.0], "179 5", "0", 0),
        (&planar, [-180.0, 180.0, 1.0, 2.0], "181 1", "0", 0),
        (&planar, [177.0, -178.0, 1.0, 2.0], "179 1", "1", 1),
        (&planar, [177.0, -178.0, 1.0, 2.0], "179 5", "0", 0),
        (&planar, [f64::NAN, 0.0, 7.0, 8.0], "179 1", "1", 1),
        (&curved, [0.0, 1.0, 1.0, 2.0], "179 1", "1", 1),
    ] {
        let forgery = Forgery {
            logical_type: Some(logical_type.clone()),
            bounding_box: Some(sides),
            ..Forgery::default()
        };
        let (session, _folder) = forged(&format!("SELECT ST_AsBinary('{ISLANDS}') AS g"), forgery).await;
        session
            .run(&format!("CREATE TABLE places AS SELECT ST_GeomFromText('POINT({point})', 4326) AS g"))
            .await;
        for shape in [&format!("'POINT({point})'"), "(SELECT g FROM places)"] {
            let outcome = count(&session, &format!("ST_Intersects(ST_GeomFromWKB(g, 4326), {shape})")).await;
            assert_eq!(
                (outcome.text().as_str(), rows_read(&outcome)),
                (expected, read),
                "{sides:?} {point} {shape}"
            );
        }
    }
}

/// A session whose table `t` has shapes `g` with a covering, in row groups of ten rows and pages of one.
async fn covered(rows: &[(&str, &str)], width: &str, mut description: Value) -> (Session, TempDir) {
    let (session, folder) = (Session::default(), TempDir::new().unwrap());
    let sides = ["xmin", "ymin", "xmax", "ymax"];
    description["encoding"] = "WKB".into();
    description["covering"] =
        json!({"bbox": Value::from_iter(sides.map(|side| (side, json!(["bbox", side]))))});
    let geo = KeyValue::new("geo".to_owned(), json!({"columns": {"g": description}}).to_string());
    let fields = (2..).zip(sides).map(|(column, side)| format!("'{side}', column{column}::double::{width}"));
    let values = rows.iter().map(|(shape, sides)| format!("('{shape}', {sides})"));
    let [fields, values] = [fields.collect::<Vec<_>>(), values.collect()].map(|parts| parts.join(", "));
    let rows =
        format!("SELECT ST_AsBinary(column1) AS g, named_struct({fields}) AS bbox FROM (VALUES {values})");
    let path = folder.path().join("t.parquet");
    write(&session, &rows, &path, in_pages(1).set_key_value_metadata(Some(vec![geo]))).await;
    open(&session, "t", &path).await;
    (session, folder)
}

#[tokio::test]
async fn a_box_across_the_antimeridian_keeps_its_row_even_where_statistics_hide_it() {
    let neighbours = [("POINT(-179 1)", "-179, 1, -179, 1"), ("POINT(178 1)", "178, 1, 178, 1")];
    let band = "MULTILINESTRING((19 1,180 1),(-180 1,11 1))";
    let inland = [("POINT(10 1)", "10, 1, 10, 1"), ("POINT(20 1)", "20, 1, 20, 1")];
    for (wrapping, others) in [((ISLANDS, "177, 1, -178, 2"), neighbours), ((band, "19, 1, 11, 1"), inland)] {
        for pages in [true, false] {
            // The first row group has no such box, and so is pruned by x.
            let rows = [&others.repeat(6)[..], &[wrapping]].concat();
            let (session, folder) = covered(&rows, "double", json!({})).await;
            session.run(&format!("SET datafusion.execution.parquet.enable_page_index = {pages}")).await;
            open(&session, "t", &folder.path().join("t.parquet")).await;
            for test in ["ST_Intersects(g, 'POINT(179.5 1)')", "ST_DWithin(g, 'POINT(-179.9 1)', 0.1)"] {
                let outcome = count(&session, test).await;
                assert_eq!((outcome.text().as_str(), rows_read(&outcome)), ("1", 3), "{test}");
            }
            assert_eq!(rows_read(&count(&session, "ST_Intersects(g, 'POINT(179.5 9)')").await), 0);
        }
    }
}

#[tokio::test]
async fn a_covering_may_be_rounded_either_way_or_lack_a_box() {
    let rows = [("POINT(10.1 0.7)", "10.1, 0.7, 10.1, 0.7"), ("POINT(50 5)", "50, 5, 50, 5")];
    for width in ["real", "real::double"] {
        let (session, _folder) = covered(&rows, width, json!({"geometry_types": ["Point"]})).await;
        // 10.1 is rounded up, and 0.7 down.
        for region in ["0, 0, 10.1, 9", "0, 0.7, 20, 9"] {
            let outcome = count(&session, &format!("ST_Intersects(g, ST_MakeEnvelope({region}))")).await;
            assert_eq!((outcome.text().as_str(), rows_read(&outcome)), ("1", 1), "{width}: {region}");
        }
    }
    let lacking = [("POINT(1 1)", "NULL, NULL, NULL, NULL"), rows[1]];
    let (session, folder) = covered(&lacking, "double", json!({})).await;
    session.run("SET datafusion.execution.parquet.enable_page_index = false").await;
    open(&session, "t", &folder.path().join("t.parquet")).await;
    assert_eq!(count(&session, "ST_Intersects(g, 'POINT(1 1)')").await.text(), "1");

    // On the sphere, this line runs along one meridian.
    let to_pole = [("LINESTRING(0 80,90 90)", "0, 80, 0, 90")];
    let (session, _folder) = covered(&to_pole, "double", json!({"edges": "spherical"})).await;
    assert_eq!(count(&session, "ST_Intersects(ST_GeomFromWKB(g, 4326), 'POINT(90 90)')").await.text(), "1");
}
