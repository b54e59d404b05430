//! Gives each value of a join's equality keys a number, which is its rows' group.

use std::ops::Range;
use std::sync::OnceLock;

use bonsai_index::internal::{Build, Groups};
use datafusion::arrow::array::{
    Array, ArrayRef, DynComparator, RecordBatch, UInt32Array, UInt64Array, make_comparator,
};
use datafusion::arrow::buffer::{NullBuffer, ScalarBuffer};
use datafusion::arrow::compute::{SortOptions, take_arrays};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, ScalarValue, internal_err};
use hashbrown::HashTable;

use crate::Expr;
use crate::eval::evaluate;
use crate::exec::join::Hand;
use crate::exec::join::plan::StockJoin;
use crate::tasks::index_error;

/// Rows hashed at a time, so that their hashes stay in cache.
const SLICE: usize = 1 << 12;
/// One thread numbers the keys of this many rows. If they repeat, all threads then look up the rest.
const FIRST_ROWS: usize = 1 << 16;
const ROWS_PER_REPEATING_KEY: usize = 4;
/// A string view holds the bytes themselves, if there are at most this many.
const INLINE_BYTES: u32 = 12;
/// With its length, such a string fits a word.
const WORD_BYTES: u32 = 7;
const UNKNOWN: u32 = u32::MAX;

/// The equality keys of some rows.
pub(super) struct EqualityKeys {
    arrays: Vec<ArrayRef>,
    rows: usize,
    /// Marks the rows that can equal nothing.
    nulls: Option<NullBuffer>,
}

impl EqualityKeys {
    pub fn new(join: &StockJoin, hand: Hand, batch: &RecordBatch) -> Result<Self> {
        let arrays =
            join.equality_keys[hand].iter().map(|key| evaluate(key, batch)).collect::<Result<Vec<_>>>()?;
        Ok(Self::of(&arrays, join.nulls_are_equal))
    }

    /// There must be at least one array.
    pub fn of(arrays: &[ArrayRef], nulls_are_equal: bool) -> Self {
        let arrays = Vec::from_iter(arrays.iter().map(normalize_float_zero));
        let nulls = arrays
            .iter()
            .fold(None, |all, array| NullBuffer::union(all.as_ref(), array.logical_nulls().as_ref()));
        Self { rows: arrays[0].len(), arrays, nulls: nulls.filter(|_| !nulls_are_equal) }
    }

    /// Each of `rows` that can match, with its hash.
    pub fn hashes(&self, rows: Range<usize>) -> Result<impl Iterator<Item = (usize, u64)>> {
        let arrays = Vec::from_iter(self.arrays.iter().map(|array| array.slice(rows.start, rows.len())));
        let mut hashes = vec![0; rows.len()];
        create_hashes(&arrays, &RandomState::with_seed(0), &mut hashes)?;
        Ok(rows.zip(hashes).filter(|&(row, _)| self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))))
    }

    /// NULL for the rows that cannot match.
    pub fn all_hashes(&self) -> Result<UInt64Array> {
        let mut hashes = vec![0; self.rows];
        create_hashes(&self.arrays, &RandomState::with_seed(0), &mut hashes)?;
        Ok(UInt64Array::new(hashes.into(), self.nulls.clone()))
    }

    /// The keys of some rows, of which there is at least one, if all have the same.
    pub fn sole_value(&self, rows: &[u32]) -> Result<Option<Vec<ScalarValue>>> {
        let (equality, first) = (Equality::new(&self.arrays, &self.arrays)?, rows[0] as usize);
        let value = |array: &ArrayRef| ScalarValue::try_from_array(array, first).map(ScalarValue::compacted);
        let is_sole = rows.iter().all(|&row| equality.holds(first, row as usize));
        is_sole.then(|| self.arrays.iter().map(value).collect()).transpose()
    }

    /// Whether a key is one word, and NULL is no key.
    fn are_words(&self) -> bool {
        let is_short = |array: &ArrayRef| {
            is_viewed(array) && words::<u128>(array).iter().all(|&view| view as u32 <= WORD_BYTES)
        };
        matches!(&self.arrays[..], [array]
            if (self.nulls.is_some() || array.null_count() == 0) && (word_bytes(array).is_some() || is_short(array)))
    }

    /// As [`Self::hashes`]. Hashed `as_words`, two keys are equal just if their hashes are.
    fn coded(&self, rows: Range<usize>, as_words: bool) -> Result<Vec<(usize, u64)>> {
        if !as_words {
            return Ok(self.hashes(rows)?.collect());
        }
        // Each step can be undone.
        let mix = |word: u64| {
            let mixed = (word ^ word >> 32).wrapping_mul(0x9E37_79B9_7F4A_7C15);
            mixed ^ mixed >> 29
        };
        let array = &self.arrays[0];
        let nulls = array.nulls();
        let mut coded: Vec<(usize, u64)> = match word_bytes(array) {
            Some(4) => rows
                .clone()
                .zip(&words::<u32>(array)[rows])
                .map(|(row, &word)| (row, mix(word.into())))
                .collect(),
            Some(_) => {
                rows.clone().zip(&words::<u64>(array)[rows]).map(|(row, &word)| (row, mix(word))).collect()
            }
            None if is_viewed(array) => rows
                .clone()
                .zip(&words::<u128>(array)[rows])
                .map(|(row, &view)| (row, mix(word_of(view))))
                .collect(),
            None => return internal_err!("a key of type {} is compared with a word", array.data_type()),
        };
        nulls.into_iter().for_each(|nulls| coded.retain(|&(row, _)| nulls.is_valid(row)));
        Ok(coded)
    }

    /// Each slice of a dictionary would hash all its values again.
    fn slice_rows(&self) -> usize {
        let is_encoded = |array: &ArrayRef| matches!(array.data_type(), DataType::Dictionary(..));
        if self.arrays.iter().any(is_encoded) { self.rows.max(1) } else { SLICE }
    }
}

