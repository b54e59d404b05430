//! One call of a function that has a user's rule, as kernels see it.

use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::slice::ChunksExact;
use std::sync::Arc;

use bonsai_index::internal::key_type;
use bonsai_planner::internal::{End, IntervalFunction, MOST_OPERANDS, Type};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, RecordBatch};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Float64Type, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::{Column, Literal};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

use super::{BoundRule, Method, RuledFunction, Trend};
use crate::Expr;
use crate::eval::evaluate;

/// From here on, not every integer is an `f64`.
const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

pub(crate) struct RuledCall {
    rule: BoundRule,
    name: String,
    is_strict: bool,
    /// The call, on a column for each argument that is not a constant.
    call: Expr,
    schema: SchemaRef,
}

/// The plain number type that holds a type's values, if a rule can apply to it.
fn stored_as(data_type: &DataType) -> Option<DataType> {
    match key_type(data_type)? {
        _ if matches!(data_type, DataType::Boolean | DataType::Float16) => None,
        _ if data_type.is_numeric() => Some(data_type.clone()),
        Type::I32 => Some(DataType::Int32),
        _ => Some(DataType::Int64),
    }
}

impl RuledCall {
    pub fn has_rule(function: &datafusion::logical_expr::ScalarUDF) -> bool {
        function.inner().is::<RuledFunction>()
    }

    /// `None` if the function has no rule, or its rule does not apply to this call.
    pub fn of(call: &ScalarFunctionExpr, schema: &Schema) -> Option<Self> {
        let RuledFunction { function, rule } = call.fun().inner().downcast_ref()?;
        let field =
            |argument: &Expr| Some(Field::clone(&*argument.return_field(schema).ok()?).with_nullable(true));
        let fields: Vec<Field> = call.args().iter().map(field).collect::<Option<_>>()?;
        let types = fields.iter().map(Field::data_type).chain([call.return_type()]);
        let count_fits = (1..=MOST_OPERANDS / 2).contains(&fields.len())
            && !matches!(&*rule.0, Method::Monotone(trends) if trends.len() != fields.len());
        if !count_fits || types.map(stored_as).any(|stored| stored.is_none()) {
            return None;
        }
        let argument = |(index, argument): (usize, &Expr)| match argument.is::<Literal>() {
            true => Arc::clone(argument),
            false => Arc::new(Column::new(fields[index].name(), index)),
        };
        let arguments = call.args().iter().enumerate().map(argument).collect();
        let copy = ScalarFunctionExpr::new(
            call.name(),
            Arc::new(function.clone()),
            arguments,
            call.return_field(schema).ok()?,
            Arc::new(call.config_options().clone()),
        );
        Some(Self {
            rule: rule.clone(),
            name: call.name().to_owned(),
            is_strict: function.inner().is_strict(),
            call: Arc::new(copy),
            schema: Arc::new(Schema::new(fields)),
        })
    }

    /// The function's results, with NaN for what is not a number. `columns` has each argument's values.
    pub(super) fn results(&self, columns: Vec<Float64Array>) -> Vec<f64> {
        let rows = columns[0].len();
        let typed = |(column, field): (Float64Array, &Arc<Field>)| -> Result<ArrayRef> {
            let stored = cast(&column, &stored_as(field.data_type()).unwrap_or(DataType::Float64))?;
            Ok(cast(&stored, field.data_type())?)
        };
        let arrays = columns.into_iter().zip(self.schema.fields()).map(typed).collect::<Result<_>>();
        let mut results = vec![f64::NAN; rows];
        if let Ok(Ok(batch)) = arrays.map(|arrays| RecordBatch::try_new(Arc::clone(&self.schema), arrays)) {
            self.fill(&batch, &mut results);
        }
        results
    }

    /// A row that fails takes its batch with it, so the halves are tried apart.
    fn fill(&self, batch: &RecordBatch, results: &mut [f64]) {
        let as_floats = || {
            let values = evaluate(&self.call, batch).ok()?;
            cast(&cast(&values, &stored_as(values.data_type())?).ok()?, &DataType::Float64).ok()
        };
        // The query itself might never make this call, so it must not end the query.
        if let Ok(Some(values)) = catch_unwind(AssertUnwindSafe(as_floats)) {
            for (row, (result, value)) in
                results.iter_mut().zip(values.as_primitive::<Float64Type>()).enumerate()
            {
                // An argument is NULL if it did not fit its type.
                let fitted = batch.columns().iter().all(|column| column.is_valid(row));
                *result = value.filter(|_| fitted).unwrap_or(f64::NAN);
            }
        } else if results.len() > 1 {
            let (first, second) = results.split_at_mut(results.len() / 2);
            self.fill(&batch.slice(0, first.len()), first);
            self.fill(&batch.slice(first.len(), second.len()), second);
        }
    }

    fn at_corners(&self, trends: &[Trend], end: End, boxes: ChunksExact<'_, f64>) -> Vec<f64> {
        let column = |(index, (trend, field)): (usize, (&Trend, &Arc<Field>))| {
            let is_low = (end == End::Lo) == (*trend == Trend::Rising);
            let outward = match (field.data_type().is_floating(), is_low) {
                (true, _) => std::convert::identity,
                (false, true) => f64::floor,
                (false, false) => f64::ceil,
            };
            let at = 2 * index + usize::from(!is_low);
            boxes.clone().map(|ends| is_box(ends).then(|| outward(ends[at]))).collect()
        };
        let outward = if end == End::Lo { f64::next_down } else { f64::next_up };
        let results = self.results(trends.iter().zip(self.schema.fields()).enumerate().map(column).collect());
        let widened = |result: f64| if result.abs() < EXACT { result } else { outward(result) };
        results.into_iter().map(widened).collect()
    }
}

/// Kernels also compute lanes that hold no node.
fn is_box(ends: &[f64]) -> bool {
    ends.chunks(2).all(|range| range[0] <= range[1])
}

impl IntervalFunction for RuledCall {
    fn name(&self) -> &str {
        &self.name
    }

    fn passes_null(&self) -> bool {
        self.is_strict
    }

    fn bound(&self, end: End, boxes: ChunksExact<'_, f64>) -> Vec<f64> {
        let bounds = match &*self.rule.0 {
            Method::Monotone(trends) => return self.at_corners(trends, end, boxes),
            Method::Interval(bounds) => bounds,
        };
        let mut ranges: Vec<RangeInclusive<f64>> = Vec::new();
        let bound = |ends: &[f64]| {
            ranges.clear();
            ranges.extend(ends.chunks(2).map(|range| range[0]..=range[1]));
            let found =
                is_box(ends).then(|| catch_unwind(AssertUnwindSafe(|| bounds(&ranges))).ok()?).flatten();
            let found = found.filter(|range| !range.is_empty());
            found.map_or(f64::NAN, |range| if end == End::Lo { *range.start() } else { *range.end() })
        };
        boxes.map(bound).collect()
    }
}
