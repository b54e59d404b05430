//! Maps decimals, intervals and strings to integers. A [`Ranker`] is made from some *inner* values,
//! and any of those compares with any other value as their integers do.

use std::collections::HashSet;
use std::sync::Arc;

use bonsai_index::internal::{Build, Values};
use datafusion::arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray, Int64Array, make_comparator};
use datafusion::arrow::compute::{SortOptions, cast, sort};
use datafusion::arrow::datatypes::{DataType, Decimal128Type, Int64Type};
use datafusion::common::Result;
use datafusion::common::hash_utils::RandomState;

use crate::eval::{as_bytes, is_text};
use crate::tasks::index_error;

#[derive(Clone, Copy)]
pub(crate) enum Rank {
    /// Of an inner value.
    Of(i64),
    /// The first of two numbers that lie between the neighbouring inner values' ranks.
    InGap(i64),
}

impl Rank {
    fn new(lesser_values: usize, is_inner: bool) -> Self {
        let gap = 3 * lesser_values as i64;
        if is_inner { Rank::Of(gap + 2) } else { Rank::InGap(gap) }
    }

    fn number(self) -> i64 {
        let (Rank::Of(number) | Rank::InGap(number)) = self;
        number
    }
}

/// The distinct strings of an index. All its columns share them, and so can be compared.
#[derive(Debug)]
pub(crate) struct Texts(BinaryViewArray);

impl Texts {
    /// The arrays are of type `BinaryView`.
    pub fn new<'a>(arrays: impl Iterator<Item = &'a ArrayRef>, build: &Build) -> Result<Self> {
        let mut distinct = HashSet::with_hasher(RandomState::default());
        for array in arrays {
            build.check().map_err(index_error)?;
            distinct.extend(array.as_binary_view().iter().flatten());
        }
        let mut sorted: Vec<&[u8]> = distinct.into_iter().collect();
        build.sort(&mut sorted).map_err(index_error)?;
        Ok(Self(BinaryViewArray::from_iter_values(sorted)))
    }

    pub fn rank_of(&self, text: &[u8]) -> Rank {
        let less = count_less(self.0.len(), |index| self.0.value(index) < text);
        Rank::new(less, less < self.0.len() && self.0.value(less) == text)
    }

    /// What a tree holds for an array of numbers, or of text as `BinaryView`.
    pub fn values(&self, array: &ArrayRef, build: &Build) -> Result<Values> {
        let ranks = is_text(array.data_type()).then(|| self.ranker().rank(array, build)).transpose()?;
        Values::new(ranks.as_ref().unwrap_or(array)).map_err(index_error)
    }

    pub fn ranker(&self) -> Ranker {
        Ranker::Search(Arc::new(self.0.clone()))
    }

    pub fn bytes(&self) -> usize {
        self.0.get_buffer_memory_size()
    }
}

/// How many of `len` sorted values pass `is_less`.
fn count_less(len: usize, is_less: impl Fn(usize) -> bool) -> usize {
    let (mut less, mut not_less) = (0, len);
    while less < not_less {
        let middle = less.midpoint(not_less);
        if is_less(middle) { less = middle + 1 } else { not_less = middle }
    }
    less
}

pub(crate) enum Ranker {
    /// Decimals, where every inner one lies strictly inside the range of `i64`.
    Clamp,
    /// The inner values in order, without NULLs.
    Search(ArrayRef),
}

impl Ranker {
    pub fn new(inner: &ArrayRef) -> Result<Self> {
        let inner = rankable(inner)?;
        let fits = |value: i128| value.unsigned_abs() < i64::MAX as u128;
        let decimals = inner.as_primitive_opt::<Decimal128Type>();
        if decimals.is_some_and(|decimals| decimals.iter().flatten().all(fits)) {
            return Ok(Ranker::Clamp);
        }
        let sorted = sort(&inner, Some(SortOptions { descending: false, nulls_first: false }))?;
        Ok(Ranker::Search(sorted.slice(0, sorted.len() - sorted.null_count())))
    }

    pub fn rank(&self, values: &ArrayRef, build: &Build) -> Result<ArrayRef> {
        let values = rankable(values)?;
        let Ranker::Search(sorted) = self else {
            let clamp = |value: i128| value.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
            return Ok(Arc::new(values.as_primitive::<Decimal128Type>().unary::<_, Int64Type>(clamp)));
        };
        let values = if sorted.data_type() == &DataType::BinaryView { as_bytes(&values)? } else { values };
        let compare = make_comparator(sorted, &values, SortOptions::default())?;
        let rank = |row: usize| {
            let less = count_less(sorted.len(), |index| compare(index, row).is_lt());
            Rank::new(less, less < sorted.len() && compare(less, row).is_eq()).number()
        };
        let mut ranks = vec![0; values.len()];
        let fill = |offset: usize, piece: &mut [i64]| {
            (offset..).zip(piece).for_each(|(row, slot)| *slot = rank(row))
        };
        build.pieces(&mut ranks, 8, &fill).map_err(index_error)?;
        Ok(Arc::new(Int64Array::new(ranks.into(), values.nulls().cloned())))
    }
}

fn rankable(values: &ArrayRef) -> Result<ArrayRef> {
    match values.data_type() {
        DataType::Dictionary(_, value_type) => rankable(&cast(values, value_type)?),
        &DataType::Decimal32(_, scale) | &DataType::Decimal64(_, scale) => {
            Ok(cast(values, &DataType::Decimal128(38, scale))?)
        }
        _ => Ok(Arc::clone(values)),
    }
}
