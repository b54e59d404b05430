//! Gives both stages of an aggregate other states, where DataFusion's own would waste what fusing gains.
//!
//! `count(DISTINCT)` gets one that can hold a finished count, and moments get a merge that stays accurate.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{AggregateUDF, Operator};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, lit};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode, PhysicalGroupBy};

use super::fragment::{partial_aggregate, stages};
use super::{Context, join, scan};
use crate::decline::{Attempt, Decline, require};
use crate::eval::{Pipeline, plain_type};
use crate::exec::aggregate::{ByMoments, DistinctCount, is_builtin};
use crate::{Expr, Plan};

type Function = Arc<AggregateFunctionExpr>;

/// What a partial aggregate is made of.
struct Partial {
    groups: PhysicalGroupBy,
    calls: Vec<Function>,
    filters: Vec<Option<Expr>>,
    input: Plan,
}

pub(super) fn replace_stages(plan: &Plan, context: Context) -> Attempt<Plan> {
    let (last, first) = stages(plan).filter(|_| !context.is_distributed).ok_or(Decline::Unrelated)?;
    partial_aggregate(last.input())?;
    let Partial { groups, calls, filters, input } =
        without_inner_groups(first).or_else(|| restated(first)).ok_or(Decline::Unrelated)?;
    let schema = input.schema();
    let partial = AggregateExec::try_new(
        AggregateMode::Partial,
        groups,
        calls,
        filters.clone(),
        input,
        schema.clone(),
    )?;
    let (calls, partial) = (partial.aggr_expr().to_vec(), Arc::new(partial) as Plan);
    // If it is declined, the stock aggregate's own turn will say why.
    let fused = scan::replace_calls(&partial, context).or_else(|_| join::replace_calls(&partial, context));
    let (fused, groups) = (fused.map_err(|_| Decline::Unrelated)?, last.group_expr().clone());
    let both: Plan = Arc::new(AggregateExec::try_new(*last.mode(), groups, calls, filters, fused, schema)?);
    require(both.schema().fields() == plan.schema().fields()).map(|()| both)
}

fn name_of(call: &Function) -> &str {
    if is_builtin(call.fun()) { call.fun().name() } else { "" }
}

/// `function` of other `arguments`, with the name that a `call` has.
fn in_place_of(
    call: &Function,
    function: AggregateUDF,
    arguments: Vec<Expr>,
    schema: SchemaRef,
) -> Option<Function> {
    AggregateExprBuilder::new(Arc::new(function), arguments)
        .schema(schema)
        .alias(call.name())
        .build()
        .ok()
        .map(Arc::new)
}

/// `None` if no call has a better form.
fn restated(partial: &AggregateExec) -> Option<Partial> {
    let (input, groups) = (Arc::clone(partial.input()), partial.group_expr().clone());
    let better = |call: &Function| {
        let function = match (name_of(call), call.is_distinct(), &call.expressions()[..]) {
            _ if !call.order_bys().is_empty() => return None,
            ("count", true, [value]) if DistinctCount::takes(&value.data_type(&input.schema()).ok()?) => {
                DistinctCount.into()
            }
            ("", ..) => return None,
            _ => ByMoments::new(call)?.into(),
        };
        in_place_of(call, function, call.expressions(), input.schema())
    };
    let calls = Vec::from_iter(partial.aggr_expr().iter().map(better));
    calls.iter().any(Option::is_some).then_some(())?;
    let calls =
        calls.into_iter().zip(partial.aggr_expr()).map(|(new, old)| new.unwrap_or_else(|| Arc::clone(old)));
    Some(Partial { calls: calls.collect(), filters: partial.filter_expr().to_vec(), groups, input })
}

/// DataFusion counts a lone column's distinct values by grouping on it too, and then counting those groups. Sums and
/// extremes beside it are taken in both steps. This gives the one aggregate that such an `outer` step stands for.
fn without_inner_groups(outer: &AggregateExec) -> Option<Partial> {
    let (between, source) = Pipeline::peel(outer.input());
    let (_, inner) = stages(source).filter(|_| !between.has_filter())?;
    let (columns, schema) = (between.inline_over(source)?.outputs, inner.input().schema());
    let column_of =
        |expr: &Expr| Some(columns[expr.downcast_ref::<Column>()?.index()].downcast_ref::<Column>()?.index());
    let (inner_groups, outer_groups) = (inner.group_expr().expr(), outer.group_expr().expr());
    let kept: Vec<usize> = outer_groups.iter().map(|(group, _)| column_of(group)).collect::<Option<_>>()?;
    let &[counted] = &Vec::from_iter((0..inner_groups.len()).filter(|at| !kept.contains(at)))[..] else {
        return None;
    };
    outer.filter_expr().iter().all(Option::is_none).then_some(())?;

    let call = |call: &Function| {
        let [argument] = &call.expressions()[..] else { return None };
        match (name_of(call), column_of(argument).filter(|_| !call.is_distinct())?) {
            ("count", column) if column == counted => {
                let value = as_grouped(&inner_groups[counted].0, &schema)?;
                Some((in_place_of(call, DistinctCount.into(), vec![value], schema.clone())?, None))
            }
            (name @ ("sum" | "min" | "max"), column) => {
                let at = column.checked_sub(inner_groups.len())?;
                let own =
                    Some(&inner.aggr_expr()[at]).filter(|own| name_of(own) == name && !own.is_distinct())?;
                // A sum of sums of decimals has more digits than one sum.
                let (mut value, widened) = (own.expressions().pop()?, own.field().data_type().clone());
                if value.data_type(&schema).ok()? != widened {
                    value = Arc::new(CastExpr::new(value, widened, None));
                }
                Some((
                    in_place_of(call, call.fun().clone(), vec![value], schema.clone())?,
                    inner.filter_expr()[at].clone(),
                ))
            }
            _ => None,
        }
    };
    let (calls, filters): (Vec<_>, Vec<_>) = outer.aggr_expr().iter().map(call).collect::<Option<_>>()?;
    calls.iter().any(|call| call.fun().inner().is::<DistinctCount>()).then_some(())?;
    let group = |(&at, (_, name)): (&usize, &(Expr, String))| {
        Some((Arc::clone(&inner_groups.get(at)?.0), name.clone()))
    };
    let groups =
        PhysicalGroupBy::new_single(kept.iter().zip(outer_groups).map(group).collect::<Option<_>>()?);
    Some(Partial { groups, calls, filters, input: Arc::clone(inner.input()) })
}

/// A value whose bits differ just where groups of `value` would. Those take the two zeros for one.
fn as_grouped(value: &Expr, schema: &SchemaRef) -> Option<Expr> {
    let data_type = value.data_type(schema).ok().filter(DistinctCount::takes)?;
    match data_type {
        DataType::Float32 | DataType::Float64 => {
            let zero = lit(ScalarValue::new_zero(&data_type).ok()?);
            Some(Arc::new(BinaryExpr::new(Arc::clone(value), Operator::Plus, zero)))
        }
        _ => (!plain_type(&data_type).is_floating()).then(|| Arc::clone(value)),
    }
}
