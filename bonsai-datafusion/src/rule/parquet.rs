//! The rule that prunes Parquet scans. It runs last, so that DataFusion has done all it can for them.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::{FileScanConfig, FileSource, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, Literal};
use datafusion::physical_expr::{ScalarFunctionExpr, split_conjunction};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, replace_children_if_necessary};

use crate::eval::{Pipeline, column_exprs, is_manageable};
use crate::exec::parquet::{BonsaiCountExec, BonsaiParquetExec, Pruning};
use crate::exec::{Aggregate, AggregateKind, with_replaced};
use crate::settings::Settings;
use crate::{Expr, Plan};

#[derive(Debug)]
pub(crate) struct ParquetRule;

impl PhysicalOptimizerRule for ParquetRule {
    fn optimize(&self, plan: Plan, options: &ConfigOptions) -> Result<Plan> {
        let settings = Settings::of(options);
        if !settings.enabled {
            return Ok(plan);
        }
        with_pruning(plan, settings.force, false)
    }

    fn name(&self) -> &str {
        "BonsaiParquet"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[recursive::recursive]
fn with_pruning(plan: Plan, force: bool, limited: bool) -> Result<Plan> {
    if plan.is::<BonsaiParquetExec>() || plan.is::<BonsaiCountExec>() {
        return Ok(plan);
    }
    let limited = (limited || plan.fetch().is_some()) && plan.pipeline_behavior() != EmissionType::Final;
    if let Some(replacement) = replace(&plan, force, limited)? {
        return Ok(replacement);
    }
    let inputs = plan.children().into_iter().map(|input| with_pruning(Arc::clone(input), force, limited));
    let inputs = inputs.collect::<Result<_>>()?;
    replace_children_if_necessary(plan, inputs)
}

fn replace(plan: &Plan, force: bool, limited: bool) -> Result<Option<Plan>> {
    let counts = only_counts_rows(plan);
    let Some((config, predicates)) = filtered_scan(if counts { plan.children()[0] } else { plan }) else {
        return Ok(None);
    };
    let unserved: Vec<Expr> =
        predicates.iter().filter(|test| counts || force || !is_pruned_by_stock(test)).cloned().collect();
    if Pruning::sketch(config.file_source().table_schema(), &unserved).is_none() {
        return Ok(None);
    }
    let pruning = Arc::new(Pruning::new(config, predicates, counts, limited));
    let prune = |scan: &Plan| Ok(Arc::new(BonsaiParquetExec::new(Arc::clone(scan), pruning)) as Plan);
    let pruned = with_replaced(plan, &|_| false, prune)?;
    Ok(Some(if counts { Arc::new(BonsaiCountExec::new(pruned)) } else { pruned }))
}

fn only_counts_rows(plan: &Plan) -> bool {
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else { return false };
    let schema = aggregate.input().schema();
    let is_row_count = |call: Aggregate| call.function == AggregateKind::Count && call.argument.is_none();
    let calls = aggregate.aggr_expr().iter();
    let mut calls = calls.map(|call| Aggregate::recognise(call, &column_exprs(&schema), &schema));
    matches!(aggregate.mode(), AggregateMode::Partial | AggregateMode::Single)
        && aggregate.group_expr().is_true_no_grouping()
        && aggregate.filter_expr().iter().all(Option::is_none)
        && calls.all(|call| call.is_some_and(is_row_count))
}

/// The Parquet scan beneath `plan`, and every condition on the way, over its table's schema.
fn filtered_scan(mut plan: &Plan) -> Option<(&FileScanConfig, Vec<Expr>)> {
    let mut pipelines = Vec::new();
    let scan = loop {
        let (pipeline, beneath) = Pipeline::peel(plan);
        pipelines.push(pipeline);
        if !beneath.is::<RepartitionExec>() && !beneath.is::<CoalescePartitionsExec>()
            || beneath.fetch().is_some()
        {
            break beneath.downcast_ref::<DataSourceExec>()?;
        }
        plan = beneath.children()[0];
    };
    let (config, source) = scan.downcast_to_file_source::<ParquetSource>()?;
    Pruning::is_possible(config).then_some(())?;
    let mut columns: Vec<Expr> =
        source.projection()?.iter().map(|projected| Arc::clone(&projected.expr)).collect();
    let mut filters = Vec::from_iter(source.filter());
    for pipeline in pipelines.iter().rev() {
        let inlined = pipeline.inline(columns)?;
        filters.extend(inlined.predicates);
        columns = inlined.outputs;
    }
    let mut predicates: Vec<Expr> = Vec::new();
    for test in filters.iter().all(is_manageable).then_some(&filters)?.iter().flat_map(split_conjunction) {
        if !predicates.contains(test) {
            predicates.push(Arc::clone(test));
        }
    }
    Some((config, predicates))
}

/// Whether it only compares columns with constants.
fn is_pruned_by_stock(test: &Expr) -> bool {
    if let Some(Operator::And | Operator::Or) = test.downcast_ref().map(BinaryExpr::op) {
        return test.children().into_iter().all(is_pruned_by_stock);
    }
    let variables: Vec<&Expr> =
        test.children().into_iter().filter(|operand| !operand.is::<Literal>()).collect();
    let is_one_column = variables.len() <= 1 && variables.iter().all(|variable| variable.is::<Column>());
    is_one_column && !test.is::<ScalarFunctionExpr>()
}
