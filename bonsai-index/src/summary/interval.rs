//! The least and the greatest number beneath each node: an interval, or one field's part of a box.

use bonsai_planner::internal::Summary;

use super::{Beneath, Stored, Summarised, Summariser};
use crate::column::{Native, with_native};
use crate::error::Result;

pub(super) struct Ends(pub Summary);

impl Summariser for Ends {
    fn summary(&self) -> Summary {
        self.0
    }

    /// Ordinals keep the zeros apart, so that the ends also serve as minimum and maximum.
    fn summarise(&self, rows: &Beneath<'_>, _: &Summarised) -> Result<Stored> {
        with_native!(rows.values.ty(), T => rows.words(
            [T::TOP.ordinal(), T::BOTTOM.ordinal()],
            |number: T| [number.ordinal(); 2],
            |a, b| [a[0].min(b[0]), a[1].max(b[1])],
            T::from_ordinal,
        ))
    }
}
