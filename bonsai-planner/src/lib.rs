//! Bonsai's compiler. It turns a query over sets into one fused, pruned tree traversal, and it
//! knows nothing of DataFusion or of data.
//!
//! Take `count(filter(x * x < 10, t))`, on a tree that stores the bounds of `x` and a row count:
//!
//! | Stage | Result |
//! | --- | --- |
//! | `expr`, `ops` | `x * x < 10`, as nodes in an arena |
//! | `request`, `query`, `spec` | `reduce(count, map(1, filter(x * x < 10, t)))`, and what `t` stores |
//! | `analysis` | always: `max(-x.lo, x.hi)² < 10`; maybe: `max(x.lo, -x.hi, 0)² < 10` |
//! | `lower`, `ttir` | `if always: upd a with the stored count, elif maybe: from t` |
//!
//! Nothing here is public. Use `bonsai-index`, which exports the types that describe queries and shapes.

// Each uses only those above it.
mod simd;
mod value;

mod error;
mod facts;
mod space;

mod summary;

mod expr;
mod ops;

mod analysis;
mod reducer;
mod spec;

mod query;
mod ttir;

mod lower;
mod merge;
mod request;
mod typed;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    /// What `bonsai-index` exports again. Only there is it public.
    pub mod api {
        pub use crate::space::{Aabb, Point3, Ray, Segment, Shape, Sphere, Triangle, Volume};
        pub use crate::typed::{
            Axis, Datum, Element, Expr, Mapped, Number, Reduction, Scalar, Set, SetQuery, Sum, constant,
            parameter, point3,
        };
    }

    pub use crate::expr::{ExprId, Field, Part, Side, Signature};
    pub use crate::space::{Form, LARGEST_NUMBER, LEAST_MARGIN, MARGIN, MOST_NUMBERS, Nature};
    pub use crate::typed::{
        Column, Draft, Ending, Folder, Held, Outcome, States, Syntax, folder, held, lanes, open,
    };
    pub use crate::{
        analysis::*, error::*, facts::*, lower::*, merge::*, ops::*, query::*, reducer::*, request::*,
        simd::*, spec::*, summary::*, ttir::*, value::*, with_widest_vectors,
    };
}
