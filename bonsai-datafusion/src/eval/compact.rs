//! Copies of arrays that hold only their own rows' bytes.

use std::sync::Arc;

use arrow_select::dictionary::garbage_collect_any_dictionary;
use datafusion::arrow::array::{Array, ArrayRef, AsArray, GenericByteViewArray, make_array};
use datafusion::arrow::datatypes::{ByteViewType, DataType};
use datafusion::common::Result;

use super::null_column;

/// Whether [`compacted`] frees all that `take` shares.
pub(crate) fn can_compact(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        Dictionary(_, values) => can_compact(values),
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => can_compact(item.data_type()),
        Struct(fields) => fields.iter().all(|field| can_compact(field.data_type())),
        ListView(_) | LargeListView(_) | Union(..) | RunEndEncoded(..) => false,
        _ => true,
    }
}

/// An array that `take` has made, without the viewed bytes and dictionary values of the rows that it left out.
pub(crate) fn compacted(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View => Ok(Arc::new(array.as_string_view().gc())),
        DataType::BinaryView => Ok(Arc::new(array.as_binary_view().gc())),
        DataType::Dictionary(..) => {
            let used = garbage_collect_any_dictionary(array.as_any_dictionary())?;
            let used = used.as_any_dictionary();
            with_a_value(&used.with_values(compacted(used.values())?))
        }
        nested if nested.is_nested() => with_children(array, compacted),
        _ => Ok(Arc::clone(array)),
    }
}

/// Arrow leaves a dictionary with no value when it merges those of rows that are all NULL, and its `LIKE` panics on that.
pub(crate) fn with_a_value(array: &ArrayRef) -> Result<ArrayRef> {
    match array.as_any_dictionary_opt() {
        Some(own) if own.values().is_empty() => Ok(own.with_values(null_column(own.values().data_type(), 1))),
        None if has_dictionary(array.data_type()) => with_children(array, with_a_value),
        _ => Ok(Arc::clone(array)),
    }
}

fn has_dictionary(data_type: &DataType) -> bool {
    use DataType::*;
    match data_type {
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => {
            has_dictionary(item.data_type())
        }
        Struct(fields) => fields.iter().any(|field| has_dictionary(field.data_type())),
        other => matches!(other, Dictionary(..)),
    }
}

/// Copies the bytes that are viewed, where that takes fewer. Dictionaries stay, since a file's batches must share them.
pub(crate) fn without_unviewed_bytes(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View if holds_more_than_it_views(array.as_string_view()) => compacted(array),
        DataType::BinaryView if holds_more_than_it_views(array.as_binary_view()) => compacted(array),
        DataType::Dictionary(..) => Ok(Arc::clone(array)),
        nested if nested.is_nested() => with_children(array, without_unviewed_bytes),
        _ => Ok(Arc::clone(array)),
    }
}

fn holds_more_than_it_views<T: ByteViewType>(array: &GenericByteViewArray<T>) -> bool {
    array.total_buffer_bytes_used() < array.data_buffers().iter().map(|buffer| buffer.len()).sum()
}

fn with_children(array: &ArrayRef, change: fn(&ArrayRef) -> Result<ArrayRef>) -> Result<ArrayRef> {
    let data = array.to_data();
    let children = data.child_data().iter().map(|child| Ok(change(&make_array(child.clone()))?.to_data()));
    let children = children.collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().child_data(children).build()?))
}
