//! A front end's way to run statements, which keeps the plans of those with parameters.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr::Placeholder;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{Execute, Expr, LogicalPlan, Statement as PlanStatement};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement as Syntax;
use datafusion::sql::sqlparser::ast;
use parking_lot::Mutex;

use super::catalog_of;
use super::statements::run_parsed;
use crate::catalog::Catalog;
use crate::prepared::{Arguments, Bound, Dependencies, Statement, label, replace_labelled};
use crate::settings::Settings;
use crate::syntax::{self, Parsed};

const MOST_STATEMENTS: usize = 256;

/// A statement that has been planned, or has had its effect.
pub enum Planned {
    /// As [`bonsai_sql`](crate::BonsaiExt::bonsai_sql) gives it.
    Frame(Box<DataFrame>),
    /// A query whose plans are kept.
    Bound(Bound),
}

/// The latest statements of one session, by their text.
pub struct StatementCache {
    ctx: SessionContext,
    held: Mutex<Held>,
}

#[derive(Default)]
struct Held {
    /// Each with the number of its last use.
    statements: HashMap<String, (Arc<Statement>, u64)>,
    uses: u64,
}

impl StatementCache {
    /// An empty one.
    pub fn new(ctx: SessionContext) -> Self {
        Self { ctx, held: Mutex::default() }
    }

    /// The session.
    pub fn context(&self) -> &SessionContext {
        &self.ctx
    }

    /// `None` unless it has been given this statement, with arguments like these. It needs no runtime, and plans nothing.
    /// It takes the `arguments` only if it succeeds.
    pub fn bind_again(&self, sql: &str, arguments: &mut Arguments) -> Option<Bound> {
        self.current(sql)?.bind_again(arguments)
    }

    /// As [`bonsai_sql`](crate::BonsaiExt::bonsai_sql), with values for the placeholders.
    pub async fn sql(&self, sql: &str, arguments: Option<Arguments>) -> Result<Planned> {
        if let Some(statement) = arguments.as_ref().and_then(|_| self.current(sql)) {
            return statement.bind(arguments.unwrap_or_default()).map(Planned::Bound);
        }
        let state = self.ctx.state();
        let parsed = syntax::parse(sql, &state)?;
        let kind =
            if let Syntax::Statement(statement) = &parsed.statement { Some(&**statement) } else { None };
        let is_query = matches!(kind, Some(ast::Statement::Query(_)));
        let bound = match (kind, &arguments) {
            (Some(ast::Statement::Execute { .. }), None) => self.execute(&parsed, &state).await,
            (_, Some(arguments)) if is_query => self
                .prepare(sql, &parsed, &state)
                .await
                .map(|statement| statement.bind(arguments.clone()))
                .transpose()?,
            _ => None,
        };
        if let Some(bound) = bound {
            return Ok(Planned::Bound(bound));
        }
        let frame =
            run_parsed(&self.ctx, (sql, parsed), state, arguments.map(|arguments| arguments.with(|_| None)))
                .await;
        if !is_query {
            self.sweep();
        }
        Ok(Planned::Frame(Box::new(frame?)))
    }

    /// Lets go of the statements whose tables, functions or settings have changed, and so of dropped tables.
    pub fn sweep(&self) {
        let state = self.ctx.state_ref();
        let mut held = self.held.lock();
        held.statements.retain(|_, (statement, _)| statement.dependencies.hold_in(&state.read()));
        drop(held);
        catalog_of(&state.read()).inspect(|catalog| catalog.auto.drop_orphans());
    }

    fn current(&self, text: &str) -> Option<Arc<Statement>> {
        let mut held = self.held.lock();
        let Held { statements, uses } = &mut *held;
        let (statement, last_use) = statements.get_mut(text)?;
        *uses += 1;
        *last_use = *uses;
        let statement = Arc::clone(statement);
        drop(held);
        statement.dependencies.hold_in(&self.ctx.state_ref().read()).then_some(statement)
    }

    fn insert(&self, text: &str, statement: &Arc<Statement>) {
        let mut held = self.held.lock();
        held.uses += 1;
        let entry = (Arc::clone(statement), held.uses);
        held.statements.insert(text.to_owned(), entry);
        if held.statements.len() > MOST_STATEMENTS {
            let oldest = held.statements.values().map(|&(_, last_use)| last_use).min();
            held.statements.retain(|_, (_, last_use)| Some(*last_use) != oldest);
        }
    }

    /// `None` if it cannot be kept, or planned. The usual way then says what is wrong.
    async fn prepare(&self, sql: &str, parsed: &Parsed, state: &SessionState) -> Option<Arc<Statement>> {
        // These come first, so that a change during the planning is seen.
        let (catalog, dependencies) = (keeping(state)?, Dependencies::of(&parsed.statement, state)?);
        let query = syntax::plan(parsed.clone(), state, || syntax::parse(sql, state)).await.ok()?;
        Statement::new(&query, dependencies, state, catalog).inspect(|statement| self.insert(sql, statement))
    }

    /// DataFusion shows a prepared plan only with values in it. So each is labelled, and the plan is then known by its shape.
    async fn execute(&self, parsed: &Parsed, state: &SessionState) -> Option<Bound> {
        let (catalog, planned) =
            (keeping(state)?, state.statement_to_plan(parsed.statement.clone()).await.ok()?);
        let LogicalPlan::Statement(PlanStatement::Execute(Execute { name, parameters })) = planned else {
            return None;
        };
        let context = SimplifyContext::builder()
            .with_config_options(Arc::clone(state.config_options()))
            .with_query_execution_start_time(state.execution_props().query_execution_start_time);
        let simplifier = ExprSimplifier::new(context.build());
        let labelled = |(place, parameter)| match simplifier.simplify(parameter).ok()? {
            Expr::Literal(value, metadata) if metadata.as_ref().is_none_or(|own| own.is_empty()) => {
                Some(Expr::Literal(value, label(place)))
            }
            _ => None,
        };
        let (key, mut values) = (format!("\0{name}"), vec![ScalarValue::Null; parameters.len()]);
        let execute = Execute {
            name,
            parameters: parameters.into_iter().enumerate().map(labelled).collect::<Option<_>>()?,
        };
        let frame = self
            .ctx
            .execute_logical_plan(LogicalPlan::Statement(PlanStatement::Execute(execute)))
            .await
            .ok()?;
        let placeholder = |place: usize, value: &ScalarValue| {
            values[place] = value.clone();
            Expr::Placeholder(Placeholder::new_with_field(format!("${}", place + 1), None))
        };
        let query = replace_labelled(frame.into_unoptimized_plan(), placeholder).ok()?;
        let known = self
            .current(&key)
            .filter(|known| known.query == query && sources(&known.query) == sources(&query));
        let new = || {
            Statement::new(&query, Dependencies::of_settings(state), state, catalog)
                .inspect(|new| self.insert(&key, new))
        };
        known.or_else(new)?.bind(Arguments { names: None, values }).ok()
    }
}

/// `None` if plans are not to be kept.
fn keeping(state: &SessionState) -> Option<Arc<Catalog>> {
    let options = state.config_options();
    catalog_of(state).filter(|_| Settings::of(options).enabled && !Settings::is_distributed(options))
}

/// The address of each table that a plan scans. Plans are equal if their tables only have the same names.
fn sources(plan: &LogicalPlan) -> Vec<usize> {
    let mut addresses = Vec::new();
    let _ = plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            addresses.push(Arc::as_ptr(&scan.source).addr());
        }
        Ok(TreeNodeRecursion::Continue)
    });
    addresses
}
