//! Moves a filter into the inner join beneath it. DataFusion leaves a condition that holds a scalar
//! subquery above its join.

use std::sync::Arc;

use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::{collect_columns, conjunction};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::{JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};

use crate::exec::{Inlined, Pipeline};
use crate::translate::{is_manageable, is_portable, substitute};
use crate::{Expr, Plan};

/// One join that does the work of `plan`, if that is a filter on an inner join.
pub(super) fn merged(plan: &Plan) -> Result<Option<Plan>> {
    if !plan.is::<FilterExec>() {
        return Ok(None);
    }
    let (pipeline, join) = Pipeline::peel(plan);
    let hash = join.downcast_ref::<HashJoinExec>();
    let own = match (join.downcast_ref::<NestedLoopJoinExec>(), hash) {
        (Some(join), _) if *join.join_type() == JoinType::Inner && !join.contains_projection() => {
            join.filter()
        }
        (_, Some(join)) if *join.join_type() == JoinType::Inner && !join.contains_projection() => {
            join.filter()
        }
        _ if join.is::<CrossJoinExec>() => None,
        _ => return Ok(None),
    };
    let [left, right] = [0, 1].map(|side| Arc::clone(join.children()[side]));
    let (schema, sources) = build_join_schema(&left.schema(), &right.schema(), &JoinType::Inner);
    let columns = Pipeline::columns(&schema);
    let Some(Inlined { predicates, outputs }) = pipeline.inline(columns.clone()) else { return Ok(None) };
    let projection: Option<Vec<usize>> =
        outputs.iter().map(|output| output.downcast_ref().map(Column::index)).collect();
    let mut all = own.map(JoinFilter::expression).into_iter().chain(&predicates);
    if projection.is_none() || !all.all(|predicate| is_manageable(predicate) && is_portable(predicate)) {
        return Ok(None);
    }
    let over_join = |own: &JoinFilter| {
        let offset = |side| if side == JoinSide::Right { left.schema().fields().len() } else { 0 };
        let own_columns = own
            .column_indices()
            .iter()
            .map(|source| Arc::clone(&columns[offset(source.side) + source.index]));
        substitute(own.expression(), &own_columns.collect::<Vec<_>>())
    };
    let predicate = conjunction(own.map(over_join).transpose()?.into_iter().chain(predicates));

    // A join filter has a schema of its own, with just the columns that it reads.
    let mut used: Vec<usize> = collect_columns(&predicate).iter().map(Column::index).collect();
    used.sort_unstable();
    used.dedup();
    let narrowed = |index: usize| {
        Arc::new(Column::new(schema.field(index).name(), used.partition_point(|&column| column < index)))
            as Expr
    };
    let predicate = substitute(&predicate, &(0..columns.len()).map(narrowed).collect::<Vec<_>>())?;
    let sources = used.iter().map(|&index| sources[index].clone()).collect();
    let condition = Some(JoinFilter::new(predicate, sources, Arc::new(schema.project(&used)?)));

    let merged: Plan = match hash {
        Some(join) => join
            .builder()
            .with_filter(condition)
            .with_projection(projection)
            .recompute_properties()
            .build_exec()?,
        None => Arc::new(NestedLoopJoinExec::try_new(left, right, condition, &JoinType::Inner, projection)?),
    };
    Ok((merged.schema() == plan.schema()).then_some(merged))
}
