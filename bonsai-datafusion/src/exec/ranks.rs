//! `row_number` or `rank` over sorted rows. DataFusion's window spends microseconds on each group, and a search has millions.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{concat, partition};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::physical_expr::window::{StandardWindowExpr, WindowExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec, WindowUDFExpr};
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, InputOrderMode, PlanProperties, StatisticsArgs,
    replace_children_if_necessary,
};
use futures::StreamExt;

use crate::eval::{batch_of, evaluate};
use crate::{Expr, Plan};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Numbers {
    Rows,
    Ranks,
    DenseRanks,
}

/// `None` if the plan is neither of DataFusion's two windows.
pub fn window_calls(plan: &Plan) -> Option<&[Arc<dyn WindowExpr>]> {
    let bounded = plan.downcast_ref().map(BoundedWindowAggExec::window_expr);
    bounded.or_else(|| plan.downcast_ref().map(WindowAggExec::window_expr))
}

/// `None` if the call is of an aggregate.
pub(crate) fn window_function(call: &Arc<dyn WindowExpr>) -> Option<&WindowUDFExpr> {
    call.as_any().downcast_ref::<StandardWindowExpr>()?.get_standard_func_expr().as_any().downcast_ref()
}

/// The one call of `window`, if it numbers rows.
pub(crate) fn numbering_call(window: &Plan) -> Option<(&Arc<dyn WindowExpr>, Numbers)> {
    let [call] = window.downcast_ref::<BoundedWindowAggExec>()?.window_expr() else { return None };
    let own = window_function(call)?.fun();
    let functions = [
        (row_number_udwf(), Numbers::Rows),
        (rank_udwf(), Numbers::Ranks),
        (dense_rank_udwf(), Numbers::DenseRanks),
    ];
    functions.into_iter().find(|(function, _)| function == own).map(|(_, numbers)| (call, numbers))
}

#[derive(Debug)]
pub(crate) struct RankExec {
    /// The operator that it stands for.
    window: Plan,
    groups: Vec<Expr>,
    /// For `rank`, the keys on which rows tie.
    ties: Option<Vec<Expr>>,
}

impl RankExec {
    pub fn of(window: &Plan) -> Option<Self> {
        let (call, numbers) =
            numbering_call(window).filter(|&(_, numbers)| numbers != Numbers::DenseRanks)?;
        let is_sorted =
            window.downcast_ref::<BoundedWindowAggExec>()?.input_order_mode == InputOrderMode::Sorted;
        let ties = (numbers == Numbers::Ranks)
            .then(|| call.order_by().iter().map(|key| Arc::clone(&key.expr)).collect());
        is_sorted.then(|| Self { window: Arc::clone(window), groups: call.partition_by().to_vec(), ties })
    }
}

/// Finds where some keys change, from batch to batch.
struct Changes {
    keys: Vec<Expr>,
    /// Those of the latest row.
    last: Option<Vec<ArrayRef>>,
}

impl Changes {
    /// For each row of a batch that has some, whether it differs from the one before.
    fn in_batch(&mut self, batch: &RecordBatch) -> Result<Vec<bool>> {
        let own = self.keys.iter().map(|key| evaluate(key, batch)).collect::<Result<Vec<_>>>()?;
        let row = |row: usize| Vec::from_iter(own.iter().map(|key| key.slice(row, 1)));
        let mut changes = vec![false; batch.num_rows()];
        if own.is_empty() {
            changes[0] = self.last.replace(own).is_none();
            return Ok(changes);
        }
        partition(&own)?.ranges().iter().for_each(|run| changes[run.start] = true);
        changes[0] = match self.last.replace(row(batch.num_rows() - 1)) {
            None => true,
            Some(last) => {
                let pairs = last.iter().zip(row(0)).map(|(last, first)| concat(&[last, &first]));
                partition(&pairs.collect::<Result<Vec<_>, _>>()?)?.len() > 1
            }
        };
        Ok(changes)
    }
}

impl DisplayAs for RankExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.window.fmt_as(format, f)
    }
}

impl ExecutionPlan for RankExec {
    fn name(&self) -> &str {
        "RankExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.window.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.window.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let window = replace_children_if_necessary(Arc::clone(&self.window), children)?;
        Ok(Self::of(&window).map_or(window, |ranks| Arc::new(ranks)))
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.window.apply_expressions(f)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.window.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        self.window.statistics_from_inputs(inputs, args)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let changes = |keys: &Vec<Expr>| Changes { keys: keys.clone(), last: None };
        let (mut groups, mut ties, schema) =
            (changes(&self.groups), self.ties.as_ref().map(changes), self.schema());
        let (mut count, mut rank) = (0, 0);
        let mut numbered = move |batch: RecordBatch| {
            if batch.num_rows() == 0 {
                return Ok(RecordBatch::new_empty(Arc::clone(&schema)));
            }
            let (starts, steps) =
                (groups.in_batch(&batch)?, ties.as_mut().map(|ties| ties.in_batch(&batch)).transpose()?);
            let number = |(row, is_first): (usize, bool)| {
                count = if is_first { 1 } else { count + 1 };
                rank = if is_first || steps.as_ref().is_none_or(|steps| steps[row]) { count } else { rank };
                rank
            };
            let numbers: ArrayRef =
                Arc::new(UInt64Array::from_iter_values(starts.into_iter().enumerate().map(number)));
            batch_of(&schema, [batch.columns(), &[numbers]].concat(), batch.num_rows())
        };
        let batches = self.children()[0].execute(partition, context)?.map(move |batch| numbered(batch?));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
