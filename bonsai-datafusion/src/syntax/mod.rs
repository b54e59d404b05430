//! SQL that people write and DataFusion's parser or planner refuses. It becomes plans that `rewrite` can unnest.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `tokens` | Spells ASOF and NEAREST joins, `<->` and `FROM t WHERE` so that they parse |
//! | `shorthand` | Fills in `FROM t` alone, times without seconds, and `?` |
//! | `spatial` | Rewrites PostGIS's casts and aggregates as calls |
//! | `precedence` | Ends the operand of IS DISTINCT FROM before AND and OR |
//! | `forms`, `rows` | Rewrite the syntax tree: other joins, ARRAY, IN UNNEST, series, and comparisons of rows |
//! | `relations` | Plans those of them that need their tables' columns |
//! | `names` | Tells apart columns of one name |
//!
//! A statement that DataFusion plans keeps its meaning, but that operand and NULLs in rows follow the standard.

mod forms;
mod names;
mod precedence;
mod relations;
mod rows;
mod shorthand;
mod spatial;
mod tokens;
mod walk;

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement;
use datafusion::sql::sqlparser::ast::{Expr, visit_expressions_mut};
use datafusion::sql::sqlparser::dialect::GenericDialect;
use datafusion::sql::sqlparser::parser::Parser;
use futures::future::BoxFuture;

use crate::functions::dialect::lenient_form;
use crate::functions::plane::NOT_A_LIST;
use crate::settings::Settings;
use forms::Forms;
use names::Renamer;
use relations::Relations;
use spatial::Spatial;
pub use walk::visit;

/// A front end's own last step from syntax to a plan. It stands in for [`SessionState::statement_to_plan`].
pub trait StatementPlanner: Send + Sync {
    /// The values of any parameters are in the `state`'s extensions, as `ParamValues`.
    fn plan<'a>(
        &'a self,
        statement: Statement,
        state: &'a SessionState,
    ) -> BoxFuture<'a, Result<LogicalPlan>>;
}

struct Installed(Box<dyn StatementPlanner>);

/// Has `planner` plan each statement that Bonsai parses.
pub fn plan_statements_with(state: &mut SessionState, planner: Box<dyn StatementPlanner>) {
    state.config_mut().set_extension(Arc::new(Installed(planner)));
}

async fn to_plan(statement: Statement, state: &SessionState) -> Result<LogicalPlan> {
    match state.config().get_extension::<Installed>() {
        Some(planner) => planner.0.plan(statement, state).await,
        None => state.statement_to_plan(statement).await,
    }
}

/// A statement, and whether its joins marked GLOBAL stand for ASOF joins.
#[derive(Clone)]
pub(crate) struct Parsed {
    pub statement: Statement,
    has_marks: bool,
}

pub(crate) fn parse(sql: &str, state: &SessionState) -> Result<Parsed> {
    let (mut statement, has_marks) =
        match state.sql_to_statement(sql, &state.config_options().sql_parser.dialect) {
            Ok(statement) => (statement, false),
            Err(error) => (tokens::parse(sql, state, is_enabled(state))?.ok_or(error)?, true),
        };
    if sql.contains('?') {
        shorthand::number_question_marks(&mut statement)?;
    }
    visit(&mut statement, &mut shorthand::Shorthand)?;
    Ok(Parsed { statement, has_marks })
}

/// The syntax of `sql`, for a front end to look at. Only its own text can be planned.
pub fn parse_statement(sql: &str, state: &SessionState) -> Result<Statement> {
    parse(sql, state).map(|parsed| parsed.statement)
}

/// `reparse` gives the statement again, for the few that need a second try.
pub(crate) async fn plan(
    parsed: Parsed,
    state: &SessionState,
    reparse: impl Fn() -> Result<Parsed>,
) -> Result<LogicalPlan> {
    let (mut parsed, mut remedies) = (parsed, Remedies::default());
    loop {
        match attempt(parsed, state, &remedies).await {
            Err(error) if remedies.add_for(&error, is_enabled(state)) => parsed = reparse()?,
            outcome => return outcome,
        }
    }
}

