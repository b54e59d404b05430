//! The table function `read_mesh(path)`, which gives `(id, triangle)` from OBJ, or from STL or PLY in text or binary.

use std::io::Cursor;
use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Float64Array, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use geo::{Coord, IsConvex, LineString, Polygon, TriangulateEarcut};
use ply_rs_bw::parser::Parser;
use ply_rs_bw::ply::{Property, PropertyAccess, PropertyAccessResult};
use tobj::{LoadError, LoadOptions, load_obj_buf};

use super::without_byte_order_mark;
use crate::functions::space::SolidKind;

type Vertex = [f64; 3];
type Triangle = [Vertex; 3];
/// The error says what is wrong with the file.
type Mesh = std::result::Result<Vec<Triangle>, String>;

pub(super) fn parse(path: &str, bytes: &[u8]) -> Result<RecordBatch> {
    let format = Path::new(path).extension().unwrap_or_default().to_string_lossy().to_uppercase();
    let read = match format.as_str() {
        "OBJ" => read_obj,
        "STL" => read_stl,
        "PLY" => read_ply,
        _ => {
            return plan_err!(
                "read_mesh cannot tell the format of {path}: its name must end in .obj, .stl or .ply"
            );
        }
    };
    let triangles = read(bytes)
        .map_err(|reason| plan_datafusion_err!("{path} is not a valid {format} mesh: {reason}"))?;
    let schema =
        Schema::new(vec![Field::new("id", DataType::Int64, false), SolidKind::Triangle.field("triangle")]);
    let ids = Int64Array::from_iter_values(0..triangles.len() as i64);
    Ok(RecordBatch::try_new(Arc::new(schema), vec![Arc::new(ids), array(&triangles)?])?)
}

fn array(triangles: &[Triangle]) -> Result<ArrayRef> {
    let column = |at: usize| {
        let numbers = triangles.iter().map(|triangle| triangle.as_flattened()[at]);
        Arc::new(Float64Array::from_iter_values(numbers)) as ArrayRef
    };
    SolidKind::Triangle.assemble(&mut (0..9).map(column))
}

/// Each face lists its vertices' indexes, from 0.
fn triangulate<'a>(vertices: &[Vertex], faces: impl Iterator<Item = &'a [u32]>) -> Mesh {
    let (mut triangles, mut corners) = (Vec::new(), Vec::new());
    for (number, face) in (1..).zip(faces) {
        corners.clear();
        for &index in face {
            let vertex = vertices.get(index as usize);
            corners.push(*vertex.ok_or_else(|| {
                format!("face {number} has the index {index}, but there are {} vertices", vertices.len())
            })?);
        }
        if corners.len() < 3 {
            return Err(format!("face {number} has only {} vertices", corners.len()));
        }
        match concave(&corners) {
            Some(pieces) => triangles.extend(pieces),
            None => triangles.extend(corners[1..].windows(2).map(|edge| [corners[0], edge[0], edge[1]])),
        }
    }
    Ok(triangles)
}

/// The triangles of a face that a fan would overshoot. They turn the same way as the face.
fn concave(corners: &[Vertex]) -> Option<Vec<Triangle>> {
    if corners.len() == 3 || !corners.as_flattened().iter().all(|number| number.is_finite()) {
        return None;
    }
    let flat = |vertex: &Vertex, axis: usize| Coord { x: vertex[(axis + 1) % 3], y: vertex[(axis + 2) % 3] };
    // Twice the signed area, as seen along an axis.
    let area = |ring: &[Vertex], axis: usize| -> f64 {
        let from_first = |vertex| flat(vertex, axis) - flat(&ring[0], axis);
        ring.windows(2)
            .map(|edge| (from_first(&edge[0]), from_first(&edge[1])))
            .map(|(a, b)| a.x * b.y - a.y * b.x)
            .sum()
    };
    let axis = (0..3).max_by(|&a, &b| area(corners, a).abs().total_cmp(&area(corners, b).abs()))?;
    let polygon =
        Polygon::new(LineString(corners.iter().map(|corner| flat(corner, axis)).collect()), Vec::new());
    if polygon.exterior().is_convex() {
        return None;
    }
    let is_anticlockwise = area(corners, axis) > 0.0;
    let piece = |indexes: &[usize; 3]| {
        let [a, b, c] = indexes.map(|index| corners[index % corners.len()]);
        if (area(&[a, b, c], axis) > 0.0) == is_anticlockwise { [a, b, c] } else { [a, c, b] }
    };
    let pieces: Vec<Triangle> =
        polygon.earcut_triangles_raw().triangle_indices.as_chunks().0.iter().map(piece).collect();
    (!pieces.is_empty()).then_some(pieces)
}

