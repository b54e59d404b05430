//! Finds a CSV file's delimiter and its header, from its first rows.

use std::io::{BufRead, BufReader, Read};

use csv::{ReaderBuilder, StringRecord};

use crate::cells::Forms;
use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};
use crate::quotes::Tidied;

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
    pub has_quotes: bool,
    /// Whether there are spaces round the header's names, and so round every value.
    pub is_padded: bool,
    pub skipped_lines: usize,
    /// Rows after those that are neither blank nor part of the table.
    pub title_rows: usize,
}

pub(crate) fn is_blank(row: &StringRecord) -> bool {
    row.iter().all(|cell| cell.trim().is_empty())
}

fn skip_lines(text: &mut Text, mut lines: usize) -> Attempt<()> {
    while lines > 0
        && let Some(&byte) = text.fill_buf()?.first()
    {
        text.consume(1);
        lines -= usize::from(byte == b'\n' || byte == b'\r' && !text.fill_buf()?.starts_with(b"\n"));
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
        let with = |delimiter| Self {
            delimiter,
            has_quotes: !options.lacks_quotes,
            is_padded: false,
            skipped_lines,
            title_rows: 0,
        };

        // What an INSERT wrote needs no guess.
        let written = with(declared.unwrap_or(b','));
        let first = written.splitter(sample).into_records().next().and_then(Result::ok);
        let is_as_listed = options.listed.as_ref().zip(first).is_some_and(|(types, row)| {
            types.len() == row.len()
                && row.iter().skip(1).all(|name| !name.is_empty() || options.has_header == Some(false))
        });
        let finds_title = options.skip_rows.is_none() && options.has_header.is_none();
        let split = |delimiter| Split::new(sample, with(delimiter), finds_title);
        let dialect = match declared {
            _ if is_as_listed => written,
            Some(delimiter) => split(delimiter).certain()?,
            None => Split::best(DELIMITERS.map(split))?.map_or(Ok(with(NO_DELIMITER)), Split::certain)?,
        };
        let header = |is_padded| {
            // A byte at a time, so that a fault further down does not stop it.
            let text = Tidied::new(BufReader::with_capacity(1, sample), Self { is_padded, ..dialect });
            dialect
                .splitter(text)
                .into_records()
                .map_while(Result::ok)
                .filter(|row| !is_blank(row))
                .nth(dialect.title_rows)
        };
        Ok(Self { is_padded: options.has_header != Some(false) && header(true) != header(false), ..dialect })
    }

    /// `text` is from the start of the file.
    pub fn open(self, mut text: Text) -> Attempt<csv::Reader<Tidied<Text>>> {
        skip_lines(&mut text, self.skipped_lines).map(|()| self.resume(text))
    }

    /// `text` is from the start of a row.
    pub fn resume(self, text: Text) -> csv::Reader<Tidied<Text>> {
        self.splitter(Tidied::new(text, self))
    }

    fn splitter<R: Read>(self, text: R) -> csv::Reader<R> {
        ReaderBuilder::new()
            .delimiter(self.delimiter)
            .quoting(self.has_quotes)
            .has_headers(false)
            .flexible(true)
            .from_reader(text)
    }
}

/// How well one delimiter makes a table of the sample.
struct Split {
    dialect: Dialect,
    /// How many rows have the commonest number of cells, unless that is 1.
    agreeing: usize,
    splits_first_row: bool,
    /// Without any, a header looks like every other row.
    has_numbers: bool,
}

impl Split {
    fn new(sample: &[u8], dialect: Dialect, finds_title: bool) -> Self {
        let rows = dialect.splitter(sample).into_records().map_while(Result::ok).filter(|row| !is_blank(row));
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
                && cells.get(used - 1) != Some(&true)
                && (count == 1 && cells[0]
                    || 2 * count <= used && count + 1 < used
                    || cells.len() < used && !has_number(&pair[1]))
        };
        let title_rows =
            if finds_title { rows.windows(2).take(MOST_TITLE_ROWS).take_while(is_title).count() } else { 0 };
        // Beneath the name of a single column, decimal commas look like a title and a table.
        let lacks_header = title_rows > 0
            && rows[title_rows]
                .iter()
                .all(|cell| cell.bytes().any(|byte| byte.is_ascii_digit()) && has_number(&rows[title_rows]));
        let is_split = rows.get(title_rows).is_some_and(|header| header.len() > 1);
        let (agreeing, title_rows) =
            if width < 2 || lacks_header || !is_split { (0, 0) } else { (agreeing, title_rows) };
        Self {
            dialect: Dialect { title_rows, ..dialect },
            agreeing,
            splits_first_row: rows.first().is_some_and(|row| row.len() > 1),
            has_numbers: rows.iter().skip(title_rows + 1).any(has_number),
        }
    }

    fn certain(self) -> Attempt<Dialect> {
        if self.dialect.title_rows > 0 && !self.has_numbers {
            let cause = "the first row may be the header, or a title that skip_rows would skip";
            return Err(Fault::new(cause).settled_by("has_header true"));
        }
        Ok(self.dialect)
    }

    /// `None` for a single column.
    fn best(splits: [Split; 4]) -> Attempt<Option<Split>> {
        let most = splits.iter().map(|split| split.agreeing).max().unwrap_or(0);
        let mut best =
            splits.into_iter().filter(|split| split.agreeing == most && (most > 0 || split.splits_first_row));
        match (best.next(), best.next()) {
            (Some(first), Some(second)) if first.dialect.delimiter != b'\t' => {
                let [first, second] = [first, second].map(|split| char::from(split.dialect.delimiter));
                Err(Fault::new(format!("the delimiter could be '{first}' or '{second}'"))
                    .settled_by(format!("delimiter '{second}'")))
            }
            (first, _) => Ok(first),
        }
    }
}
