//! BED. Programs put what they like after the third column, so those columns get the types that their cells have.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;
use noodles_bed::Record;
use noodles_bed::io::Reader;

use super::{each_line, invalid};
use crate::chunk::ChunkBuilder;
use crate::columns::{Custom, Finding};
use crate::convert::Converter;
use crate::csv::CHUNK_ROWS;
use crate::fault::Attempt;
use crate::input::Input;
use crate::survey::{Layout, Survey};
use crate::tally::Tally;

const NAMES: [&str; 12] = [
    "chrom",
    "start",
    "end",
    "name",
    "score",
    "strand",
    "thick_start",
    "thick_end",
    "item_rgb",
    "block_count",
    "block_sizes",
    "block_starts",
];
/// A colour and lists of numbers, whose commas part no thousands.
const LISTS: [&str; 3] = ["item_rgb", "block_sizes", "block_starts"];

/// Gives `visit` the cells of each feature, until it gives false.
fn each_row(
    input: &Input,
    doing: &'static str,
    mut visit: impl FnMut(&[&str]) -> Attempt<bool>,
) -> Attempt<()> {
    let (mut record, mut is_first) = (Record::<3>::default(), true);
    each_line(input, doing, |line| {
        let is_header = std::mem::take(&mut is_first)
            && line.split_whitespace().nth(1).is_some_and(|name| name.to_lowercase().ends_with("start"));
        if is_header
            || line.starts_with('#')
            || matches!(line.split([' ', '\t']).next(), Some("browser" | "track"))
        {
            return Ok(true);
        }
        // The format allows spaces between cells, and noodles does not.
        let tabbed = (!line.contains('\t')).then(|| Vec::from_iter(line.split_whitespace()).join("\t"));
        let line = tabbed.as_deref().unwrap_or(line);
        let cells = Vec::from_iter(line.split('\t'));
        Reader::<3, _>::new(line.as_bytes())
            .read_record(&mut record)
            .map_err(|error| invalid("BED", error))?;
        let end = record.feature_end().transpose().map(|end| end.map_or(0, usize::from));
        // To noodles, a start counts from 1.
        match (record.feature_start().map(|start| usize::from(start) - 1), end) {
            (Ok(start), Ok(end)) if start <= end => visit(&cells),
            (Ok(start), Ok(end)) => {
                Err(invalid("BED", format_args!("it ends at {end}, before its start at {start}")))
            }
            _ => Err(invalid("BED", "its second and third cells must be whole numbers")),
        }
    })
}

pub(crate) fn survey(input: &Input) -> Attempt<Survey> {
    let (mut tallies, mut rows) = (Vec::from_iter((0..3).map(|_| Tally::default())), 0);
    each_row(input, "checking", |cells| {
        rows += 1;
        tallies.resize_with(tallies.len().max(cells.len()), Tally::default);
        let others = tallies
            .iter_mut()
            .zip(cells)
            .skip(3)
            .filter(|(tally, cell)| tally.first_text.is_none() && **cell != ".");
        others.for_each(|(tally, cell)| tally.add(cell, rows, &input.options.formats));
        Ok(true)
    })?;
    let finding = |(place, tally): (usize, &Tally)| {
        let name = input.options.name_of(place, NAMES.get(place).unwrap_or(&""));
        let found = Finding::of(vec![name.clone()], tally, rows, Custom::POINTS, &mut Vec::new())?;
        let data_type = match found.rich {
            _ if place == 1 || place == 2 => DataType::Int64,
            _ if place == 0
                || tally.marked[1].is_some()
                || LISTS.contains(&name.as_str()) && tallies.len() == NAMES.len() =>
            {
                DataType::Utf8
            }
            number @ (DataType::Int64 | DataType::Float64) => number,
            DataType::Null if tally.is_empty() => DataType::Null,
            _ => DataType::Utf8,
        };
        Ok(Finding::of_type(vec![name], data_type, tally, rows))
    };
    Ok(Survey::of_columns(
        tallies.iter().enumerate().map(finding).collect::<Attempt<_>>()?,
        rows,
        Layout::Bed,
    ))
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(input: &Input, converter: &Converter, send: &dyn Fn(RecordBatch) -> bool) -> Attempt<()> {
    let (wanted, nulls) = (converter.wanted(converter.survey.findings.len()), [".".to_owned()]);
    let (mut chunk, mut rows) = (ChunkBuilder::new(&wanted, &nulls), 0);
    let flush = |chunk: ChunkBuilder, rows| {
        Attempt::Ok(converter.batches(&chunk.finish(rows, [].into_iter()))?.into_iter().all(send))
    };
    each_row(input, "reading", |cells| {
        (0..wanted.len()).for_each(|column| chunk.add(column, cells.get(column).unwrap_or(&"")));
        rows += 1;
        match rows {
            CHUNK_ROWS => flush(
                std::mem::replace(&mut chunk, ChunkBuilder::new(&wanted, &nulls)),
                std::mem::take(&mut rows),
            ),
            _ => Ok(true),
        }
    })?;
    flush(chunk, rows).map(drop)
}
