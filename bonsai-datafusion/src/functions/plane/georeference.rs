//! What a geometry column's metadata says of its coordinates: their reference system, and how edges run.
//!
//! Planar measures refuse curved edges, but a shape with no edge that matters gets its answer.

use std::collections::HashMap;

use bonsai_index::internal::Role;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::{Result, plan_err};
use serde_json::{Map, Value};

use super::column::{as_wkb, is_geometry};
use super::crs::Crs;
use super::well_known::{Coordinates, Visitor, visit};

const NAME_KEY: &str = "ARROW:extension:name";
const METADATA_KEY: &str = "ARROW:extension:metadata";

#[derive(Debug, Clone, Default)]
pub(crate) struct Georeference {
    /// `None` goes with any other.
    pub crs: Option<Crs>,
    /// How edges curve, unless they are straight.
    pub edges: Option<String>,
}

impl Georeference {
    pub fn of(field: &Field) -> Self {
        let metadata = field.extension_type_metadata().filter(|_| is_geometry(field));
        Self::described_by(&metadata.and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default())
    }

    /// From the members `crs` and `edges`, which GeoArrow and GeoParquet share.
    pub fn described_by(description: &Value) -> Self {
        let edges = description["edges"].as_str().filter(|edges| !edges.eq_ignore_ascii_case("planar"));
        Self { crs: Crs::described_by(&description["crs"]), edges: edges.map(str::to_owned) }
    }

    /// Undoes [`Georeference::described_by`].
    pub fn description(&self) -> Value {
        let mut description = Map::new();
        description.extend(self.crs.as_ref().map(|crs| ("crs".to_owned(), crs.as_json().clone())));
        description.extend(self.edges.clone().map(|edges| ("edges".to_owned(), edges.into())));
        Value::Object(description)
    }

    /// Of a value that is made of this one and another.
    pub fn or(self, other: Self) -> Self {
        Self { crs: self.crs.or(other.crs), edges: self.edges.or(other.edges) }
    }

    pub fn planar(crs: Option<Crs>) -> Self {
        Self { crs, edges: None }
    }

    /// An error that names both columns and both systems, if they have different ones.
    pub fn check_goes_with(&self, own_name: &str, other: &Self, other_name: &str) -> Result<()> {
        match (&self.crs, &other.crs) {
            (Some(own), Some(others)) if !own.is_same_as(others) => plan_err!(
                "{own_name} is in {} and {other_name} is in {}; ST_Transform converts between coordinate reference systems",
                own.label(),
                others.label()
            ),
            _ => Ok(()),
        }
    }

    /// An error unless `function` may take the edges of `column`, which is in this georeference, to be straight.
    pub fn check_is_planar(&self, function: &str, column: &str) -> Result<()> {
        let Some(edges) = &self.edges else { return Ok(()) };
        plan_err!(
            "{function} takes edges to be straight, but those of {column} are {edges}; ST_GeomFromWKB({column}, 4326) overrides that"
        )
    }

    /// An error if the coordinates of `column`, which is in this georeference, are known not to be degrees.
    pub fn check_is_in_degrees(&self, function: &str, column: &str) -> Result<()> {
        self.crs.as_ref().filter(|crs| crs.is_in_degrees() == Some(false)).map_or(Ok(()), |crs| {
            plan_err!(
                "{function} takes longitude and latitude in degrees, but {column} is in {}; ST_Distance measures in that system's own units",
                crs.label()
            )
        })
    }

    /// Marks a field as GeoArrow in this georeference. `encoding` is `wkb`, `point` and so on.
    pub fn mark(&self, field: Field, encoding: &str) -> Field {
        field.with_metadata(HashMap::from([
            (NAME_KEY.to_owned(), format!("geoarrow.{encoding}")),
            (METADATA_KEY.to_owned(), self.description().to_string()),
        ]))
    }

    /// The field of a function's result.
    pub fn wkb_field(&self, name: &str) -> Field {
        self.mark(Field::new(name, DataType::BinaryView, true), "wkb")
    }
}

/// The field of a column of WKB that a file holds. `crs` is a code or a definition, in any usual spelling.
pub fn geometry_field(name: &str, crs: Option<&str>) -> Field {
    Georeference::planar(crs.and_then(Crs::named).map(Crs::identified)).wkb_field(name)
}

/// Gathers the columns that are to become one, and refuses any that would change its meaning there.
#[derive(Default)]
pub(crate) struct Merger(Vec<(String, String, Georeference)>);

impl Merger {
    /// `place` names the column in an error.
    pub fn add(&mut self, place: String, encoding: &str, georeference: Georeference) -> Result<()> {
        for (earlier, earlier_encoding, earlier_georeference) in &self.0 {
            earlier_georeference.check_goes_with(earlier, &georeference, &place)?;
            if encoding != earlier_encoding {
                return plan_err!(
                    "{earlier} is encoded as {earlier_encoding} and {place} as {encoding}; apply ST_GeomFromWKB to each first"
                );
            }
            if earlier_georeference.edges.is_some() != georeference.edges.is_some() {
                return plan_err!(
                    "of {earlier} and {place}, one has straight edges and the other curved ones"
                );
            }
        }
        // The first column, and the first with a CRS, stand for the rest.
        if self.0.iter().all(|(.., earlier)| earlier.crs.is_none() && georeference.crs.is_some()) {
            self.0.push((place, encoding.to_owned(), georeference));
        }
        Ok(())
    }

    /// Adds a field if it is marked as geometry.
    pub fn add_field(&mut self, place: String, field: &Field) -> Result<()> {
        let encoding = field.extension_type_name().and_then(|name| name.strip_prefix("geoarrow."));
        encoding.map_or(Ok(()), |encoding| self.add(place, encoding, Georeference::of(field)))
    }

    /// The merged column's field.
    pub fn mark(&self, field: Field) -> Field {
        match self.0.last() {
            Some((_, encoding, georeference)) => georeference.mark(field, encoding),
            None => field,
        }
    }
}

/// The part of a shape for which a function's result depends on how edges run.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Curved {
    Edges,
    /// Any other edge has its least and greatest longitude at its ends.
    EdgesOverAntimeridian,
    /// Even the mean of two points is another on the sphere.
    SecondVertex,
}

struct CurvedFinder {
    part: Curved,
    vertices: usize,
    is_found: bool,
}

impl Visitor for CurvedFinder {
    fn path(&mut self, _: Role, coordinates: Coordinates<'_>) {
        let mut edges = coordinates.in_plane().zip(coordinates.in_plane().skip(1));
        self.vertices += coordinates.in_plane().count();
        self.is_found |= match self.part {
            Curved::Edges => edges.next().is_some(),
            Curved::EdgesOverAntimeridian => edges.any(|(from, to)| (to[0] - from[0]).abs() >= 180.0),
            Curved::SecondVertex => self.vertices > 1,
        };
    }
}

impl Curved {
    pub fn is_in(self, field: &Field, array: &ArrayRef) -> Result<bool> {
        for wkb in as_wkb(field, array)?.iter().flatten() {
            let mut finder = CurvedFinder { part: self, vertices: 0, is_found: false };
            visit(wkb, &mut finder)?;
            if finder.is_found {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
