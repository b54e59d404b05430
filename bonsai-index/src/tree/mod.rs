//! The packed, wide, immutable tree.
//!
//! A [`Layout`] says which rows each node holds. Each [`TreeColumn`] holds one column in that
//! order, and its bounds and reductions for every node. Siblings have consecutive ids, so one bound
//! of all the children of a node is contiguous.

mod column;
mod layout;
mod measure;
mod median_splits;
mod order;
mod select;
mod surface_area;
mod volumes;

use std::sync::Arc;

use bonsai_planner::internal::{Annotation, Content, Reducer, TreeSpec, Variant};

pub(crate) use column::Stored;
pub use column::{Summary, TreeColumn};
pub use layout::{Groups, Layout, Ordered};
pub use measure::{Fold, Measure};
pub use order::ordering_bytes;
pub use volumes::Enclosure;

use crate::build::Build;
use crate::column::Values;
use crate::error::Result;

/// Rows that search a tree are ordered down to runs of this many.
const PROBE_RUN: usize = 256;

/// The most rows in a leaf that users may ask for.
pub const LEAF_SIZES: std::ops::RangeInclusive<usize> = 1..=4096;

#[derive(Debug, Clone)]
pub struct Tree {
    pub layout: Arc<Layout>,
    pub columns: Vec<Arc<TreeColumn>>,
}

impl Tree {
    /// Bounds each of `sources`, and stores its `folds`.
    pub fn new(ordered: &Ordered, sources: &[Values], folds: &[Vec<Fold>], build: &Build) -> Result<Self> {
        let column = |at: usize, source: &Values| {
            TreeColumn::new(ordered, source, Summary::BoundsAnd(&folds[at]), build).map(Arc::new)
        };
        Self::with_columns(ordered, sources, |a, b| folds[a] == folds[b], column)
    }

    /// `column` makes each source's column. Sources that are one in memory, and `alike`, share theirs.
    pub fn with_columns<E>(
        ordered: &Ordered,
        sources: &[Values],
        alike: impl Fn(usize, usize) -> bool,
        column: impl Fn(usize, &Values) -> Result<Arc<TreeColumn>, E>,
    ) -> Result<Self, E> {
        let mut columns: Vec<Arc<TreeColumn>> = Vec::new();
        for (at, source) in sources.iter().enumerate() {
            let twin = (0..at).find(|&earlier| sources[earlier].is_shared_with(source) && alike(earlier, at));
            columns.push(twin.map_or_else(|| column(at, source), |twin| Ok(Arc::clone(&columns[twin])))?);
        }
        Ok(Self { layout: Arc::clone(&ordered.layout), columns })
    }

    pub fn bytes(&self) -> usize {
        let is_first =
            |at: &usize| !self.columns[..*at].iter().any(|other| Arc::ptr_eq(other, &self.columns[*at]));
        self.layout.bytes()
            + (0..self.columns.len()).filter(is_first).map(|at| self.columns[at].bytes()).sum::<usize>()
    }
}

/// The spec of a packed tree. A leaf is a `Node` whose one child is its `Rows`.
pub fn packed_spec(bounds: impl IntoIterator<Item = Annotation>, stored: &[Reducer]) -> TreeSpec {
    let node = Variant::new("Node", Content::Children, "children")
        .with(bounds)
        .with([Annotation::Count])
        .with(stored.iter().copied().map(Annotation::Reduction));
    TreeSpec::new("Packed", [vec![node], list_spec().variants].concat())
}

/// The spec of rows with no tree above them, such as the probes of a single-index join.
pub fn list_spec() -> TreeSpec {
    TreeSpec::new("List", vec![Variant::new("Rows", Content::Elements, "rows")])
}
