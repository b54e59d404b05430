//! Maps decimals, intervals and strings to integers, so that any inner value compares with any
//! outer value as their integers do.

use std::sync::Arc;

use bonsai_index::internal::Build;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, Int64Array, make_comparator};
use datafusion::arrow::compute::{SortOptions, cast, sort};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Int64Type};
use datafusion::common::Result;

use crate::exec::index_error;

pub(super) enum Ranker {
    /// Decimals, where every inner one lies strictly inside the range of `i64`.
    Clamp,
    /// The inner values in order, without NULLs.
    Search(ArrayRef),
}

impl Ranker {
    pub fn new(inner: &ArrayRef) -> Result<Self> {
        let inner = plain(inner)?;
        let fits = |value: i128| value.unsigned_abs() < i64::MAX as u128;
        if inner
            .as_primitive_opt::<Decimal128Type>()
            .is_some_and(|decimals| decimals.iter().flatten().all(fits))
        {
            return Ok(Ranker::Clamp);
        }
        let sorted = sort(&inner, Some(SortOptions { descending: false, nulls_first: false }))?;
        Ok(Ranker::Search(sorted.slice(0, sorted.len() - sorted.null_count())))
    }

    pub fn rank(&self, values: &ArrayRef, build: &Build) -> Result<ArrayRef> {
        let values = plain(values)?;
        let Ranker::Search(sorted) = self else {
            let clamp = |value: i128| value.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
            return Ok(Arc::new(values.as_primitive::<Decimal128Type>().unary::<_, Int64Type>(clamp)));
        };
        let compare = make_comparator(sorted, &values, SortOptions::default())?;
        // Inner values get odd ranks, and a value between two of them the even rank between.
        let rank = |row: usize| {
            let (mut less, mut not_less) = (0, sorted.len());
            while less < not_less {
                let middle = less.midpoint(not_less);
                if compare(middle, row).is_lt() { less = middle + 1 } else { not_less = middle }
            }
            2 * less as i64 + i64::from(less < sorted.len() && compare(less, row).is_eq())
        };
        let mut ranks = vec![0; values.len()];
        let fill = |offset: usize, piece: &mut [i64]| {
            (offset..).zip(piece).for_each(|(row, slot)| *slot = rank(row))
        };
        build.pieces(&mut ranks, 8, &fill).map_err(index_error)?;
        Ok(Arc::new(Int64Array::new(ranks.into(), values.nulls().cloned())))
    }
}

fn plain(values: &ArrayRef) -> Result<ArrayRef> {
    match values.data_type() {
        DataType::Dictionary(_, value_type) => plain(&cast(values, value_type)?),
        &DataType::Decimal32(_, scale) | &DataType::Decimal64(_, scale) => {
            Ok(cast(values, &DataType::Decimal128(38, scale))?)
        }
        _ => Ok(Arc::clone(values)),
    }
}
