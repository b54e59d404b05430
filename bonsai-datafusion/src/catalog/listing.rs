//! The table function `bonsai_indexes()`.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bonsai_planner::internal::{Arena, Side};
use datafusion::arrow::array::{ArrayRef, BooleanArray, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::execution::memory_pool::MemoryPool;
use datafusion::logical_expr::{Expr, TableType};

use super::index::{Index, Segment, quoted};
use super::{Catalog, find_table};
use crate::Plan;
use crate::async_methods::scan_by;
use crate::encode::{Part, VectorPart, is_outline};

#[derive(Debug, Clone)]
pub(crate) struct ListIndexes(pub Arc<Catalog>);

/// The names of a tree's keys. A shape's outline has the geometry's own name, and a vector's handle the list's.
fn keys(segment: &Segment) -> String {
    let named = segment.columns[..segment.key_count].iter().filter(|key| match Part::within(&key.expr) {
        Some((_, Part::Plane(_))) => is_outline(&key.expr),
        Some((_, Part::Vector(part))) => part == VectorPart::Handle,
        _ => true,
    });
    named.map(|key| key.name.as_str()).collect::<Vec<_>>().join(", ")
}

fn spec(segment: &Segment) -> String {
    let mut arena = Arena::default();
    segment.source(&mut arena).spec(Side::Inner, &mut arena).display(&arena)
}

fn build_time(segments: &[Arc<Segment>]) -> String {
    let phase =
        |at: usize| segments.iter().map(|segment| segment.build_times[at]).sum::<Duration>().as_millis();
    format!("keys {} ms, order {} ms, nodes {} ms", phase(0), phase(1), phase(2))
}

/// An index's table as people know it, and as SQL must have it.
fn table_names(index: &Index, session: &dyn Session) -> (String, String) {
    let (table, defaults) = (&index.watch.table, &session.config_options().catalog);
    if *table.catalog == defaults.default_catalog && *table.schema == defaults.default_schema {
        return (table.table.to_string(), quoted(&table.table));
    }
    (table.to_string(), [&table.catalog, &table.schema, &table.table].map(|part| quoted(part)).join("."))
}

/// What would keep an automatic index. A path in a query must first become a table.
async fn statement_to_keep(index: &Index, table: &str, session: &dyn Session) -> String {
    if matches!(find_table(session, &index.watch.table).await, Ok(Some(_))) {
        return index.definition.statement(None, table);
    }
    let path = &*index.watch.table.table;
    let name = quoted(&Path::new(path).file_stem().unwrap_or_default().to_string_lossy());
    let (path, create) = (path.replace('\'', "''"), index.definition.statement(None, &name));
    format!("CREATE TABLE {name} AS SELECT * FROM '{path}'; {create}")
}

/// One row of the list.
struct Entry<'a> {
    index: &'a Index,
    table: String,
    segments: Result<Vec<Arc<Segment>>>,
    /// For an automatic index, all that it has reserved.
    reserved: Option<usize>,
    statement: String,
}

impl Entry<'_> {
    fn columns(self) -> Vec<ArrayRef> {
        let text = |text: &str| Arc::new(StringArray::from(vec![text])) as ArrayRef;
        let number = |number: u64| Arc::new(UInt64Array::from(vec![number])) as ArrayRef;
        let segments = self.segments.as_deref().unwrap_or_default();
        let total = |of: fn(&Segment) -> usize| segments.iter().map(|segment| of(segment)).sum::<usize>();
        let of_first = |describe: fn(&Segment) -> String| {
            segments.first().map_or(String::new(), |first| describe(first))
        };
        let unused = self.segments.as_ref().err().map(|error| format!("not in use: {error}"));
        vec![
            text(&self.index.name),
            text(&self.table),
            text(&of_first(keys)),
            number(total(Segment::live_rows) as u64),
            number(self.reserved.unwrap_or_else(|| total(Segment::bytes)) as u64),
            text(&unused.unwrap_or_else(|| of_first(spec))),
            Arc::new(BooleanArray::from(vec![self.reserved.is_some()])),
            number(self.index.uses()),
            text(&build_time(segments)),
            text(&self.statement),
        ]
    }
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

impl ListIndexes {
    async fn plan_scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        let mut entries = Vec::new();
        for (index, provider) in &self.0.attached(session).await {
            let (table, in_sql) = table_names(index, session);
            let mut guard = index.watch.lock().await;
            let segments =
                async { index.segments(&guard.version(provider, session).await?, session).await }.await;
            let statement = index.definition.statement(Some(&index.name), &in_sql);
            let entry = Entry { index, table, segments, reserved: None, statement };
            entries.push(RecordBatch::try_new(self.schema(), entry.columns())?);
        }
        for tree in self.0.auto.settled().await {
            let (index, reserved) = (&tree.index, Some(tree.allowance.reserved()));
            let (table, in_sql) = table_names(index, session);
            let statement = statement_to_keep(index, &in_sql, session).await;
            let entry = Entry { index, table, segments: Ok(index.last_segments()), reserved, statement };
            entries.push(RecordBatch::try_new(self.schema(), entry.columns())?);
        }
        let batch = concat_batches(&self.schema(), &entries)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![batch]], self.schema(), projection.cloned())?)
    }
}

impl TableProvider for ListIndexes {
    fn schema(&self) -> SchemaRef {
        use DataType::{Boolean, UInt64, Utf8};
        let columns = [
            ("name", Utf8),
            ("table", Utf8),
            ("keys", Utf8),
            ("rows", UInt64),
            ("bytes", UInt64),
            ("tree_spec", Utf8),
            ("automatic", Boolean),
            ("uses", UInt64),
            ("build_time", Utf8),
            ("statement", Utf8),
        ];
        Arc::new(Schema::new(columns.map(|(name, data_type)| Field::new(name, data_type, false)).to_vec()))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    scan_by!(ListIndexes::plan_scan);
}
