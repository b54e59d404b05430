//! The packed, wide, immutable tree.
//!
//! A [`Layout`] says which rows each node holds. Each [`TreeColumn`] holds one column in that
//! order, and its summaries for every node. Siblings have consecutive ids, so one word
//! of all the children of a node is contiguous. Summaries are taken from the rows once they are in order, so the order
//! affects only speed. This relies on `column` and `summary`, and knows no query.

mod branches;
mod column;
mod cuts;
mod deal;
mod distribute;
mod layout;
mod median_splits;
mod nearness_splits;
mod order;
mod partition;
mod ranked_splits;
mod refinement;
mod select;
mod surface_area;

use std::fmt;
use std::sync::Arc;

use bonsai_planner::internal::{Kinds, Summary};

pub use column::TreeColumn;
pub use cuts::Cuts;
pub use layout::{GroupLists, Groups, Layout, Ordered};
pub use nearness_splits::has_many_dimensions;
pub use order::ordering_bytes;

use crate::build::Build;
use crate::column::Values;
use crate::error::Result;
use crate::summary::Summaries;

/// Rows that search a tree are ordered down to runs of this many.
const PROBE_RUN: usize = 256;

/// The most rows in a leaf that users may ask for.
pub const LEAF_SIZES: std::ops::RangeInclusive<usize> = 1..=4096;

/// One of `rows` for each number. Multiples of the golden ratio fall in step with no period in the data.
pub(crate) fn sampled_row(number: usize, rows: usize) -> usize {
    ((number as f64 * 0.618_033_988_75).fract() * rows as f64) as usize
}

#[derive(Clone)]
pub struct Tree {
    pub layout: Arc<Layout>,
    pub columns: Vec<Arc<TreeColumn>>,
}

impl Tree {
    /// Keeps some summaries of each of `sources`. With none, it is only a list of the rows.
    pub fn new(
        ordered: &Ordered,
        sources: &[Values],
        summaries: Option<&[Summaries]>,
        build: &Build,
    ) -> Result<Self> {
        Self::reusing(ordered, sources, summaries, |_| None, build)
    }

    /// `built` may give a column that has a source's values in this order. It is shared if it keeps all that is wanted,
    /// and so is that of an earlier source that is the same in memory.
    pub fn reusing(
        ordered: &Ordered,
        sources: &[Values],
        summaries: Option<&[Summaries]>,
        built: impl Fn(usize) -> Option<Arc<TreeColumn>>,
        build: &Build,
    ) -> Result<Self> {
        let mut columns: Vec<Arc<TreeColumn>> = Vec::new();
        for (at, source) in sources.iter().enumerate() {
            let wanted = summaries.map(|summaries| &summaries[at]);
            let keeps_all = |column: &Arc<TreeColumn>| {
                wanted
                    .iter()
                    .flat_map(|wanted| wanted.list())
                    .all(|one| column.summaries().any(|kept| kept == one))
            };
            let twins = columns.iter().zip(sources).filter(|(_, earlier)| earlier.is_shared_with(source));
            let twin = twins.map(|(column, _)| Arc::clone(column)).chain(built(at)).find(keeps_all);
            columns.push(
                twin.map_or_else(|| TreeColumn::new(ordered, source, wanted, build).map(Arc::new), Ok)?,
            );
        }
        Ok(Self { layout: Arc::clone(&ordered.layout), columns })
    }

    /// Each column's summaries, as a query's source lists them.
    pub fn summaries(&self) -> impl Iterator<Item = (usize, Summary)> {
        self.columns
            .iter()
            .enumerate()
            .flat_map(|(at, column)| column.summaries().map(move |summary| (at, summary)))
    }

    /// Whether a column is NULL in all of each subtree's rows, or in none.
    pub fn keeps_nulls_apart(&self, column: usize) -> bool {
        let Some(kinds) = self.columns.get(column).and_then(|column| column.kinds()) else { return false };
        self.layout.subtrees.iter().all(|subtree| {
            let own = &kinds[subtree.rows.range()];
            [0, own.len()].contains(&own.iter().filter(|&&kind| kind == Kinds::NULL.bits()).count())
        })
    }

    pub fn bytes(&self) -> usize {
        let is_first =
            |at: &usize| !self.columns[..*at].iter().any(|other| Arc::ptr_eq(other, &self.columns[*at]));
        self.layout.bytes()
            + (0..self.columns.len()).filter(is_first).map(|at| self.columns[at].bytes()).sum::<usize>()
    }
}

impl fmt::Debug for Tree {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.summaries()).finish()
    }
}
