//! What a Parquet file's footer says of its geometry: the `geo` entry, and the logical types.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::file::metadata::FileMetaData;
use serde_json::{Map, Value, json};

use crate::eval::plain_type;
use crate::functions::plane::{Crs, Georeference, is_geometry};

pub(crate) const GEO_KEY: &str = "geo";
const ENCODINGS: [&str; 7] =
    ["wkb", "point", "linestring", "polygon", "multipoint", "multilinestring", "multipolygon"];

/// The encoding and the georeference of each geometry column, by name. What cannot be understood is left
/// as a plain column.
pub(super) fn geometry_columns(footer: &FileMetaData) -> HashMap<String, (&'static str, Georeference)> {
    columns_with(footer, &described_columns(footer))
}

fn columns_with(
    footer: &FileMetaData,
    described: &Map<String, Value>,
) -> HashMap<String, (&'static str, Georeference)> {
    let named = |crs: &str| {
        Crs::named(crs.strip_prefix("projjson:").and_then(|key| footer_value(footer, key)).unwrap_or(crs))
    };
    let mut columns = HashMap::new();
    for field in footer.schema().get_fields() {
        let (crs, edges) = match field.get_basic_info().logical_type_ref() {
            Some(LogicalType::Geometry(geometry)) => (&geometry.crs, None),
            Some(LogicalType::Geography(geography)) => (&geography.crs, Some("spherical".to_owned())),
            _ => continue,
        };
        let crs = crs.as_deref().filter(|crs| !crs.is_empty()).map_or(Some(Crs::longitude_latitude()), named);
        columns.insert(field.name().to_owned(), ("wkb", Georeference { crs, edges }));
    }
    for (name, column) in described {
        let written = column["encoding"].as_str().unwrap_or_default();
        if let Some(encoding) = ENCODINGS.into_iter().find(|encoding| encoding.eq_ignore_ascii_case(written))
        {
            // What the entry leaves out is as the column's type says, or has a default. A CRS of null is unknown.
            let by_type = columns.remove(name).map(|(_, georeference)| georeference);
            let default = by_type.unwrap_or_else(|| Georeference::planar(Some(Crs::longitude_latitude())));
            let Georeference { crs, edges } = Georeference::described_by(column);
            let crs = if column.get("crs").is_none() { default.crs } else { crs };
            columns.insert(name.clone(), (encoding, Georeference { crs, edges: edges.or(default.edges) }));
        }
    }
    columns
}

pub(super) fn footer_value<'a>(footer: &'a FileMetaData, key: &str) -> Option<&'a str> {
    footer.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref()
}

/// What the `geo` entry says of each column.
fn described_columns(footer: &FileMetaData) -> Map<String, Value> {
    let geo = footer_value(footer, GEO_KEY).and_then(|text| serde_json::from_str::<Map<_, _>>(text).ok());
    match geo.and_then(|mut geo| geo.remove("columns")) {
        Some(Value::Object(columns)) => columns,
        _ => Map::new(),
    }
}

/// The columns that bound a geometry column.
pub(crate) struct BoxColumns {
    /// Of xmin, ymin, xmax and ymax.
    pub paths: [Vec<String>; 4],
    /// If not, they are the coordinates themselves.
    pub is_covering: bool,
    /// Whether a box may cross the antimeridian, as that of a point cannot.
    pub can_wrap: bool,
}

/// For each geometry column that has them. A box round arcs on the sphere may leave out the longitude of a pole.
pub(crate) fn box_columns(footer: &FileMetaData) -> HashMap<String, BoxColumns> {
    let described = described_columns(footer);
    let georeferences = columns_with(footer, &described);
    let boxes = |(name, column): (String, Value)| {
        let (encoding, georeference) = georeferences.get(&name)?;
        if *encoding == "point" {
            let paths = ["x", "y", "x", "y"].map(|axis| vec![name.clone(), axis.to_owned()]);
            return Some((name, BoxColumns { paths, is_covering: false, can_wrap: false }));
        }
        let side = |side: &str| serde_json::from_value(column["covering"]["bbox"][side].clone()).ok();
        let paths = [side("xmin")?, side("ymin")?, side("xmax")?, side("ymax")?];
        let is_point = |kind: &Value| kind.as_str().is_some_and(|kind| kind.starts_with("Point"));
        let kinds = column["geometry_types"].as_array().filter(|kinds| !kinds.is_empty());
        let can_wrap = !kinds.is_some_and(|kinds| kinds.iter().all(is_point));
        (georeference.edges.is_none() || !can_wrap)
            .then_some((name, BoxColumns { paths, is_covering: true, can_wrap }))
    };
    described.into_iter().filter_map(boxes).collect()
}

/// The encoding of a geometry column that GeoParquet can hold as it is.
pub(super) fn encoding_of(field: &Field) -> Option<&'static str> {
    let name = field.extension_type_name()?.strip_prefix("geoarrow.")?;
    let mut innermost = field.data_type();
    while let DataType::List(item) = innermost {
        innermost = item.data_type();
    }
    let fits = if name == "wkb" {
        plain_type(innermost).is_binary()
    } else {
        matches!(innermost, DataType::Struct(_))
    };
    ENCODINGS.into_iter().find(|&encoding| fits && encoding == name)
}

/// The `geo` entry for a schema whose geometry columns all have an encoding.
pub(crate) fn geo_entry(schema: &Schema) -> Option<String> {
    let mut columns = Map::new();
    for (field, encoding) in schema.fields().iter().filter_map(|field| Some((field, encoding_of(field)?))) {
        let mut column =
            json!({ "encoding": if encoding == "wkb" { "WKB" } else { encoding }, "geometry_types": [] });
        let georeference = Georeference::of(field);
        match &georeference.crs {
            Some(crs) if crs.is_longitude_latitude() && !crs.as_json().is_object() => {}
            // Where there is no PROJJSON to be had, text at least loses nothing.
            Some(crs) => column["crs"] = crs.definition().unwrap_or_else(|| crs.as_json().clone()),
            None => column["crs"] = Value::Null,
        }
        if georeference.edges.is_some() {
            column["edges"] = "spherical".into();
        }
        columns.insert(field.name().clone(), column);
    }
    let primary = schema.fields().iter().find(|field| is_geometry(field))?.name();
    Some(json!({ "version": "1.1.0", "primary_column": primary, "columns": columns }).to_string())
}
