//! FlatGeobuf. The crate verifies each buffer. Its own reader is not used, since that takes a file that is cut short for a
//! whole one, and panics on damaged properties.

use bonsai_datafusion::internal::{Dimensions, Drawing, Vertex, WkbType, geometry_field};
use datafusion::arrow::array::{BinaryViewBuilder, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use flatgeobuf::packed_r_tree::PackedRTree;
use flatgeobuf::{
    ColumnType, Geometry, GeometryType, Header, size_prefixed_root_as_feature, size_prefixed_root_as_header,
};

use super::Reading;
use super::columns::{Cell, Column, TIMESTAMP, batch_of};

const CUT_SHORT: &str = "it ends too soon";

pub(super) fn read(bytes: &[u8]) -> Reading<RecordBatch> {
    let [b'f', b'g', b'b', ..=3, b'f', b'g', b'b', _, rest @ ..] = bytes else {
        return Err("it does not start as FlatGeobuf does".into());
    };
    let mut rest = rest;
    let header = size_prefixed_root_as_header(sized(&mut rest)?)?;
    let promised = usize::try_from(header.features_count())
        .ok()
        .filter(|&count| count <= rest.len())
        .ok_or(CUT_SHORT)?;
    if promised > 0 && header.index_node_size() > 0 {
        rest = rest
            .get(PackedRTree::index_size(promised, header.index_node_size().max(2))..)
            .ok_or(CUT_SHORT)?;
    }
    let (kinds, mut columns): (Vec<_>, Vec<_>) = header
        .columns()
        .into_iter()
        .flatten()
        .map(|column| (column.type_(), Column::new(column.name(), declared(column.type_()))))
        .unzip();
    let (mut geometries, mut rows) = (BinaryViewBuilder::new(), 0);
    while !rest.is_empty() {
        rows += 1;
        let mut add_feature = || -> Reading<()> {
            let feature = size_prefixed_root_as_feature(sized(&mut rest)?)?;
            if feature.columns().is_some() {
                return Err("a feature has columns of its own".into());
            }
            let shape =
                feature.geometry().map(|geometry| drawing(geometry, header.geometry_type())).transpose()?;
            let dimensions = Dimensions { z: header.has_z(), m: header.has_m() };
            geometries.append_option(shape.map(|shape| Drawing { dimensions, ..shape }.to_wkb()));
            columns.iter_mut().for_each(|column| column.cells.push(Cell::Null));
            let mut properties = feature.properties().map_or(&[][..], |properties| properties.bytes());
            // Some writers leave one byte over.
            while properties.len() > 1 {
                let at = usize::from(u16::from_le_bytes(taken(&mut properties)?));
                let kind = *kinds.get(at).ok_or("a property has no column")?;
                columns[at].cells[rows - 1] = cell(kind, &mut properties)?;
            }
            Ok(())
        };
        add_feature().map_err(|reason| format!("in feature {rows}, {reason}"))?;
    }
    if rows < promised {
        return Err(format!("it ends after {rows} of {promised} features").into());
    }
    batch_of(columns, Some((geometry_field("geometry", crs(header).as_deref()), geometries.finish())), rows)
}

fn crs(header: Header<'_>) -> Option<String> {
    let crs = header.crs()?;
    let code = (crs.code() > 0).then(|| crs.code().to_string()).or(crs.code_string().map(str::to_owned));
    let named = code.map(|code| format!("{}:{code}", crs.org().unwrap_or("EPSG")));
    let definition = crs.wkt().map(str::to_owned);
    if crs.org().is_none_or(|authority| authority.eq_ignore_ascii_case("epsg")) {
        named.or(definition)
    } else {
        definition.or(named)
    }
}

fn taken<const N: usize>(bytes: &mut &[u8]) -> Reading<[u8; N]> {
    let (first, rest) = bytes.split_first_chunk().ok_or(CUT_SHORT)?;
    *bytes = rest;
    Ok(*first)
}

/// A length and that many bytes, together.
fn sized<'a>(bytes: &mut &'a [u8]) -> Reading<&'a [u8]> {
    let length = u32::from_le_bytes(*bytes.first_chunk().ok_or(CUT_SHORT)?);
    Ok(bytes.split_off(..4 + length as usize).ok_or(CUT_SHORT)?)
}

fn declared(kind: ColumnType) -> DataType {
    match kind {
        ColumnType::Bool => DataType::Boolean,
        ColumnType::Byte | ColumnType::UByte | ColumnType::Short | ColumnType::UShort | ColumnType::Int => {
            DataType::Int32
        }
        ColumnType::UInt | ColumnType::Long => DataType::Int64,
        ColumnType::ULong => DataType::UInt64,
        ColumnType::Float => DataType::Float32,
        ColumnType::Double => DataType::Float64,
        ColumnType::DateTime => TIMESTAMP,
        ColumnType::Binary => DataType::BinaryView,
        _ => DataType::Utf8View,
    }
}

