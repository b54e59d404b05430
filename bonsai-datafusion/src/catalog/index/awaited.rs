//! A value that is the same for all rows, but is known only once the query runs.

use std::sync::Arc;

use bonsai_index::internal::Values;
use datafusion::arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};

use crate::Expr;
use crate::encode::{Rank, Texts, numbers};
use crate::eval::{as_bytes, evaluate, is_text};

pub(crate) struct Awaited {
    pub(super) expr: Expr,
    /// Text is known by the least rank that it may have, and by the greatest. Those differ if the index lacks it.
    pub(super) is_greatest: bool,
}

impl Awaited {
    /// `None` if it fails, or is not a value that a tree holds by itself.
    pub fn value(&self, one_row: &RecordBatch, texts: &Texts) -> Option<Values> {
        let value = evaluate(&self.expr, one_row).ok()?;
        if !is_text(value.data_type()) {
            return numbers(&value).ok();
        }
        let rank = |text| match texts.rank_of(text) {
            Rank::Of(rank) => rank,
            Rank::InGap(start) => start + i64::from(self.is_greatest),
        };
        let bytes = as_bytes(&value).ok()?;
        let ranks: Int64Array = bytes.as_binary_view().iter().map(|text| text.map(rank)).collect();
        Values::new(&(Arc::new(ranks) as ArrayRef)).ok()
    }
}
