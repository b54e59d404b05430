//! The vertices of a PLY file, with a column for each of their properties.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use ply_rs_bw::parser::{Parser, Reader};
use ply_rs_bw::ply::{ElementDef, Property, PropertyAccess, PropertyAccessResult, PropertyType, ScalarType};

use super::Reading;
use crate::Notify;

const VERTICES_AT_ONCE: usize = 1 << 16;

/// Those that are no lists. A 64-bit float holds each of PLY's numbers exactly.
struct Numbers(Vec<f64>);

impl PropertyAccess for Numbers {
    fn new() -> Self {
        Self(Vec::new())
    }

    fn set_property(&mut self, _: &str, property: Property) -> PropertyAccessResult {
        self.0.extend(match property {
            Property::Double(number) => Some(number),
            Property::Int(number) => Some(number.into()),
            Property::UInt(number) => Some(number.into()),
            narrow => narrow.to_f32_lossy().map(f64::from),
        });
        PropertyAccessResult::Set
    }
}

pub(super) fn read(bytes: &[u8], path: &str, notify: &Notify) -> Reading<RecordBatch> {
    let (parser, mut reader) =
        (Parser::<Numbers>::new(), Reader::new(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)));
    let header = parser.read_header(&mut reader)?;
    if let Some(element) = header.elements.values().find(|element| element.count > bytes.len()) {
        return Err(format!(
            "its header counts {} of {}, but it has only {} bytes",
            element.count,
            element.name,
            bytes.len()
        )
        .into());
    }
    let vertices = header.elements.get("vertex").ok_or("it has no vertex element")?;
    for earlier in header.elements.values().take_while(|element| element.name != vertices.name) {
        parser.read_payload_for_element(&mut reader, earlier, &header)?;
    }
    let mut columns = Vec::new();
    for property in vertices.properties.values() {
        match &property.data_type {
            PropertyType::Scalar(kind) => columns.push((&property.name, kind, Vec::new())),
            PropertyType::List(..) => {
                notify(format!("in '{path}', the property {} is a list, and is left out", property.name))
            }
        }
    }
    for start in (0..vertices.count).step_by(VERTICES_AT_ONCE) {
        let some = ElementDef { count: VERTICES_AT_ONCE.min(vertices.count - start), ..vertices.clone() };
        for Numbers(numbers) in parser.read_payload_for_element(&mut reader, &some, &header)? {
            columns.iter_mut().zip(numbers).for_each(|((.., column), number)| column.push(number));
        }
    }
    if header.elements.get("face").is_some_and(|faces| faces.count > 0) {
        notify(format!("in '{path}', the rows are its vertices; read_mesh gives its faces"));
    }
    let column = |(name, kind, numbers): (_, &ScalarType, Vec<f64>)| {
        let numbers: ArrayRef = Arc::new(Float64Array::from(numbers));
        // Sums and differences of narrower numbers would wrap.
        let is_whole = !matches!(kind, ScalarType::Float | ScalarType::Double);
        let data_type = if is_whole {
            DataType::Int64
        } else if *kind == ScalarType::Float {
            DataType::Float32
        } else {
            DataType::Float64
        };
        Reading::Ok((name, cast(&numbers, &data_type)?))
    };
    Ok(RecordBatch::try_from_iter(columns.into_iter().map(column).collect::<Reading<Vec<_>>>()?)?)
}
