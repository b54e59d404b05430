//! Lists of any kind, seen as one.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err};

use super::{decoded, plain_type};

/// `None` unless [`Lists`] takes this type.
pub(crate) fn element_type(list: &DataType) -> Option<&DataType> {
    match list {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(plain_type(item.data_type()))
        }
        _ => None,
    }
}

pub(crate) struct Lists {
    /// A NULL list may have some too. They are never a dictionary.
    pub elements: ArrayRef,
    /// Where each list starts, and where the last ends.
    pub starts: Vec<usize>,
    pub nulls: Option<NullBuffer>,
}

impl Lists {
    pub fn new(array: &ArrayRef) -> Result<Self> {
        fn parts<O: OffsetSizeTrait>(array: &ArrayRef) -> (&ArrayRef, Vec<usize>) {
            let lists = array.as_list::<O>();
            (lists.values(), lists.offsets().iter().map(|start| start.as_usize()).collect())
        }
        let (elements, mut starts) = match array.data_type() {
            DataType::List(_) => parts::<i32>(array),
            DataType::LargeList(_) => parts::<i64>(array),
            &DataType::FixedSizeList(_, len) => (
                array.as_fixed_size_list().values(),
                (0..=array.len()).map(|row| row * len as usize).collect(),
            ),
            other => return internal_err!("{other} has no elements"),
        };
        let first = starts[0];
        starts.iter_mut().for_each(|start| *start -= first);
        let elements = decoded(&elements.slice(first, starts[array.len()]))?;
        Ok(Self { elements, starts, nulls: array.logical_nulls() })
    }

    /// Where each list's elements are, or `None` if it is NULL.
    pub fn iter(&self) -> impl Iterator<Item = Option<Range<usize>>> {
        let is_valid = |row| self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row));
        self.starts.windows(2).enumerate().map(move |(row, ends)| is_valid(row).then(|| ends[0]..ends[1]))
    }
}