fn read_obj(bytes: &[u8]) -> Mesh {
    let text = only_faces_and_positions(&String::from_utf8_lossy(without_byte_order_mark(bytes)));
    let mut rest = text.as_bytes();
    let options = LoadOptions { single_index: true, ..LoadOptions::default() };
    let loaded = load_obj_buf(&mut rest, &options, |_| Err(LoadError::OpenFileFailed));
    let (models, _) = loaded.map_err(|error| match error {
        LoadError::FaceVertexOutOfBounds => "a face has the index of a vertex that does not exist".to_owned(),
        _ => format!("{error} on line {}", text[..text.len() - rest.len()].lines().count()),
    })?;
    let Some(mesh) = models.first().map(|model| &model.mesh).filter(|mesh| !mesh.indices.is_empty()) else {
        return Err("it has no faces".to_owned());
    };
    let mut indexes = &mesh.indices[..];
    let mut sizes = mesh.face_arities.iter().map(|&size| size as usize).chain(std::iter::repeat(3));
    triangulate(mesh.positions.as_chunks().0, std::iter::from_fn(|| indexes.split_off(..sizes.next()?)))
}

/// Keeps each statement on its line. Faults in textures, normals, colours and groups then do not matter.
fn only_faces_and_positions(text: &str) -> String {
    let (mut kept, mut words) = (String::with_capacity(text.len()), Vec::new());
    for line in text.lines() {
        let line = line.split('#').next().unwrap_or_default().trim_end();
        words.extend(line.trim_end_matches('\\').split_whitespace());
        if !line.ends_with('\\') {
            let count = match words[..] {
                // A fourth number alone is a weight, and more are a colour.
                ["v", _, _, _, _, _, ..] => 4,
                ["v" | "f", ..] => words.len(),
                _ => 0,
            };
            for word in words.drain(..).take(count) {
                kept.extend([word.split('/').next().unwrap_or_default(), " "]);
            }
        }
        kept.push('\n');
    }
    kept
}

/// A vertex or a face.
#[derive(Default)]
struct PlyElement {
    position: [Option<f64>; 3],
    /// `None` also if one is negative, or not an integer.
    indexes: Option<Vec<u32>>,
}

impl PropertyAccess for PlyElement {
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

fn read_ply(bytes: &[u8]) -> Mesh {
    let (parser, bytes) = (Parser::<PlyElement>::new(), without_byte_order_mark(bytes));
    let header = parser.read_ply_header(&mut &*bytes).map_err(|error| error.to_string())?;
    if let Some(element) = header.elements.values().find(|element| element.count > bytes.len()) {
        let (count, name, size) = (element.count, &element.name, bytes.len());
        return Err(format!("its header counts {count} of {name}, but it has only {size} bytes"));
    }
    let payload = parser.read_ply(&mut &*bytes).map_err(|error| error.to_string())?.payload;
    let elements = |name: &str| payload.get(name).ok_or_else(|| format!("it has no {name} element"));
    let position = |vertex: &PlyElement| match vertex.position {
        [Some(x), Some(y), Some(z)] => Ok([x, y, z]),
        _ => Err("its vertices lack x, y or z"),
    };
    let vertices: Vec<Vertex> = elements("vertex")?.iter().map(position).collect::<Result<_, _>>()?;
    let faces = elements("face")?;
    match faces.iter().position(|face| face.indexes.is_none()) {
        Some(index) => Err(format!("face {} has no vertex_indices, or a negative one", index + 1)),
        None => triangulate(&vertices, faces.iter().filter_map(|face| face.indexes.as_deref())),
    }
}

const STL_HEADER: usize = 80;
const STL_TRIANGLE_BYTES: u64 = 50;

fn read_stl(bytes: &[u8]) -> Mesh {
    let counted = bytes.get(STL_HEADER..).and_then(<[u8]>::split_first_chunk);
    let sizes = counted
        .map(|(count, rest)| (u64::from(u32::from_le_bytes(*count)), rest.len() as u64 / STL_TRIANGLE_BYTES));
    // A binary file's header may start with "solid" too.
    let text = without_byte_order_mark(bytes).trim_ascii_start();
    if text.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"solid")) && !text.contains(&0) {
        return read_stl_text(&String::from_utf8_lossy(text).to_ascii_lowercase());
    }
    match sizes {
        None => Err(format!("it ends after {} bytes, within its header", bytes.len())),
        Some((count, room)) if count != room => {
            Err(format!("its header counts {count} triangles, but it has the bytes of {room}"))
        }
        Some(_) => stl_facets([&[0; STL_HEADER], &bytes[STL_HEADER..]].concat()),
    }
}

/// The parser reads one solid, and stops.
fn read_stl_text(text: &str) -> Mesh {
    let is_kept = |line: &&str| !["solid", "endsolid"].iter().any(|word| line.trim_start().starts_with(word));
    let facets: String = text.lines().filter(is_kept).flat_map(|line| [line, "\n"]).collect();
    let triangles = stl_facets(format!("solid all\n{facets}endsolid\n").into_bytes());
    let last = text.lines().map(str::trim).rfind(|line| !line.is_empty()).unwrap_or_default();
    if last.starts_with("endsolid") { triangles } else { Err("it ends before endsolid".to_owned()) }
}

fn stl_facets(bytes: Vec<u8>) -> Mesh {
    let mut source = Cursor::new(bytes);
    let facets = stl_io::create_stl_reader(&mut source).map_err(|error| error.to_string())?;
    let corners = |(facet, number): (std::io::Result<stl_io::Triangle>, usize)| {
        let facet = facet.map_err(|error| format!("in facet {number}, {error}"))?;
        Ok(facet.vertices.map(|vertex| vertex.0.map(f64::from)))
    };
    facets.zip(1..).map(corners).collect()
}
