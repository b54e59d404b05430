//! Tables that are Python's variables. Each is one only for the statement that names it.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use async_trait::async_trait;
use bonsai_datafusion::internal::{parse_statement, visit};
use datafusion::catalog::{DynamicFileCatalog, TableProvider, UrlTableFactory};
use datafusion::common::{DataFusionError, Result};
use datafusion::prelude::SessionContext;
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{self, Ident, ObjectName, ObjectNamePart, TableFactor, VisitorMut};

/// The names that a statement only reads, and that no table has: each as it is written, and as SQL folds it.
pub fn unknown_tables(ctx: &SessionContext, sql: &str) -> Result<Vec<(String, String)>> {
    let state = ctx.state();
    let (mut statement, mut names) = (parse_statement(sql, &state)?, Names::default());
    if let Statement::CopyTo(copy) = &statement
        && let CopyToSource::Relation(name) = &copy.source
    {
        names.read.extend(word(name));
    }
    visit(&mut statement, &mut names)?;
    let normalizer = IdentNormalizer::new(state.config_options().sql_parser.enable_ident_normalization);
    let is_changed =
        |folded: &str| names.changed.iter().any(|name| normalizer.normalize(name.clone()) == folded);
    // It leaves out common table expressions.
    let referenced = state.resolve_table_references(&statement)?;
    let is_unknown = |folded: &str| {
        referenced.iter().any(|name| {
            name.table() == folded
                && name.schema().is_none()
                && ctx.table_exist(name.clone()).is_ok_and(|exists| !exists)
        })
    };
    let named = names.read.iter().map(|name| (name.value.clone(), normalizer.normalize(name.clone())));
    Ok(named.filter(|(_, folded)| is_unknown(folded) && !is_changed(folded)).collect())
}

fn word(name: &ObjectName) -> Option<Ident> {
    let [ObjectNamePart::Identifier(word)] = &name.0[..] else { return None };
    (word.quote_style != Some('\'')).then(|| word.clone())
}

#[derive(Default)]
struct Names {
    read: Vec<Ident>,
    /// A change to a variable's table would be lost.
    changed: Vec<Ident>,
}

impl VisitorMut for Names {
    type Break = DataFusionError;

    fn post_visit_statement(&mut self, statement: &mut ast::Statement) -> ControlFlow<DataFusionError> {
        match statement {
            ast::Statement::ExplainTable { table_name, .. } => self.read.extend(word(table_name)),
            ast::Statement::Insert(ast::Insert { table: ast::TableObject::TableName(name), .. })
            | ast::Statement::CreateTable(ast::CreateTable { name, .. })
            | ast::Statement::CreateView(ast::CreateView { name, .. }) => self.changed.extend(word(name)),
            ast::Statement::Query(_) | ast::Statement::Explain { .. } => {}
            _ => self.read.clear(),
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        if let TableFactor::Table { name, args: None, .. } = factor {
            self.read.extend(word(name));
        }
        ControlFlow::Continue(())
    }
}

#[derive(Debug)]
struct Variables(HashMap<String, Arc<dyn TableProvider>>);

#[async_trait]
impl UrlTableFactory for Variables {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        Ok(self.0.get(name).cloned())
    }
}

/// A context that shares `ctx`'s tables, and has some more of its own.
pub fn with_variables(
    ctx: &SessionContext,
    tables: HashMap<String, Arc<dyn TableProvider>>,
) -> SessionContext {
    let mut state = ctx.state();
    let catalogs = DynamicFileCatalog::new(Arc::clone(state.catalog_list()), Arc::new(Variables(tables)));
    state.register_catalog_list(Arc::new(catalogs));
    SessionContext::new_with_state(state)
}
