//! The table function `bonsai_indexes()`.

use std::sync::Arc;

use async_trait::async_trait;
use bonsai_planner::internal::{Arena, Side};
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};

use super::Catalog;
use super::index::Segment;
use crate::Plan;
use crate::encode::{Part, VectorPart, is_outline};

#[derive(Debug, Clone)]
pub(crate) struct ListIndexes(pub Arc<Catalog>);

/// An index's keys, rows, bytes and tree spec.
fn describe(segments: &[Arc<Segment>]) -> (String, usize, usize, String) {
    let (first, mut arena) = (&segments[0], Arena::default());
    // A shape's outline has the geometry's own name, and a vector's handle the list's.
    let named = first.columns[..first.key_count].iter().filter(|key| match Part::within(&key.expr) {
        Some((_, Part::Plane(_))) => is_outline(&key.expr),
        Some((_, Part::Vector(part))) => part == VectorPart::Handle,
        _ => true,
    });
    let keys = named.map(|key| key.name.as_str()).collect::<Vec<_>>().join(", ");
    let rows = segments.iter().map(|segment| segment.live_rows()).sum();
    let bytes = segments.iter().map(|segment| segment.bytes()).sum();
    (keys, rows, bytes, first.source(&mut arena).spec(Side::Inner, &mut arena).display(&arena))
}

impl TableFunctionImpl for ListIndexes {
    fn call_with_args(&self, args: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        if args.exprs().is_empty() {
            Ok(Arc::new(self.clone()))
        } else {
            plan_err!("bonsai_indexes() takes no arguments")
        }
    }
}

#[async_trait]
impl TableProvider for ListIndexes {
    fn schema(&self) -> SchemaRef {
        use DataType::{UInt64, Utf8};
        let columns = [
            ("name", Utf8),
            ("table", Utf8),
            ("keys", Utf8),
            ("rows", UInt64),
            ("bytes", UInt64),
            ("tree_spec", Utf8),
        ];
        Arc::new(Schema::new(columns.map(|(name, data_type)| Field::new(name, data_type, false)).to_vec()))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let text = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
        let number = |number: usize| Arc::new(UInt64Array::from(vec![number as u64])) as ArrayRef;
        let (defaults, mut entries) = (&session.config_options().catalog, Vec::new());
        for (index, provider) in self.0.attached(session).await {
            let table = &index.watch.table;
            let is_default =
                *table.catalog == defaults.default_catalog && *table.schema == defaults.default_schema;
            let table = if is_default { table.table.to_string() } else { table.to_string() };
            let mut guard = index.watch.lock().await;
            let segments = async { index.segments(&guard.version(&provider, session).await?, session).await };
            let (keys, rows, bytes, spec) = match segments.await {
                Ok(segments) => describe(&segments),
                Err(error) => (String::new(), 0, 0, format!("not in use: {error}")),
            };
            let entry =
                [text(&index.name), text(&table), text(&keys), number(rows), number(bytes), text(&spec)];
            entries.push(RecordBatch::try_new(self.schema(), entry.into())?);
        }
        let batch = concat_batches(&self.schema(), &entries)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![batch]], self.schema(), projection.cloned())?)
    }
}
