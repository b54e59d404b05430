//! Reads CSV and JSON as people save them. What is ambiguous is an error that names the option to set.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `paths`, `format`, `options`, `source` | Make tables of files, for DataFusion |
//! | `input` | Decompresses and decodes |
//! | `dialect`, `records` | Find a CSV file's delimiter and header, and then its rows |
//! | `cells`, `columns` | Find what a cell can be, and so a column's type |
//! | `csv`, `json`, `survey` | *Survey* a whole file, and then read it |

mod cells;
mod columns;
mod csv;
mod dialect;
mod fault;
mod format;
mod input;
mod json;
mod options;
mod paths;
mod records;
mod source;
mod survey;

use std::sync::Arc;

use bonsai_datafusion::internal::Progress;
use datafusion::catalog::DynamicFileCatalog;
use datafusion::common::Result;
use datafusion::prelude::SessionContext;

use format::TextFormatFactory;
use options::Syntax;
use paths::Paths;

/// Takes over both formats, and makes a path in quotes a table.
pub fn install(ctx: &SessionContext, progress: &Arc<Progress>) -> Result<()> {
    for syntax in [Syntax::Csv, Syntax::Json] {
        ctx.state_ref()
            .write()
            .register_file_format(Arc::new(TextFormatFactory::new(syntax, progress)), true)?;
    }
    let catalogs = Arc::clone(ctx.state().catalog_list());
    ctx.register_catalog_list(Arc::new(DynamicFileCatalog::new(catalogs, Arc::new(Paths::new(ctx)))));
    Ok(())
}
