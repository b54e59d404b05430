//! Shapes and sequences, and the exact tests on them. It relies on nothing but `lanes`, and knows no column or tree.
//!
//! SQL functions and kernels call the same tests, so the two agree to the last bit, on invalid shapes too. A kernel
//! reaches them through an [`Answerer`], in the plane and in space alike.

mod exact;
pub(crate) mod plane;
pub(crate) mod sequence;
pub(crate) mod space;
mod vector;

use std::sync::Arc;

use crate::lanes::{Item, WIDTH, each_lane};

/// Answers one question about two shapes, for a kernel's lanes.
pub trait Answerer: Send + Sync {
    /// Sets the live lanes of each item to the bits of an `f64`. Where a shape is absent, any answer will do.
    fn batch(&self, operands: [&Operand<'_>; 2], items: &[Item], out: &mut [[u64; WIDTH]]);
}

/// Where a kernel finds a shape's numbers.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Outer,
    Inner,
    Given,
    /// In registers, which have [`WIDTH`] lanes for each item.
    Computed {
        varying: bool,
    },
}

/// One of a question's shapes, in all lanes.
pub struct Operand<'a> {
    /// The bits of each of the shape's numbers.
    pub(crate) columns: &'a [&'a [u64]],
    pub(crate) place: Place,
    /// In the plane, what its first number stands for.
    pub(crate) outlines: &'a [Arc<plane::Outline>],
    /// What it stands for if it is a handle.
    pub(crate) sequences: Option<&'a sequence::Sequences>,
}

impl Operand<'_> {
    fn is_varying(&self) -> bool {
        matches!(self.place, Place::Inner | Place::Computed { varying: true })
    }

    #[inline(always)]
    fn start(&self, index: usize, item: &Item) -> usize {
        match self.place {
            Place::Outer => item.outer as usize,
            Place::Inner => item.start as usize,
            Place::Given => 0,
            Place::Computed { .. } => index * WIDTH,
        }
    }
}

/// Answers the live lanes of a batch's item one by one. `answer` takes each operand's place in its columns.
#[inline(always)]
fn answer_lanes(
    operands: [&Operand<'_>; 2],
    (index, item): (usize, &Item),
    out: &mut [u64; WIDTH],
    mut answer: impl FnMut(usize, usize) -> f64,
) {
    let [(a, a_step), (b, b_step)] =
        operands.map(|operand| (operand.start(index, item), usize::from(operand.is_varying())));
    for lane in each_lane(item.live) {
        out[lane] = answer(a + a_step * lane, b + b_step * lane).to_bits();
        if a_step + b_step == 0 {
            return *out = [out[lane]; WIDTH];
        }
    }
}
