//! The table function `read_mesh(path)`, which gives `(id, triangle)`.

mod faces;
mod obj;
mod ply;
mod stl;

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::catalog::{MemTable, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Expr;

use super::Kind;

const BATCH_ROWS: usize = 8192;

type Vertex = [f64; 3];
type Triangle = [Vertex; 3];
/// The error says what is wrong with the file.
type Read = std::result::Result<Vec<Triangle>, String>;

#[derive(Debug)]
pub(super) struct ReadMesh;

impl TableFunctionImpl for ReadMesh {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let path = match args.exprs() {
            [Expr::Literal(path, _)] => path.try_as_str().flatten(),
            _ => None,
        };
        let Some(path) = path else {
            return plan_err!("read_mesh takes one argument: a file's path, in single quotes");
        };
        let triangles = read(path)?;
        let schema = Arc::new(Schema::new(vec![
            Field::new("id", DataType::Int64, false),
            Kind::Triangle.field("triangle"),
        ]));
        let batch = |(index, triangles): (usize, &[Triangle])| {
            let ids = Int64Array::from_iter_values(((index * BATCH_ROWS) as i64..).take(triangles.len()));
            Ok(RecordBatch::try_new(Arc::clone(&schema), vec![Arc::new(ids), array(triangles)?])?)
        };
        let batches = triangles.chunks(BATCH_ROWS).enumerate().map(batch).collect::<Result<_>>()?;
        Ok(Arc::new(MemTable::try_new(schema, vec![batches])?))
    }
}

fn read(path: &str) -> Result<Vec<Triangle>> {
    let format = Path::new(path).extension().unwrap_or_default().to_string_lossy().to_uppercase();
    let parse = match format.as_str() {
        "OBJ" => obj::read,
        "STL" => stl::read,
        "PLY" => ply::read,
        _ => {
            return plan_err!(
                "read_mesh cannot tell the format of {path}: its name must end in .obj, .stl or .ply"
            );
        }
    };
    let bytes = std::fs::read(path).map_err(|error| plan_datafusion_err!("cannot read {path}: {error}"))?;
    parse(&bytes).map_err(|reason| plan_datafusion_err!("{path} is not a valid {format} mesh: {reason}"))
}

fn without_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text)
}

fn array(triangles: &[Triangle]) -> Result<ArrayRef> {
    let corner = |corner: usize| -> Result<ArrayRef> {
        let axis = |axis: usize| {
            Arc::new(Float64Array::from_iter_values(triangles.iter().map(|triangle| triangle[corner][axis])))
                as ArrayRef
        };
        Ok(Arc::new(Kind::Point.array((0..3).map(axis).collect())?))
    };
    Ok(Arc::new(Kind::Triangle.array((0..3).map(corner).collect::<Result<_>>()?)?))
}
