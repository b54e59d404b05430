//! The join operator. Each of its folders relies only on those above it.
//!
//! | Folder | Job |
//! | --- | --- |
//! | `plan` | What is known before any data: the keys, the set query, the output |
//! | `prepare` | Turns a chunk of each side into a *round*: two trees and a traversal |
//! | `fold` | Computes a round's aggregates, where the tree stores none |
//! | `run` | Reads the inputs, schedules rounds, and shares each among all partitions |
//!
//! *Left* and *right* are the SQL join's sides. *Inner* is the side that is searched, and *outer*
//! the side that searches; which is which is settled at run time.

pub(crate) mod plan;
mod prepare;

mod fold;

mod run;

use std::fmt;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execution_plan::apply_expression_roots;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, ChildPushdownResult, FilterDescription, FilterPushdownPhase,
    FilterPushdownPropagation,
};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use parking_lot::Mutex;

use super::aggregate::Call;
use super::stock::reads_files;
use super::{check_children, check_partition, conditions, list, properties, write_operator};
use crate::{Expr, Plan};
use plan::JoinPlan;
pub use prepare::{CellMap, Locator, Router, Routes, Surveying};
use run::{KeyFilter, RunHandle};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hand {
    Left,
    Right,
}

impl Hand {
    pub const BOTH: [Hand; 2] = [Hand::Left, Hand::Right];

    pub fn other(self) -> Hand {
        Hand::BOTH[1 - self as usize]
    }

    pub fn name(self) -> &'static str {
        ["left", "right"][self as usize]
    }
}

/// A value for each side of a join.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Both<T>(pub [T; 2]);

impl<T> Both<T> {
    pub fn new(value: impl FnMut(Hand) -> T) -> Self {
        Self(Hand::BOTH.map(value))
    }

    pub fn try_new<E>(mut value: impl FnMut(Hand) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self([value(Hand::Left)?, value(Hand::Right)?]))
    }
}

impl<T> Index<Hand> for Both<T> {
    type Output = T;
    fn index(&self, hand: Hand) -> &T {
        &self.0[hand as usize]
    }
}

impl<T> IndexMut<Hand> for Both<T> {
    fn index_mut(&mut self, hand: Hand) -> &mut T {
        &mut self.0[hand as usize]
    }
}

#[derive(Clone)]
pub(crate) struct BonsaiJoinExec {
    plan: Arc<JoinPlan>,
    /// `None` for a side that a declared index holds.
    inputs: Both<Option<Plan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// Those of the operator that runs this one, if any. Work is counted there.
    host_metrics: Option<ExecutionPlanMetricsSet>,
    key_filter: Option<KeyFilter>,
    starting: Arc<Mutex<Option<Starting>>>,
}

/// A run that some partitions have yet to join, and which ones have.
type Starting = (RunHandle, Vec<bool>);

impl BonsaiJoinExec {
    pub fn new(plan: JoinPlan, partitions: usize) -> Self {
        let inputs =
            Both::new(|hand| plan.declared[hand].is_none().then(|| Arc::clone(&plan.stock.inputs[hand])));
        let properties = properties(plan.fragment.schema(), partitions);
        let (metrics, host_metrics, key_filter, starting) = Default::default();
        Self { plan: Arc::new(plan), inputs, properties, metrics, host_metrics, key_filter, starting }
    }

    pub fn plan(&self) -> &JoinPlan {
        &self.plan
    }

    /// With why the aggregate above takes its pairs.
    pub fn with_not_fused(&self, reason: Option<String>) -> Self {
        let mut join = self.fresh();
        Arc::make_mut(&mut join.plan).not_fused = reason;
        join
    }

    /// This join over `inputs`, as part of the operator that has `metrics`.
    fn inside(&self, inputs: Both<Plan>, metrics: &ExecutionPlanMetricsSet) -> Plan {
        let inputs = Both::new(|hand| self.inputs[hand].as_ref().map(|_| Arc::clone(&inputs[hand])));
        Arc::new(Self { inputs, host_metrics: Some(metrics.clone()), ..self.fresh() })
    }

    fn fresh(&self) -> Self {
        Self { metrics: Default::default(), starting: Arc::default(), ..self.clone() }
    }

    /// All partitions share one run. Once each has joined it, only their streams keep it alive, so
    /// dropping them stops it, and executing the plan again starts afresh.
    fn join_run(&self, partition: usize, context: Arc<TaskContext>) -> RunHandle {
        let partitions = self.properties.partitioning.partition_count();
        let mut starting = self.starting.lock();
        let open = starting.take().filter(|(_, joined)| !joined[partition]);
        let (run, mut joined) =
            open.unwrap_or_else(|| (RunHandle::new(self, context), vec![false; partitions]));
        joined[partition] = true;
        *starting = joined.contains(&false).then(|| (run.clone(), joined));
        run
    }
}

impl fmt::Debug for BonsaiJoinExec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.fmt_as(DisplayFormatType::Default, f)
    }
}

