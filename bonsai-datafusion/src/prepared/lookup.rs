//! The operators above a small traversal, run on one batch. DataFusion's own take longer to start than all of this.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateInputMode, AggregateOutputMode};
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::{SortExec, sort_batch};
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;

use crate::eval::{batch_of, column_exprs, evaluate, is_manageable};
use crate::exec::YieldingExec;
use crate::exec::scan::BonsaiScanExec;
use crate::{Expr, Plan};

enum Step {
    Project(Vec<Expr>, SchemaRef),
    Filter(Expr),
    Sort(LexOrdering, Option<usize>),
    Skip(usize),
    Fetch(usize),
    Aggregate(Ungrouped),
}

struct Ungrouped {
    /// Each with its arguments, or with the columns of its states.
    calls: Vec<(Arc<AggregateFunctionExpr>, Vec<Expr>)>,
    takes_states: bool,
    gives_states: bool,
    schema: SchemaRef,
}

/// From the scan up.
pub(super) struct Lookup(Vec<Step>);

impl Lookup {
    /// `None` unless `plan` is a chain of such operators over a scan of an index.
    pub fn new(plan: &Plan) -> Option<Self> {
        if plan.is::<BonsaiScanExec>() {
            return Some(Self(Vec::new()));
        }
        let [input] = plan.children()[..] else { return None };
        let Self(mut steps) = Self::new(input)?;
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            steps.push(Step::Project(
                projection.expr().iter().map(|output| Arc::clone(&output.expr)).collect(),
                plan.schema(),
            ));
        } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
            steps.push(Step::Filter(Arc::clone(filter.predicate())));
            let columns = column_exprs(&input.schema());
            let kept = filter
                .projection()
                .as_ref()
                .map(|kept| kept.iter().map(|&at| Arc::clone(&columns[at])).collect());
            steps.extend(kept.map(|kept| Step::Project(kept, plan.schema())));
        } else if let Some(sort) = plan.downcast_ref::<SortExec>() {
            steps.push(Step::Sort(sort.expr().clone(), sort.fetch()));
        } else if let Some(limit) = plan.downcast_ref::<GlobalLimitExec>() {
            steps.push(Step::Skip(limit.skip()));
        } else if let Some(aggregate) = plan.downcast_ref::<AggregateExec>() {
            steps.push(Step::Aggregate(Ungrouped::new(aggregate, plan.schema())?));
        } else if !only_moves_rows(plan) {
            return None;
        }
        steps.extend(plan.fetch().map(Step::Fetch));
        // The calling thread may have a small stack.
        let is_shallow = |step: &Step| match step {
            Step::Project(exprs, _) => exprs.iter().all(is_manageable),
            Step::Filter(predicate) => is_manageable(predicate),
            Step::Sort(order, _) => order.iter().all(|key| is_manageable(&key.expr)),
            Step::Aggregate(aggregate) => {
                aggregate.calls.iter().flat_map(|(_, inputs)| inputs).all(is_manageable)
            }
            Step::Skip(_) | Step::Fetch(_) => true,
        };
        steps.iter().all(is_shallow).then_some(Self(steps))
    }

    pub fn run(&self, scanned: RecordBatch) -> Result<RecordBatch> {
        self.0.iter().try_fold(scanned, |batch, step| {
            let rows = batch.num_rows();
            Ok(match step {
                // DataFusion computes nothing where there are no rows.
                Step::Project(_, schema) if rows == 0 => RecordBatch::new_empty(Arc::clone(schema)),
                Step::Project(exprs, schema) => batch_of(schema, evaluate_all(exprs, &batch)?, rows)?,
                Step::Aggregate(aggregate) => aggregate.run(&batch)?,
                &Step::Skip(count) if count > 0 => batch.slice(count.min(rows), rows.saturating_sub(count)),
                &Step::Fetch(count) if count < rows => batch.slice(0, count),
                Step::Filter(predicate) if rows > 0 => {
                    filter_record_batch(&batch, as_boolean_array(&evaluate(predicate, &batch)?)?)?
                }
                Step::Sort(order, fetch) if rows > 0 => sort_batch(&batch, order, *fetch)?,
                _ => batch,
            })
        })
    }
}

/// With all rows in one partition, these do nothing but heed their limit.
fn only_moves_rows(plan: &Plan) -> bool {
    plan.is::<CoalescePartitionsExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<SortPreservingMergeExec>()
        || plan.is::<LocalLimitExec>()
        || plan.is::<CooperativeExec>()
        || plan.is::<YieldingExec>()
}

fn evaluate_all(exprs: &[Expr], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| evaluate(expr, batch)).collect()
}

impl Ungrouped {
    fn new(aggregate: &AggregateExec, schema: SchemaRef) -> Option<Self> {
        let takes_states = aggregate.mode().input_mode() == AggregateInputMode::Partial;
        let is_plain = aggregate.group_expr().is_true_no_grouping()
            && aggregate.filter_expr().iter().all(Option::is_none)
            && aggregate.aggr_expr().iter().all(|call| call.order_bys().is_empty());
        let mut columns = column_exprs(&aggregate.input().schema()).into_iter();
        let with_inputs = |call: &Arc<AggregateFunctionExpr>| {
            let states = call.state_fields().ok()?.len();
            Some((
                Arc::clone(call),
                if takes_states { columns.by_ref().take(states).collect() } else { call.expressions() },
            ))
        };
        let calls = aggregate.aggr_expr().iter().map(with_inputs).collect::<Option<_>>()?;
        let gives_states = aggregate.mode().output_mode() == AggregateOutputMode::Partial;
        is_plain.then_some(Self { calls, takes_states, gives_states, schema })
    }

    fn run(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let mut columns = Vec::new();
        for (call, inputs) in &self.calls {
            let mut accumulator = call.create_accumulator()?;
            match batch.num_rows() {
                0 => {}
                _ if self.takes_states => accumulator.merge_batch(&evaluate_all(inputs, batch)?)?,
                _ => accumulator.update_batch(&evaluate_all(inputs, batch)?)?,
            }
            for value in if self.gives_states { accumulator.state()? } else { vec![accumulator.evaluate()?] }
            {
                columns.push(value.to_array()?);
            }
        }
        batch_of(&self.schema, columns, 1)
    }
}
