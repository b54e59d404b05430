//! Replaces a table in one step, so that no failure and no other thread finds its name free.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use bonsai_datafusion::internal::{Replacement, StatementCache};
use datafusion::catalog::{CatalogProvider, SchemaProvider, TableProvider};
use datafusion::common::Result;
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;

type Table = Arc<dyn TableProvider>;

/// A schema that takes a table under a name which is in use. SQL's statements look for that themselves.
#[derive(Debug, Default)]
struct Replaceable(RwLock<HashMap<String, Table>>);

#[async_trait]
impl SchemaProvider for Replaceable {
    fn table_names(&self) -> Vec<String> {
        self.0.read().keys().cloned().collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.0.read().get(name).cloned())
    }

    fn register_table(&self, name: String, table: Table) -> Result<Option<Table>> {
        Ok(self.0.write().insert(name, table))
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Table>> {
        Ok(self.0.write().remove(name))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.0.read().contains_key(name)
    }
}

/// Call it while the default schema is empty.
pub fn make_replaceable(ctx: &SessionContext) -> Result<()> {
    let config = ctx.copied_config();
    let defaults = &config.options().catalog;
    let register = |catalog: Arc<dyn CatalogProvider>| {
        catalog.register_schema(&defaults.default_schema, Arc::new(Replaceable::default())).map(drop)
    };
    ctx.catalog(&defaults.default_catalog).map_or(Ok(()), register)
}

pub async fn replace(statements: &StatementCache, name: &str, table: Table) -> Result<()> {
    put_in_place(statements.context(), name, table).await.map(|()| statements.sweep())
}

async fn put_in_place(ctx: &SessionContext, name: &str, table: Table) -> Result<()> {
    if ctx.register_table(name, Arc::clone(&table)).is_ok() {
        return Ok(());
    }
    // A schema from CREATE SCHEMA is DataFusion's own, and needs the name to be free.
    let _replacement = Replacement::start(ctx, name.into()).await;
    ctx.deregister_table(name)?;
    ctx.register_table(name, table).map(drop)
}
