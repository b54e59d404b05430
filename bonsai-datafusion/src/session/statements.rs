//! The statements that DataFusion parses, but plans only in part or not at all.

use std::sync::Arc;

use bonsai_index::internal::LEAF_SIZES;
use datafusion::catalog::TableProvider;
use datafusion::common::{
    ParamValues, Result, TableReference, internal_err, not_impl_err, plan_datafusion_err, plan_err,
};
use datafusion::config::{ConfigEntry, ExtensionOptions};
use datafusion::execution::SessionState;
use datafusion::logical_expr::{
    DdlStatement, LogicalPlan, LogicalPlanBuilder, SetVariable, Statement as PlanStatement, lit,
};
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion::sql::parser::Statement;
use datafusion::sql::planner::IdentNormalizer;
use datafusion::sql::sqlparser::ast::{self, BinaryOperator, IndexOption, ObjectName, ObjectType};

use super::catalog_of;
use crate::catalog::index::Definition;
use crate::catalog::{Catalog, Export};
use crate::formats::with_home;
use crate::settings::Settings;
use crate::syntax::{self, Parsed};

/// [`bonsai_sql`](crate::BonsaiExt::bonsai_sql), with values for the placeholders.
pub(super) async fn sql_with_parameters(
    ctx: &SessionContext,
    sql: &str,
    parameters: Option<ParamValues>,
) -> Result<DataFrame> {
    let state = ctx.state();
    run_parsed(ctx, (sql, syntax::parse(sql, &state)?), state, parameters).await
}

pub(super) async fn run_parsed(
    ctx: &SessionContext,
    (sql, parsed): (&str, Parsed),
    mut state: SessionState,
    parameters: Option<ParamValues>,
) -> Result<DataFrame> {
    if let Some(values) = &parameters {
        state.config_mut().set_extension(Arc::new(values.clone()));
    }
    let sql_statement = match &parsed.statement {
        Statement::Statement(inner) => Some(&**inner),
        _ => None,
    };
    match sql_statement {
        Some(ast::Statement::CreateIndex(_) | ast::Statement::Call(_)) if parameters.is_some() => {
            return plan_err!("a statement about an index takes no parameters");
        }
        Some(ast::Statement::CreateIndex(create)) => {
            required_catalog(&state)?.create(define(create.clone(), &state).await?, &state).await?;
        }
        Some(ast::Statement::Drop { object_type: ObjectType::Index, if_exists, names, table, .. }) => {
            if let Some(table) = table {
                return not_impl_err!("DROP INDEX takes no table; leave out ON {table}");
            }
            let names = names.iter().map(|name| index_name(name, &state)).collect::<Result<Vec<_>>>()?;
            required_catalog(&state)?.remove(&names, *if_exists)?;
        }
        Some(ast::Statement::Call(function)) => return call_export(function, state).await,
        _ => {
            let plan =
                reset_as_set(syntax::plan(parsed, &state, || syntax::parse(sql, &state)).await?, &state);
            let plan = match parameters {
                Some(values) => plan.with_param_values(values)?,
                None => plan,
            };
            if !matches!(plan, LogicalPlan::Ddl(_) | LogicalPlan::Statement(_)) {
                // The context would only copy its state again.
                return Ok(DataFrame::new(state, plan));
            }
            let _replacement = match replaced_by(&plan) {
                Some(name) => Replacement::start(ctx, name).await,
                None => None,
            };
            use DdlStatement::{DropCatalogSchema, DropTable, DropView};
            let drops = matches!(plan, LogicalPlan::Ddl(DropTable(_) | DropView(_) | DropCatalogSchema(_)));
            let Some(catalog) = catalog_of(&state).filter(|_| drops) else {
                return ctx.execute_logical_plan(plan).await;
            };
            let before = catalog.attached(&state).await;
            let frame = ctx.execute_logical_plan(plan).await?;
            catalog.drop_orphans(before, &state).await;
            catalog.epoch.advance();
            return Ok(frame);
        }
    }
    Ok(DataFrame::new(state, LogicalPlanBuilder::empty(false).build()?))
}

/// The table of a `CREATE OR REPLACE`, which DataFusion drops before it has the new one.
fn replaced_by(plan: &LogicalPlan) -> Option<TableReference> {
    let (or_replace, name) = match plan {
        LogicalPlan::Ddl(DdlStatement::CreateMemoryTable(create)) => (create.or_replace, &create.name),
        LogicalPlan::Ddl(DdlStatement::CreateExternalTable(create)) => (create.or_replace, &create.name),
        LogicalPlan::Ddl(DdlStatement::CreateView(create)) => (create.or_replace, &create.name),
        _ => return None,
    };
    or_replace.then(|| name.clone())
}

/// DataFusion resets only its own settings.
fn reset_as_set(plan: LogicalPlan, state: &SessionState) -> LogicalPlan {
    let LogicalPlan::Statement(PlanStatement::ResetVariable(reset)) = &plan else { return plan };
    match Settings::of(state.config_options())
        .defaults()
        .entries()
        .into_iter()
        .find(|entry| entry.key == reset.variable)
    {
        Some(ConfigEntry { key, value: Some(value), .. }) => {
            LogicalPlan::Statement(PlanStatement::SetVariable(SetVariable { variable: key, value }))
        }
        _ => plan,
    }
}

