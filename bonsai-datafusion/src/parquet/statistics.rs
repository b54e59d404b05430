//! What a file says of one field in one row group. Whatever is missing or doubtful bounds nothing.
//!
//! Statistics that are truncated or inexact are still bounds, and are never taken for values.

use std::sync::Arc;

use bonsai_planner::internal::Kinds;
use datafusion::arrow::array::{Array, ArrayRef, Float64Array, UInt64Array, new_null_array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::basic::{ColumnOrder, SortOrder, Type as Physical};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;

use super::fields::{Bounded, Origin};
use super::footer::Footer;
use crate::encode::{is_text, plain_type};

/// Runs of a row group's rows, with a lower or an upper bound for each.
#[derive(Clone)]
pub(super) struct Runs {
    /// They rise from 0.
    pub starts: Vec<u64>,
    /// Of the field's type, or for text of any such type.
    pub ends: ArrayRef,
    pub kinds: Vec<Kinds>,
}

#[derive(Clone, Copy)]
pub(super) struct RowGroup<'a> {
    pub footer: &'a Footer,
    pub partition_values: &'a [ScalarValue],
    pub index: usize,
    pub by_page: bool,
    pub assumes_no_nan: bool,
}

fn numbers_of(data_type: &DataType) -> Kinds {
    if data_type.is_floating() { Kinds::NUMBER | Kinds::NAN } else { Kinds::NUMBER }
}

