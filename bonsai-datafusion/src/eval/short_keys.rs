//! Dictionaries with keys of 8 or 16 bits, as pandas's categories and Hive's partitions have.
//!
//! Arrow may repeat values when it merges dictionaries, and then runs out of keys. So a join's batches get one dictionary
//! first, and a chunk ends before that would be too large.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, DictionaryArray, RecordBatch, new_null_array};
use datafusion::arrow::compute::{CastOptions, cast, cast_with_options, take};
use datafusion::arrow::datatypes::{DataType, Int32Type};
use datafusion::common::{Result, ScalarValue};

use super::{batch_of, concatenated, is_text};

/// How many values a dictionary of this type can have, if they are few and can be shared.
pub(crate) fn short_capacity(data_type: &DataType) -> Option<usize> {
    let DataType::Dictionary(key, values) = data_type else { return None };
    let bits = 8 * key.primitive_width().filter(|&bytes| bytes <= 2)? - usize::from(key.is_signed_integer());
    (is_text(values) || values.is_integer() || matches!(**values, DataType::Float32 | DataType::Float64))
        .then_some(1 << bits)
}

/// The values of those dictionaries in some batches.
#[derive(Default)]
pub(crate) struct ShortDictionaries {
    /// By column: the latest dictionary, and the values of all.
    columns: Vec<(Option<ArrayRef>, HashSet<ScalarValue>)>,
}

impl ShortDictionaries {
    /// Adds a batch's, and says whether all still fit their keys.
    pub fn admit(&mut self, batch: &RecordBatch) -> Result<bool> {
        self.columns.resize(batch.num_columns(), Default::default());
        for (column, (latest, seen)) in batch.columns().iter().zip(&mut self.columns) {
            let Some(capacity) = short_capacity(column.data_type()) else { continue };
            let values = reachable_values(column, capacity);
            if !latest.replace(Arc::clone(&values)).is_some_and(|latest| are_one(&latest, &values)) {
                for row in (0..values.len()).filter(|&row| values.is_valid(row)) {
                    seen.insert(ScalarValue::try_from_array(&values, row)?);
                }
            }
            if seen.len() > capacity {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// The same rows, with one dictionary for each such column.
pub(crate) fn with_shared_dictionaries(mut batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    let Some(schema) = batches.first().map(RecordBatch::schema) else { return Ok(batches) };
    for (at, field) in schema.fields().iter().enumerate() {
        let Some(capacity) = short_capacity(field.data_type()) else { continue };
        let (mut dictionaries, mut starts, mut start) = (Vec::<ArrayRef>::new(), Vec::new(), 0);
        for values in batches.iter().map(|batch| reachable_values(batch.column(at), capacity)) {
            if !dictionaries.last().is_some_and(|last| are_one(last, &values)) {
                start += dictionaries.last().map_or(0, |last| last.len());
                dictionaries.push(values);
            }
            starts.push(start);
        }
        if dictionaries.len() == 1 {
            continue;
        }
        let all = concatenated(&dictionaries)?;
        let packed =
            cast(&all, &DataType::Dictionary(DataType::Int32.into(), all.data_type().clone().into()))?;
        let packed = packed.as_dictionary::<Int32Type>();
        // Arrow's `LIKE` panics on a dictionary with no value.
        let shared = if packed.values().is_empty() {
            new_null_array(all.data_type(), 1)
        } else {
            Arc::clone(packed.values())
        };
        for (batch, start) in batches.iter_mut().zip(starts) {
            let own = batch.column(at).as_any_dictionary().keys();
            let keys = take(&packed.keys().slice(start, packed.len() - start), own, None)?;
            let wide =
                DictionaryArray::try_new(keys.as_primitive::<Int32Type>().clone(), Arc::clone(&shared))?;
            let mut columns = batch.columns().to_vec();
            columns[at] = cast_with_options(
                &wide,
                field.data_type(),
                &CastOptions { safe: false, ..CastOptions::default() },
            )?;
            *batch = batch_of(batch.schema_ref(), columns, batch.num_rows())?;
        }
    }
    Ok(batches)
}

fn reachable_values(column: &ArrayRef, capacity: usize) -> ArrayRef {
    let values = column.as_any_dictionary().values();
    values.slice(0, values.len().min(capacity))
}

fn are_one(a: &ArrayRef, b: &ArrayRef) -> bool {
    a.to_data().ptr_eq(&b.to_data())
}
