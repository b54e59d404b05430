//! What a Parquet file's footer says of its geometry: the `geo` entry, and the logical types.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::file::metadata::FileMetaData;
use serde_json::{Map, Value, json};

use crate::encode::plain_type;
use crate::spatial::column::is_geometry;
use crate::spatial::crs::Space;

pub(crate) const GEO_KEY: &str = "geo";
const ENCODINGS: [&str; 7] =
    ["wkb", "point", "linestring", "polygon", "multipoint", "multilinestring", "multipolygon"];

/// The encoding and the space of each geometry column, by name. What cannot be understood is left
/// as a plain column.
pub(super) fn geometry_columns(footer: &FileMetaData) -> HashMap<String, (&'static str, Space)> {
    let entry =
        |key: &str| footer.key_value_metadata()?.iter().find(|entry| entry.key == key)?.value.as_deref();
    let named = |crs: &str| Space::named(crs.strip_prefix("projjson:").and_then(entry).unwrap_or(crs));
    let mut columns = HashMap::new();
    for field in footer.schema().get_fields() {
        let (crs, edges) = match field.get_basic_info().logical_type_ref() {
            Some(LogicalType::Geometry(geometry)) => (&geometry.crs, None),
            Some(LogicalType::Geography(geography)) => (&geography.crs, Some("spherical".to_owned())),
            _ => continue,
        };
        let space =
            crs.as_deref().filter(|crs| !crs.is_empty()).map_or_else(Space::longitude_latitude, named);
        columns.insert(field.name().to_owned(), ("wkb", Space { edges, ..space }));
    }
    let geo: Value = entry(GEO_KEY).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default();
    for (name, column) in geo["columns"].as_object().into_iter().flatten() {
        let written = column["encoding"].as_str().unwrap_or_default();
        if let Some(encoding) = ENCODINGS.into_iter().find(|encoding| encoding.eq_ignore_ascii_case(written))
        {
            // A CRS that is left out has a default, and one that is null is unknown.
            let Space { crs, edges } = Space::described_by(column);
            let crs = if column.get("crs").is_none() { Space::longitude_latitude().crs } else { crs };
            columns.insert(name.clone(), (encoding, Space { crs, edges }));
        }
    }
    columns
}

/// For each geometry column that has them, the paths of the columns that bound it: xmin, ymin, xmax and ymax.
pub(crate) fn box_columns(footer: &FileMetaData) -> HashMap<String, [Vec<String>; 4]> {
    let entry = footer.key_value_metadata().into_iter().flatten().find(|entry| entry.key == GEO_KEY);
    let geo: Value =
        entry.and_then(|entry| serde_json::from_str(entry.value.as_ref()?).ok()).unwrap_or_default();
    let paths = |(name, column): (&String, &Value)| {
        let covering = |side: &str| serde_json::from_value(column["covering"]["bbox"][side].clone()).ok();
        let paths = match column["encoding"].as_str()? {
            "point" => ["x", "y", "x", "y"].map(|axis| vec![name.clone(), axis.to_owned()]),
            _ => [covering("xmin")?, covering("ymin")?, covering("xmax")?, covering("ymax")?],
        };
        Some((name.clone(), paths))
    };
    geo["columns"].as_object().into_iter().flatten().filter_map(paths).collect()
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
        let space = Space::of(field);
        if !space.is_longitude_latitude() || space.crs.as_ref().is_some_and(Value::is_object) {
            column["crs"] = space.crs.into();
        }
        if space.edges.is_some() {
            column["edges"] = "spherical".into();
        }
        columns.insert(field.name().clone(), column);
    }
    let primary = schema.fields().iter().find(|field| is_geometry(field))?.name();
    Some(json!({ "version": "1.1.0", "primary_column": primary, "columns": columns }).to_string())
}
