//! Replaces a join that has a non-equi condition, with the projection or aggregate above it.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::stats::Precision;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::{collect_columns, conjunction};
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter, build_join_schema};
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlanProperties, StatisticsArgs, StatisticsContext};

use super::Context;
use super::fragment::{
    any_partial_aggregate, calls_of, check_gatherable, stored_aggregates, through_indexes,
};
use crate::catalog::SnapshotScanExec;
use crate::decline::{Attempt, Decline, add_note, decline, describe_program, require};
use crate::eval::{
    Inlined, Pipeline, can_gather, column_expr, column_exprs, inlined, is_manageable, is_movable, label,
    short_capacity, substitute,
};
use crate::exec::join::plan::{Fused, JoinPlan, Purpose, StockJoin, Terms};
use crate::exec::join::{BonsaiJoinExec, Both, Hand};
use crate::exec::with_replaced;
use crate::settings::JoinStrategy;
use crate::{Expr, Plan};

pub(super) fn replace_join(plan: &Plan, context: Context) -> Attempt<Plan> {
    let merged = with_filter_merged(plan)?;
    let stock = StockJoin::of(merged.as_ref().unwrap_or(plan)).ok_or(Decline::Unrelated)?;
    check_supported(&stock)?;
    let mut join = JoinPlan::new(stock, Arc::clone(plan), Purpose::default(), context.settings)?;
    join.limited = context.limited;
    finish(worthwhile(join)?, context)
}

/// Narrows the join to the columns that a projection uses, so that it gathers no others.
pub(super) fn replace_projection(plan: &Plan, context: Context) -> Attempt<Plan> {
    let projection = plan.downcast_ref::<ProjectionExec>().ok_or(Decline::Unrelated)?;
    let (between, join) = Pipeline::peel(projection.input());
    require(StockJoin::of(join).is_some() && !between.has_filter())?;
    require(projection.expr().iter().all(|output| is_movable(&output.expr)))?;
    let inputs = between.inline_over(join).ok_or(Decline::Unrelated)?.outputs;
    let sources = column_indexes(&inputs).ok_or(Decline::Unrelated)?;
    let read = projection.expr().iter().flat_map(|output| collect_columns(&output.expr));
    let used = Vec::from_iter(read.map(|column| sources[column.index()]).collect::<BTreeSet<_>>());

    let narrow: Plan = match (join.downcast_ref::<NestedLoopJoinExec>(), join.downcast_ref::<HashJoinExec>())
    {
        (Some(join), _) => Arc::new(join.with_projection(Some(used.clone()))?),
        (_, Some(join)) => Arc::new(join.with_projection(Some(used.clone()))?),
        _ => return Err(Decline::Unrelated),
    };
    // If the join is declined, its own turn will say why.
    let replaced = replace_join(&narrow, context).map_err(|_| Decline::Unrelated)?;
    let columns = renumbered(&join.schema(), sources, &used);
    let moved =
        |output: &ProjectionExpr| Ok(ProjectionExpr::new(substitute(&output.expr, &columns)?, &output.alias));
    let outputs = projection.expr().iter().map(moved).collect::<Attempt<Vec<_>>>()?;
    let projected: Plan =
        Arc::new(ProjectionExec::try_new_with_schema_metadata(outputs, replaced, &plan.schema())?);
    require(projected.schema() == plan.schema()).map(|()| projected)
}

/// `None` unless each is a plain column.
fn column_indexes(exprs: &[Expr]) -> Option<Vec<usize>> {
    exprs.iter().map(|expr| expr.downcast_ref().map(Column::index)).collect()
}

/// These `columns` of `schema`, numbered for when only the `used` ones are left. Those are in order.
fn renumbered(schema: &Schema, columns: impl IntoIterator<Item = usize>, used: &[usize]) -> Vec<Expr> {
    let column = |index| column_expr(schema.field(index).name(), used.partition_point(|&at| at < index));
    columns.into_iter().map(column).collect()
}

/// A partial aggregate of which all have stored reductions.
pub(super) fn replace_aggregate(plan: &Plan, context: Context) -> Attempt<Plan> {
    let over = AggregatedJoin::of(plan).map_err(|_| Decline::Unrelated)?;
    require(over.stock.has_filter() && !over.partial.aggr_expr().is_empty())?;
    let stored = stored_aggregates(over.partial, &over.inputs, &over.stock.output.schema)?;
    let fused = Fused::new(&over.groups, stored, &over.stock.output).ok_or(Decline::Unrelated)?;
    let purpose = Purpose { fused: Some(fused), terms: over.terms().ok(), search: None };
    let join = JoinPlan::new(over.stock, Arc::clone(plan), purpose, context.settings)?;
    require(join.likely_inner().is_some())?;
    finish(worthwhile(join).map_err(|_| Decline::Unrelated)?, context)
}

