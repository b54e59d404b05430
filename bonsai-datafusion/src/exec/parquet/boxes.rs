//! Bounds on a geometry column's coordinates, from the first of these that a file has: an export's boxes,
//! the columns that its `geo` entry names, and Parquet's geospatial statistics.
//!
//! A box *wraps* if it crosses the antimeridian, so that its xmin exceeds its xmax. Its shape then lies
//! outside the two, and it bounds only y.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, Float64Array, StructArray};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Float64Type};
use datafusion::parquet::arrow::async_reader::AsyncFileReader;
use datafusion::parquet::basic::LogicalType;
use datafusion::parquet::file::metadata::ColumnChunkMetaData;
use futures::TryStreamExt;

use super::statistics::{RowGroup, Runs};
use crate::formats::BoxColumns;

pub(super) const X: usize = 0;

fn as_doubles(array: &ArrayRef) -> Option<Float64Array> {
    Some(cast(array, &DataType::Float64).ok()?.as_primitive::<Float64Type>().clone())
}

fn runs(starts: Vec<u64>, ends: Float64Array) -> Runs {
    Runs { starts, ends: Arc::new(ends), kinds: Vec::new() }
}

/// The statistics of one of a box's columns.
struct BoxSide {
    starts: Vec<u64>,
    /// The least and the greatest value in each run, if both are known.
    ranges: Vec<Option<[f64; 2]>>,
}

impl<'a> RowGroup<'a> {
    /// The lower bounds, and the upper. They have no kinds.
    pub(super) fn of_axis(self, column: &str, axis: usize) -> Option<[Runs; 2]> {
        self.of_exported_boxes(column, axis)
            .or_else(|| self.of_box_columns(column, axis))
            .or_else(|| self.of_geospatial_statistics(column, axis))
    }

    fn of_exported_boxes(self, column: &str, axis: usize) -> Option<[Runs; 2]> {
        let entry = self.footer.entry.as_ref()?;
        let (first, size) = (self.footer.first_rows[self.index], entry.rows_per_box);
        let own = first / size..(first + self.rows()).div_ceil(size);
        let boxes = entry.boxes.get(column)?.get(own.start as usize..own.end as usize)?;
        let starts: Vec<u64> = own.map(|run| (run * size).saturating_sub(first)).collect();
        let side = |side: usize| boxes.iter().map(|sides| sides.map(|sides| sides[side])).collect();
        Some([axis, 2 + axis].map(|at| runs(starts.clone(), side(at))))
    }

    fn of_box_columns(self, column: &str, axis: usize) -> Option<[Runs; 2]> {
        let boxes = self.footer.box_columns.get(column)?;
        if axis == X && !self.is_free_of_wraps && self.may_wrap(boxes)
            || boxes.is_covering && self.has_shape_without_box(column, boxes)
        {
            return None;
        }
        let end = |end: usize| {
            let BoxSide { starts, ranges } = self.side(&boxes.paths[2 * end + axis])?;
            let bound = |range: [f64; 2]| match end {
                _ if !boxes.is_covering => range[end],
                // A covering may be in 32 bits, or once have been, and no way of rounding is prescribed.
                0 => (range[0] as f32).next_down().into(),
                _ => (range[1] as f32).next_up().into(),
            };
            Some(runs(starts, ranges.into_iter().map(|range| range.map(bound)).collect()))
        };
        Some([end(0)?, end(1)?])
    }

    fn side(self, path: &[String]) -> Option<BoxSide> {
        let [least, greatest] =
            self.of_leaf(path, |stored| matches!(stored, DataType::Float32 | DataType::Float64))?;
        let (lows, highs) = (as_doubles(&least.ends)?, as_doubles(&greatest.ends)?);
        let range = |(low, high): (Option<f64>, Option<f64>)| Some([low?, high?]).filter(|[a, b]| a <= b);
        Some(BoxSide { starts: least.starts, ranges: lows.iter().zip(&highs).map(range).collect() })
    }

