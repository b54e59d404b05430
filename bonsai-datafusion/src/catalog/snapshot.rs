//! Gives a query one snapshot of each indexed table that it reads, with the indexes brought up to it.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Constraints, Result, Statistics, TableReference, internal_datafusion_err};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::{
    Expr as LogicalExpr, LogicalPlan, TableProviderFilterPushDown, TableScan, TableSource, TableType, WriteOp,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, StatisticsArgs,
};

use super::auto::{Offer, Wish, wishes};
use super::index::{Index, Segment};
use super::table::{CachedScan, SerializedWrites, Table, TableVersion, TableWatch, resolve};
use super::{Attached, Catalog};
use crate::async_methods::scan_by;
use crate::decline::add_note;
use crate::settings::Settings;
use crate::{Expr, Plan};

#[derive(Clone)]
struct Snapshot {
    table: Table,
    table_version: Arc<TableVersion>,
    /// The segments of each index that is in use.
    indexes: Vec<Vec<Arc<Segment>>>,
    /// The table's columns that the version has, unless it has all.
    columns: Option<Vec<usize>>,
    is_wished_for_join: bool,
}

/// A plan that reads each table in memory as it was at one moment.
pub(crate) struct Pinned {
    pub plan: LogicalPlan,
    pub versions: Versions,
    pub wishes: Vec<Wish>,
    pub indexed_tables: usize,
}

pub(crate) struct Versions(Vec<(Table, Arc<TableVersion>)>);

impl Versions {
    pub fn are_current(&self) -> bool {
        self.0.iter().all(|(table, version)| table.downcast_ref().is_some_and(|table| version.is_of(table)))
    }
}

impl Catalog {
    /// `plan`, reading snapshots and writing in turn; `None` if it names no indexed table. It counts as a run of the plan.
    pub async fn with_snapshots(
        &self,
        plan: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Option<LogicalPlan>> {
        let attached = self.attached(session).await;
        let wishes = self.wishes(plan, &attached, session);
        if attached.is_empty() && wishes.is_empty() {
            return Ok(None);
        }
        let snapshots = self.snapshots(plan, &attached, &wishes, session).await?;
        if !wishes.is_empty()
            && !matches!(plan, LogicalPlan::Explain(_))
            && let Some(job) = self.auto.note(&wishes, Settings::of(session.config_options()))
        {
            self.auto.start(job, session);
        }
        let is_changed = !snapshots.is_empty() || !attached.is_empty() && matches!(writes(plan), Ok(true));
        is_changed.then(|| reading(plan, &snapshots, &attached)).transpose()
    }

    /// For a query that reads only tables in memory, and whose plan is to be kept.
    pub async fn pinned(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Pinned> {
        let attached = self.attached(session).await;
        let wishes = self.wishes(plan, &attached, session);
        let mut snapshots = self.snapshots(plan, &attached, &wishes, session).await?;
        for (table, name) in scanned_tables(plan)? {
            if snapshots.iter().all(|taken| !Arc::ptr_eq(&taken.table, &table)) {
                let watch =
                    TableWatch::new(resolve(&name, session), Arc::clone(&self.progress), self.spare());
                let table_version = watch.lock().await.version(&table, session).await?;
                snapshots.push(Snapshot::bare(table, table_version));
            }
        }
        let plan = reading(plan, &snapshots, &attached)?;
        let indexed_tables = snapshots.iter().filter(|taken| !taken.indexes.is_empty()).count();
        let versions =
            Versions(snapshots.into_iter().map(|taken| (taken.table, taken.table_version)).collect());
        Ok(Pinned { plan, versions, wishes, indexed_tables })
    }

    /// Those that are for no key of a declared index. An indexed table of files has its copy already.
    fn wishes(&self, plan: &LogicalPlan, attached: &Attached, session: &dyn Session) -> Vec<Wish> {
        let (options, settings) = (session.config_options(), Settings::of(session.config_options()));
        self.auto.sweep(settings);
        if !settings.auto_index || !settings.enabled || Settings::is_distributed(options) {
            return Vec::new();
        }
        let is_declared = |wish: &Wish| {
            let mut own = attached.iter().filter(|(_, table)| Arc::ptr_eq(table, &wish.table));
            own.any(|(index, table)| {
                !table.is::<MemTable>() || wish.shape.shares_a_key_with(&index.definition.plain_keys())
            })
        };
        let mut wishes = wishes(plan);
        wishes.retain(|wish| !is_declared(wish));
        if wishes.iter().any(|wish| !wish.table.is::<MemTable>()) {
            let scanned = scanned_tables(plan).unwrap_or_default();
            wishes.retain(|wish| scanned.iter().any(|(table, _)| Arc::ptr_eq(table, &wish.table)));
        }
        wishes
    }

    async fn snapshots(
        &self,
        plan: &LogicalPlan,
        attached: &Attached,
        wishes: &[Wish],
        session: &dyn Session,
    ) -> Result<Vec<Snapshot>> {
        let mut snapshots = Vec::new();
        if !Settings::of(session.config_options()).enabled {
            return Ok(snapshots);
        }
        for (table, _) in scanned_tables(plan)? {
            let mut snapshot = Snapshot::take(&table, attached, session).await;
            let own = Vec::from_iter(wishes.iter().filter(|wish| Arc::ptr_eq(&wish.table, &table)));
            let declared = snapshot.as_ref().map(|declared| &declared.table_version);
            if let Some(Offer { version, indexes, columns }) = self.auto.offer(&own, declared, session).await
            {
                let snapshot =
                    snapshot.get_or_insert_with(|| Snapshot { columns, ..Snapshot::bare(table, version) });
                snapshot.indexes.extend(indexes);
                snapshot.is_wished_for_join = own.iter().any(|wish| wish.shape.is_for_join);
            }
            snapshots.extend(snapshot);
        }
        Ok(snapshots)
    }
}

/// Each table that a snapshot could stand for, once.
fn scanned_tables(plan: &LogicalPlan) -> Result<Vec<(Table, TableReference)>> {
    let (mut scanned, mut asks_for_files) = (Vec::<(Table, _)>::new(), false);
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(table) = source_as_provider(&scan.source)
            && !applies_filters(scan)
            && scanned.iter().all(|(known, _)| !Arc::ptr_eq(known, &table))
        {
            scanned.push((table, scan.table_name.clone()));
        }
        node.apply_expressions(|expr| {
            asks_for_files |= asks_for_file(expr);
            Ok(TreeNodeRecursion::Continue)
        })?;
        Ok(onwards(node))
    })?;
    scanned.retain(|(table, _)| !asks_for_files || table.is::<MemTable>());
    Ok(scanned)
}

