//! The session's declared indexes.

mod create;
mod keys;
mod listing;
mod rows;
mod scope;
mod shortcut;

use std::sync::{Arc, Weak};

use bonsai_index::internal::{Fold, Tree, packed_spec};
use bonsai_planner::internal::{Arena, ExprId, Field, Side, TreeSpec, Type};
use datafusion::arrow::array::{RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{ResolvedTableReference, Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::expressions::Column;
use parking_lot::RwLock;

pub(crate) use create::Definition;
pub(crate) use listing::ListIndexes;
pub(crate) use rows::{BatchedRows, can_gather};
pub(crate) use scope::IndexScope;
pub(crate) use shortcut::KeptScanExec;

use crate::encode::{Texts, annotation, is_shape_field};
use crate::{Expr, Plan};

#[derive(Debug, Default)]
pub(crate) struct Catalog {
    indexes: RwLock<Vec<Arc<Index>>>,
}

pub(crate) struct Index {
    pub name: String,
    table: ResolvedTableReference,
    provider: Weak<dyn TableProvider>,
    /// The table's rows when the index was built.
    pub rows: BatchedRows,
    /// The keys, then the INCLUDE columns, as the tree has them.
    pub columns: Vec<IndexColumn>,
    pub key_count: usize,
    pub tree: Tree,
    /// What the ranks in its columns of text stand for.
    texts: Texts,
    scans: shortcut::KeptScans,
    _memory: MemoryReservation,
}

#[derive(Debug)]
pub(crate) struct IndexColumn {
    pub name: String,
    /// Over the table's schema.
    pub expr: Expr,
}

impl IndexColumn {
    /// What the tree stores of it for aggregates, given the type that holds it.
    fn folds(&self, ty: Type) -> Vec<Fold> {
        if is_shape_field(&self.expr) { Vec::new() } else { Fold::all_for(ty) }
    }
}

impl Catalog {
    pub fn indexes(&self) -> Vec<Arc<Index>> {
        self.indexes.read().clone()
    }

    /// Drops all of `names`, or none.
    pub fn remove(&self, names: &[String], if_exists: bool) -> Result<()> {
        let mut indexes = self.indexes.write();
        let missing = names.iter().find(|&name| indexes.iter().all(|index| index.name != *name));
        if let Some(name) = missing.filter(|_| !if_exists) {
            return plan_err!("index '{name}' does not exist");
        }
        indexes.retain(|index| !names.contains(&index.name));
        Ok(())
    }

    /// Drops the indexes whose tables were dropped or replaced.
    pub async fn drop_orphans(&self, session: &dyn Session) {
        for index in self.indexes() {
            let orphaned = match find_table(session, &index.table).await {
                Ok(Some(table)) => !index.is_on(&table),
                Ok(None) => true,
                // A catalog that is out of reach has not dropped anything.
                Err(_) => false,
            };
            if orphaned {
                self.indexes.write().retain(|held| !Arc::ptr_eq(held, &index));
            }
        }
    }
}

async fn find_table(
    session: &dyn Session,
    name: &ResolvedTableReference,
) -> Result<Option<Arc<dyn TableProvider>>> {
    match session.catalog_list().catalog(&name.catalog).and_then(|catalog| catalog.schema(&name.schema)) {
        Some(schema) if schema.table_exist(&name.table) => schema.table(&name.table).await,
        _ => Ok(None),
    }
}

/// The in-memory table that `scan` reads all of.
pub(crate) fn scanned_table(scan: &Plan) -> Option<&MemorySourceConfig> {
    let source = KeptScanExec::unwrap(scan).downcast_ref::<DataSourceExec>()?.data_source();
    source.downcast_ref::<MemorySourceConfig>().filter(|table| table.fetch().is_none())
}

impl Index {
    fn is_on(&self, table: &Arc<dyn TableProvider>) -> bool {
        std::ptr::addr_eq(Arc::as_ptr(table), self.provider.as_ptr())
    }

    /// Whether `scan` reads just the rows that this index holds. A scan does not name its table.
    pub fn is_scanned_by(&self, scan: &Plan) -> bool {
        scanned_table(scan).is_some_and(|table| {
            *self.rows.schema() == table.original_schema()
                && self.rows.are(table.partitions().iter().flatten())
        })
    }

    pub fn bytes(&self) -> usize {
        self.tree.bytes() + self.texts.bytes()
    }

    /// The tree's column for an expression over the table.
    pub fn column_of(&self, expr: &Expr) -> Option<usize> {
        self.columns.iter().position(|column| crate::translate::same_expr(&column.expr, expr))
    }

    /// One of the tree's columns, as a field of a query over this index alone.
    pub fn field(&self, arena: &mut Arena, column: usize) -> ExprId {
        let ty = self.tree.columns[column].facts().range.lo.ty();
        arena.field(Field { side: Side::Inner, column }, &self.columns[column].name, ty)
    }

    pub fn spec(&self, arena: &mut Arena) -> TreeSpec {
        let (mut bounds, mut stored) = (Vec::new(), Vec::new());
        for (column, held) in self.columns.iter().enumerate() {
            let field = self.field(arena, column);
            bounds.extend(annotation(
                &held.expr,
                Field { side: Side::Inner, column },
                Some(&self.tree.columns[column]),
            ));
            stored.extend(held.folds(arena.ty(field)).into_iter().map(|fold| fold.reducer(arena, field)));
        }
        packed_spec(bounds, &stored)
    }

    /// The tree's own copy of a table column, which is faster to read than the table's.
    pub fn copy_of(&self, table_column: usize) -> Option<usize> {
        let data_type = self.rows.schema().field(table_column).data_type();
        self.columns.iter().zip(&self.tree.columns).position(|(column, stored)| {
            let source = column.expr.downcast_ref::<Column>();
            source.is_some_and(|source| source.index() == table_column) && stored.data_type() == data_type
        })
    }

    /// Some of the table's columns, for the rows at some positions in the tree.
    pub fn take(&self, positions: &[u32], columns: &[usize], schema: &SchemaRef) -> Result<RecordBatch> {
        let mut places = None;
        let arrays = columns.iter().map(|&column| match self.copy_of(column) {
            Some(copy) => Ok(self.tree.columns[copy].take(positions)),
            None => {
                let row_numbers = positions.iter().map(|&at| self.tree.layout.row_numbers()[at as usize]);
                places.get_or_insert_with(|| self.rows.locate(row_numbers)).gather(column)
            }
        });
        let options = RecordBatchOptions::new().with_row_count(Some(positions.len()));
        Ok(RecordBatch::try_new_with_options(Arc::clone(schema), arrays.collect::<Result<_>>()?, &options)?)
    }
}

impl std::fmt::Debug for Index {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "index {} on {}", self.name, self.table)
    }
}
