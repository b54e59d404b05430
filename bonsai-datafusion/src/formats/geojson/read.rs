//! Reads a file whole. Properties become columns, with no value changed.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, BinaryViewBuilder, BooleanArray, Float64Array, Int64Array, RecordBatch, StringViewArray,
};
use datafusion::arrow::datatypes::{Field, Schema};
use datafusion::common::{Result, plan_datafusion_err};
use serde::Deserialize;
use serde::de::{Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};
use serde_json::Value;

use crate::formats::without_byte_order_mark;
use crate::functions::plane::well_known::GeoJsonWkb;
use crate::functions::plane::{Crs, Georeference};

/// A feature or a collection of them.
#[derive(Default, Deserialize)]
struct Object {
    r#type: String,
    features: Option<Vec<Object>>,
    geometry: Option<GeoJsonWkb>,
    properties: Option<Properties>,
    id: Option<Value>,
    /// Dropped from the standard, but still written for projected data.
    crs: Option<Value>,
}

/// `path` is for errors.
pub fn read_geojson(path: &str, bytes: &[u8]) -> Result<RecordBatch> {
    read(without_byte_order_mark(bytes))
        .map_err(|reason| plan_datafusion_err!("{path} is not valid GeoJSON: {reason}"))
}

fn read(json: &[u8]) -> Result<RecordBatch, Box<dyn std::error::Error>> {
    let mut top: Object = serde_json::from_slice(json)?;
    let crs = top.crs.take().unwrap_or_default();
    // Before it had names, it had codes.
    let given =
        [&crs["properties"]["name"], &crs["properties"]["code"]].into_iter().find(|crs| !crs.is_null());
    let georeference = Georeference::planar(given.map_or(Some(Crs::longitude_latitude()), Crs::described_by));
    let features = match top.r#type.as_str() {
        "FeatureCollection" => top.features.ok_or("the FeatureCollection has no features")?,
        "Feature" => vec![top],
        _ => vec![Object {
            r#type: "Feature".to_owned(),
            geometry: Some(serde_json::from_slice(json)?),
            ..Object::default()
        }],
    };

    let (mut geometries, mut rows) = (BinaryViewBuilder::new(), Vec::new());
    for (number, feature) in (1..).zip(features) {
        if feature.r#type != "Feature" {
            return Err(format!("feature {number} is of type {:?}", feature.r#type).into());
        }
        let wkb = feature.geometry.map(|GeoJsonWkb(wkb)| wkb).transpose();
        geometries.append_option(wkb.map_err(|reason| format!("in feature {number}, {reason}"))?);
        rows.push((feature.id, feature.properties.unwrap_or_default()));
    }
    let (names, mut arrays): (Vec<String>, Vec<ArrayRef>) = columns(rows).into_iter().unzip();
    let fields =
        names.iter().zip(&arrays).map(|(name, array)| Field::new(name, array.data_type().clone(), true));
    let schema = Schema::new(fields.chain([georeference.wkb_field("geometry")]).collect::<Vec<_>>());
    arrays.push(Arc::new(geometries.finish()));
    Ok(RecordBatch::try_new(Arc::new(schema), arrays)?)
}

/// In the file's order.
#[derive(Default)]
struct Properties(Vec<(String, Value)>);

impl<'de> Deserialize<'de> for Properties {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Properties {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object of properties")
    }

    /// Some writers cannot tell an empty object from an empty list.
    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self, A::Error> {
        match list.next_element::<IgnoredAny>()? {
            None => Ok(self),
            Some(_) => Err(Error::invalid_type(Unexpected::Seq, &self)),
        }
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// A column for the features' ids, if they have any, and one for each property. None is named `geometry`.
fn columns(features: Vec<(Option<Value>, Properties)>) -> Vec<(String, ArrayRef)> {
    let (rows, mut ids) = (features.len(), Vec::new());
    let (mut columns, mut places) = (Vec::<(String, Vec<Value>)>::new(), HashMap::new());
    for (row, (id, Properties(properties))) in features.into_iter().enumerate() {
        ids.push(id.unwrap_or_default());
        for (name, value) in properties {
            let place = *places.entry(name).or_insert_with_key(|name| {
                columns.push((name.clone(), vec![Value::Null; rows]));
                columns.len() - 1
            });
            columns[place].1[row] = value;
        }
    }
    let free = |name: &str| {
        let mut names = (0..).map(|marks| format!("{name}{}", "_".repeat(marks)));
        names.find(|name| name != "geometry" && !places.contains_key(name)).unwrap_or_default()
    };
    if let Some(&place) = places.get("geometry") {
        columns[place].0 = free("geometry");
    }
    if ids.iter().any(|id| !id.is_null()) {
        columns.insert(0, (free("id"), ids));
    }
    columns.into_iter().map(|(name, values)| (name, array(&values))).collect()
}

/// Of the first type that holds all the values. Text holds anything, as JSON if it is not a string.
fn array(values: &[Value]) -> ArrayRef {
    let all_fit = |fits: fn(&Value) -> bool| {
        values.iter().any(|value| !value.is_null())
            && values.iter().all(|value| value.is_null() || fits(value))
    };
    let is_exact_float = |value: &Value| {
        value.is_f64()
            || value.as_i64().is_some_and(|whole| whole.unsigned_abs() <= 1 << f64::MANTISSA_DIGITS)
    };
    if all_fit(Value::is_boolean) {
        Arc::new(values.iter().map(Value::as_bool).collect::<BooleanArray>())
    } else if all_fit(Value::is_i64) {
        Arc::new(values.iter().map(Value::as_i64).collect::<Int64Array>())
    } else if all_fit(is_exact_float) {
        Arc::new(values.iter().map(Value::as_f64).collect::<Float64Array>())
    } else {
        let text = |value: &Value| {
            (!value.is_null()).then(|| value.as_str().map_or_else(|| value.to_string(), str::to_owned))
        };
        Arc::new(values.iter().map(text).collect::<StringViewArray>())
    }
}
