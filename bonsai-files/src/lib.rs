//! Reads CSV and JSON as people save them. What is ambiguous is an error that names the option to set.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `paths`, `format`, `options`, `source` | Make tables of files, for DataFusion |
//! | `input`, `decode` | Decompress and decode |
//! | `dialect`, `quotes`, `records` | Find a CSV file's delimiter and header, and then its rows |
//! | `cells`, `columns` | Find what a cell can be, and so a column's type |
//! | `csv`, `json`, `survey` | *Survey* a whole file, and then read it |
//! | `merge` | Makes one schema of several files' |

mod cells;
mod columns;
mod csv;
mod decode;
mod dialect;
mod fault;
mod format;
mod input;
mod json;
mod merge;
mod options;
mod paths;
mod quotes;
mod records;
mod source;
mod survey;

/// Internal: shared with Bonsai's front ends, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::decode::Decoded;
    pub use crate::paths::install;
}

/// Tells the user how a file was read.
type Notify = std::sync::Arc<dyn Fn(String) + Send + Sync>;
