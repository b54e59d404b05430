//! The aggregates that the driver folds from a tree's stored reductions, and their partial states.

use std::sync::Arc;

use bonsai_index::internal::{Accumulators, Tree, key_type};
use bonsai_planner::internal::{Fold, Measure};
use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, Int64Array, PrimitiveArray, UInt64Array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Float64Type, Int64Type, Schema, UInt64Type,
};
use datafusion::functions_aggregate::{average, count, first_last, min_max, sum};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Literal};

use crate::Expr;
use crate::eval::{arithmetic_type, inlined};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum AggregateKind {
    Count,
    Sum,
    Avg,
    Min,
    Max,
    /// `first_value` with no order, which any row gives.
    Any,
}

#[derive(Debug, Clone)]
pub(crate) struct Aggregate {
    pub name: String,
    pub function: AggregateKind,
    /// `None` for `count(*)`.
    pub argument: Option<Expr>,
    pub argument_type: DataType,
}

impl Aggregate {
    /// `inputs` define the aggregate's input columns over `schema`.
    pub fn recognise(call: &AggregateFunctionExpr, inputs: &[Expr], schema: &Schema) -> Option<Self> {
        let (builtin, function) = match call.fun().name() {
            "count" => (count::count_udaf(), AggregateKind::Count),
            "sum" => (sum::sum_udaf(), AggregateKind::Sum),
            "avg" => (average::avg_udaf(), AggregateKind::Avg),
            "min" => (min_max::min_udaf(), AggregateKind::Min),
            "max" => (min_max::max_udaf(), AggregateKind::Max),
            "first_value" if !call.ignore_nulls() => (first_last::first_value_udaf(), AggregateKind::Any),
            _ => return None,
        };
        let [argument] = &call.expressions()[..] else { return None };
        if *call.fun() != *builtin || call.is_distinct() || !call.order_bys().is_empty() {
            return None;
        }
        let argument = inlined(argument, inputs)?;
        let argument_type = argument.data_type(schema).ok()?;
        let expected = match (function, &argument_type) {
            (AggregateKind::Count, _) => vec![DataType::Int64],
            (AggregateKind::Any, _) => vec![argument_type.clone(), DataType::Boolean],
            (AggregateKind::Avg, DataType::Float64) => vec![DataType::UInt64, DataType::Float64],
            (AggregateKind::Sum, DataType::Int64 | DataType::UInt64 | DataType::Float64)
            | (AggregateKind::Min | AggregateKind::Max, _) => {
                vec![argument_type.clone()]
            }
            _ => return None,
        };
        if !call.state_fields().ok()?.iter().map(|field| field.data_type()).eq(&expected) {
            return None;
        }
        let counts_rows = function == AggregateKind::Count
            && argument.downcast_ref::<Literal>().is_some_and(|literal| !literal.value().is_null());
        Some(Self {
            name: call.name().to_owned(),
            function,
            argument: (!counts_rows).then_some(argument),
            argument_type,
        })
    }

    /// The fold that gives this aggregate, and the expression that a tree must hold for it. It
    /// also needs that expression's [`Fold::Count`], which says whether the result is NULL.
    pub fn fold(&self, schema: &Schema) -> Option<(Fold, Expr)> {
        let argument = self.argument.as_ref()?;
        let stored_as_is = key_type(&self.argument_type).is_some()
            && !matches!(self.argument_type, DataType::Boolean | DataType::Float16);
        let fold = match self.function {
            AggregateKind::Count => return Some((Fold::Count, Arc::clone(argument))),
            AggregateKind::Any => return None,
            AggregateKind::Min => return stored_as_is.then(|| (Fold::Min, Arc::clone(argument))),
            AggregateKind::Max => return stored_as_is.then(|| (Fold::Max, Arc::clone(argument))),
            _ if self.argument_type == DataType::Float64 => Fold::FloatSum,
            _ => Fold::Sum,
        };
        // Sums widen their values by themselves.
        let widened = argument.downcast_ref::<CastExpr>().map(CastExpr::expr).filter(|narrow| {
            let source = narrow.data_type(schema).ok().as_ref().and_then(arithmetic_type);
            source.is_some_and(|source| match self.argument_type {
                DataType::Int64 => source.is_signed() || source.is_unsigned() && source.bits() < 64,
                DataType::UInt64 => source.is_unsigned(),
                _ => true,
            })
        });
        Some((fold, Arc::clone(widened.unwrap_or(argument))))
    }
}

/// An aggregate that the traversal's accumulators compute.
#[derive(Debug, Clone)]
pub(crate) struct Folded {
    pub aggregate: Aggregate,
    /// The fold and the tree's column; `None` for `count(*)`.
    pub stored: Option<(Fold, usize)>,
}

impl Folded {
    /// What a traversal must accumulate for `all`, after the measures that come `first`.
    pub fn measures<'a>(first: &[Measure], all: impl IntoIterator<Item = &'a Folded>) -> Vec<Measure> {
        let mut measures = first.to_vec();
        for measure in all.into_iter().flat_map(|folded| [folded.count(), folded.value()]) {
            measures.extend((!measures.contains(&measure)).then_some(measure));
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
pub(crate) fn repeated_states(
    function: AggregateKind,
    values: Option<&ArrayRef>,
    times: &[u64],
) -> Vec<ArrayRef> {
    let nulls = values.and_then(Array::logical_nulls);
    let present = |row: usize| nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
    let counts = times.iter().enumerate().map(|(row, &times)| if present(row) { times } else { 0 }).collect();
    let Some(values) = values.filter(|_| function != AggregateKind::Count) else {
        return vec![signed(counts, None)];
    };
    let value = match (function, values.data_type()) {
        (AggregateKind::Any, _) => {
            return vec![Arc::clone(values), Arc::new(BooleanArray::from(vec![true; times.len()]))];
        }
        (AggregateKind::Min | AggregateKind::Max, _) => Arc::clone(values),
        (_, DataType::Int64) => multiply::<Int64Type>(values, times, |times| times as i64),
        (_, DataType::UInt64) => multiply::<UInt64Type>(values, times, |times| times),
        _ => multiply::<Float64Type>(values, times, |times| times as f64),
    };
    with_count(function, counts, value)
}

fn with_count(function: AggregateKind, counts: Vec<u64>, value: ArrayRef) -> Vec<ArrayRef> {
    if function != AggregateKind::Avg {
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
