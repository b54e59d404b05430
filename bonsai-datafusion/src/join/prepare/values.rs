//! Computes a side's keys for a chunk of its rows.

use std::sync::Arc;

use bonsai_index::internal::{Build, Solids, Values};
use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, UInt8Array};
use datafusion::arrow::compute::concat;
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;

use crate::encode::{Ranker, ShapeValues, is_shape_field, numbers, solid_kind};
use crate::exec::{evaluate, guarded, index_error};
use crate::join::plan::{Encoding, Key};

/// Rows computed at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 14;

/// For each inner key, its ranker if it has one.
pub(super) type Rankers = Vec<Option<Ranker>>;

/// The outer side passes the inner side's rankers. The inner side gets its own.
pub(super) fn values(
    keys: &[Key],
    batch: &RecordBatch,
    of_inner: Option<&Rankers>,
    build: &Build,
) -> Result<(Vec<Values>, Rankers)> {
    let mut shapes = ShapeValues::new(batch.schema_ref(), std::slice::from_ref(batch));
    let encoded = keys.iter().map(|key| {
        if is_shape_field(&key.expr) {
            return Ok((shape_field(key, &mut shapes, batch.num_rows(), build)?, None));
        }
        let array = compute(key, batch, build)?;
        let (own, given) = match (key.encoding, of_inner) {
            (Encoding::RankedWith(partner), Some(rankers)) => (None, rankers[partner].as_ref()),
            (Encoding::RankedWith(_), None) => (array.as_ref().map(Ranker::new).transpose()?, None),
            _ => (None, None),
        };
        Ok((encode(key, array, own.as_ref().or(given), batch.num_rows(), build)?, own))
    });
    encoded.collect()
}

/// A malformed shape may be in a row that the query guards against.
fn shape_field(key: &Key, shapes: &mut ShapeValues<'_>, rows: usize, build: &Build) -> Result<Values> {
    let values = shapes.of(&key.expr, build).ok().flatten();
    build.check().map_err(index_error)?;
    Ok(values.unwrap_or_else(|| match solid_kind(&key.expr) {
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

fn encode(
    key: &Key,
    array: Option<ArrayRef>,
    ranker: Option<&Ranker>,
    rows: usize,
    build: &Build,
) -> Result<Values> {
    let encoded = match (key.encoding, array, ranker) {
        (Encoding::Plain, Some(array), _) => array,
        (Encoding::Presence, Some(array), _) => {
            Arc::new(UInt8Array::new(vec![0; rows].into(), array.logical_nulls()))
        }
        (Encoding::RankedWith(_), Some(array), Some(ranker)) => ranker.rank(&array, build)?,
        _ => return Ok(Values::failed(key.ty, rows)),
    };
    numbers(&encoded)
}
