//! Feeds any bytes to the parsers that are our own. Each must give sound rows, or an error that names its file.

use std::path::Path;
use std::sync::Arc;

use bonsai_datafusion::internal::geometry_as_text;
use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{TableFunctionArgs, TableProvider};
use datafusion::common::{DataFusionError, Result, TableReference};
use datafusion::execution::SessionState;
use datafusion::logical_expr::lit;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::metadata::{KeyValue, RowGroupMetaData};
use datafusion::parquet::file::properties::WriterProperties;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext, collect};
use tempfile::TempDir;

use crate::{Mode, Session};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Parser {
    Csv,
    Export,
    Mesh,
    Geojson,
}

impl Parser {
    /// Inputs that it accepts, for a fuzzer to start from.
    pub fn samples(self) -> Vec<Vec<u8>> {
        let texts: &[&str] = match self {
            Parser::Csv => &[
                "id,name,when\n1,\"a, \"\"b\"\"\",2024-02-29\n-2,é,2024-03-01\n",
                "\u{feff}sep=;\r\nprice;ok;at\r\n1.234,5;true;2024-01-01T10:00:00Z\r\n\r\n0,5;FALSE;2024-01-01 10:00:01+02:00\r\n",
                "Report\n\nzip\t n \tbig\n007\t1e3\t9223372036854775807\n010\t-inf\t\n",
                "# by hand\nday,at,n\n31/1/24,\"Jan 5, 2024 9:30 PM\",NA\n# more\n1/2/24,5-Feb-2024 10:00,1\n2/2/24\nSource: us\n",
                "a\0|\0b\0\n\x001\0|\x002\0\n\0",
            ],
            Parser::Export => &[
                r#"{"version":1,"keys":["x"],"leaf_size":2,"free_of_nan":[["x"]],"rows_per_box":3,"boxes":{"g":[[0,0,2,2],null,[6,6,7,7]]}}"#,
            ],
            Parser::Mesh => &[
                "v 0 0 0\nv 4 0 0 1\nv 1 1 0 # dent\nv 0 4 \\\n 0\nf 1/1 2//1 3 -1\n",
                "solid a\nfacet normal 0 0 1\nouter loop\nvertex 0 0 0\nvertex 1e1 0 0\nvertex 0 1 0\nendloop\nendfacet\nendsolid a\n",
                "ply\nformat ascii 1.0\nelement vertex 4\nproperty float x\nproperty double y\nproperty int z\nelement face 1\nproperty list uchar int vertex_indices\nend_header\n0 0 0\n4 0 0\n1 1 0\n0 4 0\n4 0 1 2 3\n",
                "ply\nformat binary_big_endian 1.0\nelement vertex 3\nproperty char x\nproperty char y\nproperty char z\nelement face 1\nproperty list uint uchar vertex_index\nend_header\n\0\0\0\x01\0\0\0\x01\0\0\0\0\x03\0\x01\x02",
            ],
            Parser::Geojson => &[
                r#"{"type":"FeatureCollection","crs":{"properties":{"name":"urn:ogc:def:crs:EPSG::27700"}},"features":[{"type":"Feature","id":1,"properties":{"a":1,"geometry":[true]},"geometry":{"type":"Point","coordinates":[1,2.5,3]}},{"type":"Feature","properties":{"a":"b","id":0.5},"geometry":null}]}"#,
                r#"{"type":"GeometryCollection","geometries":[{"type":"MultiPolygon","coordinates":[[],[[[0,0],[1,0],[1,1],[0,0]]]]},{"type":"LineString","coordinates":[[0,0],[1,1,2,null]]},{"type":"MultiPoint","coordinates":[[],[1,2]]}]}"#,
            ],
        };
        let binary_stl = [&[0; 80][..], &[1, 0, 0, 0], &[0x3f; 50]].concat();
        texts
            .iter()
            .map(|text| text.as_bytes().to_vec())
            .chain((self == Parser::Mesh).then_some(binary_stl))
            .collect()
    }
}

/// An export's footer entry, with the checksum that makes it count.
pub fn signed_entry(json: &str, row_groups: &[RowGroupMetaData]) -> KeyValue {
    let layout = row_groups.iter().flat_map(|group| {
        let chunks =
            group.columns().iter().flat_map(|chunk| [chunk.data_page_offset(), chunk.compressed_size()]);
        [group.num_rows()].into_iter().chain(chunks)
    });
    let bytes: Vec<u8> = json.bytes().chain(layout.flat_map(i64::to_le_bytes)).collect();
    KeyValue::new("bonsai".to_owned(), format!("{:08x} {json}", crc32fast::hash(&bytes)))
}

