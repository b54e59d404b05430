//! Turns GeoJSON features' properties into columns, with no value changed.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, Float64Array, Int64Array, StringViewArray};
use serde::de::{Deserialize, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Unexpected, Visitor};
use serde_json::Value;

/// In the file's order.
#[derive(Default)]
pub(super) struct Properties(Vec<(String, Value)>);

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
pub(super) fn columns(features: Vec<(Option<Value>, Properties)>) -> Vec<(String, ArrayRef)> {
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
        (0..)
            .map(|marks| format!("{name}{}", "_".repeat(marks)))
            .find(|name| name != "geometry" && !places.contains_key(name))
    };
    if let Some(&place) = places.get("geometry") {
        columns[place].0 = free("geometry").unwrap_or_default();
    }
    if ids.iter().any(|id| !id.is_null()) {
        columns.insert(0, (free("id").unwrap_or_default(), ids));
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