/// Intervals are left out, since they are aligned as their parts are.
fn word_bytes(array: &ArrayRef) -> Option<usize> {
    let data_type = array.data_type();
    data_type
        .primitive_width()
        .filter(|bytes| matches!(bytes, 4 | 8) && !matches!(data_type, DataType::Interval(_)))
}

fn is_viewed(array: &ArrayRef) -> bool {
    matches!(array.data_type(), DataType::Utf8View | DataType::BinaryView)
}

/// A short string's bytes, and above them a 1. Longer ones all give 0.
#[inline]
fn word_of(view: u128) -> u64 {
    let end = 1_u64.unbounded_shl(8 * (view as u32).min(WORD_BYTES + 1));
    if end == 0 { 0 } else { (view >> 32) as u64 & (end - 1) | end }
}

fn words<T: ArrowNativeType>(array: &ArrayRef) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

/// The distinct keys of the inner side.
#[derive(Default)]
pub(super) struct KeyDictionary {
    /// Each key's hash and group.
    table: HashTable<(u64, u32)>,
    /// Each group's key.
    values: Vec<ArrayRef>,
    /// Whether a hash stands for its key, which spares fetching that.
    has_words: bool,
}

impl KeyDictionary {
    /// Rows that can equal nothing form a last group, which no outer row gets.
    pub fn new(inner: &EqualityKeys, build: &Build) -> Result<(Self, Groups)> {
        let (mut dictionary, mut first_rows) =
            (Self { has_words: inner.are_words(), ..Self::default() }, Vec::new());
        let (mut of_row, first) = (vec![UNKNOWN; inner.rows], inner.rows.min(FIRST_ROWS));
        dictionary.add(inner, &mut of_row[..first], &mut first_rows, build)?;
        if first < inner.rows {
            if first_rows.len() * ROWS_PER_REPEATING_KEY <= first {
                dictionary.find(inner, &mut of_row, build)?;
            }
            dictionary.add(inner, &mut of_row, &mut first_rows, build)?;
        }
        let count = first_rows.len();
        if inner.nulls.is_some() {
            of_row.iter_mut().for_each(|group| *group = (*group).min(count as u32));
        }
        Ok((dictionary, Groups { of_row, count: count + 1 }))
    }

    /// Groups from this on are of no key.
    pub fn count(&self) -> u32 {
        self.table.len() as u32
    }

    /// Rows whose key the inner side lacks form a group that it does not have.
    pub fn look_up(&self, outer: &EqualityKeys, build: &Build) -> Result<Groups> {
        let absent = self.table.len() as u32 + 1;
        let mut of_row = vec![absent; outer.rows];
        self.find(outer, &mut of_row, build)?;
        Ok(Groups { of_row, count: absent as usize + 1 })
    }

    /// Gives a group to each row that can match and has none. `first_rows` has a row of each group.
    fn add(
        &mut self,
        keys: &EqualityKeys,
        of_row: &mut [u32],
        first_rows: &mut Vec<u32>,
        build: &Build,
    ) -> Result<()> {
        let (equality, size) = (Equality::new(&keys.arrays, &keys.arrays)?, keys.slice_rows());
        for (start, groups) in (0..).step_by(size).zip(of_row.chunks_mut(size)) {
            if !groups.contains(&UNKNOWN) {
                continue;
            }
            for (row, hash) in keys.coded(start..start + groups.len(), self.has_words)? {
                if row % SLICE == 0 {
                    build.check().map_err(index_error)?;
                }
                if groups[row - start] == UNKNOWN {
                    let is_it = |&(held, group): &(u64, u32)| {
                        held == hash
                            && (self.has_words || equality.holds(first_rows[group as usize] as usize, row))
                    };
                    let entry = self.table.entry(hash, is_it, |&(held, _)| held).or_insert_with(|| {
                        first_rows.push(row as u32);
                        (hash, first_rows.len() as u32 - 1)
                    });
                    groups[row - start] = entry.get().1;
                }
            }
        }
        self.values = take_arrays(&keys.arrays, &UInt32Array::from(first_rows.clone()), None)?;
        Ok(())
    }

