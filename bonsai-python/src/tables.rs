//! Replaces a table in one step, so that no failure and no other thread finds its name free.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use bonsai_datafusion::internal::{Replacement, StatementCache};
use datafusion::catalog::{SchemaProvider, TableProvider};
use datafusion::common::{Result, TableReference};
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;

type Table = Arc<dyn TableProvider>;

/// A schema that takes a table under a name which is in use. SQL's statements look for that themselves.
#[derive(Debug, Default)]
pub struct Replaceable {
    tables: RwLock<HashMap<String, Table>>,
    /// The names with capitals that tables were registered under. SQL folds those, unless they are in quotes.
    spellings: RwLock<HashSet<String>>,
}

impl Replaceable {
    /// Call it while the default schema is empty.
    pub fn install(ctx: &SessionContext) -> Result<Arc<Self>> {
        let (config, schema) = (ctx.copied_config(), Arc::new(Self::default()));
        let defaults = &config.options().catalog;
        if let Some(catalog) = ctx.catalog(&defaults.default_catalog) {
            catalog.register_schema(&defaults.default_schema, Arc::clone(&schema) as _)?;
        }
        Ok(schema)
    }

    pub fn note_spelling(&self, name: &str) {
        if TableReference::parse_str(name) == TableReference::bare(name.to_ascii_lowercase()) {
            self.spellings.write().insert(name.to_owned());
        }
    }

    /// A table that has the very name comes first.
    fn key<'a>(&self, name: &'a str) -> Cow<'a, str> {
        let is_folded = self.spellings.read().contains(name) && !self.tables.read().contains_key(name);
        if is_folded { name.to_ascii_lowercase().into() } else { name.into() }
    }
}

#[async_trait]
impl SchemaProvider for Replaceable {
    fn table_names(&self) -> Vec<String> {
        self.tables.read().keys().cloned().collect()
    }

    async fn table(&self, name: &str) -> Result<Option<Table>> {
        let key = self.key(name);
        Ok(self.tables.read().get(&*key).cloned())
    }

    fn register_table(&self, name: String, table: Table) -> Result<Option<Table>> {
        let key = self.key(&name).into_owned();
        Ok(self.tables.write().insert(key, table))
    }

    fn deregister_table(&self, name: &str) -> Result<Option<Table>> {
        let key = self.key(name);
        Ok(self.tables.write().remove(&*key))
    }

    fn table_exist(&self, name: &str) -> bool {
        let key = self.key(name);
        self.tables.read().contains_key(&*key)
    }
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