/// Any other partial aggregate.
pub(super) fn replace_calls(plan: &Plan, context: Context) -> Attempt<Plan> {
    let over = AggregatedJoin::of(plan)?;
    let terms = over.terms();
    // A FILTER may hold all that compares the sides. Without either, it is an everyday join.
    require(over.stock.has_filter() || terms.as_ref().is_ok_and(|terms| terms.windows.len() > 1))?;
    let purpose = Purpose { terms: Some(terms?), ..Purpose::default() };
    let mut join = JoinPlan::new(over.stock, Arc::clone(plan), purpose, context.settings)?;
    if let Some(conditions) = join.opaque_window().filter(|_| !context.settings.force) {
        let conditions = Vec::from_iter(conditions.iter().map(label)).join(" AND ");
        return decline(format!("no bound rule limits the aggregates' condition {conditions}"));
    }
    if join.stock.has_filter() {
        join = worthwhile(join).map_err(|_| Decline::Unrelated)?;
    }
    finish(join, context)
}

/// A partial aggregate of a join's pairs.
struct AggregatedJoin<'a> {
    partial: &'a AggregateExec,
    stock: StockJoin,
    /// The aggregate's input columns and groups, over the join's output.
    inputs: Vec<Expr>,
    groups: Vec<Expr>,
}

impl<'a> AggregatedJoin<'a> {
    fn of(plan: &'a Plan) -> Attempt<Self> {
        let partial = any_partial_aggregate(plan)?;
        let is_no_projection = |plan: &Plan| !plan.is::<ProjectionExec>();
        let merged = |plan: &Plan| Ok(with_filter_merged(plan)?.unwrap_or_else(|| Arc::clone(plan)));
        let input = with_replaced(partial.input(), &is_no_projection, merged)?;
        let (pipeline, join) = Pipeline::peel(&input);
        let stock = StockJoin::of_any(join).filter(|stock| check_supported(stock).is_ok());
        let stock = stock.filter(|stock| stock.sought().is_none()).ok_or(Decline::Unrelated)?;
        require(!partial.group_expr().has_grouping_set())?;
        if pipeline.has_filter() {
            require(stock.has_filter())?;
            return decline("no aggregate can be fused over a filter that follows its join");
        }
        let inputs = pipeline.inline_over(join).ok_or(Decline::Unrelated)?.outputs;
        let groups = partial.group_expr().expr().iter().map(|(group, _)| inlined(group, &inputs));
        let Some(groups) = groups.collect() else {
            return decline("a grouping expression is volatile, or too large to analyse");
        };
        Ok(Self { partial, stock, inputs, groups })
    }

    fn terms(&self) -> Attempt<Arc<Terms>> {
        let calls = calls_of(self.partial, &self.inputs, &self.stock.output.schema)?;
        Terms::new(&self.groups, calls, &self.stock.output).map(Arc::new).map_err(Decline::Because)
    }
}

pub(super) fn check_supported(stock: &StockJoin) -> Attempt<()> {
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
        check_gatherable(schema.fields().iter().filter(|field| short_capacity(field.data_type()).is_none()))?;
        for key in &stock.equality_keys[hand] {
            let data_type = key.data_type(&schema)?;
            if data_type.is_nested()
                || matches!(&data_type, DataType::Dictionary(_, values) if values.is_floating())
                || !(can_gather(&data_type) || key.is::<Column>() && short_capacity(&data_type).is_some())
            {
                return decline(format!("an equality key has type {data_type}"));
            }
        }
    }
    Ok(())
}

fn check_sizes(join: &JoinPlan) -> Attempt<()> {
    let [left, right] = join.stock.inputs.0.each_ref().map(most_rows);
    let (least_side, least_pairs) = join.least_sizes();
    // However few rows search a declared index, they need not scan it.
    let is_tiny = |rows: usize, other: Hand| rows < least_side && join.declared[other].is_none();
    if join.settings.force {
        Ok(())
    } else if is_tiny(left, Hand::Right) || is_tiny(right, Hand::Left) {
        decline(format!("one side has at most {} rows, so a tree would not pay", left.min(right)))
    } else if left.saturating_mul(right) < least_pairs {
        decline(format!("there are at most {} pairs, so a tree would not pay", left * right))
    } else {
        Ok(())
    }
}