    fn chunk(self, path: &[String]) -> Option<&'a ColumnChunkMetaData> {
        Some(self.footer.metadata.row_group(self.index).column(self.footer.leaf(path)?.0))
    }

    fn has_shape_without_box(self, column: &str, boxes: &BoxColumns) -> bool {
        let nulls = |path: &[String]| {
            let chunk = self.chunk(path)?;
            let is_required = chunk.column_descr().max_def_level() == 0;
            if is_required { Some(0) } else { chunk.statistics()?.null_count_opt() }
        };
        nulls(&[column.to_owned()])
            .is_some_and(|own| boxes.paths.iter().any(|path| nulls(path).is_some_and(|nulls| nulls > own)))
    }

    /// Statistics rule a wrap out only if no xmin exceeds any xmax, whatever their rows.
    fn may_wrap(self, boxes: &BoxColumns) -> bool {
        let range = |path| Self { by_page: false, ..self }.side(path)?.ranges[0];
        let ranges = range(&boxes.paths[X]).zip(range(&boxes.paths[2 + X]));
        boxes.can_wrap
            && ranges.is_none_or(|([_, greatest_xmin], [least_xmax, _])| greatest_xmin > least_xmax)
    }

    /// The coverings that would bound the x of a column that `is_wanted`, if their rows showed no wrap.
    pub(super) fn coverings_to_check(self, is_wanted: impl Fn(&str) -> bool) -> Vec<&'a BoxColumns> {
        let checked = Self { is_free_of_wraps: true, ..self };
        let would_bound = |(name, boxes): &(&String, &BoxColumns)| {
            is_wanted(name) && self.may_wrap(boxes) && checked.of_box_columns(name, X).is_some()
        };
        self.footer.box_columns.iter().filter(would_bound).map(|(_, boxes)| boxes).collect()
    }

    /// Reads the xmin and xmax of each row, which cost far less than its shape. `None` if that fails.
    pub(super) async fn finds_wrap(
        self,
        coverings: &[&BoxColumns],
        reader: Box<dyn AsyncFileReader + Send>,
    ) -> Option<bool> {
        let paths = coverings.iter().flat_map(|boxes| [&boxes.paths[X], &boxes.paths[2 + X]]);
        let leaves: Vec<usize> = paths.map(|path| Some(self.footer.leaf(path)?.0)).collect::<Option<_>>()?;
        let mut batches = self.read(leaves, reader)?;
        while let Some(batch) = batches.try_next().await.ok()? {
            let rows: ArrayRef = Arc::new(StructArray::from(batch));
            let side = |path: &[String]| {
                as_doubles(
                    path.iter().try_fold(&rows, |whole, name| whole.as_struct_opt()?.column_by_name(name))?,
                )
            };
            for boxes in coverings {
                let (west, east) = (side(&boxes.paths[X])?, side(&boxes.paths[2 + X])?);
                let wraps = |row: usize| west.value(row) > east.value(row) && west.is_valid(row);
                if (0..west.len()).any(wraps) {
                    return Some(true);
                }
            }
        }
        Some(false)
    }

    /// Those of a `GEOGRAPHY` bound its arcs on the sphere, and may leave out the longitude of a pole.
    fn of_geospatial_statistics(self, column: &str, axis: usize) -> Option<[Runs; 2]> {
        let chunk = self.chunk(&[column.to_owned()])?;
        let is_planar = matches!(chunk.column_descr().logical_type_ref(), Some(LogicalType::Geometry(_)));
        let all = chunk.geo_statistics().filter(|_| is_planar)?.bounding_box()?;
        let ranges = [[all.get_xmin(), all.get_xmax()], [all.get_ymin(), all.get_ymax()]];
        let is_sound = !ranges.as_flattened().iter().any(|end| end.is_nan()) && ranges[axis].is_sorted();
        is_sound.then(|| ranges[axis].map(|end| runs(vec![0], vec![end].into())))
    }
}
