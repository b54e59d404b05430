//! What a join's scheduler counts, for `EXPLAIN ANALYZE`.

use datafusion::physical_plan::metrics::{
    Count, ExecutionPlanMetricsSet, MetricBuilder, MetricType, SpillMetrics, Time,
};

use crate::exec::WorkMetrics;

/// They are made before the first poll, since an operator's set of metrics must be whole once it is executed.
pub(super) struct Counts {
    pub build_time: Time,
    pub compiling: WorkMetrics,
    pub trees_built: Count,
    pub single_rounds: Count,
    pub dual_rounds: Count,
    pub merged_rounds: Count,
    pub token_rounds: Count,
    pub fell_back: Count,
    pub regrouped: Count,
    pub index_skipped: Count,
    pub partitions: Count,
    pub rows_reread: Count,
    pub spills: SpillMetrics,
}

impl Counts {
    pub fn new(metrics: &ExecutionPlanMetricsSet) -> Self {
        let metric = || MetricBuilder::new(metrics).with_type(MetricType::Summary);
        let count = |name| metric().counter(name, 0);
        Self {
            trees_built: count("trees_built"),
            single_rounds: count("single_rounds"),
            dual_rounds: count("dual_rounds"),
            merged_rounds: count("merged_rounds"),
            token_rounds: count("token_rounds"),
            fell_back: count("fell_back"),
            regrouped: count("regrouped"),
            index_skipped: count("index_skipped"),
            partitions: count("partitions_joined"),
            rows_reread: count("rows_reread"),
            compiling: WorkMetrics::new(metrics, &Default::default(), 0),
            build_time: metric().subset_time("build_time", 0),
            spills: SpillMetrics::new(metrics, 0),
        }
    }
}
