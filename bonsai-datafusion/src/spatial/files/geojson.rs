//! The table function `read_geojson(path)`.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BinaryViewBuilder, RecordBatch};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, plan_datafusion_err};
use geojson::{Geometry, GeometryValue, Position};
use serde::Deserialize;
use serde_json::Value;

use super::properties::{Properties, columns};
use crate::session::{FileReader, without_byte_order_mark};
use crate::spatial::crs::Space;
use crate::spatial::format::{Dimensions, Kind, Writer, walk};

pub(crate) const READ_GEOJSON: FileReader = FileReader { name: "read_geojson", parse };

/// A feature or a collection of them. The `geojson` crate's own types sort properties by name.
#[derive(Default, Deserialize)]
struct Object {
    r#type: String,
    features: Option<Vec<Object>>,
    geometry: Option<Geometry>,
    properties: Option<Properties>,
    id: Option<Value>,
    /// Dropped from the standard, but still written for projected data.
    crs: Option<Value>,
}

fn parse(path: &str, bytes: &[u8]) -> Result<RecordBatch> {
    read(without_byte_order_mark(bytes))
        .map_err(|reason| plan_datafusion_err!("{path} is not valid GeoJSON: {reason}"))
}

fn read(json: &[u8]) -> Result<RecordBatch, Box<dyn std::error::Error>> {
    let mut top: Object = serde_json::from_slice(json)?;
    let crs = top.crs.take().unwrap_or_default();
    let space = crs["properties"]["name"].as_str().map_or_else(Space::longitude_latitude, Space::named);
    let features = match top.r#type.as_str() {
        "FeatureCollection" => top.features.ok_or("the FeatureCollection has no features")?,
        "Feature" => vec![top],
        _ => vec![Object {
            r#type: "Feature".to_owned(),
            geometry: Some(serde_json::from_slice(json)?),
            ..Object::default()
        }],
    };

    let (mut geometries, mut wkb, mut rows) = (BinaryViewBuilder::new(), Vec::new(), Vec::new());
    for (number, feature) in (1..).zip(features) {
        if feature.r#type != "Feature" {
            return Err(format!("feature {number} is of type {:?}", feature.r#type).into());
        }
        let encoded = feature.geometry.map(|geometry| encode(&geometry.value, &mut wkb)).transpose();
        geometries.append_option(
            encoded.map_err(|reason| format!("in feature {number}, {reason}"))?.map(|()| &wkb),
        );
        rows.push((feature.id, feature.properties.unwrap_or_default()));
    }
    let (names, mut arrays): (Vec<String>, Vec<ArrayRef>) = columns(rows).into_iter().unzip();
    let fields =
        names.iter().zip(&arrays).map(|(name, array)| Field::new(name, array.data_type().clone(), true));
    let schema = Schema::new(fields.chain([space.wkb_field("geometry")]).collect::<Vec<_>>());
    arrays.push(Arc::new(geometries.finish()));
    Ok(RecordBatch::try_new(Arc::new(schema), arrays)?)
}

fn encode(geometry: &GeometryValue, wkb: &mut Vec<u8>) -> Result<(), String> {
    // The first pass finds out how many numbers the positions have.
    let mut numbers = 2;
    loop {
        wkb.clear();
        let dimensions = Dimensions { z: numbers > 2, m: numbers > 3 };
        let mut encoder = Encoder { out: Writer { wkb, dimensions }, shortest: 2, longest: 2 };
        encoder.geometry(geometry);
        match (encoder.shortest, encoder.longest) {
            (..2, _) | (_, 5..) => return Err("a position must have two to four numbers".to_owned()),
            (_, longest) if longest == numbers => break,
            (_, longest) => numbers = longest,
        }
    }
    walk(wkb, &mut ()).map_err(|fault| fault.reason)
}

/// Notes how many numbers the positions have.
struct Encoder<'a> {
    out: Writer<'a>,
    shortest: usize,
    longest: usize,
}

impl Encoder<'_> {
    fn geometry(&mut self, geometry: &GeometryValue) {
        match geometry {
            GeometryValue::Point { coordinates } => self.point(coordinates),
            GeometryValue::LineString { coordinates } => self.line(coordinates),
            GeometryValue::Polygon { coordinates } => self.polygon(coordinates),
            GeometryValue::MultiPoint { coordinates } => {
                self.list(Some(Kind::MultiPoint), coordinates, Self::point)
            }
            GeometryValue::MultiLineString { coordinates } => {
                self.list(Some(Kind::MultiLineString), coordinates, |encoder, line| encoder.line(line))
            }
            GeometryValue::MultiPolygon { coordinates } => {
                self.list(Some(Kind::MultiPolygon), coordinates, |encoder, polygon| encoder.polygon(polygon))
            }
            GeometryValue::GeometryCollection { geometries } => {
                self.list(Some(Kind::GeometryCollection), geometries, |encoder, member| {
                    encoder.geometry(&member.value)
                });
            }
        }
    }

    fn list<T>(&mut self, kind: Option<Kind>, items: &[T], item: impl Fn(&mut Self, &T)) {
        kind.into_iter().for_each(|kind| self.out.header(kind));
        self.out.count(items.len());
        items.iter().for_each(|each| item(self, each));
    }

    fn polygon(&mut self, rings: &[Vec<Position>]) {
        self.list(Some(Kind::Polygon), rings, |encoder, ring| encoder.list(None, ring, Self::vertex));
    }

    fn line(&mut self, positions: &[Position]) {
        self.list(Some(Kind::LineString), positions, Self::vertex);
    }

    fn point(&mut self, position: &Position) {
        self.out.header(Kind::Point);
        self.vertex(position);
    }

    fn vertex(&mut self, position: &Position) {
        (self.shortest, self.longest) = (self.shortest.min(position.len()), self.longest.max(position.len()));
        self.out.vertex(position.as_slice());
    }
}
