//! Spares queries on an indexed table the planning work that grows with the table.
//!
//! DataFusion plans a scan of an in-memory table by copying its list of batches twice, and finds
//! its statistics by reading them all. That takes longer than most traversals. So while a table is
//! unchanged, its index keeps the scans that were planned, with their statistics.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNodeRecursion};
use datafusion::common::{Constraints, Result, Statistics};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{Expr as LogicalExpr, LogicalPlan, TableType};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, ReplaceChildrenOptions, StatisticsArgs,
    StatisticsContext,
};
use parking_lot::Mutex;

use super::{Catalog, Index};
use crate::{Expr, Plan};

const MOST_KEPT_SCANS: usize = 8;

/// Scans by their projections, the latest last.
#[derive(Default)]
pub(super) struct KeptScans(Mutex<Vec<(Option<Vec<usize>>, Plan)>>);

impl Catalog {
    /// `plan`, with indexed tables that give [`KeptScanExec`]s; `None` if it scans none.
    pub fn with_shortcuts(&self, plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
        let indexes = self.indexes();
        // Planning these looks at the tables themselves, or shows the plans on the way.
        if indexes.is_empty() || matches!(plan, LogicalPlan::Dml(_) | LogicalPlan::Explain(_)) {
            return Ok(None);
        }
        let shorten = |plan: LogicalPlan| {
            let LogicalPlan::TableScan(mut scan) = plan else { return Ok(Transformed::no(plan)) };
            let indexed = source_as_provider(&scan.source).ok().and_then(|table| {
                let index = indexes.iter().rfind(|index| index.is_on(&table))?;
                Some(Shortcut { table, index: Arc::clone(index) })
            });
            let changed =
                indexed.map(|shortcut| scan.source = provider_as_source(Arc::new(shortcut))).is_some();
            Ok(Transformed::new_transformed(LogicalPlan::TableScan(scan), changed))
        };
        let shortened = plan.clone().transform_down_with_subqueries(shorten);
        if shortened.as_ref().is_ok_and(|plan| !plan.transformed) {
            Ok(None)
        } else {
            shortened.data().map(Some)
        }
    }
}

#[derive(Debug)]
struct Shortcut {
    table: Arc<dyn TableProvider>,
    index: Arc<Index>,
}

impl Shortcut {
    fn is_unchanged(&self) -> bool {
        let partitions = self
            .table
            .downcast_ref::<MemTable>()
            .map(|table| table.batches.iter().map(|partition| partition.try_read().ok()));
        let partitions: Option<Vec<_>> = partitions.and_then(Iterator::collect);
        partitions.is_some_and(|partitions| {
            self.index.rows.are(partitions.iter().flat_map(|batches| batches.iter()))
        })
    }
}

#[async_trait]
impl TableProvider for Shortcut {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.table.constraints()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[LogicalExpr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let kept = self
            .index
            .scans
            .0
            .lock()
            .iter()
            .find(|(columns, _)| columns.as_ref() == projection)
            .map(|(_, scan)| Arc::clone(scan));
        if let Some(kept) = kept.filter(|_| self.is_unchanged()) {
            return Ok(kept);
        }
        let scan = self.table.scan(session, projection, filters, limit).await?;
        if !self.index.is_scanned_by(&scan) {
            return Ok(scan);
        }
        let statistics = StatisticsContext::new().compute(scan.as_ref(), &StatisticsArgs::new())?;
        let kept: Plan = Arc::new(KeptScanExec { scan, statistics });
        let mut scans = self.index.scans.0.lock();
        if scans.len() == MOST_KEPT_SCANS {
            scans.remove(0);
        }
        scans.push((projection.cloned(), Arc::clone(&kept)));
        Ok(kept)
    }
}

/// Stands for a scan until Bonsai's rule, which replaces it with a traversal or with the scan.
#[derive(Debug)]
pub(crate) struct KeptScanExec {
    scan: Plan,
    statistics: Arc<Statistics>,
}

impl KeptScanExec {
    /// The scan that `plan` stands for, or else `plan`.
    pub fn unwrap(plan: &Plan) -> &Plan {
        plan.downcast_ref::<Self>().map_or(plan, |kept| &kept.scan)
    }
}

impl DisplayAs for KeptScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.scan.fmt_as(format, f)
    }
}

impl ExecutionPlan for KeptScanExec {
    fn name(&self) -> &str {
        self.scan.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn replace_children(self: Arc<Self>, _: Vec<Plan>, _: ReplaceChildrenOptions) -> Result<Plan> {
        Ok(self)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.scan.apply_expressions(f)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match args.partition() {
            None => Ok(Arc::clone(&self.statistics)),
            Some(_) => self.scan.statistics_from_inputs(inputs, args),
        }
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.scan.execute(partition, context)
    }
}
