//! Plans the shuffle of a join of two large sides. It reads their keys twice: for a sample, and for a census of its cells.

use std::sync::Arc;

use bonsai_datafusion::internal::{Router, Routes};
use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::UInt64Type;
use datafusion::catalog::Session;
use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::functions::math::random;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, lit};
use datafusion::physical_expr::{Partitioning, PhysicalExpr, ScalarFunctionExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{StatisticsArgs, StatisticsContext, collect};
use futures::future::try_join_all;

use crate::cells::{BonsaiCellsExec, Job, Side};
use crate::messages::Join;
use crate::{Plan, stages};

/// With more, fewer rows lie in cells at a partition's edge, but plans and censuses are larger.
const CELLS_PER_WORKER: usize = 1024;
const MOST_CELLS: usize = 1 << 15;
const SAMPLES_PER_CELL: usize = 16;

/// A join of two large sides.
pub(crate) struct Large {
    pub join: Plan,
    pub may_copy: [bool; 2],
}

pub(crate) struct Routed {
    join: Plan,
    sides: [Side; 2],
    router: Arc<Router>,
}

impl Routed {
    /// `None` if copying a side would give the busiest task no more rows.
    pub async fn plan(large: Large, workers: usize, session: &dyn Session) -> Result<Option<Self>> {
        let (message, options) = (Join::of(&large.join)?, session.config_options());
        let cells = message.cells(&session.task_ctx())?;
        if !cells.can_prune() {
            return Ok(None);
        }
        let keys = |side: usize| only_columns(large.join.children()[side], &cells.columns(side), options);
        let count = (CELLS_PER_WORKER * workers).next_power_of_two().min(MOST_CELLS);
        let sample = async |side: usize| {
            let plan = sampled(keys(side)?, SAMPLES_PER_CELL * count, options)?;
            run(plan, session).await
        };
        let samples = futures::try_join!(sample(0), sample(1))?;
        let Some(mut surveying) = cells.cut(samples.into(), count)? else { return Ok(None) };

        let sides = surveying.locators().map(|locator| Side { join: message.clone(), locator });
        let census = async |side: usize| {
            run(Arc::new(BonsaiCellsExec::new(keys(side)?, sides[side].clone(), Job::Census)), session).await
        };
        for (side, batches) in try_join_all([0, 1].map(census)).await?.iter().enumerate() {
            for words in batches.iter().flat_map(|batch| batch.column(0).as_list::<i32>().iter().flatten()) {
                surveying.absorb(side, words.as_primitive::<UInt64Type>().values())?;
            }
        }
        let Some(router) = surveying.finish() else { return Ok(None) };

        let rows = router.rows();
        let busiest =
            router.routes(workers)?.iter().map(|[left, right]: &[Routes; 2]| left.rows + right.rows).max();
        let if_copied = |side: usize| rows[side] + rows[1 - side] / workers as u64;
        let pays = busiest < (0..2).filter(|&side| large.may_copy[side]).map(if_copied).min();
        Ok(pays.then(|| Self { join: large.join, sides, router: Arc::new(router) }))
    }

    pub fn is_of(&self, plan: &Plan) -> bool {
        Arc::ptr_eq(&self.join, plan)
    }

    /// Each row gets a tag for each of its tasks, and is exchanged by that.
    pub fn shuffled(&self, inputs: [Plan; 2], options: &ConfigOptions) -> Result<[Plan; 2]> {
        // An exchange with one partition would be taken to need a single task.
        let partitions = options.execution.target_partitions.max(2);
        let shuffled = |side: usize| -> Result<Plan> {
            let (schema, job) = (inputs[side].schema(), Job::route(&self.router, partitions));
            let tagged: Plan =
                Arc::new(BonsaiCellsExec::new(Arc::clone(&inputs[side]), self.sides[side].clone(), job));
            let (tag, _) = column(&tagged, schema.fields().len());
            let exchange: Plan =
                Arc::new(RepartitionExec::try_new(tagged, Partitioning::Hash(vec![tag], partitions))?);
            let own = Vec::from_iter((0..schema.fields().len()).map(|at| column(&exchange, at)));
            Ok(Arc::new(ProjectionExec::try_new(own, exchange)?))
        };
        Ok([shuffled(0)?, shuffled(1)?])
    }
}

fn column(plan: &Plan, at: usize) -> (Arc<dyn PhysicalExpr>, String) {
    let name = plan.schema().field(at).name().clone();
    (Arc::new(Column::new(&name, at)), name)
}

/// `input` afresh, with NULL in all but some ascending `columns`, so that no others are read.
fn only_columns(input: &Plan, columns: &[usize], options: &ConfigOptions) -> Result<Plan> {
    let (input, schema) = (reset_plan_states(Arc::clone(input))?, input.schema());
    let narrow =
        ProjectionExec::try_new(Vec::from_iter(columns.iter().map(|&at| column(&input, at))), input)?;
    let narrow = ProjectionPushdown::new().optimize(Arc::new(narrow), options)?;
    let widened = |at: usize| match columns.binary_search(&at) {
        Ok(place) => column(&narrow, place),
        Err(_) => (lit(ScalarValue::Null), schema.field(at).name().clone()),
    };
    Ok(Arc::new(ProjectionExec::try_new(Vec::from_iter((0..schema.fields().len()).map(widened)), narrow)?))
}

/// About `rows` of `input`'s, or fewer if it has a filter.
fn sampled(input: Plan, rows: usize, options: &ConfigOptions) -> Result<Plan> {
    let draw = ScalarFunctionExpr::try_new(random(), Vec::new(), &input.schema(), Arc::new(options.clone()))?;
    let is_drawn = BinaryExpr::new(Arc::new(draw), Operator::Lt, lit(rows as f64 / rows_read(&input)));
    Ok(Arc::new(FilterExec::try_new(Arc::new(is_drawn), input)?))
}

fn rows_read(plan: &Plan) -> f64 {
    if !plan.children().is_empty() {
        return plan.children().into_iter().map(rows_read).sum();
    }
    let statistics = StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new()).ok();
    statistics
        .and_then(|statistics| statistics.num_rows.get_value().copied())
        .map_or(f64::INFINITY, |rows| rows as f64)
}

async fn run(plan: Plan, session: &dyn Session) -> Result<Vec<RecordBatch>> {
    collect(stages::of(Arc::new(CoalescePartitionsExec::new(plan)), session).await?, session.task_ctx()).await
}
