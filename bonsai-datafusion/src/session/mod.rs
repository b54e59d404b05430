//! Adds all the layers below to a `SessionContext`, and wraps its query planner for what a rule cannot do.

mod cache;
mod carry_over;
mod prepared;
mod statements;
mod threads;

use std::any::Any;
use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::{Result, plan_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::memory_pool::MemoryLimit;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::{AggregateUDF, DdlStatement, LogicalPlan, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::prelude::{DataFrame, SessionContext};

use crate::Plan;
use crate::async_methods::by_function;
use crate::catalog::index::Definition;
use crate::catalog::{Catalog, ListIndexes};
use crate::decline::collect_notes;
use crate::exec::YieldingExec;
use crate::formats::{ArrowFileRule, FILE_READERS, GeoJsonFormat, GeoParquetFactory};
use crate::functions::dialect;
use crate::functions::plane::{
    GeometryChecks, GeometryOperators, GeometryTypes, plane_aggregates, plane_functions,
};
use crate::functions::space::space_functions;
use crate::progress::Progress;
use crate::rewrite::{
    BonsaiRewrites, RoundedDecimals, SemiJoins, TimesWithoutSeconds, repaired, with_filter_restored,
    with_shared_planned,
};
use crate::rule::{BonsaiRule, FencedPushdown, ParquetRule, RankRule, Repaired};
use crate::settings::Settings;
pub use cache::{Planned, StatementCache};
pub use prepared::Prepared;
pub use statements::Replacement;
use statements::sql_with_parameters;
pub use threads::{new_runtime, new_thread};

/// Bonsai's additions to [`SessionContext`]. It cannot be implemented for other types.
pub trait BonsaiExt: Sized + sealed::Sealed {
    /// Adds Bonsai's optimizer rule, its settings, its functions and GeoParquet to this context and
    /// its clones. A second call changes nothing.
    ///
    /// The context keeps its tables, settings, functions, rules, query planner and prepared statements.
    ///
    /// # Errors
    ///
    /// If the context lacks DataFusion's `FilterPushdown` rule, which Bonsai's must follow.
    fn with_bonsai(self) -> Result<Self>;

    /// [`SessionContext::sql`], and also `CREATE INDEX` with all its clauses, `DROP INDEX` and
    /// `CALL bonsai_export`. Those take effect before this returns.
    ///
    /// # Errors
    ///
    /// As for [`SessionContext::sql`]. An index statement that fails changes nothing.
    fn bonsai_sql(&self, sql: &str) -> impl Future<Output = Result<DataFrame>> + Send;

    /// A statement with parameters, to be run many times. A query of tables in memory is planned and compiled once.
    ///
    /// # Errors
    ///
    /// If `sql` does not parse. Its names are looked up when it runs.
    fn bonsai_prepare(&self, sql: &str) -> Result<Prepared>;
}

mod sealed {
    pub trait Sealed {}
    impl Sealed for datafusion::prelude::SessionContext {}
}

impl BonsaiExt for SessionContext {
    fn with_bonsai(self) -> Result<Self> {
        // In place, since `enable_url_table` and clones of the context point to this state.
        let shared = self.state_ref();
        let mut state = shared.write();
        if catalog_of(&state).is_none() {
            *state = install(&state)?;
        }
        drop(state);
        Ok(self)
    }

    async fn bonsai_sql(&self, sql: &str) -> Result<DataFrame> {
        sql_with_parameters(self, sql, None).await
    }

    fn bonsai_prepare(&self, sql: &str) -> Result<Prepared> {
        Prepared::new(self, sql)
    }
}

/// `None` for a context without Bonsai.
pub fn progress_of(ctx: &SessionContext) -> Option<Arc<Progress>> {
    catalog_of(&ctx.state_ref().read()).map(|catalog| Arc::clone(&catalog.progress))
}

fn catalog_of(state: &SessionState) -> Option<Arc<Catalog>> {
    let mut rules = state.physical_optimizers().iter().map(|rule| rule.as_ref() as &dyn Any);
    rules.find_map(|rule| rule.downcast_ref::<BonsaiRule>()).map(|rule| Arc::clone(&rule.catalog))
}

fn install(old: &SessionState) -> Result<SessionState> {
    let catalog = Arc::new(Catalog::default());
    let mut rules = old.physical_optimizers().to_vec();
    // Here filters are whole and in their final place, and nothing is repartitioned yet.
    let Some(after) = rules.iter().position(|rule| rule.name() == "FilterPushdown") else {
        return plan_err!(
            "Bonsai needs the physical optimizer rule FilterPushdown, which this context lacks"
        );
    };
    for rule in &mut rules {
        if rule.name().starts_with("FilterPushdown") {
            *rule = Arc::new(FencedPushdown(Arc::clone(rule)));
        } else if let Some(repaired) = Repaired::new(rule) {
            *rule = Arc::new(repaired);
        }
    }
    rules.insert(after + 1, Arc::new(BonsaiRule { catalog: Arc::clone(&catalog) }));
    rules.push(Arc::new(ParquetRule));
    rules.push(Arc::new(RankRule));
    rules.push(Arc::new(ArrowFileRule));

    let planner = BonsaiPlanner { inner: Arc::clone(old.query_planner()), catalog: Arc::clone(&catalog) };
    let mut builder = SessionStateBuilder::new_from_existing(old.clone());
    let analyzers = &mut builder.analyzer().get_or_insert_default().rules;
    // What the rewrites make needs coercing too.
    let before = analyzers.iter().position(|rule| rule.name() == "type_coercion").unwrap_or(0);
    analyzers.insert(before, Arc::new(BonsaiRewrites));
    analyzers.insert(before, Arc::new(GeometryChecks));
    analyzers.push(Arc::new(TimesWithoutSeconds));
    let optimizers = &mut builder.optimizer().get_or_insert_default().rules;
    optimizers.push(Arc::new(SemiJoins));
    optimizers.push(Arc::new(RoundedDecimals));
    optimizers.iter_mut().for_each(|rule| *rule = repaired(rule));
    let mut config = old.config().clone().with_option_extension(Settings::default());
    // It refuses an aggregate wherever DataFusion's two planners disagree on a column's marks or NULLs, and rewrites add aggregates.
    config.options_mut().execution.skip_physical_aggregate_schema_check = true;
    if builder.type_planner().is_none() {
        *builder.type_planner() = Some(Arc::new(GeometryTypes));
        config.set_extension(Arc::new(GeometryTypes));
    }
    let mut state = builder
        .with_session_id(old.session_id().to_owned())
        .with_physical_optimizer_rules(rules)
        .with_query_planner(Arc::new(planner))
        .build();
    *state.config_mut() = config;
    state.register_udtf("bonsai_indexes", Arc::new(ListIndexes(catalog)));

    for function in shadowed_first(old.scalar_functions(), ScalarUDF::name, ScalarUDF::aliases) {
        state.register_udf(function)?;
    }
    for function in shadowed_first(old.aggregate_functions(), AggregateUDF::name, AggregateUDF::aliases) {
        state.register_udaf(function)?;
    }
    for function in shadowed_first(old.window_functions(), WindowUDF::name, WindowUDF::aliases) {
        state.register_udwf(function)?;
    }
    add_functions_and_formats(&mut state)?;
    carry_over::with_statements_of(old, state)
}

/// A name that the session has already keeps its meaning.
fn add_functions_and_formats(state: &mut SessionState) -> Result<()> {
    for function in
        plane_functions().iter().cloned().chain(space_functions()).chain(dialect::scalar_functions())
    {
        if !state.scalar_functions().contains_key(function.name()) {
            state.register_udf(function)?;
        }
    }
    for function in dialect::aggregate_functions().chain(plane_aggregates()) {
        if !state.aggregate_functions().contains_key(function.name()) {
            state.register_udaf(function)?;
        }
    }
    for reader in FILE_READERS {
        if !state.table_functions().contains_key(reader.name) {
            state.register_udtf(reader.name, Arc::new(reader));
        }
    }
    state.register_expr_planner(Arc::new(GeometryOperators))?;
    if state.get_file_format_factory("geojson").is_none() {
        state.register_file_format(Arc::new(GeoJsonFormat), false)?;
    }
    match state.get_file_format_factory("parquet") {
        Some(parquet) => state.register_file_format(Arc::new(GeoParquetFactory(parquet)), true),
        None => Ok(()),
    }
}

/// The builder registers functions in hash order, each under all its aliases. So the built-in
/// `pow` could take back the name `power` from a user's function. Registering in this order mends it.
fn shadowed_first<F>(
    functions: &HashMap<String, Arc<F>>,
    name: fn(&F) -> &str,
    aliases: fn(&F) -> &[String],
) -> Vec<Arc<F>> {
    let names_lost = |function: &Arc<F>| {
        let names = aliases(function).iter().map(String::as_str).chain([name(function)]);
        names.filter(|&name| !functions.get(name).is_some_and(|held| Arc::ptr_eq(held, function))).count()
    };
    let mut ordered: Vec<_> = functions.values().cloned().collect();
    ordered.sort_by_cached_key(|function| std::cmp::Reverse(names_lost(function)));
    ordered
}

#[derive(Debug)]
struct BonsaiPlanner {
    inner: Arc<dyn QueryPlanner + Send + Sync>,
    catalog: Arc<Catalog>,
}

impl BonsaiPlanner {
    async fn plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        self.catalog.progress.count_plan();
        let restored = with_filter_restored(plan)?;
        let plan = restored.as_ref().unwrap_or(plan);
        let with_snapshots = self.catalog.with_snapshots(plan, session).await?;
        let plan = with_snapshots.as_ref().unwrap_or(plan);
        let plan_part = |part| async move { self.inner.create_physical_plan(&part, session).await };
        let with_tables = with_shared_planned(plan, session.config().target_partitions(), plan_part).await?;
        let planned = self.inner.create_physical_plan(with_tables.as_ref().unwrap_or(plan), session).await?;
        let is_limited = !matches!(session.runtime_env().memory_pool.memory_limit(), MemoryLimit::Infinite);
        let options = session.config_options();
        let may_hold_spare = Settings::of(options).auto_index && !Settings::is_distributed(options);
        Ok(match is_limited && may_hold_spare && !planned.is::<ExplainExec>() {
            true => Arc::new(YieldingExec { input: planned, spare: self.catalog.spare() }),
            false => planned,
        })
    }

    async fn explain_verbose(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let (planned, notes) = collect_notes(self.plan(plan, session)).await;
        let planned = planned?;
        let Some(explain) = planned.downcast_ref::<ExplainExec>().filter(|_| !notes.is_empty()) else {
            return Ok(planned);
        };
        let plan_type = PlanType::OptimizedPhysicalPlan { optimizer_name: "Bonsai, in detail".to_owned() };
        let rows =
            [explain.stringified_plans(), &[StringifiedPlan::new(plan_type, notes.join("\n\n"))]].concat();
        Ok(Arc::new(ExplainExec::new(explain.schema(), rows, true)))
    }

    async fn plan_statement(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        match plan {
            LogicalPlan::Ddl(DdlStatement::CreateIndex(statement)) => {
                self.catalog.create(Definition::new(statement), session).await?;
                Ok(Arc::new(EmptyExec::new(Arc::clone(plan.schema().inner()))))
            }
            LogicalPlan::Explain(explain) if explain.verbose => self.explain_verbose(plan, session).await,
            _ => self.plan(plan, session).await,
        }
    }
}

impl QueryPlanner for BonsaiPlanner {
    by_function!(fn create_physical_plan<'p, 's>(
        plan: &'p LogicalPlan as &'a LogicalPlan,
        session: &'s dyn Session as &'a dyn Session
    ) = BonsaiPlanner::plan_statement);
}
