//! The table function `read_mesh(path)`, which gives `(id, triangle)`.

mod faces;
mod obj;
mod ply;
mod stl;

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_datafusion_err, plan_err};

use super::Kind;
use crate::session::{FileReader, without_byte_order_mark};

type Vertex = [f64; 3];
type Triangle = [Vertex; 3];
/// The error says what is wrong with the file.
type Read = std::result::Result<Vec<Triangle>, String>;

pub(super) const READ_MESH: FileReader = FileReader { name: "read_mesh", parse };

fn parse(path: &str, bytes: &[u8]) -> Result<RecordBatch> {
    let format = Path::new(path).extension().unwrap_or_default().to_string_lossy().to_uppercase();
    let read = match format.as_str() {
        "OBJ" => obj::read,
        "STL" => stl::read,
        "PLY" => ply::read,
        _ => {
            return plan_err!(
                "read_mesh cannot tell the format of {path}: its name must end in .obj, .stl or .ply"
            );
        }
    };
    let triangles = read(bytes)
        .map_err(|reason| plan_datafusion_err!("{path} is not a valid {format} mesh: {reason}"))?;
    let schema =
        Schema::new(vec![Field::new("id", DataType::Int64, false), Kind::Triangle.field("triangle")]);
    let ids = Int64Array::from_iter_values(0..triangles.len() as i64);
    Ok(RecordBatch::try_new(Arc::new(schema), vec![Arc::new(ids), array(&triangles)?])?)
}

fn array(triangles: &[Triangle]) -> Result<ArrayRef> {
    let column = |at: usize| {
        let numbers = triangles.iter().map(|triangle| triangle.as_flattened()[at]);
        Arc::new(Float64Array::from_iter_values(numbers)) as ArrayRef
    };
    Kind::Triangle.assemble(&mut (0..9).map(column))
}
