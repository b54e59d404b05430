//! Packed trees over Arrow arrays, and the machinery that runs TTIR on them.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `shape` | Prepares shapes, and tests them exactly |
//! | `column` | Reads an Arrow array or some shapes as numbers, and finds their facts |
//! | `tree` | Orders the rows, packs the nodes, and stores their bounds and reductions |
//! | `kernel` | Tests 16 nodes or rows at a time, by interpreter or by Cranelift |
//! | `driver` | Performs the actions of TTIR that the kernels' masks select |
//!
//! This crate has no public interface yet. Use `bonsai-datafusion`.

mod column;
mod driver;
mod error;
mod kernel;
mod shape;
mod tree;

/// Internal: shared with Bonsai's other crates, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::column::{ShapeColumns, Values, key_type};
    pub use crate::driver::{
        Accumulators, Block, Counters, Cursor, Estimate, Found, Pairs, Slots, Traversal, Work,
    };
    pub use crate::error::IndexError;
    pub use crate::kernel::Compile;
    pub use crate::shape::{EARTH_RADIUS, Extent, Outline, Role, Shape, ShapeBuilder};
    pub use crate::tree::{
        Build, Fold, Groups, Layout, Measure, Ordered, Span, Summary, Tree, TreeColumn, WIDTH, list_spec,
        ordering_bytes, packed_spec,
    };
}
