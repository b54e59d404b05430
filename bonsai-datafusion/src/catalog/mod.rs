//! The session's indexes, declared and automatic. It relies on `encode` and `translate`, and knows no operator that traverses.
//!
//! An index belongs to a table's name. When a query is planned, it takes the `table`'s version, and each
//! `index` brings its segments up to that. So no query meets a stale tree, however the table was changed.

pub(crate) mod auto;
pub(crate) mod epoch;
mod export;
pub(crate) mod index;
mod listing;
pub(crate) mod pool_view;
mod snapshot;
pub(crate) mod spare;
mod table;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use datafusion::catalog::Session;
use datafusion::common::{ResolvedTableReference, Result, plan_datafusion_err, plan_err};
use parking_lot::{Mutex, RwLock};

use crate::formats::TreeOrder;
use crate::progress::Progress;
use auto::AutoIndexes;
use epoch::Epoch;
pub(crate) use export::Export;
use index::{Definition, Index, Segment};
pub(crate) use listing::ListIndexes;
pub(crate) use snapshot::{Pinned, SnapshotScanExec, Versions};
use spare::Spare;
use table::{Table, TableWatch, resolve};

#[derive(Debug)]
pub(crate) struct Catalog {
    indexes: RwLock<Vec<Arc<Index>>>,
    /// One for all the indexes of a table.
    watches: Mutex<HashMap<ResolvedTableReference, Weak<TableWatch>>>,
    pub auto: Arc<AutoIndexes>,
    pub epoch: Arc<Epoch>,
    pub progress: Arc<Progress>,
}

impl Default for Catalog {
    fn default() -> Self {
        let (indexes, watches, epoch, progress) = Default::default();
        Self { indexes, watches, auto: Arc::new(AutoIndexes::new(&epoch, &progress)), epoch, progress }
    }
}

impl Catalog {
    pub fn spare(&self) -> Weak<dyn Spare> {
        Arc::downgrade(&self.auto) as _
    }

    pub async fn create(&self, definition: Definition, session: &dyn Session) -> Result<()> {
        definition.check()?;
        let (name, if_not_exists) = (definition.name(), definition.if_not_exists);
        let holder = self.attached(session).await.into_iter().find(|(index, _)| index.name == name);
        match holder {
            Some(_) if if_not_exists => return Ok(()),
            // A script that replaces a table and then indexes it can be run again.
            Some((index, table)) if index.was_made_on(&table) => {
                return plan_err!("index '{name}' already exists");
            }
            _ => {}
        }
        let named =
            |indexes: &[Arc<Index>]| indexes.iter().find(|index| index.name == name).map(Arc::downgrade);
        let replaced = named(&self.indexes.read());

        let table_name = resolve(&definition.table, session);
        let Some(table) = find_table(session, &table_name).await? else {
            let missing = &definition.table;
            return plan_err!("table '{missing}' not found; CREATE EXTERNAL TABLE makes one of a file");
        };
        let index = Index::new(definition, &table, self.watch(table_name));
        self.auto.make_way_for(&index, &table);
        let table_version = index.watch.lock().await.version(&table, session).await?;
        index.segments(&table_version, session).await?;

        let mut indexes = self.indexes.write();
        match named(&indexes) {
            // Another task has taken the name meanwhile.
            Some(taken) if replaced.is_none_or(|replaced| !replaced.ptr_eq(&taken)) => {
                return if if_not_exists { Ok(()) } else { plan_err!("index '{name}' already exists") };
            }
            _ => indexes.retain(|index| index.name != name),
        }
        indexes.push(Arc::new(index));
        self.epoch.advance();
        Ok(())
    }

    /// Drops all of `names`, or none.
    pub fn remove(&self, names: &[String], if_exists: bool) -> Result<()> {
        let mut indexes = self.indexes.write();
        let missing = names
            .iter()
            .find(|&name| indexes.iter().all(|index| index.name != *name) && !self.auto.has(name));
        if let Some(name) = missing.filter(|_| !if_exists) {
            return plan_err!("index '{name}' does not exist");
        }
        indexes.retain(|index| !names.contains(&index.name));
        self.auto.drop_named(names);
        self.epoch.advance();
        Ok(())
    }

    /// Drops the indexes whose tables are registered in `before`, and no longer are.
    pub async fn drop_orphans(&self, before: Attached, session: &dyn Session) {
        for (index, _) in before {
            // A catalog that is out of reach has not dropped anything.
            if matches!(find_table(session, &index.watch.table).await, Ok(None)) {
                self.indexes.write().retain(|held| !Arc::ptr_eq(held, &index));
            }
        }
    }

    /// Each index whose table is registered. The others let go of their memory, and wait.
    pub async fn attached(&self, session: &dyn Session) -> Attached {
        let (indexes, mut attached) = (self.indexes.read().clone(), Vec::new());
        for index in indexes {
            let table = find_table(session, &index.watch.table).await.ok().flatten();
            if table.is_none() {
                index.forget_if_table_is_gone();
            }
            attached.extend(table.map(|table| (index, table)));
        }
        attached
    }

    /// One tree over all of an index's table as it is now, and how that is ordered.
    pub async fn whole(&self, name: &str, session: &dyn Session) -> Result<(Arc<Segment>, TreeOrder)> {
        let attached = self.attached(session).await;
        let named = |name: &str| attached.iter().find(|(index, _)| index.name == name);
        // CREATE INDEX folds a name that is not quoted.
        let found = named(name).or_else(|| named(&name.to_lowercase()));
        let (index, table) = found.ok_or_else(|| plan_datafusion_err!("index '{name}' does not exist"))?;
        index.merged(table, session).await
    }

    fn watch(&self, table: ResolvedTableReference) -> Arc<TableWatch> {
        let mut watches = self.watches.lock();
        watches.retain(|_, watch| watch.strong_count() > 0);
        watches.get(&table).and_then(Weak::upgrade).unwrap_or_else(|| {
            let watch = Arc::new(TableWatch::new(table.clone(), Arc::clone(&self.progress), self.spare()));
            watches.insert(table, Arc::downgrade(&watch));
            watch
        })
    }
}

/// Indexes, each with the table that has its table's name now.
pub(crate) type Attached = Vec<(Arc<Index>, Table)>;

async fn find_table(session: &dyn Session, name: &ResolvedTableReference) -> Result<Option<Table>> {
    match session.catalog_list().catalog(&name.catalog).and_then(|catalog| catalog.schema(&name.schema)) {
        Some(schema) if schema.table_exist(&name.table) => schema.table(&name.table).await,
        _ => Ok(None),
    }
}