fn cell(kind: ColumnType, bytes: &mut &[u8]) -> Reading<Cell> {
    Ok(match kind {
        ColumnType::Byte => Cell::Integer(i8::from_le_bytes(taken(bytes)?).into()),
        ColumnType::Bool | ColumnType::UByte => Cell::Integer(u8::from_le_bytes(taken(bytes)?).into()),
        ColumnType::Short => Cell::Integer(i16::from_le_bytes(taken(bytes)?).into()),
        ColumnType::UShort => Cell::Integer(u16::from_le_bytes(taken(bytes)?).into()),
        ColumnType::Int => Cell::Integer(i32::from_le_bytes(taken(bytes)?).into()),
        ColumnType::UInt => Cell::Integer(u32::from_le_bytes(taken(bytes)?).into()),
        ColumnType::Long => Cell::Integer(i64::from_le_bytes(taken(bytes)?)),
        ColumnType::ULong => {
            let number = u64::from_le_bytes(taken(bytes)?);
            number.try_into().map_or_else(|_| Cell::Text(number.to_string()), Cell::Integer)
        }
        ColumnType::Float => Cell::Float(f32::from_le_bytes(taken(bytes)?).into()),
        ColumnType::Double => Cell::Float(f64::from_le_bytes(taken(bytes)?)),
        ColumnType::Binary => Cell::Bytes(sized(bytes)?[4..].to_vec()),
        ColumnType::String | ColumnType::Json | ColumnType::DateTime => {
            String::from_utf8(sized(bytes)?[4..].to_vec())
                .map_or_else(|error| Cell::Bytes(error.into_bytes()), Cell::Text)
        }
        _ => return Err(format!("a column has the unknown type {}", kind.0).into()),
    })
}

/// The verifier has limited how deeply parts are nested.
fn drawing(geometry: Geometry<'_>, expected: GeometryType) -> Reading<Drawing> {
    let kind = if geometry.type_() == GeometryType::Unknown { expected } else { geometry.type_() };
    let numbers = Vec::from_iter(geometry.xy().into_iter().flatten());
    let [z, m] = [geometry.z(), geometry.m()].map(|numbers| Vec::from_iter(numbers.into_iter().flatten()));
    let further = |numbers: &[f64], at: usize| numbers.get(at).copied().unwrap_or(0.0);
    let vertices = numbers
        .as_chunks()
        .0
        .iter()
        .enumerate()
        .map(|(at, &[x, y])| [x, y, further(&z, at), further(&m, at)]);
    let vertices: Vec<Vertex> = vertices.collect();
    let paths = || -> Reading<Vec<Vec<Vertex>>> {
        let mut ends = Vec::from_iter(geometry.ends().into_iter().flatten().map(|end| end as usize));
        ends.extend((ends.is_empty() && !vertices.is_empty()).then_some(vertices.len()));
        let ranges = [0].into_iter().chain(ends.iter().copied()).zip(&ends);
        let paths = ranges.map(|(start, &end)| vertices.get(start..end).map(<[Vertex]>::to_vec));
        paths.collect::<Option<_>>().ok_or_else(|| "a part ends beyond the vertices".into())
    };
    let whole = |kind: WkbType, members: Vec<Drawing>| Drawing { kind, ..Drawing::collection(members) };
    let parts = |expected| geometry.parts().into_iter().flatten().map(move |part| drawing(part, expected));
    Ok(match kind {
        GeometryType::Point => Drawing::new(WkbType::Point, vec![vertices.iter().copied().take(1).collect()]),
        GeometryType::LineString => Drawing::new(WkbType::LineString, vec![vertices]),
        GeometryType::Polygon | GeometryType::Triangle => Drawing::new(WkbType::Polygon, paths()?),
        GeometryType::MultiPoint => whole(
            WkbType::MultiPoint,
            vertices.iter().map(|&point| Drawing::new(WkbType::Point, vec![vec![point]])).collect(),
        ),
        GeometryType::MultiLineString => {
            let lines = paths()?.into_iter().map(|line| Drawing::new(WkbType::LineString, vec![line]));
            whole(WkbType::MultiLineString, lines.collect())
        }
        GeometryType::MultiPolygon => {
            whole(WkbType::MultiPolygon, parts(GeometryType::Polygon).collect::<Reading<_>>()?)
        }
        GeometryType::GeometryCollection => {
            whole(WkbType::GeometryCollection, parts(GeometryType::Unknown).collect::<Reading<_>>()?)
        }
        _ => return Err(format!("a geometry is of the type {kind:?}, which Bonsai does not have").into()),
    })
}
