//! What a file says of one field in one row group. Whatever is missing or doubtful bounds nothing.
//!
//! Statistics that are truncated or inexact are still bounds, and are never taken for values.

use std::sync::Arc;

use bonsai_planner::internal::Kinds;
use datafusion::arrow::array::{Array, ArrayRef, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::common::ScalarValue;
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use datafusion::parquet::arrow::async_reader::{AsyncFileReader, ParquetRecordBatchStream};
use datafusion::parquet::arrow::{ParquetRecordBatchStreamBuilder, ProjectionMask};
use datafusion::parquet::basic::{ColumnOrder, SortOrder, Type as Physical};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, FileMetaData};
use datafusion::parquet::file::page_index::column_index::ColumnIndexMetaData;
use datafusion::parquet::file::statistics::Statistics;
use datafusion::parquet::schema::types::ColumnDescriptor;

use super::nan;
use crate::eval::plain_type;
use crate::formats::Footer;

const BATCH_ROWS: usize = 8192;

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
    /// Leaves whose rows have shown it.
    pub free_of_nan: &'a [usize],
    /// Whether its rows have shown that no box crosses the antimeridian.
    pub is_free_of_wraps: bool,
}

pub(super) fn numbers_of(data_type: &DataType) -> Kinds {
    if data_type.is_floating() { Kinds::NUMBER | Kinds::NAN } else { Kinds::NUMBER }
}

impl RowGroup<'_> {
    pub fn rows(self) -> u64 {
        self.footer.metadata.row_group(self.index).num_rows().unsigned_abs()
    }

    /// In the file, of the leaves that `is_counted`.
    pub fn bytes(self, is_counted: impl Fn(usize, &ColumnChunkMetaData) -> bool) -> f64 {
        let chunks = self.footer.metadata.row_group(self.index).columns().iter().enumerate();
        chunks
            .filter(|(leaf, chunk)| is_counted(*leaf, chunk))
            .map(|(_, chunk)| chunk.compressed_size() as f64)
            .sum()
    }

    /// The rows themselves, of some leaves.
    pub fn read(
        self,
        leaves: Vec<usize>,
        reader: Box<dyn AsyncFileReader>,
    ) -> Option<ParquetRecordBatchStream<Box<dyn AsyncFileReader>>> {
        let metadata =
            ArrowReaderMetadata::try_new(Arc::clone(&self.footer.metadata), ArrowReaderOptions::new())
                .ok()?;
        let columns = ProjectionMask::leaves(metadata.parquet_schema(), leaves);
        let builder = ParquetRecordBatchStreamBuilder::new_with_metadata(reader, metadata);
        builder
            .with_projection(columns)
            .with_row_groups(vec![self.index])
            .with_batch_size(BATCH_ROWS)
            .build()
            .ok()
    }

    pub(super) fn of_leaf(self, path: &[String], fits: impl Fn(&DataType) -> bool) -> Option<[Runs; 2]> {
        let (leaf, field) = self.footer.leaf(path)?;
        let plain =
            Field::new("", Some(plain_type(field.data_type())).filter(|stored| fits(stored))?.clone(), true);
        let (file, group) =
            (self.footer.metadata.file_metadata(), self.footer.metadata.row_group(self.index));
        let column = file.schema_descr().column(leaf);
        has_sound_order(file, leaf, group.column(leaf)).then_some(())?;
        let is_misshapen = |bytes: &[u8]| is_misshapen_decimal(bytes, &column, plain.data_type());

        let converter = StatisticsConverter::from_column_index(leaf, &plain, file.schema_descr())
            .ok()?
            .with_missing_null_counts_as_zero(false);
        let (starts, ends, nulls) = self.of_pages(&converter, leaf, &is_misshapen).or_else(|| {
            if let Some(bytes @ (Statistics::ByteArray(_) | Statistics::FixedLenByteArray(_))) =
                group.column(leaf).statistics()
                && [bytes.min_bytes_opt(), bytes.max_bytes_opt()].into_iter().flatten().any(is_misshapen)
            {
                return None;
            }
            let ends = [converter.row_group_mins([group]).ok()?, converter.row_group_maxes([group]).ok()?];
            Some((vec![0], ends, converter.row_group_null_counts([group]).ok()?))
        })?;
        let mut free_paths = self.footer.entry.iter().flat_map(|entry| &entry.free_of_nan);
        let is_free_of_nan = self.assumes_no_nan
            || free_paths.any(|free| free == path)
            || self.free_of_nan.contains(&leaf)
            || nan::is_ruled_out(&self.footer.metadata, self.index, leaf);
        let numbers = if is_free_of_nan { Kinds::NUMBER } else { numbers_of(plain.data_type()) };
        let stops = starts[1..].iter().copied().chain([self.rows()]);
        let sizes = stops.zip(&starts).map(|(stop, start)| stop - start);
        let is_complete = ends.iter().all(|ends| ends.len() == starts.len()) && nulls.len() == starts.len();
        is_complete.then_some(())?;
        // A count that the bounds contradict may be a writer's default.
        let kinds = sizes.zip(&nulls).enumerate().map(|(run, (rows, nulls))| {
            match (nulls, ends.iter().any(|ends| ends.is_valid(run))) {
                _ if column.max_def_level() == 0 => numbers,
                (Some(0), true) => numbers,
                (Some(nulls), false) if nulls == rows => Kinds::NULL,
                _ => numbers | Kinds::NULL,
            }
        });
        let kinds: Vec<Kinds> = kinds.collect();
        Some(ends.map(|ends| Runs { starts: starts.clone(), ends, kinds: kinds.clone() }))
    }

    fn of_pages(
        self,
        converter: &StatisticsConverter<'_>,
        leaf: usize,
        is_misshapen: &dyn Fn(&[u8]) -> bool,
    ) -> Option<(Vec<u64>, [ArrayRef; 2], UInt64Array)> {
        let metadata = Some(&self.footer.metadata).filter(|_| self.by_page)?;
        let (bounds, offsets) = (metadata.column_index()?, metadata.offset_index()?);
        let pages = offsets.get(self.index)?.get(leaf)?.page_locations();
        let starts: Vec<u64> =
            pages.iter().map(|page| page.first_row_index.try_into().ok()).collect::<Option<_>>()?;
        let index = bounds.get(self.index)?.get(leaf)?;
        let can_decode = match index {
            ColumnIndexMetaData::NONE => false,
            ColumnIndexMetaData::BYTE_ARRAY(bytes) | ColumnIndexMetaData::FIXED_LEN_BYTE_ARRAY(bytes) => {
                !bytes.min_values_iter().chain(bytes.max_values_iter()).flatten().any(is_misshapen)
            }
            _ => true,
        };
        let is_sound = can_decode
            && starts.first() == Some(&0)
            && starts.is_sorted_by(|a, b| a < b)
            && starts.last() < Some(&self.rows())
            && index.num_pages() == starts.len() as u64;
        let group = is_sound.then_some([self.index])?;
        let ends = [
            converter.data_page_mins(bounds, offsets, &group).ok()?,
            converter.data_page_maxes(bounds, offsets, &group).ok()?,
        ];
        Some((starts, ends, converter.data_page_null_counts(bounds, offsets, &group).ok()?))
    }
}