    /// Sets the group of each row whose key it has.
    fn find(&self, keys: &EqualityKeys, of_row: &mut [u32], build: &Build) -> Result<()> {
        let (equality, failure, size) =
            (Equality::new(&self.values, &keys.arrays)?, OnceLock::new(), keys.slice_rows());
        let fill = |start: usize, groups: &mut [u32]| {
            for (row, hash) in keys.coded(start..start + groups.len(), self.has_words)? {
                let is_it = |&(held, group): &(u64, u32)| {
                    held == hash && (self.has_words || equality.holds(group as usize, row))
                };
                if let Some(&(_, group)) = self.table.find(hash, is_it) {
                    groups[row - start] = group;
                }
            }
            Ok(())
        };
        let filled = build.pieces(&mut Vec::from_iter(of_row.chunks_mut(size)), size, &|first, slices| {
            let done = (first..).zip(slices).try_for_each(|(slice, groups)| fill(slice * size, groups));
            done.unwrap_or_else(|error| _ = failure.set(error));
        });
        failure.into_inner().map_or(filled.map_err(index_error), Err)
    }
}

/// A group for each distinct row of some arrays, of which there is at least one. NULL is a value like any other.
pub(crate) fn numbered(arrays: Vec<ArrayRef>, build: &Build) -> Result<Groups> {
    let keys = EqualityKeys { rows: arrays[0].len(), arrays, nulls: None };
    let (_, groups) = KeyDictionary::new(&keys, build)?;
    Ok(Groups { count: groups.count - 1, ..groups })
}

/// Tests whether a row of some columns equals one of others.
struct Equality(Vec<(Words, DynComparator)>);

/// Two columns with no NULL, whose values are equal if their bits are. That spares most rows the comparator.
enum Words {
    Narrow([ScalarBuffer<u32>; 2]),
    Wide([ScalarBuffer<u64>; 2]),
    /// Only those of short strings tell.
    Views([ScalarBuffer<u128>; 2]),
    Unknown,
}

impl Equality {
    fn new(left: &[ArrayRef], right: &[ArrayRef]) -> Result<Self> {
        let column = |(left, right): (&ArrayRef, &ArrayRef)| {
            let comparator = make_comparator(left, right, SortOptions::default())?;
            let (data_type, both) = (left.data_type(), [left, right]);
            let words = match word_bytes(left) {
                _ if data_type != right.data_type() || left.null_count() + right.null_count() > 0 => {
                    Words::Unknown
                }
                _ if is_viewed(left) => Words::Views(both.map(words)),
                Some(4) => Words::Narrow(both.map(words)),
                Some(8) => Words::Wide(both.map(words)),
                _ => Words::Unknown,
            };
            Ok((words, comparator))
        };
        left.iter().zip(right).map(column).collect::<Result<_>>().map(Self)
    }

    #[inline]
    fn holds(&self, left: usize, right: usize) -> bool {
        self.0.iter().all(|(words, compare)| match words {
            Words::Narrow([a, b]) => a[left] == b[right],
            Words::Wide([a, b]) => a[left] == b[right],
            Words::Views([a, b]) if a[left] == b[right] && a[left] as u32 <= INLINE_BYTES => true,
            Words::Views(_) | Words::Unknown => compare(left, right).is_eq(),
        })
    }
}

/// Whether no two rows have the same `keys`. It may wrongly say that some do.
pub(crate) fn are_distinct(keys: &[Expr], batches: &[RecordBatch]) -> Result<bool> {
    let compute = |batch| keys.iter().map(|key| evaluate(key, batch)).collect::<Result<Vec<_>>>();
    let computed = batches.iter().map(compute).collect::<Result<Vec<_>>>()?;
    let mut codes: Vec<u64> = Vec::new();
    for arrays in computed {
        let start = codes.len();
        // Identifiers often come in order, which hashing would spoil and sorting is quick to see.
        match (&arrays[..], arrays[0].data_type()) {
            ([ids], DataType::Int64 | DataType::UInt64) => {
                let data = ids.to_data();
                codes.extend_from_slice(&data.buffer::<u64>(0)[..ids.len()]);
                (0..ids.len()).filter(|&row| data.is_null(row)).for_each(|row| codes[start + row] = u64::MAX);
            }
            _ => {
                codes.resize(start + arrays[0].len(), 0);
                create_hashes(&arrays, &RandomState::with_seed(0), &mut codes[start..])?;
            }
        }
    }
    codes.sort();
    Ok(codes.windows(2).all(|pair| pair[0] != pair[1]))
}