fn writes(plan: &LogicalPlan) -> Result<bool> {
    plan.exists(|node| Ok(matches!(node, LogicalPlan::Dml(_))))
}

/// `plan` with `snapshots` in place of their tables, and with its writes to indexed tables in turn.
fn reading(plan: &LogicalPlan, snapshots: &[Snapshot], attached: &Attached) -> Result<LogicalPlan> {
    let is = |source: &Arc<dyn TableSource>, table: &Table| {
        source_as_provider(source).is_ok_and(|own| Arc::ptr_eq(&own, table))
    };
    let replace = |mut node: LogicalPlan| {
        match &mut node {
            LogicalPlan::TableScan(scan) if !applies_filters(scan) => {
                let fits = |taken: &&Snapshot| {
                    is(&scan.source, &taken.table) && taken.places(scan.projection.as_ref()).is_some()
                };
                if let Some(snapshot) = snapshots.iter().find(fits) {
                    scan.source = provider_as_source(Arc::new(snapshot.clone()));
                }
            }
            LogicalPlan::Dml(change) => {
                let target =
                    attached.iter().find(|(_, table)| is(&change.target, table) && table.is::<MemTable>());
                if let Some((index, table)) = target {
                    change.target = provider_as_source(Arc::new(SerializedWrites::new(table, &index.watch)));
                }
            }
            _ => {}
        }
        let next = onwards(&node);
        Ok(Transformed::new(node, true, next))
    };
    plan.clone().transform_down_with_subqueries(replace).data()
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
    fn bare(table: Table, table_version: Arc<TableVersion>) -> Self {
        Self { table, table_version, indexes: Vec::new(), columns: None, is_wished_for_join: false }
    }

    /// Where the version has some of the table's columns.
    fn places(&self, projection: Option<&Vec<usize>>) -> Option<Vec<usize>> {
        let wanted = projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        let Some(held) = &self.columns else { return Some(wanted) };
        wanted.iter().map(|column| held.iter().position(|own| own == column)).collect()
    }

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
        Some(Self { indexes, ..Self::bare(Arc::clone(table), table_version) })
    }

    async fn plan_scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[LogicalExpr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let columns =
            self.places(projection).ok_or_else(|| internal_datafusion_err!("a snapshot lacks a column"))?;
        let kept = self.table_version.scan(columns, &self.table_version.source.original_schema())?;
        let (indexes, is_wished_for_join) = (self.indexes.clone(), self.is_wished_for_join);
        Ok(Arc::new(SnapshotScanExec { kept, indexes, is_wished_for_join }))
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Snapshot").field(&self.indexes).finish()
    }
}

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

    scan_by!(Snapshot::plan_scan);
}

/// Stands for a scan until Bonsai's rule, which replaces it with a traversal or with the scan.
#[derive(Debug, Clone)]
pub(crate) struct SnapshotScanExec {
    pub kept: CachedScan,
    /// The segments of each index, with the largest first.
    pub indexes: Vec<Vec<Arc<Segment>>>,
    is_wished_for_join: bool,
}

impl SnapshotScanExec {
    /// Whether a join should take an index of `plan`'s. An automatic one must not cost it a better way.
    pub fn suits_join(plan: &Plan, segment: &Segment) -> bool {
        let is_wished = plan.downcast_ref::<Self>().is_some_and(|scan| scan.is_wished_for_join);
        !segment.is_automatic || is_wished && !segment.tree.layout.is_rough()
    }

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
