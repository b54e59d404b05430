//! Adds the formats to a session, and makes a table of a path in quotes.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bonsai_datafusion::internal::progress_of;
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;
use url::Url;

use crate::Notify;
use crate::format::{TextFormatFactory, format_name};
use crate::layers::{LayerReader, is_layer_file, layer_table};
use crate::options::Syntax;
use crate::survey::Surveyor;
use crate::urls::{is_remote, remote_table};

/// `notify` is told whatever a user may not expect of how a file was read.
pub fn install(ctx: &SessionContext, notify: impl Fn(String) + Send + Sync + 'static) -> Result<()> {
    let (progress, notify): (_, Notify) = (progress_of(ctx).unwrap_or_default(), Arc::new(notify));
    for syntax in [Syntax::Csv, Syntax::Json] {
        let factory = TextFormatFactory::new(Surveyor::new(syntax, &progress, &notify));
        ctx.state_ref().write().register_file_format(Arc::new(factory), true)?;
    }
    if !ctx.state_ref().read().table_functions().contains_key("st_read") {
        ctx.register_udtf("st_read", Arc::new(LayerReader(Arc::clone(&notify))));
    }
    let catalogs = Arc::clone(ctx.state().catalog_list());
    ctx.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(Paths::new(ctx, notify)))));
    Ok(())
}

struct Paths {
    notify: Notify,
    state: Weak<RwLock<SessionState>>,
    /// For folders and patterns.
    stock: DynamicListTableFactory,
}

impl std::fmt::Debug for Paths {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Paths")
    }
}

impl Paths {
    fn new(ctx: &SessionContext, notify: Notify) -> Self {
        let stock = DynamicListTableFactory::default();
        stock.session_store().with_state(ctx.state_weak_ref());
        Self { notify, state: ctx.state_weak_ref(), stock }
    }
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        if let Some(state) = self.state.upgrade().filter(|_| is_layer_file(path)) {
            let runtime = Arc::clone(state.read().runtime_env());
            return layer_table(path, runtime, &self.notify).await.map(Some);
        }
        if let Some(state) = self.state.upgrade().filter(|_| is_remote(path)) {
            let state = state.read().clone();
            return remote_table(path, &state).await.map(Some);
        }
        // The name of a file that exists is no pattern, whatever brackets it has.
        let file = || {
            let name = format_name(path).filter(|_| Path::new(path).is_file())?;
            let (url, state) = (
                Url::from_file_path(std::fs::canonicalize(path).ok()?).ok()?,
                self.state.upgrade()?.read().clone(),
            );
            Some((url, state.get_file_format_factory(name)?, state))
        };
        let Some((url, factory, state)) = file() else { return self.stock.try_new(path).await };
        let options = ListingOptions::new(factory.create(&state, &HashMap::new())?).with_file_extension("");
        let config =
            ListingTableConfig::new(ListingTableUrl::try_new(url, None)?).with_listing_options(options);
        Ok(Some(Arc::new(ListingTable::try_new(config.infer_schema(&state).await?)?)))
    }
}