impl DisplayAs for BonsaiJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let JoinPlan { stock, fused, terms, declared, settings, not_fused, .. } = &*self.plan;
        let mut attributes = vec![
            ("join_type", stock.join_type.to_string()),
            ("strategy", settings.join_strategy.to_string()),
        ];
        for (hand, key) in Hand::BOTH.into_iter().zip(["left_index", "right_index"]) {
            attributes.extend(declared[hand].as_ref().map(|declared| (key, declared.rows.index_label())));
        }
        if stock.is_keyed() {
            let [left, right] = &stock.equality_keys.0;
            attributes
                .push(("on", list(left.iter().zip(right).map(|(left, right)| format!("({left}, {right})")))));
        }
        attributes.push(("filter", list([&stock.filter])));
        attributes.extend(self.plan.tokens.as_ref().map(|tokens| ("tokens", list(&tokens.families))));
        if self.plan.finals.is_some() {
            attributes.push(("mode", "final".to_owned()));
        }
        if let Some(search) = &self.plan.search {
            attributes.push(("best", search.ranking.to_string()));
            attributes.extend(search.outer.map(|hand| ("for_each", hand.name().to_owned())));
            attributes.extend((!search.classes.is_empty()).then(|| ("in_each", list(&search.classes))));
        }
        match (fused, terms) {
            (Some(fused), _) => attributes.extend([
                ("gby", list(fused.groups.iter().map(|group| &group.expr))),
                ("aggr", list(fused.aggregates.iter().map(|(aggregate, _)| &aggregate.name))),
            ]),
            (None, Some(terms)) => {
                attributes.push(("gby", list(&terms.groups.exprs)));
                attributes.push(("aggr", list(terms.calls.iter().map(Call::name))));
                let windows = terms.windows[1..].iter().map(|window| list(&window.conditions));
                attributes.extend((terms.windows.len() > 1).then(|| ("windows", list(windows))));
            }
            (None, None) => {
                attributes.push(("projection", list(self.schema().fields().iter().map(|field| field.name()))))
            }
        }
        attributes.extend(not_fused.iter().map(|reason| ("not_fused", list([reason]))));
        attributes.extend(self.plan.sketch(false).iter().flat_map(conditions));
        write_operator(f, format, self.name(), attributes)
    }
}

impl ExecutionPlan for BonsaiJoinExec {
    fn name(&self) -> &str {
        "BonsaiJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        self.inputs.0.iter().flatten().collect()
    }

    /// It gathers all of an input's partitions, and shares out the work by itself. Only decoding files gains from more.
    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        self.children().into_iter().map(reads_files).collect()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        check_children(&*self, &children)?;
        let mut children = children.into_iter();
        let inputs = Both::new(|hand| self.inputs[hand].as_ref().and_then(|_| children.next()));
        Ok(Arc::new(Self { inputs, ..self.fresh() }))
    }

    fn reset_state(self: Arc<Self>) -> Result<Plan> {
        // The scan beneath keeps the filter, which copies of this plan share. So it is opened, and left open.
        self.key_filter.iter().try_for_each(|filter| filter.publish(&self.plan.stock, None))?;
        Ok(Arc::new(Self { key_filter: None, ..self.fresh() }))
    }

    fn dynamic_expressions_produced(&self) -> Vec<Expr> {
        self.key_filter.iter().map(KeyFilter::expr).collect()
    }

    fn apply_expressions(
        &self,
        f: &mut dyn FnMut(&Expr) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let JoinPlan { stock, fused, terms, search, .. } = &*self.plan;
        let produced = self.dynamic_expressions_produced();
        let mut roots: Vec<&Expr> = stock.equality_keys.0.iter().flatten().chain([&stock.filter]).collect();
        if let Some(fused) = fused {
            let arguments = fused.aggregates.iter().flat_map(|(_, argument)| argument);
            roots.extend(fused.groups.iter().chain(arguments).map(|value| &value.expr));
        }
        if let (None, Some(terms)) = (fused, terms) {
            roots.extend(
                terms.groups.exprs.iter().chain(terms.calls.iter().flat_map(|call| call.operand.exprs())),
            );
        }
        roots.extend(search.iter().flat_map(|search| &search.ranking.key).map(|key| &key.expr));
        roots.extend(self.plan.searched_classes());
        apply_expression_roots(roots.into_iter().chain(&produced), f)
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        from_above: Vec<Expr>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        // A filter from above must not reach a search's inner side, where it would change the best.
        let pushes =
            phase == FilterPushdownPhase::Post && config.optimizer.enable_join_dynamic_filter_pushdown;
        let child = |hand: Hand| {
            let right = self.inputs[hand].as_ref().filter(|_| pushes && hand == Hand::Right);
            let own = right.and_then(|right| KeyFilter::new(&self.plan.stock, right));
            ChildFilterDescription::all_unsupported(&from_above)
                .with_self_filters(own.iter().map(KeyFilter::expr).collect())
        };
        let hands = Hand::BOTH.into_iter().filter(|&hand| self.inputs[hand].is_some());
        Ok(hands.map(child).fold(FilterDescription::new(), FilterDescription::with_child))
    }

    fn handle_child_pushdown_result(
        &self,
        _: FilterPushdownPhase,
        result: ChildPushdownResult,
        _: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Plan>> {
        let key_filter =
            result.self_filters.iter().flatten().find_map(|pushed| KeyFilter::from_expr(&pushed.predicate));
        let updated_node =
            key_filter.is_some().then(|| Arc::new(Self { key_filter, ..self.fresh() }) as Plan);
        Ok(FilterPushdownPropagation { updated_node, ..FilterPushdownPropagation::all_unsupported(result) })
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        check_partition(self, partition)?;
        if partition == 0 {
            self.plan.declared.0.iter().flatten().for_each(|declared| declared.rows.segment.note_use());
        }
        Ok(self.join_run(partition, context).stream(partition, &self.metrics))
    }
}
