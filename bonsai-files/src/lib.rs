//! Opens paths and URLs, and reads files as people save them. What is ambiguous gets a message that names the option to set.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `install`, `planner`, `calls`, `opening` | Make tables of paths, of `read_csv` and its kin, and of CREATE EXTERNAL TABLE |
//! | `format`, `options`, `source`, `request` | Give DataFusion the formats that are surveyed |
//! | `stores`, `credentials`, `responses` | Open object stores, and word their failures |
//! | `location`, `input`, `decode` | Fetch, decompress and decode |
//! | `dialect`, `delimiter`, `header`, `quotes`, `records` | Find how a CSV file is laid out, and then its rows |
//! | `chunk`, `cells`, `moments` | Hold rows by column, and find what a cell can be |
//! | `tally`, `dates`, `columns`, `convert` | Find a column's type from all its cells, and give it that |
//! | `surveyor`, `survey`; `csv`, `json`, `workbook`, `genomes` | *Survey* a whole file, and then read it |
//! | `blocks`, `parallel`, `kept` | Do both for parts of a CSV file side by side, with one read |
//! | `merge`, `written` | Make one schema of several files', and mark the columns that were text |
//! | `as_written` | Gives such a column's text to a statement that parses it itself |
//! | `layers` | Reads whole the files of GIS programs, and point clouds |
//! | `excerpt` | Shows where in its statement an error lies |

mod as_written;
mod blocks;
mod calls;
mod cells;
mod chunk;
mod columns;
mod convert;
mod credentials;
mod csv;
mod dates;
mod decode;
mod delimiter;
mod dialect;
mod excerpt;
mod fault;
mod format;
mod genomes;
mod header;
mod input;
mod install;
mod json;
mod kept;
mod layers;
mod location;
mod merge;
mod moments;
mod opening;
mod options;
mod parallel;
mod planner;
mod quotes;
mod records;
mod request;
mod responses;
mod source;
mod stores;
mod survey;
mod surveyor;
mod tally;
mod workbook;
mod written;

/// Internal: shared with Bonsai's front ends, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::decode::Decoded;
    pub use crate::excerpt::excerpt;
    pub use crate::install::install;
    pub use crate::opening::{is_data_file, missing};
    pub use crate::stores::resources;
}

/// Tells the user how a file was read.
type Notify = std::sync::Arc<dyn Fn(String) + Send + Sync>;
