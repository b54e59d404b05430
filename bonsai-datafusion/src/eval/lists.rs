//! Lists of any kind, seen as one.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, OffsetSizeTrait};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, internal_err};
use datafusion::functions_nested::array_has::{array_has_all_udf, array_has_any_udf};
use datafusion::physical_expr::conjunction;
use datafusion::physical_expr::expressions::{case, is_not_null};

use super::{arguments_of, constant, decoded, plain_type};
use crate::Expr;

/// `None` unless [`Lists`] takes this type.
pub(crate) fn element_type(list: &DataType) -> Option<&DataType> {
    match list {
        DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _) => {
            Some(plain_type(item.data_type()))
        }
        _ => None,
    }
}

/// With such an operand, `array_has_any` and `array_has_all` may be false or true of a NULL list.
pub(crate) fn is_constant_without_elements(list: &Expr) -> bool {
    let lists = constant(list).and_then(|scalar| Lists::new(&scalar.to_array().ok()?).ok());
    lists.is_some_and(|lists| lists.elements.is_empty())
}

/// DataFusion does the same in a batch whose second lists happen to have no elements. This call gives NULL in any batch.
pub(super) fn keeping_null_lists(call: &Expr) -> Result<Option<Expr>> {
    let lists = arguments_of(call, &array_has_any_udf()).or_else(|| arguments_of(call, &array_has_all_udf()));
    let Some(lists) = lists.filter(|lists| !lists.iter().any(is_constant_without_elements)) else {
        return Ok(None);
    };
    let are_lists = lists.iter().cloned().map(is_not_null).collect::<Result<Vec<_>>>()?;
    case(None, vec![(conjunction(are_lists), Arc::clone(call))], None).map(Some)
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
