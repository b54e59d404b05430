//! Computes a chunk's keys: the values that its tree bounds, and a group for each value of the equality keys.

use std::sync::Arc;

use bonsai_index::internal::{Build, Groups, Layout, Solids, Summaries, Tree, Values};
use bonsai_planner::internal::Facts;
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt8Array, UInt32Array, make_comparator};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{SortOptions, concat, take_arrays};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_expr::expressions::Column;
use hashbrown::HashTable;

use super::Rows;
use crate::Expr;
use crate::encode::{Ranker, ShapeValues, is_shape_field, numbers, space_kind};
use crate::eval::{evaluate, guarded};
use crate::exec::join::Hand;
use crate::exec::join::plan::{Encoding, JoinPlan, Key, StockJoin};
use crate::tasks::index_error;

/// Rows computed at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 14;
/// One kernel call tests a whole leaf.
const LEAF_SIZE: usize = 16;

/// A side's keys, ready for a tree. Declared rows have their tree already, and so no values.
pub(super) struct KeyValues {
    hand: Hand,
    pub rows: Rows,
    pub values: Vec<Values>,
    /// For each key of an inner side, its ranker if it has one.
    rankers: Vec<Option<Ranker>>,
}

impl KeyValues {
    /// The outer side passes the `inner` one, and is ranked among its values.
    pub fn new(plan: &JoinPlan, hand: Hand, rows: Rows, inner: Option<&Self>, build: &Build) -> Result<Self> {
        let Rows::Batch(batch) = &rows else {
            return Ok(Self { hand, rows, values: Vec::new(), rankers: Vec::new() });
        };
        let mut shapes = ShapeValues::new(batch.schema_ref(), std::slice::from_ref(batch));
        let encode = |key: &Key| {
            if is_shape_field(&key.expr) {
                return Ok((shape_field(key, &mut shapes, batch.num_rows(), build)?, None));
            }
            let failed = || Values::failed(key.ty, batch.num_rows());
            let Some(array) = compute(key, batch, build)? else { return Ok((failed(), None)) };
            let rank = |ranker: &Ranker| numbers(&ranker.rank(&array, build)?);
            Ok(match (key.encoding, inner) {
                (Encoding::Plain, _) => (numbers(&array)?, None),
                (Encoding::Presence, _) => {
                    let zeros = UInt8Array::new(vec![0; batch.num_rows()].into(), array.logical_nulls());
                    (numbers(&(Arc::new(zeros) as ArrayRef))?, None)
                }
                (Encoding::RankedWith(partner), Some(inner)) => {
                    (inner.rankers[partner].as_ref().map_or_else(|| Ok(failed()), rank)?, None)
                }
                (Encoding::RankedWith(_), None) => {
                    let ranker = Ranker::new(&array)?;
                    (rank(&ranker)?, Some(ranker))
                }
            })
        };
        let keys = if inner.is_some() { plan.condition_keys(hand) } else { plan.keys(hand) };
        let (values, rankers) = keys.iter().map(encode).collect::<Result<_>>()?;
        Ok(Self { hand, rows, values, rankers })
    }

    pub fn facts(&self) -> Vec<Facts> {
        match &self.rows {
            Rows::Batch(_) => self.values.iter().map(Values::facts).collect(),
            Rows::Declared(declared) => declared.tree.columns.iter().map(|column| column.facts()).collect(),
        }
    }

