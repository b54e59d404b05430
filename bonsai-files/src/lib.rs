//! Opens paths and URLs, and reads CSV and JSON as people save them. What is ambiguous is an error that names the option to set.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `paths`, `urls`, `format`, `options`, `source`, `request` | Make tables of files, for DataFusion |
//! | `stores`, `credentials`, `responses` | Open object stores, and word their failures |
//! | `location`, `input`, `decode` | Fetch, decompress and decode |
//! | `dialect`, `quotes`, `records` | Find a CSV file's delimiter and header, and then its rows |
//! | `chunk`, `cells`, `columns`, `convert` | Hold rows by column, find what a cell can be and so a column's type, and give it that |
//! | `csv`, `json`, `survey` | *Survey* a whole file, and then read it |
//! | `blocks`, `parallel`, `kept` | Do both for parts of a CSV file side by side, with one read |
//! | `merge` | Makes one schema of several files' |
//! | `layers` | Reads the files of GIS programs |

mod blocks;
mod cells;
mod chunk;
mod columns;
mod convert;
mod credentials;
mod csv;
mod decode;
mod dialect;
mod fault;
mod format;
mod input;
mod json;
mod kept;
mod layers;
mod location;
mod merge;
mod options;
mod parallel;
mod paths;
mod quotes;
mod records;
mod request;
mod responses;
mod source;
mod stores;
mod survey;
mod urls;

/// Internal: shared with Bonsai's front ends, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::decode::Decoded;
    pub use crate::paths::install;
    pub use crate::stores::resources;
}

/// Tells the user how a file was read.
type Notify = std::sync::Arc<dyn Fn(String) + Send + Sync>;