/// Whether a chunk's least and greatest values were found in the order of its type, and can be decoded.
fn has_sound_order(file: &FileMetaData, leaf: usize, chunk: &ColumnChunkMetaData) -> bool {
    let column = chunk.column_descr();
    // The fields that old writers filled compare as signed, and a NaN could hide a page of floats from them.
    let is_old = chunk.statistics().is_some_and(|statistics| {
        statistics.is_min_max_deprecated()
            && statistics.min_bytes_opt().or(statistics.max_bytes_opt()).is_some()
    });
    let is_signed = column.sort_order() == SortOrder::SIGNED;
    match (column.physical_type(), file.column_order(leaf)) {
        (_, ColumnOrder::UNKNOWN | ColumnOrder::TYPE_DEFINED_ORDER(SortOrder::UNDEFINED)) => false,
        (Physical::INT32 | Physical::INT64, _) if is_signed => true,
        (Physical::FLOAT | Physical::DOUBLE, _) => !is_old,
        (_, ColumnOrder::UNDEFINED) => false,
        // Until it was renamed parquet-cpp-arrow, this writer misordered decimals that are stored as bytes.
        _ => {
            !(is_old
                || is_signed && file.created_by().is_some_and(|name| name.starts_with("parquet-cpp version")))
        }
    }
}

/// Whether a bound on a decimal that is stored as bytes may be a prefix, or is of a size that cannot be decoded.
fn is_misshapen_decimal(bytes: &[u8], column: &ColumnDescriptor, data_type: &DataType) -> bool {
    let is_whole =
        column.physical_type() == Physical::BYTE_ARRAY || bytes.len() == column.type_length() as usize;
    data_type.is_decimal()
        && !(is_whole && (1..=data_type.primitive_width().unwrap_or(0)).contains(&bytes.len()))
}
