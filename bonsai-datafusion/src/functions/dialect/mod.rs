//! Functions that other engines have and DataFusion lacks. Each follows DuckDB on its edge cases.
//!
//! Where one is a formula of DataFusion's own functions, the optimizer replaces it by that, and so it prunes as those do.

mod arg_extreme;
mod date_diff;
mod jaro;
mod lenient;

use std::sync::Arc;

use datafusion::logical_expr::{AggregateUDF, ScalarUDF};

use arg_extreme::ArgExtreme;
use date_diff::DateDiff;
use jaro::Jaro;
pub(crate) use lenient::lenient_form;

/// No function has an alias, so that each name can be left to a user's function.
pub(crate) fn scalar_functions() -> [Arc<ScalarUDF>; 4] {
    let [diff, joined] = ["date_diff", "datediff"].map(|name| ScalarUDF::from(DateDiff(name)));
    [diff, joined, Jaro::Plain.into(), Jaro::Winkler.into()].map(Arc::new)
}

pub(crate) fn aggregate_functions() -> impl Iterator<Item = Arc<AggregateUDF>> {
    let names = ["arg_min", "argmin", "min_by", "arg_max", "argmax", "max_by"];
    names.into_iter().map(|name| Arc::new(ArgExtreme { name, is_max: name.contains("max") }.into()))
}
