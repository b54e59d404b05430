//! Statements with parameters, planned once for many runs. It relies on `rule` and all beneath it.
//!
//! | Part | Job |
//! | --- | --- |
//! | `arguments`, `labels` | The values of one run, and how they are found in a plan |
//! | `dependencies` | Says whether the names in a statement still mean the same |
//! | `fitness`, `optimize` | Say whether one plan gives, for any values, what a plan for those values would |
//! | `lookup` | Runs the operators above a small traversal on the calling thread |
//! | `kept` | One such plan, with its traversals, for tables as they were at one moment |
//! | `statement` | Keeps them, and plans a run with its own values where none will do |

mod arguments;
mod dependencies;
mod fitness;
mod kept;
mod labels;
mod lookup;
mod optimize;
mod statement;

pub use arguments::Arguments;
pub(crate) use dependencies::Dependencies;
pub(crate) use labels::{label, replace_labelled};
pub use statement::Bound;
pub(crate) use statement::Statement;
