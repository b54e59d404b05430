//! Packed trees over Arrow batches, and queries that run as pruned traversals of them. It needs no DataFusion.
//!
//! Describe an [`Index`], write a query with [`Set`]'s operators, compile it once, and run it from any thread.
//! [`Compiler`] has an example. To extend it, implement [`Shape`], [`Volume`] or [`Reduction`], and supply [`Relations`].

// | Stage | Job |
// | --- | --- |
// | `shape`, `solid` | Test shapes exactly, in the plane and in space |
// | `column` | Reads an Arrow array or some shapes as numbers, and finds their facts |
// | `tree` | Orders the rows, packs the nodes, and stores their bounds and reductions |
// | `kernel` | Tests 16 nodes or rows at a time, by interpreter or in machine code |
// | `driver` | Performs the actions of TTIR that the kernels' masks select |
// | `zones` | Runs a kernel on bounds that a file has stored |
// | `api` | Puts those together for typed queries |
mod api;
mod column;
mod driver;
mod error;
mod kernel;
mod shape;
mod solid;
mod tree;
mod zones;

/// The release of Arrow whose arrays and batches this crate takes.
pub use arrow;

pub use api::{Compiled, Compiler, Error, Index, IndexBuilder, Parameters, Work, array};
#[doc(inline)]
pub use bonsai_planner::internal::api::{
    Aabb, Axis, Datum, Element, Expr, Mapped, Number, Point3, Ray, Reduction, Scalar, Segment, Set, SetQuery,
    Shape, Sphere, Sum, Triangle, Volume, constant, parameter, point3,
};
pub use solid::Relations;

#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
struct Manual;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::column::{ShapeColumns, Solids, Values, key_type};
    pub use crate::driver::{
        Accumulators, Block, Counters, Cursor, Estimate, Found, Pairs, Slots, Traversal, Work,
    };
    pub use crate::error::IndexError;
    pub use crate::kernel::{Compile, each_lane, lanes_where, least};
    pub use crate::shape::{EARTH_RADIUS, Extent, Outline, Role, Shape, ShapeBuilder};
    pub use crate::solid::{Answerer, closest_point, outcomes, standard_answerer};
    pub use crate::tree::{
        Build, Enclosure, Fold, Groups, LEAF_SIZES, Layout, Measure, Ordered, Span, Summary, Tree,
        TreeColumn, WIDTH, list_spec, ordering_bytes, packed_spec,
    };
    pub use crate::zones::{Verdict, ZoneBounds, judge};
}
