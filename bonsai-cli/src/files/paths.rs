//! Makes a table of a path in quotes.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use parking_lot::RwLock;
use url::Url;

#[derive(Debug)]
pub(super) struct Paths {
    state: Weak<RwLock<SessionState>>,
    /// For folders and patterns.
    stock: DynamicListTableFactory,
}

impl Paths {
    pub fn new(ctx: &SessionContext) -> Self {
        let stock = DynamicListTableFactory::default();
        stock.session_store().with_state(ctx.state_weak_ref());
        Self { state: ctx.state_weak_ref(), stock }
    }
}

fn format_name(path: &str) -> Option<&'static str> {
    let path = path.to_lowercase();
    let plain = [".gz", ".bz2", ".xz", ".zst"].into_iter().find_map(|ending| path.strip_suffix(ending));
    match plain.unwrap_or(&path).rsplit_once('.')?.1 {
        "csv" | "tsv" | "tab" | "txt" => Some("csv"),
        "json" | "jsonl" | "ndjson" => Some("json"),
        "parquet" => Some("parquet"),
        "arrow" => Some("arrow"),
        _ => None,
    }
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, path: &str) -> Result<Option<Arc<dyn TableProvider>>> {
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
