//! Gives a query one snapshot of each indexed table that it reads, with the indexes brought up to it.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Constraints, Result, Statistics};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{
    Expr as LogicalExpr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableSource, TableType, WriteOp,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};

use super::index::{Index, Segment};
use super::table::{CachedScan, SerializedWrites, Table, TableVersion};
use super::{Attached, Catalog};
use crate::decline::add_note;
use crate::{Expr, Plan};

#[derive(Clone)]
struct Snapshot {
    table: Table,
    table_version: Arc<TableVersion>,
    /// The segments of each index that is in use.
    indexes: Vec<Vec<Arc<Segment>>>,
}

impl Catalog {
    /// `plan`, reading snapshots and writing in turn; `None` if it names no indexed table.
    pub async fn with_snapshots(
        &self,
        plan: &LogicalPlan,
        is_enabled: bool,
        session: &dyn Session,
    ) -> Result<Option<LogicalPlan>> {
        let attached = self.attached(session).await;
        if attached.is_empty() {
            return Ok(None);
        }
        let indexed = |source: &Arc<dyn TableSource>| {
            let table = source_as_provider(source).ok()?;
            attached.iter().find(|(_, indexed)| Arc::ptr_eq(indexed, &table))
        };
        let (mut scanned, mut writes, mut asks_for_files) = (Vec::<&Table>::new(), false, false);
        plan.apply_with_subqueries(|node| {
            asks_for_files |= node.expressions().iter().any(asks_for_file);
            match node {
                LogicalPlan::TableScan(scan) if is_enabled && !applies_filters(scan) => {
                    scanned.extend(indexed(&scan.source).map(|(_, table)| table))
                }
                LogicalPlan::Dml(change) => writes |= indexed(&change.target).is_some(),
                _ => {}
            }
            Ok(onwards(node))
        })?;
        let mut snapshots: Vec<Snapshot> = Vec::new();
        for table in scanned.into_iter().filter(|table| !asks_for_files || table.is::<MemTable>()) {
            if snapshots.iter().all(|taken| !Arc::ptr_eq(&taken.table, table)) {
                snapshots.extend(Snapshot::take(table, &attached, session).await);
            }
        }
        let snapshot_of = |table: &Table| snapshots.iter().find(|taken| Arc::ptr_eq(&taken.table, table));
        let replace = |mut node: LogicalPlan| {
            match &mut node {
                LogicalPlan::TableScan(scan) if !applies_filters(scan) => {
                    if let Some(snapshot) = indexed(&scan.source).and_then(|(_, table)| snapshot_of(table)) {
                        scan.source = provider_as_source(Arc::new(snapshot.clone()));
                    }
                }
                LogicalPlan::Dml(change) => {
                    let target = indexed(&change.target).filter(|(_, table)| table.is::<MemTable>());
                    if let Some((index, table)) = target {
                        change.target =
                            provider_as_source(Arc::new(SerializedWrites::new(table, &index.watch)));
                    }
                }
                _ => {}
            }
            let next = onwards(&node);
            Ok(Transformed::new(node, true, next))
        };
        (writes || !snapshots.is_empty())
            .then(|| plan.clone().transform_down_with_subqueries(replace).data())
            .transpose()
    }
}

/// UPDATE and DELETE read the table themselves.
fn onwards(node: &LogicalPlan) -> TreeNodeRecursion {
    match node {
        LogicalPlan::Dml(change) if !matches!(change.op, WriteOp::Insert(_)) => TreeNodeRecursion::Jump,
        _ => TreeNodeRecursion::Continue,
    }
}

/// Only a scan of the files can answer these functions.
fn asks_for_file(expr: &LogicalExpr) -> bool {
    let names = ["input_file_name", "file_row_index"];
    expr.exists(|part| Ok(matches!(part, LogicalExpr::ScalarFunction(call) if names.contains(&call.name()))))
        .unwrap_or(true)
}

/// Whether the plan relies on the table to apply a filter, as it does for one on partition columns.
fn applies_filters(scan: &TableScan) -> bool {
    let support = scan.source.supports_filters_pushdown(&scan.filters.iter().collect::<Vec<_>>());
    !support.is_ok_and(|support| !support.contains(&TableProviderFilterPushDown::Exact))
}

impl Snapshot {
    /// Bonsai adds no error: an index that cannot follow its table is left out.
    async fn take(table: &Table, attached: &Attached, session: &dyn Session) -> Option<Self> {
        let own: Vec<&Arc<Index>> =
            attached.iter().filter(|(_, on)| Arc::ptr_eq(on, table)).map(|(index, _)| index).collect();
        let unused = |index: &Index, error| {
            add_note(|| format!("Index {} is not in use\n  because {error}", index.name))
        };
        let watch = &own.first()?.watch;
        let mut guard = watch.lock().await;
        let table_version = guard.version(table, session).await.map_err(|error| {
            own.iter().for_each(|index| index.forget());
            unused(own[0], error);
        });
        let table_version = table_version.ok()?;
        let mut indexes = Vec::new();
        for index in own.iter().filter(|index| Arc::ptr_eq(&index.watch, watch)) {
            indexes
                .extend(index.segments(&table_version, session).await.map_err(|error| unused(index, error)));
        }
        Some(Self { table: Arc::clone(table), table_version, indexes })
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.indexes).finish()
    }
}

#[async_trait]
impl TableProvider for Snapshot {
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
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[LogicalExpr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        let kept = self.table_version.scan(columns, &self.schema())?;
        Ok(Arc::new(SnapshotScanExec { kept, indexes: self.indexes.clone() }))
    }
}

/// Stands for a scan until Bonsai's rule, which replaces it with a traversal or with the scan.
#[derive(Debug, Clone)]
pub(crate) struct SnapshotScanExec {
    pub kept: CachedScan,
    /// The segments of each index, with the largest first.
    pub indexes: Vec<Vec<Arc<Segment>>>,
}

impl SnapshotScanExec {
    /// The scan that `plan` stands for, or else `plan`.
    pub fn unwrap(plan: &Plan) -> &Plan {
        plan.downcast_ref::<Self>().map_or(plan, |scan| &scan.kept.plan)
    }
}

impl DisplayAs for SnapshotScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.kept.plan.fmt_as(format, f)
    }
}

impl ExecutionPlan for SnapshotScanExec {
    fn name(&self) -> &str {
        self.kept.plan.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.kept.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.kept.plan.apply_expressions(f)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        args: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        match args.partition() {
            None => Ok(Arc::clone(&self.kept.statistics)),
            Some(_) => self.kept.plan.statistics_from_inputs(inputs, args),
        }
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.kept.plan.execute(partition, context)
    }
}