    pub fn hashed(&self, plan: &JoinPlan) -> Result<Option<Hashed>> {
        match &self.rows {
            Rows::Batch(batch) if plan.stock.is_keyed() => {
                Hashed::new(&plan.stock, self.hand, batch).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// With no `summaries`, the rows are only put in a good order to search a tree.
    pub fn tree(
        &self,
        splits: &[usize],
        groups: Option<&Groups>,
        summaries: Option<&[Summaries]>,
        build: &Build,
    ) -> Result<Tree> {
        if let Rows::Declared(declared) = &self.rows {
            return Ok(declared.tree.clone());
        }
        let keys: Vec<&Values> = splits.iter().map(|&key| &self.values[key]).collect();
        let ordered = match summaries {
            Some(_) => Layout::order(self.rows.len(), &keys, groups, LEAF_SIZE, build),
            None => Layout::order_probes(self.rows.len(), &keys, groups, build),
        };
        ordered.and_then(|ordered| Tree::new(&ordered, &self.values, summaries, build)).map_err(index_error)
    }
}

/// A malformed shape may be in a row that the query guards against.
fn shape_field(key: &Key, shapes: &mut ShapeValues<'_>, rows: usize, build: &Build) -> Result<Values> {
    let values = shapes.of(&key.expr, build).ok().flatten();
    build.check().map_err(index_error)?;
    Ok(values.unwrap_or_else(|| match space_kind(&key.expr) {
        Some(kind) => Solids::failed(kind.form(), rows),
        None => Values::failed(key.ty, rows),
    }))
}

/// `None` if the key fails on some row, which may be one that the query guards against.
fn compute(key: &Key, batch: &RecordBatch, build: &Build) -> Result<Option<ArrayRef>> {
    let expr = guarded(&key.expr)?;
    if key.expr.is::<Column>() || batch.num_rows() <= SLICE {
        return Ok(evaluate(&expr, batch).ok());
    }
    let mut arrays: Vec<Option<ArrayRef>> = vec![None; batch.num_rows().div_ceil(SLICE)];
    let fill = |first: usize, piece: &mut [Option<ArrayRef>]| {
        for (start, array) in (first * SLICE..).step_by(SLICE).zip(piece) {
            *array = evaluate(&expr, &batch.slice(start, SLICE.min(batch.num_rows() - start))).ok();
        }
    };
    build.pieces(&mut arrays, SLICE, &fill).map_err(index_error)?;
    let arrays: Option<Vec<&dyn Array>> = arrays.iter().map(Option::as_deref).collect();
    Ok(arrays.and_then(|arrays| concat(&arrays).ok()))
}

const ROWS_BETWEEN_CHECKS: usize = 1 << 16;

/// The equality keys of some rows.
pub(super) struct Hashed {
    arrays: Vec<ArrayRef>,
    hashes: Vec<u64>,
    /// Marks the rows that can equal nothing.
    nulls: Option<NullBuffer>,
}

impl Hashed {
    pub fn new(join: &StockJoin, hand: Hand, batch: &RecordBatch) -> Result<Self> {
        let compute = |key| Ok(normalize_float_zero(&evaluate(key, batch)?));
        let arrays = join.equality_keys[hand].iter().map(compute).collect::<Result<Vec<_>>>()?;
        let mut hashes = vec![0; batch.num_rows()];
        create_hashes(&arrays, &RandomState::with_seed(0), &mut hashes)?;
        let nulls = arrays
            .iter()
            .fold(None, |all, array| NullBuffer::union(all.as_ref(), array.logical_nulls().as_ref()));
        Ok(Self { arrays, hashes, nulls: nulls.filter(|_| !join.nulls_are_equal) })
    }

    /// The hash of each row that can match.
    pub fn hashes(&self) -> impl Iterator<Item = u64> {
        (0..self.hashes.len()).filter_map(|row| self.hash(row))
    }

    fn hash(&self, row: usize) -> Option<u64> {
        self.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)).then(|| self.hashes[row])
    }
}

/// The distinct keys of the inner side.
pub(super) struct KeyDictionary {
    /// Each key's hash and group.
    table: HashTable<(u64, u32)>,
    /// Each group's key.
    values: Vec<ArrayRef>,
}

impl KeyDictionary {
    /// Rows that can equal nothing form a last group, which no outer row gets.
    pub fn new(inner: &Hashed, build: &Build) -> Result<(Self, Groups)> {
        let same = row_equality(&inner.arrays, &inner.arrays)?;
        let (mut table, mut first_rows) = (HashTable::new(), Vec::<u32>::new());
        let mut of_row = vec![u32::MAX; inner.hashes.len()];
        for (row, group) in of_row.iter_mut().enumerate() {
            if row % ROWS_BETWEEN_CHECKS == 0 {
                build.check().map_err(index_error)?;
            }
            let Some(hash) = inner.hash(row) else { continue };
            let is_it =
                |&(held, group): &(u64, u32)| held == hash && same(first_rows[group as usize] as usize, row);
            let entry = table.entry(hash, is_it, |&(held, _)| held).or_insert_with(|| {
                first_rows.push(row as u32);
                (hash, first_rows.len() as u32 - 1)
            });
            *group = entry.get().1;
        }
        let count = first_rows.len();
        of_row.iter_mut().for_each(|group| *group = (*group).min(count as u32));
        let values = take_arrays(&inner.arrays, &UInt32Array::from(first_rows), None)?;
        Ok((Self { table, values }, Groups { of_row, count: count + 1 }))
    }

    /// Rows whose key the inner side lacks form a group that it does not have.
    pub fn look_up(&self, outer: &Hashed, build: &Build) -> Result<Groups> {
        let same = row_equality(&self.values, &outer.arrays)?;
        let absent = self.table.len() as u32 + 1;
        let mut of_row = vec![absent; outer.hashes.len()];
        let find = |row: usize| {
            let hash = outer.hash(row)?;
            self.table.find(hash, |&(held, group)| held == hash && same(group as usize, row))
        };
        let fill = |offset: usize, piece: &mut [u32]| {
            (offset..).zip(piece).for_each(|(row, group)| *group = find(row).map_or(absent, |found| found.1));
        };
        build.pieces(&mut of_row, 1, &fill).map_err(index_error)?;
        Ok(Groups { of_row, count: absent as usize + 1 })
    }
}

/// Tests whether a row of `left` equals one of `right`.
fn row_equality(left: &[ArrayRef], right: &[ArrayRef]) -> Result<impl Fn(usize, usize) -> bool + use<>> {
    let columns =
        left.iter().zip(right).map(|(left, right)| make_comparator(left, right, SortOptions::default()));
    let columns = columns.collect::<Result<Vec<_>, _>>()?;
    Ok(move |left, right| columns.iter().all(|compare| compare(left, right).is_eq()))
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
