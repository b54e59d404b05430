//! Typed values to and from Arrow arrays.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, Float64Array, Int64Array, RecordBatch, StructArray};
use arrow::compute::{CastOptions, cast_with_options, concat};
use arrow::datatypes::{DataType, Field};
use bonsai_planner::internal::api::Datum;
use bonsai_planner::internal::{Held, Type, held, lanes};

use crate::column::{Solids, Values, key_type};
use crate::error::{Result, refuse};

/// An Arrow array of `values`, for a column of a record batch. A shape becomes a struct of its numbers.
pub fn array<T: Datum>(values: impl IntoIterator<Item = T>) -> ArrayRef {
    from_lanes(held::<T>(), &lanes(values))
}

fn from_lanes(held: Held, lanes: &[u64]) -> ArrayRef {
    let floats = |first: usize, step: usize| -> ArrayRef {
        Arc::new(Float64Array::from_iter_values(
            lanes.iter().skip(first).step_by(step).map(|&lane| f64::from_bits(lane)),
        ))
    };
    match held {
        Held::Scalar(Type::Bool) => {
            Arc::new(BooleanArray::from_iter(lanes.iter().map(|&lane| Some(lane != 0))))
        }
        Held::Scalar(Type::I64) => {
            Arc::new(Int64Array::from_iter_values(lanes.iter().map(|lane| lane.cast_signed())))
        }
        Held::Scalar(_) => floats(0, 1),
        Held::Solid(form) => {
            let part = |at: usize| {
                (Arc::new(Field::new(at.to_string(), DataType::Float64, false)), floats(at, form.numbers()))
            };
            Arc::new(StructArray::from((0..form.numbers()).map(part).collect::<Vec<_>>()))
        }
    }
}

/// The values of a query's [parameters](crate::parameter), for one run.
#[derive(Debug, Clone, Default)]
pub struct Parameters {
    values: Vec<(String, ArrayRef)>,
}

impl Parameters {
    /// No values yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets one, in place of any earlier value.
    pub fn with<T: Datum>(mut self, name: &str, value: T) -> Self {
        self.values.retain(|(held, _)| held != name);
        self.values.push((name.to_owned(), array([value])));
        self
    }

    pub(super) fn get(&self, name: &str) -> Option<&ArrayRef> {
        self.values.iter().find(|(held, _)| held == name).map(|(_, value)| value)
    }
}

/// One column of all `batches`.
pub(super) fn joined(batches: &[RecordBatch], name: &str, held: Held) -> Result<ArrayRef> {
    let arrays = batches.iter().enumerate().map(|(at, batch)| {
        let array = batch.column_by_name(name).ok_or_else(|| format!("batch {at} has no column {name}"))?;
        Ok(array.as_ref())
    });
    match &arrays.collect::<Result<Vec<&dyn Array>>>()?[..] {
        [] => Ok(from_lanes(held, &[])),
        arrays => {
            Ok(concat(arrays).map_err(|error| format!("the batches disagree on column {name}: {error}"))?)
        }
    }
}

/// `what` names the array in errors.
pub(super) fn read(array: &ArrayRef, what: &str, held: Held) -> Result<Values> {
    let given = array.data_type();
    let target = match held {
        Held::Solid(form) => {
            let solids = Solids::read(form, array).map_err(|error| format!("in {what}, {error}"))?;
            return Ok(solids.into_values());
        }
        Held::Scalar(Type::F64) if given.is_floating() || given.is_integer() => DataType::Float64,
        Held::Scalar(Type::I64) if given.is_integer() || given.is_temporal() && key_type(given).is_some() => {
            DataType::Int64
        }
        Held::Scalar(Type::Bool) if *given == DataType::Boolean => DataType::Boolean,
        Held::Scalar(ty) => {
            refuse!("{what} is of type {given}, which cannot be read as {ty}");
        }
    };
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let array = cast_with_options(array, &target, &strict).map_err(|error| format!("in {what}, {error}"))?;
    Values::new(&array)
}
