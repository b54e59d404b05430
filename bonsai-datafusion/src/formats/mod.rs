//! Files: GeoJSON, meshes, Arrow, GeoParquet, what a Parquet footer says, and tables of chosen files.
//!
//! It relies on `eval`, and on `functions` for the types of shapes. It knows nothing of trees.

mod arrow_file;
mod file_set;
mod geo_metadata;
mod geojson;
mod geoparquet;
mod mesh;
mod parquet_footer;

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{MemTable, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;

use crate::eval::slices;
pub(crate) use arrow_file::ArrowFileRule;
pub use file_set::{FileSet, FileTable, Lister};
pub(crate) use geo_metadata::{BoxColumns, GEO_KEY, geo_entry};
pub(crate) use geojson::GeoJsonFormat;
pub use geojson::read_geojson;
pub(crate) use geoparquet::GeoParquetFactory;
pub(crate) use parquet_footer::{ExportEntry, Footer, TreeOrder, fetch, groups_of, reader, tree_order};

const BATCH_ROWS: usize = 8192;

pub(crate) const FILE_READERS: [FileReader; 2] = [
    FileReader { name: "read_geojson", parse: read_geojson },
    FileReader { name: "read_mesh", parse: mesh::parse },
];

/// A table function that reads one local file whole.
#[derive(Debug)]
pub(crate) struct FileReader {
    pub name: &'static str,
    /// From a path, and the file's bytes.
    parse: fn(&str, &[u8]) -> Result<RecordBatch>,
}

impl TableFunctionImpl for FileReader {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let path = match args.exprs() {
            [Expr::Literal(path, _)] => path.try_as_str().flatten(),
            _ => None,
        };
        let Some(path) = path else {
            return plan_err!("{} takes one argument: a file's path, in single quotes", self.name);
        };
        let bytes = std::fs::read(with_home(path))
            .map_err(|error| plan_datafusion_err!("cannot read {path}: {error}"))?;
        table_of(&(self.parse)(path, &bytes)?)
    }
}

/// A table in memory, of a file that has been read whole.
pub fn table_of(rows: &RecordBatch) -> Result<Arc<dyn TableProvider>> {
    Ok(Arc::new(MemTable::try_new(rows.schema(), vec![slices(rows, BATCH_ROWS).collect()])?))
}

/// `path`, with the home folder in place of a `~` that starts it.
pub fn with_home(path: &str) -> String {
    let rest =
        path.strip_prefix('~').filter(|rest| rest.is_empty() || rest.starts_with(std::path::is_separator));
    rest.and_then(|rest| Some(format!("{}{rest}", std::env::home_dir()?.to_str()?)))
        .unwrap_or_else(|| path.to_owned())
}

fn without_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}
