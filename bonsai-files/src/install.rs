//! Adds the formats, and paths as tables, to a session.

use std::collections::HashSet;
use std::sync::{Arc, Weak};

use async_trait::async_trait;
use bonsai_datafusion::internal::{plan_statements_with, progress_of};
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::prelude::SessionContext;
use futures::future::BoxFuture;
use parking_lot::{Mutex, RwLock};

use crate::Notify;
use crate::format::TextFormatFactory;
use crate::layers::LayerReader;
use crate::opening::{ExternalTables, is_path, open_path};
use crate::options::{Options, Syntax};
use crate::planner::Planner;
use crate::surveyor::Surveyor;

/// `notify` is told, once, whatever a user may not expect of how a file was read.
pub fn install(ctx: &SessionContext, notify: impl Fn(String) + Send + Sync + 'static) -> Result<()> {
    let told = Mutex::new(HashSet::new());
    let notify: Notify = Arc::new(move |note: String| {
        if told.lock().insert(note.clone()) {
            notify(note);
        }
    });
    let (surveyor, shared) = (Surveyor::new(&progress_of(ctx).unwrap_or_default(), &notify), ctx.state_ref());
    let mut state = shared.write();
    for syntax in Syntax::ALL {
        state.register_file_format(
            Arc::new(TextFormatFactory(surveyor.with(syntax, Options::default()))),
            true,
        )?;
    }
    for format in Syntax::ALL.map(Syntax::name).into_iter().chain(["parquet", "arrow"]) {
        state.table_factories_mut().insert(format.to_uppercase(), Arc::new(ExternalTables(surveyor.clone())));
    }
    if !state.table_functions().contains_key("st_read") {
        state.register_udtf("st_read", Arc::new(LayerReader(notify)));
    }
    let (catalogs, paths) =
        (Arc::clone(state.catalog_list()), Paths { surveyor: surveyor.clone(), state: ctx.state_weak_ref() });
    state.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(paths))));
    // An error then knows its place in the statement.
    state.config_mut().options_mut().sql_parser.collect_spans = true;
    plan_statements_with(&mut state, Box::new(Planner(surveyor)));
    Ok(())
}

/// It is asked about every name that no table has, even that of one being created.
#[derive(Debug)]
struct Paths {
    surveyor: Surveyor,
    state: Weak<RwLock<SessionState>>,
}

#[async_trait]
impl UrlTableFactory for Paths {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        self.open(name).await
    }
}

impl Paths {
    /// Within the trait's method, rustc would take seconds to prove this `Send`.
    fn open<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<Option<Arc<dyn TableProvider>>>> {
        Box::pin(async move {
            let Some(state) = self.state.upgrade().filter(|_| is_path(name)) else { return Ok(None) };
            let state = state.read().clone();
            open_path(name, &state, &self.surveyor.notify).await
        })
    }
}
