//! Any aggregate whose states can stand for the rows of a subtree.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{Array, AsArray, BooleanArray, RecordBatch};
use datafusion::arrow::datatypes::{
    ArrowNativeTypeOp, ArrowPrimitiveType, DataType, Float16Type, Float32Type, Float64Type, Schema,
};
use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::functions_aggregate::all_default_aggregate_functions;
use datafusion::logical_expr::{AggregateUDF, GroupsAccumulator, Volatility};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{GroupsAccumulatorAdapter, conjunction_opt};

use super::distinct_count::DistinctCount;
use super::moments::{ByMoments, MomentLayout};
use super::reducer::{Arguments, Reducer, passing};
use crate::Expr;
use crate::eval::{can_gather, evaluate, guarded, guarded_filter, inlined};

/// What is known of an aggregate beyond its merge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Algebra {
    Count,
    Sum,
    Avg,
    Moments(MomentLayout),
    /// A row that comes twice counts as once.
    Idempotent,
    /// Of one argument's distinct values, which its state lists.
    Distinct,
    /// As `Distinct`, and its state may hold a count in place of the values: see [`DistinctCount`].
    DistinctCount,
    Unknown,
}

#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub function: Arc<AggregateFunctionExpr>,
    pub algebra: Algebra,
    /// Whether a row with a NULL argument changes nothing.
    pub skips_nulls: bool,
    /// With the sort keys after them, as its accumulator takes them.
    pub operand: Operand,
    pub reducer: Reducer,
}

/// Some expressions, for the rows that pass some conditions.
#[derive(Debug, Clone, Default)]
pub(crate) struct Operand {
    pub values: Vec<Expr>,
    /// Each guards the next, and all guard the values.
    pub conditions: Vec<Expr>,
}

impl Operand {
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.conditions.iter().chain(&self.values)
    }

    pub fn evaluate(&self, batch: &RecordBatch) -> Result<Arguments> {
        let condition = conjunction_opt(self.conditions.iter().cloned());
        let truths = condition.map(|all| evaluate(&guarded_filter(&all)?, batch)).transpose()?;
        let filter = truths.map(|truths| BooleanArray::new(passing(truths.as_boolean()).into_inner(), None));
        let value = |expr: &Expr| match filter.as_ref().filter(|_| !expr.is::<Column>()) {
            Some(filter) => guarded(expr)?.evaluate_selection(batch, filter)?.into_array(batch.num_rows()),
            None => evaluate(&guarded(expr)?, batch),
        };
        Ok(Arguments { values: self.values.iter().map(value).collect::<Result<_>>()?, filter })
    }
}

/// Whether it is DataFusion's own, and not a user's of the same name.
pub(crate) fn is_builtin(function: &AggregateUDF) -> bool {
    static ALL: LazyLock<Vec<Arc<AggregateUDF>>> = LazyLock::new(all_default_aggregate_functions);
    ALL.iter().any(|builtin| **builtin == *function)
}

impl Call {
    /// `inputs` define the aggregate's input columns over `schema`. The error says why it cannot be fused.
    pub fn new(
        function: &Arc<AggregateFunctionExpr>,
        filter: Option<&Expr>,
        is_grouped: bool,
        inputs: &[Expr],
        schema: &Schema,
    ) -> Result<Self, String> {
        let inline = |expr: &Expr| inlined(expr, inputs).ok_or("it is volatile, or too large to analyse");
        let keys = function.order_bys().iter().map(|key| Arc::clone(&key.expr));
        let values = function.expressions().into_iter().chain(keys).map(|value| inline(&value));
        let operand = Operand {
            values: values.collect::<Result<_, _>>()?,
            conditions: filter.into_iter().map(inline).collect::<Result<_, _>>()?,
        };
        let text = |error: DataFusionError| error.strip_backtrace();
        let types: Vec<_> = operand
            .values
            .iter()
            .map(|value| value.data_type(schema))
            .collect::<Result<_>>()
            .map_err(text)?;
        let fields = function.state_fields().map_err(text)?;
        let states = Vec::from_iter(fields.iter().map(|field| field.data_type()));
        if let Some(odd) = types.iter().chain(states.iter().copied()).find(|data_type| !can_gather(data_type))
        {
            return Err(format!("values of type {odd} cannot be read out of order"));
        }
        let algebra = algebra(function, is_grouped, &states)?;
        let skips_nulls = match function.fun().name() {
            "first_value" | "last_value" | "any_value" | "array_agg" => false,
            _ => is_builtin(function.fun()) || algebra != Algebra::Unknown,
        };
        // An accumulator that has only ever run on one partition may leave its merge unimplemented.
        let tried = catch_unwind(AssertUnwindSafe(|| reducer(function, algebra, is_grouped, &types)));
        let reducer = tried.unwrap_or_else(|_| exec_err!("it panicked"));
        let reducer = reducer.map_err(|error| format!("its states cannot be merged: {}", text(error)))?;
        if !reducer.empty().iter().map(|column| column.data_type()).eq(states) {
            return Err("its states are not of the types that it declares".to_owned());
        }
        Ok(Self { function: Arc::clone(function), algebra, skips_nulls, operand, reducer })
    }

