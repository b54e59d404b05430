//! The AND and the OR of the integers beneath each node.

use bonsai_planner::internal::{BITS, Summary};

use super::{Beneath, Stored, Summarised, Summariser};
use crate::column::{Native, with_native};
use crate::error::Result;

pub(super) struct Bits;

impl Summariser for Bits {
    fn summary(&self) -> Summary {
        BITS
    }

    fn summarise(&self, rows: &Beneath<'_>, _: &Summarised) -> Result<Stored> {
        with_native!(rows.values.ty(), T => rows.words(
            [u64::MAX, 0],
            |number: T| [number.lane(); 2],
            |a, b| [a[0] & b[0], a[1] | b[1]],
            T::from_lane,
        ))
    }
}
