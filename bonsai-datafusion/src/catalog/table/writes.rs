//! Makes each INSERT, UPDATE and DELETE of an indexed table in memory one step, between two snapshots.
//! DataFusion changes one partition at a time.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{MemTable, Session, TableProvider};
use datafusion::common::{Result, internal_err};
use datafusion::datasource::sink::{DataSink, DataSinkExec};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType};
use futures::TryStreamExt;

use super::{Table, TableWatch};
use crate::Plan;
use crate::async_methods::by_function;
use crate::async_methods::scan_by;

#[derive(Debug, Clone)]
pub(crate) struct SerializedWrites {
    table: Table,
    schema: SchemaRef,
    watch: Arc<TableWatch>,
}

impl SerializedWrites {
    pub fn new(table: &Table, watch: &Arc<TableWatch>) -> Self {
        Self { table: Arc::clone(table), schema: table.schema(), watch: Arc::clone(watch) }
    }

    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        self.table.scan(session, projection, filters, limit).await
    }

    async fn delete(&self, session: &dyn Session, filters: Vec<Expr>) -> Result<Plan> {
        let _guard = self.watch.lock().await;
        self.table.delete_from(session, filters).await
    }

    async fn assign(
        &self,
        session: &dyn Session,
        assignments: Vec<(String, Expr)>,
        filters: Vec<Expr>,
    ) -> Result<Plan> {
        let _guard = self.watch.lock().await;
        self.table.update(session, assignments, filters).await
    }
}

#[async_trait]
impl TableProvider for SerializedWrites {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    scan_by!(SerializedWrites::plan_scan);

    async fn insert_into(&self, session: &dyn Session, input: Plan, op: InsertOp) -> Result<Plan> {
        // Planning it checks the statement, and voids the table's sort order.
        self.table.insert_into(session, Arc::clone(&input), op).await?;
        Ok(Arc::new(DataSinkExec::new(input, Arc::new(self.clone()), None)))
    }

    by_function!(fn delete_from<'s>(session: &'s dyn Session as &'a dyn Session, filters: Vec<Expr> as Vec<Expr>) = SerializedWrites::delete);

    by_function!(fn update<'s>(
        session: &'s dyn Session as &'a dyn Session,
        assignments: Vec<(String, Expr)> as Vec<(String, Expr)>,
        filters: Vec<Expr> as Vec<Expr>
    ) = SerializedWrites::assign);

    async fn truncate(&self, session: &dyn Session) -> Result<Plan> {
        let _guard = self.watch.lock().await;
        self.table.truncate(session).await
    }
}

#[async_trait]
impl DataSink for SerializedWrites {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    async fn write_all(&self, data: SendableRecordBatchStream, _: &Arc<TaskContext>) -> Result<u64> {
        let Some(table) = self.table.downcast_ref::<MemTable>() else {
            return internal_err!("the table is not in memory");
        };
        let (batches, mut partitions, mut rows) = (data.try_collect::<Vec<_>>().await?, Vec::new(), 0);
        let _guard = self.watch.lock().await;
        for partition in &table.batches {
            partitions.push(partition.write().await);
        }
        for (at, batch) in (0..partitions.len()).cycle().zip(batches) {
            rows += batch.num_rows() as u64;
            partitions[at].push(batch);
        }
        Ok(rows)
    }
}

impl DisplayAs for SerializedWrites {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "indexed table {}", self.watch.table.table)
    }
}
