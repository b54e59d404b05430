//! Partial states in the form that DataFusion's final aggregate merges.

use std::sync::Arc;

use bonsai_index::internal::{Accumulators, Fold, Measure, Tree};
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, PrimitiveArray, UInt64Array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Float64Type, Int64Type, UInt64Type,
};

use crate::translate::{Aggregate, Function};

/// An aggregate that the traversal's accumulators compute.
#[derive(Debug, Clone)]
pub(crate) struct Folded {
    pub aggregate: Aggregate,
    /// The fold and the tree's column; `None` for `count(*)`.
    pub stored: Option<(Fold, usize)>,
}

impl Folded {
    /// What a traversal must accumulate for `all`, each once.
    pub fn measures(all: &[Folded]) -> Vec<Measure> {
        let mut measures = Vec::new();
        for measure in all.iter().flat_map(|folded| [folded.count(), folded.value()]) {
            if !measures.contains(&measure) {
                measures.push(measure);
            }
        }
        measures
    }

    fn value(&self) -> Measure {
        self.stored.map_or(Measure::Rows, |(fold, column)| Measure::Of(fold, column))
    }

    fn count(&self) -> Measure {
        self.stored.map_or(Measure::Rows, |(_, column)| Measure::Of(Fold::Count, column))
    }

    /// The state columns, with a row for each of `slots`.
    pub fn states(&self, accumulators: &Accumulators, slots: &[u32], tree: &Tree) -> Vec<ArrayRef> {
        let pick = |measure| {
            let states = accumulators.states(measure);
            slots.iter().map(|&slot| states[slot as usize]).collect::<Vec<u64>>()
        };
        let counts = pick(self.count());
        let Some((fold, column)) = self.stored.filter(|(fold, _)| *fold != Fold::Count) else {
            return vec![signed(counts, None)];
        };
        let (states, nulls) = (pick(self.value()), Some(counts.iter().map(|&count| count > 0).collect()));
        let value: ArrayRef = match (fold, &self.aggregate.argument_type) {
            (Fold::Sum, DataType::Int64) => signed(states, nulls),
            (Fold::Sum, _) => Arc::new(UInt64Array::new(states.into(), nulls)),
            (Fold::FloatSum, _) => {
                Arc::new(Float64Array::new(states.into_iter().map(f64::from_bits).collect(), nulls))
            }
            _ => tree.columns[column].extremes(&states, nulls),
        };
        with_count(self.aggregate.function, counts, value)
    }
}

/// The state columns for rows whose `values` each come some number of `times`, which is not 0.
pub(crate) fn repeated_states(function: Function, values: Option<&ArrayRef>, times: &[u64]) -> Vec<ArrayRef> {
    let nulls = values.and_then(Array::logical_nulls);
    let present = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let counts = times.iter().enumerate().map(|(row, &times)| if present(row) { times } else { 0 }).collect();
    let Some(values) = values.filter(|_| function != Function::Count) else {
        return vec![signed(counts, None)];
    };
    let value = match (function, values.data_type()) {
        (Function::Any, _) => {
            return vec![Arc::clone(values), Arc::new(BooleanArray::from(vec![true; times.len()]))];
        }
        (Function::Min | Function::Max, _) => Arc::clone(values),
        (_, DataType::Int64) => multiply::<Int64Type>(values, times, |times| times as i64),
        (_, DataType::UInt64) => multiply::<UInt64Type>(values, times, |times| times),
        _ => multiply::<Float64Type>(values, times, |times| times as f64),
    };
    with_count(function, counts, value)
}

fn with_count(function: Function, counts: Vec<u64>, value: ArrayRef) -> Vec<ArrayRef> {
    if function != Function::Avg {
        return vec![value];
    }
    // A grouped average takes a state's count and sum to be NULL together.
    vec![Arc::new(UInt64Array::new(counts.into(), value.nulls().cloned())), value]
}

fn signed(states: Vec<u64>, nulls: Option<NullBuffer>) -> ArrayRef {
    Arc::new(Int64Array::new(states.into_iter().map(|state| state as i64).collect(), nulls))
}

fn multiply<T: ArrowPrimitiveType>(
    values: &ArrayRef,
    times: &[u64],
    convert: fn(u64) -> T::Native,
) -> ArrayRef {
    let values = values.as_primitive::<T>();
    let products =
        values.values().iter().zip(times).map(|(value, &times)| value.mul_wrapping(convert(times)));
    Arc::new(PrimitiveArray::<T>::new(products.collect(), values.nulls().cloned()))
}