/// Only exact figures count. A wrong guess that a side is small would leave a quadratic join.
pub(super) fn most_rows(input: &Plan) -> usize {
    let (_, source) = Pipeline::peel(input);
    let statistics = StatisticsContext::new().compute(source.as_ref(), &StatisticsArgs::new());
    match statistics.map(|statistics| statistics.num_rows) {
        Ok(Precision::Exact(rows)) => rows,
        _ => usize::MAX,
    }
}

fn worthwhile(join: JoinPlan) -> Attempt<JoinPlan> {
    let may_pay = join.settings.force || join.can_prune();
    if may_pay { Ok(join) } else { decline("no bound rule limits the condition") }
}

pub(super) fn finish(join: JoinPlan, context: Context) -> Attempt<Plan> {
    let join = with_indexes(join, context)?;
    add_note(|| {
        let strategies = [(JoinStrategy::Single, false), (JoinStrategy::Dual, true)].into_iter();
        let known = join.likely_inner().and_then(|inner| join.is_dual(inner));
        let possible = strategies.filter(|&(_, dual)| known.is_none_or(|known| known == dual));
        let describe = |(strategy, dual)| match join.sketch(dual) {
            Ok(program) => describe_program(
                &format!("Traversal for a {strategy}-index join, before guards for the data"),
                &program,
            ),
            Err(error) => error.to_string(),
        };
        possible.map(describe).collect::<Vec<_>>().join("\n\n")
    });
    Ok(Arc::new(BonsaiJoinExec::new(join, context.partitions)))
}

/// As [`finish`], for a join whose traversal has been described already.
pub(super) fn finish_quietly(join: JoinPlan, context: Context) -> Attempt<Plan> {
    Ok(Arc::new(BonsaiJoinExec::new(with_indexes(join, context)?, context.partitions)))
}

fn with_indexes(mut join: JoinPlan, context: Context) -> Attempt<JoinPlan> {
    let candidates = Both::new(|hand| {
        let (pipeline, scan) = Pipeline::peel(&join.stock.inputs[hand]);
        let mut indexes = through_indexes(&pipeline, scan).unwrap_or_default();
        indexes.retain(|rows| SnapshotScanExec::suits_join(scan, &rows.segment));
        indexes
    });
    if join.stock.is_keyed() {
        let by_keys = || Arc::new(BonsaiJoinExec::new(join.clone(), context.partitions)) as Plan;
        join = join.on_index(&candidates, by_keys).unwrap_or(join);
    } else {
        join.adopt(&candidates);
    }
    if context.is_running { Ok(join) } else { check_sizes(&join).map(|()| join) }
}

/// One join that does the work of `plan`, if that is a filter on an inner join. DataFusion leaves a condition
/// that holds a scalar subquery above its join.
fn with_filter_merged(plan: &Plan) -> Result<Option<Plan>> {
    if !plan.is::<FilterExec>() {
        return Ok(None);
    }
    let (pipeline, join) = Pipeline::peel(plan);
    let hash = join.downcast_ref::<HashJoinExec>();
    let (join_type, projects, own) = match (join.downcast_ref::<NestedLoopJoinExec>(), hash) {
        (Some(join), _) => (*join.join_type(), join.contains_projection(), join.filter()),
        (_, Some(join)) => (*join.join_type(), join.contains_projection(), join.filter()),
        _ if join.is::<CrossJoinExec>() => (JoinType::Inner, false, None),
        _ => return Ok(None),
    };
    if join_type != JoinType::Inner || projects {
        return Ok(None);
    }
    let [left, right] = [0, 1].map(|side| Arc::clone(join.children()[side]));
    let (schema, sources) = build_join_schema(&left.schema(), &right.schema(), &JoinType::Inner);
    let columns = column_exprs(&schema);
    let Some(Inlined { predicates, outputs }) = pipeline.inline(columns.clone()) else { return Ok(None) };
    let projection = column_indexes(&outputs);
    let mut all = own.map(JoinFilter::expression).into_iter().chain(&predicates);
    if projection.is_none() || !all.all(is_movable) {
        return Ok(None);
    }
    let over_join = |own: &JoinFilter| {
        let offset = |side| if side == JoinSide::Right { left.schema().fields().len() } else { 0 };
        let column = |source: &ColumnIndex| Arc::clone(&columns[offset(source.side) + source.index]);
        substitute(own.expression(), &own.column_indices().iter().map(column).collect::<Vec<_>>())
    };
    let predicate = conjunction(own.map(over_join).transpose()?.into_iter().chain(predicates));

    // A join filter has a schema of its own, with just the columns that it reads.
    let used = Vec::from_iter(collect_columns(&predicate).iter().map(Column::index).collect::<BTreeSet<_>>());
    let predicate = substitute(&predicate, &renumbered(&schema, 0..columns.len(), &used))?;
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
