//! Functions that other engines have and DataFusion lacks. Each follows DuckDB on its edge cases.
//!
//! Where one is a formula of DataFusion's own functions, the optimizer replaces it by that, and so it prunes as those do.

mod arg_extreme;
mod bit_count;
mod date_diff;
mod lenient;
mod text_metric;

use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

use arg_extreme::ArgExtreme;
pub(crate) use bit_count::BitCount;
use date_diff::DateDiff;
pub(crate) use lenient::lenient_form;
pub(crate) use text_metric::TextMetric;

/// No function has an alias, so that each name can be left to a user's function.
pub(crate) fn scalar_functions() -> impl Iterator<Item = Arc<ScalarUDF>> {
    let differences = ["date_diff", "datediff"].map(|name| ScalarUDF::from(DateDiff(name)));
    differences.into_iter().chain(TextMetric::ALL.map(Into::into)).chain([BitCount.into()]).map(Arc::new)
}

pub(crate) fn aggregate_functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let names = ["arg_min", "argmin", "min_by", "arg_max", "argmax", "max_by"];
    names.into_iter().map(|name| Arc::new(ArgExtreme { name, is_max: name.contains("max") }.into()))
}
