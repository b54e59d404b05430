//! Replaces a join that has a non-equi condition, with the projection or aggregate above it.

use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::stats::Precision;
use datafusion::physical_plan::joins::{HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::{ProjectionExec, try_embed_projection};
use datafusion::physical_plan::{
    ExecutionPlanProperties, StatisticsArgs, StatisticsContext, replace_children_if_necessary,
};

use super::indexed::through_indexes;
use super::{Attempt, Context, Decline, aggregate, decline, notes};
use crate::Plan;
use crate::catalog::can_gather;
use crate::exec::Pipeline;
use crate::join::{BonsaiJoinExec, Both, Fused, Hand, JoinPlan, LEAST_PAIRS, LEAST_SIDE, StockJoin};
use crate::session::JoinStrategy;
use crate::translate::{is_manageable, substitute};

pub(super) fn replace_join(plan: &Plan, context: Context<'_>) -> Attempt<Plan> {
    let stock = StockJoin::of(plan).ok_or(Decline::Unrelated)?;
    check(&stock, context)?;
    let join = worthwhile(JoinPlan::new(stock, Arc::clone(plan), None, context.settings, context.limited)?)?;
    finish(join, context)
}

/// Takes in a projection, so that the join gathers only the columns that are used.
pub(super) fn replace_projection(plan: &Plan, context: Context<'_>) -> Attempt<Plan> {
    let projection = plan.downcast_ref::<ProjectionExec>().ok_or(Decline::Unrelated)?;
    let input = projection.input();
    let embedded = match (input.downcast_ref::<NestedLoopJoinExec>(), input.downcast_ref::<HashJoinExec>()) {
        (Some(join), _) if join.filter().is_some() => try_embed_projection(projection, join)?,
        (_, Some(join)) if join.filter().is_some() => try_embed_projection(projection, join)?,
        _ => None,
    };
    let embedded =
        embedded.filter(|embedded| embedded.schema() == plan.schema()).ok_or(Decline::Unrelated)?;
    // If the join is declined, its own turn will say why.
    let replace = |join| replace_join(join, context).map_err(|_| Decline::Unrelated);
    match embedded.downcast_ref::<ProjectionExec>() {
        Some(rest) => Ok(replace_children_if_necessary(Arc::clone(&embedded), vec![replace(rest.input())?])?),
        None => replace(&embedded),
    }
}

pub(super) fn replace_aggregate(plan: &Plan, context: Context<'_>) -> Attempt<Plan> {
    let partial = aggregate::partial(plan)?;
    let (pipeline, join) = Pipeline::peel(partial.input());
    let stock = StockJoin::of(join).filter(|stock| !pipeline.has_filter() && check(stock, context).is_ok());
    let stock = stock.ok_or(Decline::Unrelated)?;
    let inputs = pipeline.inline(Pipeline::columns(&join.schema())).ok_or(Decline::Unrelated)?.outputs;
    let functions = aggregate::functions(partial, &inputs, &join.schema())?;
    let over_join = |(group, _): &(_, String)| match is_manageable(group).then(|| substitute(group, &inputs))
    {
        Some(Ok(group)) if is_manageable(&group) => Ok(group),
        _ => decline("a grouping expression is too large to analyse"),
    };
    let groups = partial.group_expr().expr().iter().map(over_join).collect::<Attempt<Vec<_>>>()?;
    let fused = Fused::new(&groups, functions, &stock.output).map_err(Decline::Because)?;
    let join = JoinPlan::new(stock, Arc::clone(plan), Some(fused), context.settings, false)?;
    let join = worthwhile(join).ok().filter(|join| join.sought().is_none()).ok_or(Decline::Unrelated)?;
    if join.likely_inner().is_none() {
        return decline(
            "neither side can be folded: each gives a group, or a value that a tree cannot store",
        );
    }
    finish(join, context)
}

fn check(stock: &StockJoin, context: Context<'_>) -> Attempt<()> {
    if stock.null_aware {
        return decline("NOT IN on keys that may be NULL is left to the hash join");
    }
    if !is_manageable(&stock.filter) {
        return decline("the condition is too large to analyse");
    }
    for hand in Hand::BOTH {
        let schema = stock.inputs[hand].schema();
        if stock.inputs[hand].boundedness().is_unbounded() {
            return decline(format!("the {} input never ends", hand.name()));
        }
        if let Some(field) = schema.fields().iter().find(|field| !can_gather(field.data_type())) {
            return decline(format!(
                "column {} of type {} cannot be read out of order",
                field.name(),
                field.data_type()
            ));
        }
        for key in &stock.equality_keys[hand] {
            let data_type = key.data_type(&schema)?;
            if data_type.is_nested()
                || matches!(&data_type, DataType::Dictionary(_, values) if values.is_floating())
                || !can_gather(&data_type)
            {
                return decline(format!("an equality key has type {data_type}"));
            }
        }
    }
    let [left, right] = stock.inputs.0.each_ref().map(most_rows);
    if context.settings.force {
        Ok(())
    } else if left.min(right) < LEAST_SIDE {
        decline(format!("one side has at most {} rows, so a tree would not pay", left.min(right)))
    } else if left.saturating_mul(right) < LEAST_PAIRS {
        decline(format!("there are at most {} pairs, so a tree would not pay", left * right))
    } else {
        Ok(())
    }
}

/// Only exact figures count. A wrong guess that a side is small would leave a quadratic join.
fn most_rows(input: &Plan) -> usize {
    let (_, source) = Pipeline::peel(input);
    match StatisticsContext::new()
        .compute(source.as_ref(), &StatisticsArgs::new())
        .map(|statistics| statistics.num_rows)
    {
        Ok(Precision::Exact(rows)) => rows,
        _ => usize::MAX,
    }
}

fn worthwhile(join: JoinPlan) -> Attempt<JoinPlan> {
    if join.settings.force || join.can_prune() {
        Ok(join)
    } else {
        decline("no bound rule limits the condition")
    }
}

fn finish(mut join: JoinPlan, context: Context<'_>) -> Attempt<Plan> {
    join.adopt(Both::new(|hand| {
        let (pipeline, scan) = Pipeline::peel(&join.stock.inputs[hand]);
        through_indexes(&pipeline, scan, context).unwrap_or_default()
    }));
    notes::add(|| {
        let strategies = [(JoinStrategy::Single, false), (JoinStrategy::Dual, true)].into_iter();
        let possible = strategies.filter(|(strategy, _)| {
            [JoinStrategy::Auto, *strategy].contains(&context.settings.join_strategy)
        });
        let describe = |(strategy, dual)| match join.outline(dual) {
            Ok(program) => notes::describe(
                &format!("Traversal for a {strategy}-index join, before guards for the data"),
                &program,
            ),
            Err(error) => error.to_string(),
        };
        possible.map(describe).collect::<Vec<_>>().join("\n\n")
    });
    Ok(Arc::new(BonsaiJoinExec::new(join, context.partitions)))
}
