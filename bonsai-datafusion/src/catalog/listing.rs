//! The table function `bonsai_indexes()`.

use std::sync::Arc;

use async_trait::async_trait;
use bonsai_planner::internal::Arena;
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};

use super::{Catalog, Index};
use crate::Plan;
use crate::encode::{is_outline, is_shape_field, solid_kind};

#[derive(Debug, Clone)]
pub(crate) struct ListIndexes(pub Arc<Catalog>);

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
        let indexes = self.0.indexes();
        let text = |of: &dyn Fn(&Index) -> String| -> ArrayRef {
            Arc::new(StringArray::from_iter_values(indexes.iter().map(|index| of(index))))
        };
        let number = |of: &dyn Fn(&Index) -> usize| -> ArrayRef {
            Arc::new(UInt64Array::from_iter_values(indexes.iter().map(|index| of(index) as u64)))
        };
        let defaults = &session.config_options().catalog;
        let columns = vec![
            text(&|index| index.name.clone()),
            text(&|Index { table, .. }| {
                let is_default =
                    *table.catalog == defaults.default_catalog && *table.schema == defaults.default_schema;
                if is_default { table.table.to_string() } else { table.to_string() }
            }),
            text(&|index| {
                // A shape's outline has the geometry's own name.
                let keys = index.columns[..index.key_count].iter();
                let named = keys.filter(|key| {
                    !is_shape_field(&key.expr) || is_outline(&key.expr) || solid_kind(&key.expr).is_some()
                });
                named.map(|key| key.name.as_str()).collect::<Vec<_>>().join(", ")
            }),
            number(&|index| index.rows.len()),
            number(&|index| index.bytes()),
            text(&|index| {
                let mut arena = Arena::default();
                index.spec(&mut arena).display(&arena)
            }),
        ];
        let batch = RecordBatch::try_new(self.schema(), columns)?;
        Ok(MemorySourceConfig::try_new_exec(&[vec![batch]], self.schema(), projection.cloned())?)
    }
}
