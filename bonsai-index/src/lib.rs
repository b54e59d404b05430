//! Packed trees over Arrow batches, and queries that run as pruned traversals of them. It needs no DataFusion.
//!
//! Describe an [`Index`], write a query with [`Set`]'s operators, compile it once, and run it from any thread.
//! [`Compiler`] has an example. To extend it, implement [`Shape`], [`Volume`] or [`Reduction`], and supply [`Relations`].

// Each uses only those above it.
mod error;
mod lanes;
mod prefetch;
mod scores;

mod build;
mod geometry;

mod column;
mod summary;
mod tree;

mod cells;
mod kernel;
mod merge;

mod driver;
mod pieces;
mod zones;

mod api;

/// The release of Arrow whose arrays and batches this crate takes.
pub use arrow;

pub use api::{Compiled, Compiler, Error, Index, IndexBuilder, Parameters, Work, array};
#[doc(inline)]
pub use bonsai_planner::internal::api::{
    Aabb, Axis, Datum, Element, Expr, Mapped, Number, Point3, Ray, Reduction, Scalar, Segment, Set, SetQuery,
    Shape, Sphere, Sum, Triangle, Volume, constant, parameter, point3,
};
pub use geometry::space::Relations;

#[cfg(doctest)]
#[doc = include_str!("../../docs/rust.md")]
struct Manual;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::geometry::{plane::*, sequence::*, space::*};
    pub use crate::{
        build::*, cells::*, column::*, driver::*, error::*, kernel::*, lanes::*, merge::*, pieces::*,
        scores::*, summary::*, tree::*, zones::*,
    };
}
