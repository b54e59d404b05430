//! Recognises the aggregates that a traversal can compute.

use std::sync::Arc;

use bonsai_index::internal::{Fold, key_type};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::functions_aggregate::{average, count, first_last, min_max, sum};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{CastExpr, Literal};

use super::{arithmetic_type, is_manageable, is_portable, substitute};
use crate::Expr;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Function {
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
    pub function: Function,
    /// `None` for `count(*)`.
    pub argument: Option<Expr>,
    pub argument_type: DataType,
}

impl Aggregate {
    /// `inputs` define the aggregate's input columns over `schema`.
    pub fn recognise(call: &AggregateFunctionExpr, inputs: &[Expr], schema: &Schema) -> Option<Self> {
        let (builtin, function) = match call.fun().name() {
            "count" => (count::count_udaf(), Function::Count),
            "sum" => (sum::sum_udaf(), Function::Sum),
            "avg" => (average::avg_udaf(), Function::Avg),
            "min" => (min_max::min_udaf(), Function::Min),
            "max" => (min_max::max_udaf(), Function::Max),
            "first_value" if !call.ignore_nulls() => (first_last::first_value_udaf(), Function::Any),
            _ => return None,
        };
        let [argument] = &call.expressions()[..] else { return None };
        if *call.fun() != *builtin
            || call.is_distinct()
            || !call.order_bys().is_empty()
            || !is_manageable(argument)
        {
            return None;
        }
        let argument =
            substitute(argument, inputs).ok().filter(|expr| is_manageable(expr) && is_portable(expr))?;
        let argument_type = argument.data_type(schema).ok()?;
        let expected = match (function, &argument_type) {
            (Function::Count, _) => vec![DataType::Int64],
            (Function::Any, _) => vec![argument_type.clone(), DataType::Boolean],
            (Function::Avg, DataType::Float64) => vec![DataType::UInt64, DataType::Float64],
            (Function::Sum, DataType::Int64 | DataType::UInt64 | DataType::Float64)
            | (Function::Min | Function::Max, _) => {
                vec![argument_type.clone()]
            }
            _ => return None,
        };
        if !call.state_fields().ok()?.iter().map(|field| field.data_type()).eq(&expected) {
            return None;
        }
        let counts_rows = function == Function::Count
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
            Function::Count => return Some((Fold::Count, Arc::clone(argument))),
            Function::Any => return None,
            Function::Min => return stored_as_is.then(|| (Fold::Min, Arc::clone(argument))),
            Function::Max => return stored_as_is.then(|| (Fold::Max, Arc::clone(argument))),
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
