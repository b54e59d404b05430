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
//! Nothing here is public. Use `bonsai-index`, which exports the types that describe queries and shapes.

mod analysis;
mod error;
mod expr;
mod lower;
mod ops;
mod query;
mod shape;
mod spec;
mod ttir;
mod typed;
mod vectors;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    /// What `bonsai-index` exports again. Only there is it public.
    pub mod api {
        pub use crate::shape::{Aabb, Point3, Ray, Segment, Shape, Sphere, Triangle, Volume};
        pub use crate::typed::{
            Axis, Datum, Element, Expr, Mapped, Number, Reduction, Scalar, Set, SetQuery, Sum, constant,
            parameter, point3,
        };
    }

    pub use crate::analysis::{Assumptions, Facts, Kinds, Known, Order, Scores, Test, Ties, analyse};
    pub use crate::error::PlanError;
    pub use crate::expr::{Arena, ExprId, Field, Node, Part, Range, Side, Type, Value};
    pub use crate::lower::lower;
    pub use crate::ops::{
        Angle, Arith, Ask, Before, Calendar, Checked, Choice, Compare, Doubt, EXACT_INTEGERS, End, Figure,
        Foreign, IntervalFunction, LARGEST_COORDINATE, Lean, Library, LibraryBound, Logic, MOST_OPERANDS,
        Metric, Monotone, Op, Primitive, Probe, Question, Relation, SHAPE_FIELDS, SINE_SERIES, SOLID_FIELD,
        Sign, Solid, TryCast, UNSURE, WithinDistance, without_probes,
    };
    pub use crate::query::{Best, Monoid, Query, Reducer};
    pub use crate::shape::{Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, MOST_NUMBERS, Nature};
    pub use crate::spec::{Annotation, Content, TreeSpec, Variant};
    pub use crate::ttir::{Arm, Condition, Program, Stmt, Update};
    pub use crate::typed::{
        Column, Draft, Ending, Folder, Held, Outcome, States, Syntax, folder, held, lanes, open,
    };
    pub use crate::vectors::with_widest_vectors;
}
