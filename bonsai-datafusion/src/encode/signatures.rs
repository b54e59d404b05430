//! Signatures: a set as 64 bits, one of which each member sets.
//!
//! So a set that holds another has all its bits, and each bit that only one of two has stands for a member that the other
//! lacks. A string is the set of facts "it has at least k letters of class c", for k up to 4.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Int32Array, StringViewArray, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;

use super::{Pattern, fold_case};
use crate::eval::Lists;

/// An alphabet's letters have consecutive codes, and so get classes of their own.
fn letters(text: &str) -> u64 {
    let mut at_least = [0_u32; 4];
    for character in text.chars() {
        let class = 1 << (fold_case(character) as u32 % 32);
        let [once, twice, thrice, _] = at_least;
        at_least
            .iter_mut()
            .zip([class, once, twice, thrice])
            .for_each(|(more, fewer)| *more |= fewer & class);
    }
    // The third and fourth share the bits of other classes, which digits leave free.
    let [once, twice, thrice, fourth] = at_least;
    u64::from(once | fourth.rotate_left(16)) | u64::from(twice | thrice.rotate_left(16)) << 32
}

fn each(texts: &StringViewArray, signature: impl FnMut(&str) -> u64) -> ArrayRef {
    let signatures = texts.iter().map(Option::unwrap_or_default).map(signature);
    Arc::new(UInt64Array::new(signatures.collect(), texts.nulls().cloned()))
}

pub(super) fn of_texts(texts: &StringViewArray) -> ArrayRef {
    each(texts, letters)
}

pub(super) fn of_patterns(patterns: &StringViewArray) -> ArrayRef {
    let mut pattern = Pattern::default();
    each(patterns, |text| {
        pattern.read(text);
        letters(&pattern.letters)
    })
}

pub(super) fn lengths(texts: &StringViewArray) -> ArrayRef {
    let length =
        |text: Option<&str>| text.map_or(0, |text| text.chars().count().min(i32::MAX as usize) as i32);
    Arc::new(Int32Array::new(texts.iter().map(length).collect(), texts.nulls().cloned()))
}

/// A NULL has a bit too. Integers of all types are alike, and so are strings, so that an index serves through a cast.
fn bits(values: &ArrayRef) -> Result<Vec<u64>> {
    let alike = match values.data_type() {
        integer if integer.is_integer() => cast(values, &DataType::Decimal128(20, 0))?,
        string if string.is_string() => cast(values, &DataType::Utf8View)?,
        _ => normalize_float_zero(values),
    };
    let mut hashes = vec![0; values.len()];
    create_hashes([&alike], &RandomState::with_seed(0), &mut hashes)?;
    hashes.iter_mut().for_each(|hash| *hash = 1 << (*hash >> 58));
    Ok(hashes)
}

pub(super) fn of_values(values: &ArrayRef) -> Result<ArrayRef> {
    Ok(Arc::new(UInt64Array::new(bits(values)?.into(), values.logical_nulls())))
}

pub(super) fn of_lists(array: &ArrayRef) -> Result<ArrayRef> {
    let lists = Lists::new(array)?;
    let bits = bits(&lists.elements)?;
    let signatures =
        lists.iter().map(|list| bits[list.unwrap_or_default()].iter().fold(0, |all, bit| all | bit));
    Ok(Arc::new(UInt64Array::new(signatures.collect(), lists.nulls.clone())))
}
