//! PLY, in text and in binary of either byte order.

use ply_rs_bw::parser::Parser;
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};

use super::{Read, Vertex, faces, without_byte_order_mark};

/// A vertex or a face.
#[derive(Default)]
struct Element {
    position: [Option<f64>; 3],
    /// `None` also if one is negative, or not an integer.
    indexes: Option<Vec<u32>>,
}

impl PropertyAccess for Element {
    fn new() -> Self {
        Self::default()
    }

    fn set_property(&mut self, name: &str, property: Property) -> PropertyAccessResult {
        match name {
            "x" => self.position[0] = number(&property),
            "y" => self.position[1] = number(&property),
            "z" => self.position[2] = number(&property),
            "vertex_indices" | "vertex_index" => self.indexes = property.to_u32_list(),
            _ => return PropertyAccessResult::Ignored,
        }
        PropertyAccessResult::Set
    }
}

fn number(property: &Property) -> Option<f64> {
    match *property {
        Property::Double(number) => Some(number),
        Property::Int(number) => Some(number.into()),
        Property::UInt(number) => Some(number.into()),
        // An `f32` holds every other type exactly.
        _ => property.to_f32_lossy().map(f64::from),
    }
}

pub(super) fn read(bytes: &[u8]) -> Read {
    let (parser, bytes) = (Parser::<Element>::new(), without_byte_order_mark(bytes));
    let header = parser.read_ply_header(&mut &*bytes).map_err(|error| error.to_string())?;
    if let Some(element) = header.elements.values().find(|element| element.count > bytes.len()) {
        return Err(format!(
            "its header counts {} of {}, but it has only {} bytes",
            element.count,
            element.name,
            bytes.len()
        ));
    }
    let payload = parser.read_ply(&mut &*bytes).map_err(|error| error.to_string())?.payload;
    let elements = |name: &str| payload.get(name).ok_or_else(|| format!("it has no {name} element"));
    let position = |vertex: &Element| match vertex.position {
        [Some(x), Some(y), Some(z)] => Ok([x, y, z]),
        _ => Err("its vertices lack x, y or z"),
    };
    let vertices: Vec<Vertex> = elements("vertex")?.iter().map(position).collect::<Result<_, _>>()?;
    let faces = elements("face")?;
    match faces.iter().position(|face| face.indexes.is_none()) {
        Some(index) => Err(format!("face {} has no vertex_indices, or a negative one", index + 1)),
        None => faces::triangles(&vertices, faces.iter().filter_map(|face| face.indexes.as_deref())),
    }
}