pub struct Feeder {
    session: Session,
    state: SessionState,
    /// Each file gets a new name, since readers remember a file by its name, size and time.
    folder: TempDir,
    files: usize,
    exported: RecordBatch,
}

impl Feeder {
    pub async fn new() -> Self {
        let session = Session::default();
        bonsai_files::internal::install(&session.ctx, |_| {}).expect("the formats install");
        session.set_mode(Mode::Interpreted);
        let rows = "SELECT value::double AS x, ST_Point(value, value) AS g FROM range(8) ORDER BY x";
        let exported = session.run(rows).await.batches.remove(0);
        let folder = TempDir::new().expect("there is a temporary folder");
        Self { state: session.ctx.state(), session, folder, files: 0, exported }
    }

    /// The number of rows, or the refusal. It panics if the parser misbehaves.
    pub async fn feed(&mut self, parser: Parser, bytes: &[u8]) -> Result<usize, String> {
        let ending = match parser {
            Parser::Csv => "csv",
            Parser::Export => "parquet",
            Parser::Geojson => "geojson",
            Parser::Mesh if bytes.starts_with(b"ply") => "ply",
            Parser::Mesh if bytes.starts_with(b"v") => "obj",
            Parser::Mesh => "stl",
        };
        self.files += 1;
        let name = format!("{}.{ending}", self.files);
        let file = self.folder.path().join(&name);
        let path = file.to_string_lossy();
        std::fs::write(&file, bytes).expect("the folder is writable");
        let table = match parser {
            Parser::Csv => self.table_at(&path).await,
            Parser::Export => self.exported_with(bytes, &file).await,
            Parser::Mesh => self.call("read_mesh", &path),
            Parser::Geojson => self.call("read_geojson", &path),
        };
        let outcome = match table {
            Ok(table) => Ok(self.read(table).await.expect("a file that opens can be read")),
            Err(error) => {
                let (message, is_ours) =
                    (error.to_string(), matches!(error.find_root(), DataFusionError::Internal(_)));
                assert!(!is_ours && (message.contains(&name) || bytes.is_empty()), "{message}");
                Err(message)
            }
        };
        std::fs::remove_file(&file).expect("the file is there");
        outcome
    }

    async fn table_at(&self, path: &str) -> Result<Arc<dyn TableProvider>> {
        let table = self.state.schema_for_ref(TableReference::bare(path))?.table(path).await?;
        Ok(table.expect("the path has a format's ending"))
    }

    fn call(&self, function: &str, path: &str) -> Result<Arc<dyn TableProvider>> {
        self.state.table_functions()[function]
            .create_table_provider_with_args(TableFunctionArgs::new(&[lit(path)], &self.state))
    }

    /// An entry that is signed may lie, and so change rows. But nothing that reads it may fail.
    async fn exported_with(&self, entry: &[u8], file: &Path) -> Result<Arc<dyn TableProvider>> {
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(5)).build();
        let mut writer =
            ArrowWriter::try_new(std::fs::File::create(file)?, self.exported.schema(), Some(properties))?;
        writer.write(&self.exported)?;
        writer.flush()?;
        writer.append_key_value_metadata(signed_entry(
            &String::from_utf8_lossy(entry),
            writer.flushed_row_groups(),
        ));
        writer.close()?;
        let table = self.table_at(&file.to_string_lossy()).await?;
        self.session.ctx.register_table("t", Arc::clone(&table))?;
        let query = "SELECT count(*) FROM t WHERE x * x < 9 OR ST_DWithin(g, 'POINT(7 7)', 1)";
        assert!(self.session.run(query).await.traversed());
        self.session.run("CREATE INDEX ON t (x) WITH (leaf_size = 2)").await;
        // An index takes at most its order from the entry.
        assert_eq!(self.session.run(query).await.text(), "4");
        self.session.run("DROP TABLE t").await;
        Ok(table)
    }

    /// Reads every value, and as many rows as the table claims.
    async fn read(&self, table: Arc<dyn TableProvider>) -> Result<usize> {
        let scan = table.scan(&self.state, None, &[], None).await?;
        let claimed = StatisticsContext::new().compute(scan.as_ref(), &StatisticsArgs::new())?.num_rows;
        let batches = collect(scan, self.state.task_ctx()).await?;
        for batch in &batches {
            for (field, column) in batch.schema_ref().fields().iter().zip(batch.columns()) {
                column.to_data().validate_full()?;
                geometry_as_text(field, column)?;
            }
        }
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        assert_eq!(claimed.get_value(), Some(&rows));
        Ok(rows)
    }
}
