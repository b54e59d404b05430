//! A query with parameters, and the plans that are kept for it.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::{SendableRecordBatchStream, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::prelude::DataFrame;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::fitness::{can_be_kept, fixed_placeholders};
use super::kept::Kept;
use super::{Arguments, Dependencies};
use crate::catalog::Catalog;
use crate::catalog::epoch::KeepsPlans;

const MOST_VARIANTS: usize = 16;
/// A variant has a plan for each run that is under way at once, and keeps this many between runs.
const MOST_IDLE_PLANS: usize = 64;

pub(crate) struct Statement {
    /// With placeholders, and not optimized.
    pub query: LogicalPlan,
    pub dependencies: Dependencies,
    state: SessionState,
    catalog: Arc<Catalog>,
    fixed: Vec<String>,
    /// The one that was bound last comes last.
    variants: Mutex<Vec<Arc<Variant>>>,
}

/// What is kept for arguments of the same names and types, whose fixed values are the same too.
struct Variant {
    first: Arguments,
    is_fixed: Vec<bool>,
    /// Of its first run, which is planned with its values. A statement that runs once so pays for nothing more.
    schema: OnceLock<SchemaRef>,
    /// Whether no plan can serve all its values.
    is_unfit: AtomicBool,
    /// Whether a lookup has found work due for the automatic indexes, which takes a runtime to start.
    has_job: AtomicBool,
    idle: Mutex<Vec<Kept>>,
}

impl Variant {
    fn fits(&self, arguments: &Arguments) -> bool {
        let is_alike = |((own, new), &is_fixed): ((&ScalarValue, &ScalarValue), &bool)| match is_fixed {
            true => own == new && own.data_type() == new.data_type(),
            false => !new.is_null() && own.data_type() == new.data_type(),
        };
        (&self.first.names, self.first.values.len()) == (&arguments.names, arguments.values.len())
            && self.first.values.iter().zip(&arguments.values).zip(&self.is_fixed).all(is_alike)
    }
}

impl Statement {
    /// `None` if its runs must each be planned from its text.
    pub fn new(
        query: &LogicalPlan,
        dependencies: Dependencies,
        state: &SessionState,
        catalog: Arc<Catalog>,
    ) -> Option<Arc<Self>> {
        can_be_kept(query).then_some(())?;
        let (fixed, variants) = (fixed_placeholders(query), Mutex::default());
        let statement = Arc::new(Self {
            query: query.clone(),
            dependencies,
            state: state.clone(),
            catalog,
            fixed,
            variants,
        });
        statement.catalog.epoch.subscribe(Arc::downgrade(&statement) as Weak<dyn KeepsPlans>);
        Some(statement)
    }

    /// `None` unless arguments like these have been bound before. It plans nothing.
    pub fn bind_again(self: &Arc<Self>, arguments: &mut Arguments) -> Option<Bound> {
        let mut variants = self.variants.lock();
        let at = variants.iter().rposition(|variant| variant.fits(arguments))?;
        variants[at..].rotate_left(1);
        Some(Bound {
            statement: Arc::clone(self),
            variant: Arc::clone(variants.last()?),
            arguments: std::mem::take(arguments),
        })
    }

    /// An error if a placeholder has no value.
    pub fn bind(self: &Arc<Self>, mut arguments: Arguments) -> Result<Bound> {
        if let Some(bound) = self.bind_again(&mut arguments) {
            return Ok(bound);
        }
        self.query.clone().with_param_values(arguments.with(|_| None))?;
        // These let DataFusion leave out whole conditions, and have few values.
        let decides = |value: &ScalarValue| value.is_null() || matches!(value, ScalarValue::Boolean(_));
        let mut is_fixed = Vec::from_iter(arguments.values.iter().map(decides));
        self.fixed.iter().filter_map(|id| arguments.place_of(id)).for_each(|place| is_fixed[place] = true);
        let (schema, is_unfit, has_job, idle) = Default::default();
        let variant =
            Arc::new(Variant { first: arguments.clone(), is_fixed, schema, is_unfit, has_job, idle });
        let mut variants = self.variants.lock();
        let excess = variants.len().saturating_sub(MOST_VARIANTS - 1);
        variants.drain(..excess);
        variants.push(Arc::clone(&variant));
        Ok(Bound { statement: Arc::clone(self), variant, arguments })
    }
}