    pub fn name(&self) -> &str {
        self.function.name()
    }

    pub fn is_distinct(&self) -> bool {
        matches!(self.algebra, Algebra::Distinct | Algebra::DistinctCount)
    }
}

fn algebra(call: &AggregateFunctionExpr, is_grouped: bool, states: &[&DataType]) -> Result<Algebra, String> {
    let function = call.fun();
    if function.inner().is::<DistinctCount>() {
        return Ok(Algebra::DistinctCount);
    }
    if let Some(restated) = function.inner().downcast_ref::<ByMoments>() {
        return Ok(Algebra::Moments(restated.layout));
    }
    let name = if is_builtin(function) { function.name() } else { "" };
    let is_fixed = |state: &&DataType| state.is_primitive() || **state == DataType::Boolean;
    Ok(match name {
        _ if function.signature().volatility == Volatility::Volatile => {
            return Err("it is volatile".to_owned());
        }
        "min" | "max" | "bool_and" | "bool_or" | "first_value" | "last_value" | "any_value" => {
            Algebra::Idempotent
        }
        _ if !call.order_bys().is_empty() => return Err("it depends on the order of its rows".to_owned()),
        "bit_and" | "bit_or" => Algebra::Idempotent,
        "count" | "sum" | "avg" | "bit_xor" if call.is_distinct() && call.expressions().len() == 1 => {
            Algebra::Distinct
        }
        _ if call.is_distinct() => return Err("it keeps every distinct value".to_owned()),
        "count" => Algebra::Count,
        "sum" => Algebra::Sum,
        "avg" => Algebra::Avg,
        _ if let Some(layout) = MomentLayout::of(name, is_grouped) => Algebra::Moments(layout),
        _ if states.iter().all(is_fixed) || function.order_sensitivity().is_insensitive() => Algebra::Unknown,
        _ => return Err("its state may grow with its rows".to_owned()),
    })
}

fn reducer(
    function: &Arc<AggregateFunctionExpr>,
    algebra: Algebra,
    is_grouped: bool,
    types: &[DataType],
) -> Result<Reducer> {
    let is_known = is_builtin(function.fun()) || algebra != Algebra::Unknown;
    let is_least = function.fun().name() == "min";
    match (algebra, &types[0]) {
        (Algebra::Moments(_), _) if let Some(moments) = ByMoments::new(function) => {
            return Reducer::new(move || Ok(moments.vectorised()), types, true);
        }
        _ if !is_known || !is_least && function.fun().name() != "max" => {}
        (_, DataType::Float16) => return extreme::<Float16Type>(is_least),
        (_, DataType::Float32) => return extreme::<Float32Type>(is_least),
        (_, DataType::Float64) => return extreme::<Float64Type>(is_least),
        _ => {}
    }
    // The final stage of an ungrouped aggregate has the plain accumulator, and a user's two may differ in their states.
    let is_vectorised = function.groups_accumulator_supported() && (is_grouped || is_known);
    // That of `bit_xor` ignores DISTINCT.
    let is_vectorised = is_vectorised && (algebra != Algebra::Distinct || function.fun().name() == "count");
    let function = Arc::clone(function);
    let create = move || -> Result<Box<dyn GroupsAccumulator>> {
        let function = Arc::clone(&function);
        match is_vectorised {
            true => function.create_groups_accumulator(),
            false => Ok(Box::new(GroupsAccumulatorAdapter::new(move || function.create_accumulator()))),
        }
    };
    Reducer::new(create, types, is_known || !is_vectorised)
}

/// In total order. DataFusion's grouped one depends on the order of its rows once it meets a NaN.
fn extreme<T: ArrowPrimitiveType + Send>(is_least: bool) -> Result<Reducer> {
    let start = if is_least { T::Native::MAX_TOTAL_ORDER } else { T::Native::MIN_TOTAL_ORDER };
    Reducer::of_numbers::<T>(T::DATA_TYPE, start, move |a, b| if a.is_lt(b) == is_least { a } else { b })
}