impl RowGroup<'_> {
    pub fn rows(self) -> u64 {
        self.footer.metadata.row_group(self.index).num_rows().unsigned_abs()
    }

    /// The lower bounds, and the upper. The kinds are those of the first.
    pub fn bounds(self, field: &Bounded) -> [Runs; 2] {
        let anything = numbers_of(&field.data_type) | Kinds::NULL;
        let known = match &field.origin {
            Origin::Leaf(path) => self
                .of_leaf(path, |stored| {
                    *stored == field.data_type || is_text(stored) && is_text(&field.data_type)
                })
                // In a struct that is NULL, DataFusion reads a filler for a field that cannot be.
                .filter(|[runs, _]| {
                    self.footer.leaf(path).is_some_and(|(_, leaf)| leaf.is_nullable())
                        || runs.kinds.iter().all(|kinds| !kinds.intersects(Kinds::NULL))
                }),
            Origin::Partition(index) => self.partition_values.get(*index).and_then(|value| {
                let kinds = vec![if value.is_null() { Kinds::NULL } else { numbers_of(&field.data_type) }];
                let runs = Runs {
                    starts: vec![0],
                    ends: value.cast_to(&field.data_type).ok()?.to_array().ok()?,
                    kinds,
                };
                Some([runs.clone(), runs])
            }),
            Origin::Axis(column, axis) => self
                .of_axis(column, *axis)
                .map(|both| both.map(|runs| Runs { kinds: vec![anything; runs.starts.len()], ..runs })),
            Origin::Unknown => None,
        };
        known.unwrap_or_else(|| {
            [(); 2].map(|()| Runs {
                starts: vec![0],
                ends: new_null_array(&field.data_type, 1),
                kinds: vec![anything],
            })
        })
    }

    fn of_leaf(self, path: &[String], fits: impl Fn(&DataType) -> bool) -> Option<[Runs; 2]> {
        let (leaf, field) = self.footer.leaf(path)?;
        let plain =
            Field::new("", Some(plain_type(field.data_type())).filter(|stored| fits(stored))?.clone(), true);
        let (file, group) =
            (self.footer.metadata.file_metadata(), self.footer.metadata.row_group(self.index));
        let column = file.schema_descr().column(leaf);
        // Old writers compared everything as signed.
        let is_signed_number = column.sort_order() == SortOrder::SIGNED
            && matches!(
                column.physical_type(),
                Physical::INT32 | Physical::INT64 | Physical::FLOAT | Physical::DOUBLE
            );
        let is_ordered = matches!(file.column_order(leaf), ColumnOrder::TYPE_DEFINED_ORDER(order) if order != SortOrder::UNDEFINED)
            && !group.column(leaf).statistics().is_some_and(|statistics| statistics.is_min_max_deprecated());
        (is_signed_number || is_ordered).then_some(())?;

        let converter = StatisticsConverter::from_column_index(leaf, &plain, file.schema_descr())
            .ok()?
            .with_missing_null_counts_as_zero(false);
        let (starts, ends, nulls) = self.of_pages(&converter, leaf).or_else(|| {
            let ends = [converter.row_group_mins([group]).ok()?, converter.row_group_maxes([group]).ok()?];
            Some((vec![0], ends, converter.row_group_null_counts([group]).ok()?))
        })?;
        let is_free_of_nan = self.assumes_no_nan
            || self
                .footer
                .entry
                .as_ref()
                .is_some_and(|entry| entry.free_of_nan.iter().any(|free| free == path));
        let numbers = if is_free_of_nan { Kinds::NUMBER } else { numbers_of(plain.data_type()) };
        let sizes = starts
            .iter()
            .zip(starts[1..].iter().copied().chain([self.rows()]))
            .map(|(start, end)| end - start);
        let kinds = sizes.zip(&nulls).map(|(rows, nulls)| match nulls {
            _ if column.max_def_level() == 0 => numbers,
            Some(0) => numbers,
            Some(nulls) if nulls == rows => Kinds::NULL,
            _ => numbers | Kinds::NULL,
        });
        let kinds: Vec<Kinds> = kinds.collect();
        let is_complete = ends.iter().all(|ends| ends.len() == starts.len()) && nulls.len() == starts.len();
        is_complete.then(|| ends.map(|ends| Runs { starts: starts.clone(), ends, kinds: kinds.clone() }))
    }

    fn of_pages(
        self,
        converter: &StatisticsConverter<'_>,
        leaf: usize,
    ) -> Option<(Vec<u64>, [ArrayRef; 2], UInt64Array)> {
        let metadata = Some(&self.footer.metadata).filter(|_| self.by_page)?;
        let (bounds, offsets) = (metadata.column_index()?, metadata.offset_index()?);
        let pages = offsets.get(self.index)?.get(leaf)?.page_locations();
        let starts: Vec<u64> =
            pages.iter().map(|page| page.first_row_index.try_into().ok()).collect::<Option<_>>()?;
        let is_sound = starts.first() == Some(&0)
            && starts.is_sorted_by(|a, b| a < b)
            && starts.last() < Some(&self.rows())
            && Some(bounds.get(self.index)?.get(leaf)?).is_some_and(|index| {
                !matches!(index, ColumnIndexMetaData::NONE) && index.num_pages() == starts.len() as u64
            });
        let group = is_sound.then_some([self.index])?;
        let ends = [
            converter.data_page_mins(bounds, offsets, &group).ok()?,
            converter.data_page_maxes(bounds, offsets, &group).ok()?,
        ];
        Some((starts, ends, converter.data_page_null_counts(bounds, offsets, &group).ok()?))
    }

    fn of_axis(self, column: &str, axis: usize) -> Option<[Runs; 2]> {
        if let Some((boxes, size)) =
            self.footer.entry.as_ref().and_then(|entry| Some((entry.boxes.get(column)?, entry.rows_per_box)))
        {
            let first = self.footer.first_rows[self.index];
            let runs = first / size..(first + self.rows()).div_ceil(size);
            let boxes = boxes.get(runs.start as usize..runs.end as usize)?;
            let starts: Vec<u64> = runs.map(|run| (run * size).saturating_sub(first)).collect();
            let side = |side: usize| {
                Arc::new(boxes.iter().map(|sides| sides.map(|sides| sides[side])).collect::<Float64Array>())
            };
            return Some([axis, 2 + axis].map(|at| Runs {
                starts: starts.clone(),
                ends: side(at),
                kinds: Vec::new(),
            }));
        }
        let side = |end: usize| {
            let runs = self
                .of_leaf(&self.footer.box_columns.get(column)?[2 * end + axis], DataType::is_floating)?[end]
                .clone();
            Some(Runs { ends: cast(&runs.ends, &DataType::Float64).ok()?, ..runs })
        };
        Some([side(0)?, side(1)?])
    }
}
