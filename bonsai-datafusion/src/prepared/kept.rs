//! One plan for any values of a statement's parameters. It serves one run at a time, while its tables are unchanged.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::concat_batches;
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::execute_stream;

use super::fitness::serves_any_values;
use super::lookup::Lookup;
use super::optimize::optimized;
use super::{Arguments, label, replace_labelled};
use crate::Plan;
use crate::catalog::auto::{Job, Wish};
use crate::catalog::{Catalog, Pinned, Versions};
use crate::eval::{Parameter, ParameterValues};
use crate::exec::scan::{BonsaiScanExec, ScanSteps};
use crate::rule::Reusable;
use crate::settings::Settings;

/// The nodes, rows and results that a traversal may take on the calling thread: under a millisecond's worth.
const MOST_WORK: u64 = 1 << 18;
/// Some of DataFusion's operators keep the counters of every run, so a plan that they run is not kept for ever.
const MOST_STREAMS: usize = 4096;

pub(super) struct Kept {
    epoch: u64,
    versions: Versions,
    wishes: Vec<Wish>,
    settings: Settings,
    /// `None` if, for these tables and indexes, each run is better planned with its own values.
    plan: Option<KeptPlan>,
}

struct KeptPlan {
    plan: Plan,
    values: ParameterValues,
    context: Arc<TaskContext>,
    /// In the order of a walk from the bottom up.
    scans: Vec<KeptScan>,
    lookup: Option<Lookup>,
    streams: usize,
}

struct KeptScan {
    schema: SchemaRef,
    fetch: Option<usize>,
    /// For each index that may serve, each segment's traversal. The index that last did comes first.
    indexes: Vec<Vec<Reusable>>,
}

impl Kept {
    /// `is_fixed` says which parameters keep their values. The plan must give rows of the `expected` types.
    pub async fn new(
        query: &LogicalPlan,
        (arguments, is_fixed): (&Arguments, impl Fn(usize) -> bool),
        expected: &SchemaRef,
        catalog: &Catalog,
        state: &SessionState,
    ) -> Result<Option<Self>> {
        let (epoch, values, mut state) = (catalog.epoch.now(), ParameterValues::default(), state.clone());
        // A filter that one run has narrowed would hide rows from the next.
        state
            .config_mut()
            .options_mut()
            .set("datafusion.optimizer.enable_dynamic_filter_pushdown", "false")?;
        state.mark_start_execution();
        let labelled = query
            .clone()
            .with_param_values(arguments.with(|place| label(place).filter(|_| !is_fixed(place))))?;
        let parameter = |place, value: &ScalarValue| {
            Parameter::function(&values, place, Arc::new(Field::new("", value.data_type(), false)))
                .call(Vec::new())
        };
        let Some(optimized) =
            optimized(replace_labelled(labelled, parameter)?, &state)?.filter(serves_any_values)
        else {
            return Ok(None);
        };
        let Pinned { plan, versions, wishes, indexed_tables } = catalog.pinned(&optimized, &state).await?;
        let plan = state.query_planner().create_physical_plan(&plan, &state).await?;
        let types = |schema: &SchemaRef| {
            Vec::from_iter(schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)))
        };
        if types(&plan.schema()) != types(expected) {
            return Ok(None);
        }
        let (settings, mut scans) = (Settings::of(state.config_options()), Vec::new());
        plan.apply(|node| {
            scans.extend(node.downcast_ref().map(|scan| KeptScan::new(scan, node.schema(), settings)));
            Ok(TreeNodeRecursion::Continue)
        })?;
        let (lookup, context) = (Lookup::new(&plan), state.task_ctx());
        // With its values, a scan might have used its index.
        let plan = (scans.len() >= indexed_tables).then_some(KeptPlan {
            plan,
            values,
            context,
            scans,
            lookup,
            streams: 0,
        });
        Ok(Some(Self { epoch, versions, wishes, settings, plan }))
    }

    pub fn is_of_this_epoch(&self, catalog: &Catalog) -> bool {
        self.epoch == catalog.epoch.now()
    }

    pub fn is_current(&self, catalog: &Catalog) -> bool {
        self.is_of_this_epoch(catalog)
            && self.plan.as_ref().is_none_or(|plan| plan.streams < MOST_STREAMS)
            && self.versions.are_current()
    }

    /// Counts a run towards the automatic indexes, as planning it would have.
    pub fn note_run(&self, catalog: &Catalog) -> Option<Job> {
        (!self.wishes.is_empty()).then(|| catalog.auto.note(&self.wishes, self.settings))?
    }

    /// All rows, if they take only a small traversal. An error is left for a plan with the values to report.
    pub fn look_up(&mut self, arguments: &Arguments) -> Option<RecordBatch> {
        let KeptPlan { values, scans, lookup, .. } = self.plan.as_mut()?;
        let lookup = lookup.as_ref()?;
        values.write().clone_from(&arguments.values);
        lookup.run(scans[0].small()?).ok()
    }

    /// `None` if an index would not pay for these values, or no plan is kept.
    pub fn stream(&mut self, arguments: &Arguments) -> Option<SendableRecordBatchStream> {
        let KeptPlan { plan, values, context, scans, streams, .. } = self.plan.as_mut()?;
        values.write().clone_from(&arguments.values);
        *streams += 1;
        let (mut scans, mut all_pay) = (scans.iter_mut(), true);
        let ready = |node: Plan| {
            let chosen = node.downcast_ref::<BonsaiScanExec>().map(|scan| {
                match scans.next().and_then(KeptScan::small) {
                    Some(rows) => Some(scan.answered(rows)),
                    None => scan.planned_now(),
                }
            });
            all_pay &= !matches!(chosen, Some(None));
            chosen.flatten().map_or_else(|| node.reset_state(), Ok).map(Transformed::yes)
        };
        let plan = Arc::clone(plan).transform_up(ready).data().ok().filter(|_| all_pay)?;
        execute_stream(plan, Arc::clone(context)).ok()
    }
}

impl KeptScan {
    fn new(scan: &BonsaiScanExec, schema: SchemaRef, settings: Settings) -> Self {
        let reusable = |(rows, output): (_, _)| Reusable::all(rows, output, settings.compile());
        let indexes = scan.candidates().into_iter().filter_map(reusable).collect();
        Self { schema, fetch: datafusion::physical_plan::ExecutionPlan::fetch(scan), indexes }
    }

    /// Its rows, if an index gives them with little work.
    fn small(&mut self) -> Option<RecordBatch> {
        let (at, mut batches) = self.indexes.iter_mut().enumerate().find_map(|(at, segments)| {
            let (mut work, mut batches, mut wanted, mut used) =
                (MOST_WORK, Vec::new(), self.fetch.unwrap_or(usize::MAX), None);
            for segment in segments {
                let (plan, parameters) = segment.bind()?;
                let steps =
                    ScanSteps::with_parameters(Arc::clone(&plan), &parameters, &self.schema, wanted).ok()?;
                wanted -= steps.run_within(&mut work, &mut batches)?;
                used = Some(plan);
            }
            used?.rows.segment.note_use();
            Some((at, batches))
        })?;
        self.indexes.swap(0, at);
        if batches.len() == 1 { batches.pop() } else { concat_batches(&self.schema, &batches).ok() }
    }
}
