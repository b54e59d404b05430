//! `row_number` or `rank` over sorted rows. DataFusion's window spends microseconds on each group, and a search has millions.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use datafusion::arrow::compute::{concat, partition};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::functions_window::rank::rank_udwf;
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::physical_expr::window::{StandardWindowExpr, WindowExpr};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowUDFExpr};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputOrderMode, PlanProperties,
    replace_children_if_necessary,
};
use futures::StreamExt;

use crate::eval::{batch_of, evaluate};
use crate::{Expr, Plan};

/// The one call of `window`, if it is `row_number` or `rank`, and whether it is the latter.
pub(crate) fn numbering_call(window: &Plan) -> Option<(&Arc<dyn WindowExpr>, bool)> {
    let [call] = window.downcast_ref::<BoundedWindowAggExec>()?.window_expr() else { return None };
    let function = call.as_any().downcast_ref::<StandardWindowExpr>()?.get_standard_func_expr();
    let function = function.as_any().downcast_ref::<WindowUDFExpr>()?.fun();
    let shares_ties = *function == rank_udwf();
    (shares_ties || *function == row_number_udwf()).then_some((call, shares_ties))
}

#[derive(Debug)]
pub(super) struct RankExec {
    /// The operator that it stands for.
    window: Plan,
    groups: Vec<Expr>,
    /// For `rank`, the keys on which rows tie.
    ties: Option<Vec<Expr>>,
}

impl RankExec {
    pub fn of(window: &Plan) -> Option<Self> {
        let (call, shares_ties) = numbering_call(window)?;
        let is_sorted =
            window.downcast_ref::<BoundedWindowAggExec>()?.input_order_mode == InputOrderMode::Sorted;
        let ties = shares_ties.then(|| call.order_by().iter().map(|key| Arc::clone(&key.expr)).collect());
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
