//! Plans a statement that may name files. Opening one may have to wait, which DataFusion's table functions cannot.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use bonsai_datafusion::internal::{StatementPlanner, visit, with_home};
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, TableReference};
use datafusion::datasource::provider_as_source;
use datafusion::execution::SessionState;
use datafusion::logical_expr::planner::{
    PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning,
};
use datafusion::logical_expr::{LogicalPlan, LogicalPlanBuilder};
use datafusion::sql::parser::{CopyToSource, Statement};
use datafusion::sql::sqlparser::ast::{
    self, Ident, ObjectName, ObjectNamePart, Query, TableAlias, TableFactor, VisitorMut,
};
use futures::future::BoxFuture;

use crate::as_written;
use crate::calls::Call;
use crate::opening::{is_path, missing};
use crate::surveyor::Surveyor;

pub(crate) struct Planner(pub Surveyor);

impl StatementPlanner for Planner {
    fn plan<'a>(
        &'a self,
        mut statement: Statement,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<LogicalPlan>> {
        Box::pin(async move {
            let mut sources = Sources { state, calls: Vec::new(), paths: Vec::new(), ctes: Vec::new() };
            sources.note_copy(&mut statement);
            visit(&mut statement, &mut sources)?;
            let (mut opened, mut with_tables) = (Vec::new(), None);
            for call in sources.calls {
                opened.push((call.open(state, &self.0).await?, call));
            }
            if !opened.is_empty() {
                with_tables.insert(state.clone()).register_relation_planner(Arc::new(Opened(opened)))?;
            }
            let planned =
                as_written::plan(statement, with_tables.as_ref().unwrap_or(state), &self.0.notify).await;
            planned.map_err(|error| with_missing_file(error, &sources.paths))
        })
    }
}

/// DataFusion speaks of a table.
fn with_missing_file(error: DataFusionError, paths: &[String]) -> DataFusionError {
    let text = error.to_string();
    let Some(path) = paths.iter().find(|path| text.contains(&format!(".{path}' not found"))) else {
        return error;
    };
    error.diagnostic().cloned().into_iter().fold(missing(path), DataFusionError::with_diagnostic)
}

/// Finds where a statement's rows come from.
struct Sources<'a> {
    state: &'a SessionState,
    calls: Vec<Call>,
    /// The names that can only be paths.
    paths: Vec<String>,
    ctes: Vec<String>,
}

impl Sources<'_> {
    fn note_copy(&mut self, statement: &mut Statement) {
        match statement {
            Statement::Explain(explain) => self.note_copy(&mut explain.statement),
            Statement::CopyTo(copy) => {
                copy.target = with_home(&copy.target);
                if let CopyToSource::Relation(name) = &mut copy.source {
                    self.note(name);
                }
            }
            _ => {}
        }
    }

    /// The catalog takes no word for a path, lest a folder hide a table. So one in quotes gets a `./`, and is returned as it was.
    fn note(&mut self, name: &mut ObjectName) -> Option<Ident> {
        let [ObjectNamePart::Identifier(name @ Ident { quote_style: Some(_), .. })] = &mut name.0[..] else {
            return None;
        };
        let is_table = self
            .state
            .schema_for_ref(TableReference::bare(""))
            .is_ok_and(|schema| schema.table_exist(&name.value));
        if is_table || self.ctes.iter().any(|cte| cte.eq_ignore_ascii_case(&name.value)) {
            return None;
        }
        if !is_path(&name.value) && (Path::new(&name.value).exists() || name.value.contains('*')) {
            let written = name.clone();
            name.value.insert_str(0, "./");
            self.paths.push(name.value.clone());
            return Some(written);
        }
        self.paths
            .extend((is_path(&name.value) || name.quote_style == Some('\'')).then(|| name.value.clone()));
        None
    }
}

impl VisitorMut for Sources<'_> {
    type Break = DataFusionError;

    fn pre_visit_statement(&mut self, statement: &mut ast::Statement) -> ControlFlow<DataFusionError> {
        if let ast::Statement::ExplainTable { table_name, .. } = statement {
            self.note(table_name);
        }
        ControlFlow::Continue(())
    }

    fn pre_visit_query(&mut self, query: &mut Query) -> ControlFlow<DataFusionError> {
        self.ctes.extend(
            query.with.iter().flat_map(|with| &with.cte_tables).map(|cte| cte.alias.name.value.clone()),
        );
        ControlFlow::Continue(())
    }

    fn pre_visit_table_factor(&mut self, factor: &mut TableFactor) -> ControlFlow<DataFusionError> {
        self.calls.extend(Call::of(factor).filter(|call| !self.calls.contains(call)));
        if let TableFactor::Table { name, args: None, alias, .. } = factor
            && let Some(name) = self.note(name)
        {
            alias.get_or_insert(TableAlias { explicit: true, name, columns: Vec::new(), at: None });
        }
        ControlFlow::Continue(())
    }
}

#[derive(Debug)]
struct Opened(Vec<(Arc<dyn TableProvider>, Call)>);

impl RelationPlanner for Opened {
    fn plan_relation(
        &self,
        factor: TableFactor,
        _: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let call = Call::of(&factor);
        let place = self.0.iter().position(|(_, own)| Some(own) == call.as_ref());
        let (Some(place), TableFactor::Table { alias, .. }) = (place, &factor) else {
            return Ok(RelationPlanning::Original(Box::new(factor)));
        };
        // Plans that scan tables of one name are taken to be equal.
        let (table, call) = &self.0[place];
        let name = if place == 0 { call.name.clone() } else { format!("{}_{place}", call.name) };
        let scan = LogicalPlanBuilder::scan(
            TableReference::bare(name),
            provider_as_source(Arc::clone(table)),
            None,
        )?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan.build()?, alias.clone()))))
    }
}
