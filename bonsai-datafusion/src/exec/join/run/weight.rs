//! Estimates the memory that rows take in a chunk, with all that a round builds on them.

use bonsai_index::internal::ordering_bytes;
use datafusion::arrow::array::RecordBatch;

use crate::encode::{is_outline, is_sketch, space_bytes};
use crate::eval::sizes;
use crate::exec::join::Hand;
use crate::exec::join::plan::{Family, JoinPlan};

const OUTLINE_BYTES_PER_BYTE: usize = 2;
/// A token's place in a table and in two lists, and its tree.
const BYTES_PER_TOKEN: usize = 96;
const TOKEN_BYTES_PER_BYTE: usize = 8;
/// Nodes and marks; and each key computed, copied and bounded.
const TREE_BYTES_PER_ROW: usize = 8;
const BYTES_PER_KEY: usize = 20;
const BYTES_PER_EQUALITY_KEY: usize = 24;

#[derive(Clone, Copy)]
pub(super) struct Weighed {
    pub rows: usize,
    pub weight: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Weigher {
    tree_bytes_per_row: usize,
    /// What outlines, vectors or tokens will take for each byte of a column that is not of plain numbers.
    prepared_per_byte: usize,
}

impl Weigher {
    pub fn new(plan: &JoinPlan, hand: Hand) -> Self {
        let terms = plan.terms.iter().filter(|_| plan.fused.is_none());
        let tree_bytes_per_row = TREE_BYTES_PER_ROW
            + ordering_bytes(plan.condition_keys(hand).len())
            + plan.keys(hand).iter().map(|key| BYTES_PER_KEY + space_bytes(&key.expr)).sum::<usize>()
            + terms.map(|terms| terms.bytes_per_row(hand)).sum::<usize>()
            + BYTES_PER_TOKEN * plan.tokens.as_ref().map_or(0, |tokens| tokens.families.len())
            + BYTES_PER_EQUALITY_KEY * plan.stock.equality_keys[hand].len();
        let prepared_per_byte = match &plan.tokens {
            Some(tokens) if !tokens.families.iter().all(Family::is_of_keys) => TOKEN_BYTES_PER_BYTE,
            _ if plan.keys(hand).iter().any(|key| is_outline(&key.expr) || is_sketch(&key.expr)) => {
                OUTLINE_BYTES_PER_BYTE
            }
            _ => 0,
        };
        Self { tree_bytes_per_row, prepared_per_byte }
    }

    pub fn weighed(self, batch: &RecordBatch) -> Weighed {
        Weighed { rows: batch.num_rows(), weight: self.weigh(batch) }
    }

    pub fn weigh(self, batch: &RecordBatch) -> usize {
        let mut bytes = batch.num_rows() * self.tree_bytes_per_row;
        for column in batch.columns() {
            let (own, viewed) = sizes(column);
            // Joining the batches into one copies all but the bytes that views point to.
            bytes += 2 * own + viewed;
            if column.data_type().primitive_width().is_none() {
                bytes += self.prepared_per_byte * (own + viewed);
            }
        }
        bytes
    }
}

/// The rows' own bytes.
pub(super) fn plain_bytes(batch: &RecordBatch) -> usize {
    batch.columns().iter().map(sizes).map(|(own, viewed)| own + viewed).sum()
}
