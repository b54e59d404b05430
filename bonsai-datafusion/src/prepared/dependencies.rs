//! All that a statement's plan takes from its session. DataFusion tells nobody of a change, so each run looks.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::ResolvedTableReference;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{Expr, visit_expressions};
use futures::FutureExt;

/// Whoever has one must also keep the state that it was made from, so that no address here is used again.
pub(crate) struct Dependencies {
    /// While this is held, a change of a setting makes a new one.
    options: Arc<ConfigOptions>,
    runtime: Arc<RuntimeEnv>,
    rules: [usize; 3],
    tables: Vec<(ResolvedTableReference, Arc<dyn TableProvider>)>,
    functions: Vec<(String, [usize; 4])>,
}

impl Dependencies {
    /// For a plan whose names have been resolved for good.
    pub fn of_settings(state: &SessionState) -> Self {
        let (options, runtime) = (Arc::clone(state.config_options()), Arc::clone(state.runtime_env()));
        Self { options, runtime, rules: rules(state), tables: Vec::new(), functions: Vec::new() }
    }

    /// `None` if it names something other than a registered table, such as a file or a table function.
    pub fn of(statement: &Statement, state: &SessionState) -> Option<Self> {
        let Statement::Statement(query) = statement else { return None };
        let (mut found, defaults) = (Self::of_settings(state), &state.config_options().catalog);
        for name in state.resolve_table_references(statement).ok()? {
            let name = name.resolve(&defaults.default_catalog, &defaults.default_schema);
            found.tables.push((name.clone(), table(state, &name)?));
        }
        let _ = visit_expressions(query, |expr| {
            if let Expr::Function(call) = expr {
                let name = call.name.0.last().and_then(|part| part.as_ident()).map(|name| &name.value);
                for name in name.into_iter().flat_map(|name| [name.clone(), name.to_lowercase()]) {
                    if found.functions.iter().all(|(known, _)| *known != name) {
                        found.functions.push((name.clone(), functions(state, &name)));
                    }
                }
            }
            ControlFlow::<()>::Continue(())
        });
        Some(found)
    }

    pub fn hold_in(&self, state: &SessionState) -> bool {
        Arc::ptr_eq(&self.options, state.config_options())
            && Arc::ptr_eq(&self.runtime, state.runtime_env())
            && self.rules == rules(state)
            && self.functions.iter().all(|(name, known)| functions(state, name) == *known)
            && self
                .tables
                .iter()
                .all(|(name, known)| table(state, name).is_some_and(|now| Arc::ptr_eq(&now, known)))
    }
}

fn rules(state: &SessionState) -> [usize; 3] {
    [state.analyzer().rules.len(), state.optimizers().len(), state.physical_optimizers().len()]
}

/// The address of each kind of function that has this name.
fn functions(state: &SessionState, name: &str) -> [usize; 4] {
    fn address<T>(function: Option<&Arc<T>>) -> usize {
        function.map_or(0, |function| Arc::as_ptr(function).addr())
    }
    [
        address(state.scalar_functions().get(name)),
        address(state.higher_order_functions().get(name)),
        address(state.aggregate_functions().get(name)),
        address(state.window_functions().get(name)),
    ]
}

/// `None` too if its schema would have to wait for it.
fn table(state: &SessionState, name: &ResolvedTableReference) -> Option<Arc<dyn TableProvider>> {
    let schema = state.catalog_list().catalog(&name.catalog)?.schema(&name.schema)?;
    schema.table_exist(&name.table).then(|| schema.table(&name.table).now_or_never())??.ok()?
}