fn required_catalog(state: &SessionState) -> Result<Arc<Catalog>> {
    catalog_of(state).ok_or_else(|| plan_datafusion_err!("indexes need a context from with_bonsai()"))
}

/// Gives the number of rows, as COPY does.
async fn call_export(function: &ast::Function, state: SessionState) -> Result<DataFrame> {
    if !function.name.to_string().eq_ignore_ascii_case("bonsai_export") {
        return plan_err!("there is no procedure {}; there is only bonsai_export", function.name);
    }
    let text = |argument: &ast::FunctionArg| match argument {
        ast::FunctionArg::Unnamed(ast::FunctionArgExpr::Expr(ast::Expr::Value(value))) => {
            value.clone().into_string()
        }
        _ => None,
    };
    let arguments = match &function.args {
        ast::FunctionArguments::List(list) => list.args.iter().map(text).collect(),
        _ => Vec::new(),
    };
    let [Some(name), Some(path)] = &arguments[..] else {
        return plan_err!("bonsai_export takes an index's name and a path, each in single quotes");
    };
    let (catalog, export) = (required_catalog(&state)?, Export::to(&with_home(path))?);
    let (segment, order) = catalog.whole(name, &state).await?;
    let rows = export.write(segment, order, Arc::clone(&catalog.progress)).await?;
    let count = LogicalPlanBuilder::empty(true).project([lit(rows as u64).alias("count")])?;
    Ok(DataFrame::new(state, count.build()?))
}

fn index_name(name: &ObjectName, state: &SessionState) -> Result<String> {
    match &name.0[..] {
        [ast::ObjectNamePart::Identifier(ident)] => {
            let normalize = state.config_options().sql_parser.enable_ident_normalization;
            Ok(IdentNormalizer::new(normalize).normalize(ident.clone()))
        }
        _ => plan_err!("the index name {name} must not be qualified: indexes belong to the session"),
    }
}

async fn define(mut create: ast::CreateIndex, state: &SessionState) -> Result<Definition> {
    if let Some(predicate) = &create.predicate {
        return not_impl_err!("partial indexes are not supported; leave out WHERE {predicate}");
    }
    if let Some(class) = create.columns.iter().find_map(|column| column.operator_class.as_ref()) {
        return not_impl_err!("operator classes are not supported; leave out {class}");
    }
    if let Some(option) = create.alter_options.first() {
        return not_impl_err!("CREATE INDEX does not support {option}");
    }
    for option in std::mem::take(&mut create.index_options) {
        match option {
            IndexOption::Using(method) => create.using = Some(method),
            other @ IndexOption::Comment(_) => return not_impl_err!("CREATE INDEX does not support {other}"),
        }
    }
    let name = create.name.as_ref().map(|name| index_name(name, state)).transpose()?;
    let options = std::mem::take(&mut create.with);

    // As further keys, INCLUDE columns get resolved by DataFusion too.
    let key_count = create.columns.len();
    create.columns.extend(std::mem::take(&mut create.include).into_iter().map(ast::IndexColumn::from));
    let statement = Statement::Statement(Box::new(ast::Statement::CreateIndex(create)));
    let LogicalPlan::Ddl(DdlStatement::CreateIndex(planned)) = state.statement_to_plan(statement).await?
    else {
        return internal_err!("CREATE INDEX was planned as another statement");
    };
    let mut definition = Definition { name, key_count, ..Definition::new(&planned) };
    options.iter().try_for_each(|option| apply_option(option, &mut definition))?;
    Ok(definition)
}

fn apply_option(option: &ast::Expr, definition: &mut Definition) -> Result<()> {
    let ast::Expr::BinaryOp { left, op: BinaryOperator::Eq, right } = option else {
        return plan_err!("the index option {option} must have the form name = value");
    };
    let value = right.to_string().trim_matches('\'').to_lowercase();
    match (left.to_string().trim_matches(['"', '\'']).to_lowercase().as_str(), value.as_str()) {
        ("leaf_size", _) => match value.parse() {
            Ok(size) if LEAF_SIZES.contains(&size) => definition.leaf_size = Some(size),
            _ => {
                let (least, most) = LEAF_SIZES.into_inner();
                return plan_err!("leaf_size must be a whole number from {least} to {most}, not {right}");
            }
        },
        ("volume", "box" | "sphere") => definition.has_spheres = value == "sphere",
        ("volume", _) => return plan_err!("volume must be 'box' or 'sphere', not {right}"),
        _ => return plan_err!("unknown index option {left}; there are leaf_size and volume"),
    }
    Ok(())
}

/// Keeps a table from being lost when the making of its successor fails or is cancelled.
///
/// When it is dropped, it puts the old table back if the name is left free. Meanwhile it keeps that table
/// alive, and so its indexes' segments.
pub struct Replacement {
    ctx: SessionContext,
    name: TableReference,
    old: Arc<dyn TableProvider>,
}

impl Replacement {
    /// `None` if there is no such table.
    pub async fn start(ctx: &SessionContext, name: TableReference) -> Option<Self> {
        ctx.table_exist(name.clone()).ok().filter(|&exists| exists)?;
        Some(Self { old: ctx.table_provider(name.clone()).await.ok()?, ctx: ctx.clone(), name })
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if matches!(self.ctx.table_exist(self.name.clone()), Ok(false)) {
            // The error that matters is the one which led here.
            let _ = self.ctx.register_table(self.name.clone(), Arc::clone(&self.old));
        }
    }
}
