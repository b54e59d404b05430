//! Bonsai's compiler. It turns a query over sets into one fused, pruned tree traversal, and it
//! knows nothing of DataFusion or of data.
//!
//! Take `count(filter(x * x < 10, t))`, on a tree that stores the bounds of `x` and a row count:
//!
//! | Stage | Result |
//! | --- | --- |
//! | `expr`, `ops` | `x * x < 10`, as nodes in an arena |
//! | `query`, `spec` | `reduce(count, map(1, filter(x * x < 10, t)))`, and what `t` stores |
//! | `analysis` | always: `max(-x.lo, x.hi)² < 10`; maybe: `max(x.lo, -x.hi, 0)² < 10` |
//! | `lower`, `ttir` | `if always: upd a with the stored count, elif maybe: from t` |
//!
//! This crate has no public interface yet. Use `bonsai-datafusion`.

mod analysis;
mod error;
mod expr;
mod lower;
mod ops;
mod query;
mod spec;
mod ttir;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::analysis::{Assumptions, Facts, Kinds, Known, Order, Scores, Test, analyse};
    pub use crate::error::PlanError;
    pub use crate::expr::{Arena, ExprId, Field, Node, Part, Range, Side, Type, Value};
    pub use crate::lower::lower;
    pub use crate::ops::{
        Angle, Arith, Before, Calendar, Checked, Choice, Compare, Doubt, End, Figure, Foreign,
        IntervalFunction, LARGEST_COORDINATE, Library, LibraryBound, Logic, MOST_OPERANDS, Metric, Monotone,
        Op, Primitive, Probe, Relation, SHAPE_FIELDS, SINE_SERIES, Sign, TryCast, UNSURE, WithinDistance,
        without_probes,
    };
    pub use crate::query::{Best, Monoid, Query, Reducer};
    pub use crate::spec::{Annotation, Content, TreeSpec, Variant};
    pub use crate::ttir::{Arm, Condition, Program, Stmt, Update};
}