impl KeepsPlans for Statement {
    fn forget_plans(&self) {
        let variants = self.variants.lock().clone();
        variants.iter().for_each(|variant| variant.idle.lock().clear());
    }
}

/// A query with the values of its parameters. Each run reads its tables as they are then.
#[derive(Clone)]
pub struct Bound {
    statement: Arc<Statement>,
    variant: Arc<Variant>,
    arguments: Arguments,
}

impl Bound {
    /// The query with these values in it, as DataFusion would have it.
    pub fn frame(&self) -> Result<DataFrame> {
        let (query, mut state) = (self.statement.query.clone(), self.statement.state.clone());
        state.mark_start_execution();
        Ok(DataFrame::new(state, query.with_param_values(self.arguments.with(|_| None))?))
    }

    /// All its rows, if a kept plan gives them by a small traversal. It needs no runtime, and waits for nothing.
    pub fn look_up(&self) -> Option<RecordBatch> {
        let catalog = &self.statement.catalog;
        let mut kept = (!self.variant.has_job.load(Relaxed)).then(|| self.take_plan())??;
        let rows = kept.look_up(&self.arguments);
        if rows.is_some() {
            catalog.progress.count_lookup();
            self.variant.has_job.fetch_or(kept.note_run(catalog).is_some(), Relaxed);
        }
        self.keep(kept);
        rows
    }

    /// Runs it, whatever that takes.
    pub async fn stream(&self) -> Result<SendableRecordBatchStream> {
        if let Some(stream) = self.stream_by_kept_plan().await {
            return Ok(stream);
        }
        let stream = self.frame()?.execute_stream().await?;
        self.variant.schema.get_or_init(|| stream.schema());
        Ok(stream)
    }

    async fn stream_by_kept_plan(&self) -> Option<SendableRecordBatchStream> {
        let (Statement { catalog, state, .. }, variant) = (&*self.statement, &self.variant);
        let mut kept = match self.take_plan() {
            Some(kept) => kept,
            None => self.make_plan().await?,
        };
        variant.has_job.store(false, Relaxed);
        let Some(mut rows) = kept.stream(&self.arguments) else {
            self.keep(kept);
            return None;
        };
        kept.note_run(catalog).into_iter().for_each(|job| catalog.auto.start(job, state));
        // With its values, DataFusion might have folded away what fails here.
        let first = rows.try_next().await.ok()?;
        let (schema, this) = (rows.schema(), self.clone());
        let Some(first) = first else {
            self.keep(kept);
            return Some(Box::pin(RecordBatchStreamAdapter::new(schema, stream::empty())));
        };
        // A plan whose run has failed or been cancelled may still be at work, and is not kept.
        let rest = stream::try_unfold((rows, kept, this), |(mut rows, kept, this)| async {
            let Some(batch) = rows.try_next().await? else {
                this.keep(kept);
                return Ok(None);
            };
            Ok(Some((batch, (rows, kept, this))))
        });
        Some(Box::pin(RecordBatchStreamAdapter::new(schema, stream::iter([Ok(first)]).chain(rest))))
    }

    async fn make_plan(&self) -> Option<Kept> {
        let (Statement { query, catalog, state, .. }, variant) = (&*self.statement, &self.variant);
        let schema = variant.schema.get().filter(|_| !variant.is_unfit.load(Relaxed))?;
        let arguments = (&self.arguments, |place: usize| variant.is_fixed[place]);
        let kept = Kept::new(query, arguments, schema, catalog, state).await.ok().flatten();
        variant.is_unfit.store(kept.is_none(), Relaxed);
        kept
    }

    fn take_plan(&self) -> Option<Kept> {
        let kept = self.variant.idle.lock().pop()?;
        if kept.is_current(&self.statement.catalog) {
            return Some(kept);
        }
        // The others would keep the table's old rows in memory.
        self.variant.idle.lock().clear();
        None
    }

    fn keep(&self, kept: Kept) {
        let mut idle = self.variant.idle.lock();
        if idle.len() < MOST_IDLE_PLANS && kept.is_of_this_epoch(&self.statement.catalog) {
            idle.push(kept);
        }
    }
}
