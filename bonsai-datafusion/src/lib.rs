//! Runs DataFusion's filters, aggregates and non-equi joins as pruned tree traversals.
//!
//! ```
//! use bonsai_datafusion::BonsaiExt;
//! use datafusion::prelude::SessionContext;
//!
//! # #[tokio::main]
//! # async fn main() -> datafusion::error::Result<()> {
//! let ctx = SessionContext::new().with_bonsai()?;
//! ctx.sql("CREATE TABLE points AS SELECT value % 100 AS x, value / 100 AS y FROM range(10000)").await?;
//! ctx.bonsai_sql("CREATE INDEX p ON points (x, y)").await?;
//! let near = ctx.sql("SELECT * FROM points WHERE x*x + y*y < 10").await?;
//! assert_eq!(near.count().await?, 11);
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

// The layers, lowest first. Each uses only those before it.

mod async_methods;

mod settings;

mod limits;

mod progress;

mod decline;

mod tasks;

mod eval;

mod functions;

mod formats;

mod encode;

mod translate;

mod catalog;

mod exec;

mod rewrite;

mod syntax;

mod rule;

mod remote;

mod prepared;

mod session;

pub use functions::bound_rule::{BoundRule, Trend};
pub use session::{BonsaiExt, Prepared};

/// Internal: shared with Bonsai's front ends and tests, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::exec::join::{CellMap, Locator, Router, Routes, Surveying};
    pub use crate::exec::ranks::window_calls;
    pub use crate::formats::{FileSet, FileTable, Lister, read_geojson, table_of, with_home};
    pub use crate::functions::plane::well_known::{Dimensions, Drawing, Vertex, WkbType};
    pub use crate::functions::plane::{geometry_as_text, geometry_field, polygons_of_rings};
    pub use crate::limits::{address_space_limit, parse_size};
    pub use crate::prepared::{Arguments, Bound};
    pub use crate::progress::{Progress, Step};
    pub use crate::remote::{Cells, Division, Recipe};
    pub use crate::rewrite::{has_node, map_parts};
    pub use crate::session::{Planned, Replacement, StatementCache, new_runtime, new_thread, progress_of};
    pub use crate::settings::{index_unasked, prefer_cranelift, wants_plain_types};
    pub use crate::syntax::{StatementPlanner, parse_statement, plan_statements_with, visit};
    pub use crate::translate::ruled_functions;
    pub use bonsai_index::internal::{Census, Cuts};
}

type Expr = std::sync::Arc<dyn datafusion::physical_expr::PhysicalExpr>;
type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