fn is_enabled(state: &SessionState) -> bool {
    Settings::of(state.config_options()).enabled
}

/// What is changed only in a statement that has failed for want of it. DataFusion says so only in its errors' text.
#[derive(Default)]
struct Remedies {
    has_lenient_functions: bool,
    has_lists_of_shapes: bool,
    /// Each error that was about a name used twice.
    clashes: Vec<String>,
}

impl Remedies {
    /// Whether it has a new one for `error`.
    fn add_for(&mut self, error: &DataFusionError, is_enabled: bool) -> bool {
        let text = error.strip_backtrace();
        if text.contains(NOT_A_LIST) {
            return !std::mem::replace(&mut self.has_lists_of_shapes, true);
        } else if !is_enabled {
            return false;
        }
        if ["Function 'abs'", "Function 'coalesce'"].iter().any(|start| text.contains(start)) {
            return !std::mem::replace(&mut self.has_lenient_functions, true);
        }
        let is_new =
            names::is_clash(&text) && !self.clashes.contains(&text) && self.clashes.len() < MOST_CLASHES;
        self.clashes.extend(is_new.then_some(text));
        is_new
    }
}

const MOST_CLASHES: usize = 32;

async fn attempt(parsed: Parsed, state: &SessionState, remedies: &Remedies) -> Result<LogicalPlan> {
    let Parsed { mut statement, has_marks } = parsed;
    visit(&mut statement, &mut Spatial { state, has_lists: remedies.has_lists_of_shapes })?;
    if !is_enabled(state) {
        return to_plan(statement, state).await;
    }
    if !remedies.clashes.is_empty() {
        visit(&mut statement, &mut Renamer::new(&remedies.clashes, state))?;
    }
    visit(&mut statement, &mut precedence::Precedence)?;
    let mut forms = Forms::new(state, has_marks);
    visit(&mut statement, &mut forms)?;
    if !forms.needs_relations && !remedies.has_lenient_functions {
        return to_plan(statement, state).await;
    }
    let mut state = state.clone();
    if forms.needs_relations {
        let relations = Relations::new(&mut statement, &state)?;
        state.register_relation_planner(Arc::new(relations))?;
    }
    if remedies.has_lenient_functions {
        for function in Vec::from_iter(state.scalar_functions().values().filter_map(|own| lenient_form(own)))
        {
            state.register_udf(function)?;
        }
    }
    to_plan(statement, &state).await
}

fn flow(outcome: Result<()>) -> ControlFlow<DataFusionError> {
    outcome.map_or_else(ControlFlow::Break, ControlFlow::Continue)
}

/// The expression that a fixed text spells, with `operands` in place of `_0`, `_1` and so on.
fn formula(text: &str, operands: &[&Expr]) -> Result<Expr> {
    let parsed = Parser::new(&GenericDialect).try_with_sql(text).and_then(|mut parser| parser.parse_expr());
    let mut formula = parsed.map_err(|error| internal_datafusion_err!("{text} does not parse: {error}"))?;
    let _ = visit_expressions_mut(&mut formula, |part| {
        if let Expr::Identifier(name) = part
            && let Some(at) = name.value.strip_prefix('_').and_then(|at| at.parse::<usize>().ok())
        {
            *part = Expr::Nested(Box::new(operands[at].clone()));
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(formula)
}

/// `_0, _1` and so on, for a [`formula`].
fn places(count: usize) -> String {
    Vec::from_iter((0..count).map(|at| format!("_{at}"))).join(", ")
}

/// The subquery `(SELECT {select} FROM (rows) AS {alias})`.
fn select_from(select: &str, rows: &datafusion::sql::sqlparser::ast::Query, alias: &str) -> Result<Expr> {
    use datafusion::sql::sqlparser::ast::{SetExpr, TableFactor};
    let mut outer = formula(&format!("(SELECT {select} FROM (SELECT 1) AS {alias})"), &[])?;
    if let Expr::Subquery(query) = &mut outer
        && let SetExpr::Select(select) = &mut *query.body
        && let TableFactor::Derived { subquery, .. } = &mut select.from[0].relation
    {
        **subquery = rows.clone();
    }
    Ok(outer)
}
