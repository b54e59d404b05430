//! Finds a CSV file's delimiter and its header, from its first rows.

use std::io::{BufRead, Read};

use csv::{ReaderBuilder, StringRecord};

use crate::cells::Forms;
use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};

/// A tab comes first, since it is never part of a value.
const DELIMITERS: [u8; 4] = *b"\t,;|";
/// For a file of one column.
const NO_DELIMITER: u8 = 0x1f;
const SAMPLE_BYTES: u64 = 1 << 18;
const SAMPLE_ROWS: usize = 1000;
const MOST_TITLE_ROWS: usize = 50;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    skipped_lines: usize,
    /// Rows after those that are neither blank nor part of the table.
    pub title_rows: usize,
}

pub(crate) fn is_blank(row: &StringRecord) -> bool {
    row.iter().all(|cell| cell.trim().is_empty())
}

fn skip_lines(text: &mut Text, lines: usize) -> Attempt<()> {
    for _ in 0..lines {
        if text.skip_until(b'\n')? == 0 {
            break;
        }
    }
    Ok(())
}

impl Dialect {
    pub fn detect(input: &Input) -> Attempt<Self> {
        let (options, mut text, mut sample) = (&input.options, input.open("checking")?, Vec::new());
        let mut skipped_lines = options.skip_rows.unwrap_or(0);
        skip_lines(&mut text, skipped_lines)?;
        if text.take(SAMPLE_BYTES).read_to_end(&mut sample)? as u64 == SAMPLE_BYTES {
            sample.truncate(sample.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(sample.len()));
        }
        let (mut sample, mut declared) = (&sample[..], options.delimiter);
        // Excel's own way to name it.
        if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', rest @ ..] = sample {
            (sample, declared, skipped_lines) = (rest, declared.or(Some(*delimiter)), skipped_lines + 1);
        }
        let finds_title = options.skip_rows.is_none() && options.has_header != Some(false);
        let split = |delimiter| Split::new(sample, delimiter, finds_title);
        let chosen = declared
            .map_or_else(|| Split::best(DELIMITERS.map(split)), |delimiter| Ok(Some(split(delimiter))))?;
        Ok(chosen.map_or(
            Self { delimiter: NO_DELIMITER, skipped_lines, title_rows: 0 },
            |Split { delimiter, title_rows, .. }| Self { delimiter, skipped_lines, title_rows },
        ))
    }

    /// The text that is to be split.
    pub fn open(self, input: &Input, doing: &str) -> Attempt<Text> {
        let mut text = input.open(doing)?;
        skip_lines(&mut text, self.skipped_lines).map(|()| text)
    }
}

pub(crate) fn splitter<R: Read>(text: R, delimiter: u8) -> csv::Reader<R> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text)
}

/// How well one delimiter makes a table of the sample.
struct Split {
    delimiter: u8,
    /// How many rows have the commonest number of cells, unless that is 1.
    agreeing: usize,
    title_rows: usize,
    splits_first_row: bool,
}

impl Split {
    fn new(sample: &[u8], delimiter: u8, finds_title: bool) -> Self {
        let rows =
            splitter(sample, delimiter).into_records().map_while(Result::ok).filter(|row| !is_blank(row));
        let rows: Vec<StringRecord> = rows.take(SAMPLE_ROWS).collect();
        let mut widths: Vec<usize> = rows.iter().map(StringRecord::len).collect();
        widths.sort_unstable();
        let (width, agreeing) = widths
            .chunk_by(PartialEq::eq)
            .map(|run| (run[0], run.len()))
            .max_by_key(|(_, rows)| *rows)
            .unwrap_or((0, 0));

        let filled = |row: &StringRecord| row.iter().map(|cell| !cell.trim().is_empty()).collect::<Vec<_>>();
        let used = rows
            .iter()
            .filter(|row| row.len() == width)
            .filter_map(|row| filled(row).iter().rposition(|&is| is))
            .max()
            .map_or(0, |last| last + 1);
        let has_number = |row: &StringRecord| row.iter().any(|cell| Forms::of(cell.trim()).is_number());
        let is_title = |pair: &&[StringRecord]| {
            let cells = filled(&pair[0]);
            let count = cells.iter().filter(|&&is| is).count();
            used > 1
                && (count == 1 && cells[0]
                    || 2 * count <= used && count + 1 < used
                    || cells.len() < width && !has_number(&pair[1]))
        };
        let title_rows =
            if finds_title { rows.windows(2).take(MOST_TITLE_ROWS).take_while(is_title).count() } else { 0 };
        // Beneath the name of a single column, decimal commas look like a title and a table.
        let lacks_header = title_rows > 0
            && rows[title_rows]
                .iter()
                .all(|cell| cell.bytes().any(|byte| byte.is_ascii_digit()) && has_number(&rows[title_rows]));
        let (agreeing, title_rows) = if width < 2 || lacks_header { (0, 0) } else { (agreeing, title_rows) };
        Self {
            delimiter,
            agreeing,
            title_rows,
            splits_first_row: rows.first().is_some_and(|row| row.len() > 1),
        }
    }

    /// `None` for a single column.
    fn best(splits: [Split; 4]) -> Attempt<Option<Split>> {
        let most = splits.iter().map(|split| split.agreeing).max().unwrap_or(0);
        let mut best =
            splits.into_iter().filter(|split| split.agreeing == most && (most > 0 || split.splits_first_row));
        match (best.next(), best.next()) {
            (Some(first), Some(second)) if first.delimiter != b'\t' => {
                let [first, second] = [first, second].map(|split| char::from(split.delimiter));
                Err(Fault::new(format!("the delimiter could be '{first}' or '{second}'"))
                    .settled_by(format!("delimiter '{second}'")))
            }
            (first, _) => Ok(first),
        }
    }
}
