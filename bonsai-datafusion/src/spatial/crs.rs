//! Coordinate reference systems, which a geometry column names in its metadata.

use std::collections::HashMap;

use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, plan_err};
use serde_json::{Map, Value, json};

const NAME_KEY: &str = "ARROW:extension:name";
const METADATA_KEY: &str = "ARROW:extension:metadata";
const LONGITUDE_LATITUDE: &str = "OGC:CRS84";

/// What a column says of its coordinates.
#[derive(Debug, Clone, Default)]
pub(super) struct Space {
    /// PROJJSON, or text such as `EPSG:3857`. `None` goes with any other.
    pub crs: Option<Value>,
    /// How edges curve, unless they are straight.
    pub edges: Option<String>,
}

impl Space {
    pub fn of(field: &Field) -> Self {
        let metadata = field.extension_type_metadata().filter(|_| super::is_geometry(field));
        Self::described_by(&metadata.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
    }

    /// From the members `crs` and `edges`, which GeoArrow and GeoParquet share.
    pub fn described_by(description: &Value) -> Self {
        let edges = description["edges"].as_str().filter(|&edges| edges != "planar").map(str::to_owned);
        match &description["crs"] {
            Value::Null => Self { crs: None, edges },
            Value::String(text) => Self { edges, ..Self::named(text) },
            other => Self { crs: Some(other.clone()), edges },
        }
    }

    /// From a code, a URN, or PROJJSON as text.
    pub fn named(text: &str) -> Self {
        let parts: Vec<&str> = text.split(':').collect();
        let crs = match parts[..] {
            ["urn", "ogc", "def", "crs", authority, .., code] => json!(format!("{authority}:{code}")),
            ["srid", code] => json!(format!("EPSG:{code}")),
            _ => serde_json::from_str(text).ok().filter(Value::is_object).unwrap_or_else(|| json!(text)),
        };
        Self { crs: Some(crs), edges: None }
    }

    pub fn longitude_latitude() -> Self {
        Self::named(LONGITUDE_LATITUDE)
    }

    /// As in PostGIS, 0 is none.
    pub fn of_srid(srid: i64) -> Self {
        if srid > 0 { Self::named(&format!("EPSG:{srid}")) } else { Self::default() }
    }

    /// The same for all spellings that give a code, and otherwise the whole definition.
    fn identity(&self) -> Option<String> {
        let crs = self.crs.as_ref()?;
        let id = if crs["id"].is_object() { &crs["id"] } else { &crs["ids"][0] };
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
        let code = match id["authority"].as_str() {
            Some(authority) => format!("{authority}:{}", plain(&id["code"])),
            None => wkt_code(&plain(crs)).unwrap_or_else(|| plain(crs)),
        };
        // Geometry has longitude first, whatever order its CRS gives.
        Some(if code.eq_ignore_ascii_case("EPSG:4326") {
            LONGITUDE_LATITUDE.to_owned()
        } else {
            code.to_uppercase()
        })
    }

    pub fn is_longitude_latitude(&self) -> bool {
        self.identity().is_some_and(|identity| identity == LONGITUDE_LATITUDE)
    }

    /// An error that names both columns and both systems, if they have different ones.
    pub fn check_goes_with(&self, own_name: &str, other: &Self, other_name: &str) -> Result<()> {
        let name =
            |space: &Self, identity: String| match space.crs.as_ref().and_then(|crs| crs["name"].as_str()) {
                Some(name) if identity.starts_with('{') => format!("'{name}'"),
                _ => identity.chars().take(60).collect(),
            };
        match (self.identity(), other.identity()) {
            (Some(own), Some(others)) if own != others => plan_err!(
                "{own_name} is in {} and {other_name} is in {}; Bonsai does not convert between coordinate reference systems",
                name(self, own),
                name(other, others)
            ),
            _ => Ok(()),
        }
    }

    /// Marks a field as GeoArrow in this space. `encoding` is `wkb`, `point` and so on.
    pub fn mark(&self, field: Field, encoding: &str) -> Field {
        let mut description = Map::new();
        description.extend(self.crs.clone().map(|crs| ("crs".to_owned(), crs)));
        description.extend(self.edges.clone().map(|edges| ("edges".to_owned(), edges.into())));
        field.with_metadata(HashMap::from([
            (NAME_KEY.to_owned(), format!("geoarrow.{encoding}")),
            (METADATA_KEY.to_owned(), Value::Object(description).to_string()),
        ]))
    }

    /// The field of a function's result.
    pub fn wkb_field(&self, name: &str) -> Field {
        self.mark(Field::new(name, DataType::BinaryView, true), "wkb")
    }
}

/// Gathers the columns that are to become one, and refuses any that would change its meaning there.
#[derive(Default)]
pub(super) struct Merger(Vec<(String, String, Space)>);

impl Merger {
    /// `place` names the column in an error.
    pub fn add(&mut self, place: String, encoding: &str, space: Space) -> Result<()> {
        for (earlier, earlier_encoding, earlier_space) in &self.0 {
            earlier_space.check_goes_with(earlier, &space, &place)?;
            if encoding != earlier_encoding {
                return plan_err!(
                    "{earlier} is encoded as {earlier_encoding} and {place} as {encoding}; apply ST_GeomFromWKB to each first"
                );
            }
            if earlier_space.edges.is_some() != space.edges.is_some() {
                return plan_err!(
                    "of {earlier} and {place}, one has straight edges and the other curved ones"
                );
            }
        }
        // The first column, and the first with a CRS, stand for the rest.
        if self.0.iter().all(|(.., earlier)| earlier.crs.is_none() && space.crs.is_some()) {
            self.0.push((place, encoding.to_owned(), space));
        }
        Ok(())
    }

    /// Adds a field if it is marked as geometry.
    pub fn add_field(&mut self, place: String, field: &Field) -> Result<()> {
        let encoding = field.extension_type_name().and_then(|name| name.strip_prefix("geoarrow."));
        encoding.map_or(Ok(()), |encoding| self.add(place, encoding, Space::of(field)))
    }

    /// The merged column's field.
    pub fn mark(&self, field: Field) -> Field {
        match self.0.last() {
            Some((_, encoding, space)) => space.mark(field, encoding),
            None => field,
        }
    }
}

/// The code that ends a CRS in WKT, as in `...,ID["EPSG",4326]]`.
fn wkt_code(text: &str) -> Option<String> {
    let (rest, id) = text.trim_end().strip_suffix("]]")?.rsplit_once('[')?;
    let (authority, code) =
        id.split_once(',').filter(|_| rest.ends_with("ID") || rest.ends_with("AUTHORITY"))?;
    Some(format!("{}:{}", authority.trim_matches('"'), code.trim().trim_matches('"')))
}
