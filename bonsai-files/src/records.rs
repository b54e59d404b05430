//! A CSV file's header and rows, without what lies round them.

use std::collections::VecDeque;

use csv::StringRecord;
use datafusion::arrow::datatypes::DataType;

use crate::cells::{Forms, Number, is_null_word};
use crate::chunk::{Chunk, ChunkBuilder};
use crate::dialect::{Dialect, is_blank};
use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};
use crate::moments::Moment;
use crate::options::Options;
use crate::quotes::Tidied;

/// Counts of the lines that are not ordinary rows.
#[derive(Default, Clone, Copy)]
pub(crate) struct Oddities {
    /// Those that have nothing but delimiters.
    pub empty: usize,
    pub comments: usize,
    pub short: usize,
    /// How many of those come last.
    pub short_at_end: usize,
    /// Those that `ignore_errors` has left out.
    pub faulty: usize,
}

impl Oddities {
    /// `rows` is how many the `later` are of.
    pub fn absorb(&mut self, later: Self, rows: usize) {
        self.short_at_end =
            later.short_at_end + if later.short_at_end == rows { self.short_at_end } else { 0 };
        (self.empty, self.comments) = (self.empty + later.empty, self.comments + later.comments);
        (self.short, self.faulty) = (self.short + later.short, self.faulty + later.faulty);
    }
}

pub(crate) struct Records<'a> {
    splitter: csv::Reader<Tidied<Text>>,
    options: &'a Options,
    dialect: Dialect,
    /// The first row, whether or not it is a header.
    pub first: StringRecord,
    /// A row with fewer cells is short.
    named_columns: usize,
    /// In a table that lists its columns, a row may be all NULL.
    keeps_empty_rows: bool,
    /// Rows wait here until it is known that they are not the footer.
    waiting: VecDeque<StringRecord>,
    rows: usize,
    pub oddities: Oddities,
}

/// Those up to the last that has a name in the header, or else all.
pub(crate) fn named_columns(first: &StringRecord, dialect: Dialect) -> usize {
    let last = Vec::from_iter(first).iter().rposition(|name| !name.trim().is_empty());
    last.filter(|_| dialect.has_header).map_or(first.len(), |last| last + 1)
}

impl<'a> Records<'a> {
    pub fn open(input: &'a Input, dialect: Dialect, doing: &'static str) -> Attempt<Self> {
        Self::of(input.open(doing)?, &input.options, dialect)
    }

    /// For text that starts with a row somewhere beneath the `first`.
    pub fn resumed(text: Text, options: &'a Options, dialect: Dialect, first: StringRecord) -> Self {
        Self::new(dialect.resume(text), options, dialect, first)
    }

    fn new(
        splitter: csv::Reader<Tidied<Text>>,
        options: &'a Options,
        dialect: Dialect,
        first: StringRecord,
    ) -> Self {
        Self {
            splitter,
            options,
            dialect,
            named_columns: named_columns(&first, dialect),
            first,
            keeps_empty_rows: options.listed.is_some(),
            waiting: VecDeque::new(),
            rows: 0,
            oddities: Oddities::default(),
        }
    }

    /// For text from the start of the file.
    pub fn of(text: Text, options: &'a Options, dialect: Dialect) -> Attempt<Self> {
        let mut above = Self::new(dialect.open(text)?, options, dialect, StringRecord::new());
        above.keeps_empty_rows &= options.has_header == Some(false);
        let mut row = StringRecord::new();
        for _ in 0..=dialect.title_rows {
            if !above.read(&mut row)? {
                return Err(Fault::new("there are no rows, and no header"));
            }
        }
        let padding = std::iter::repeat_n("", dialect.least_width.saturating_sub(row.len()));
        let first = dialect.has_row_names.then_some("").into_iter().chain(&row).chain(padding).collect();
        let waiting = VecDeque::from_iter((!dialect.has_header).then_some(row));
        Ok(Self { waiting, ..Self::new(above.splitter, options, dialect, first) })
    }

    /// The `wanted` columns of up to `most` more rows. It has none at the end.
    pub fn chunk(&mut self, wanted: &[bool], most: usize) -> Attempt<Chunk> {
        let mut chunk = ChunkBuilder::new(wanted, &self.options.null_values);
        let (mut row, mut last, mut rows) = (StringRecord::new(), StringRecord::new(), 0);
        while rows < most && self.next(&mut row)? {
            if !self.admits(&row)? {
                continue;
            }
            (0..wanted.len()).for_each(|column| chunk.add(column, row.get(column).unwrap_or_default()));
            std::mem::swap(&mut row, &mut last);
            rows += 1;
        }
        Ok(chunk.finish(rows, last.iter()))
    }

    /// False at the end.
    fn next(&mut self, row: &mut StringRecord) -> Attempt<bool> {
        let footer_rows = self.dialect.footer_rows;
        if footer_rows == 0 && self.waiting.is_empty() {
            return self.read(row);
        }
        while self.waiting.len() <= footer_rows && self.read(row)? {
            self.waiting.push_back(row.clone());
        }
        let is_ready = self.waiting.len() > footer_rows;
        Ok(self.waiting.pop_front_if(|_| is_ready).map(|next| *row = next).is_some())
    }

    fn admits(&mut self, row: &StringRecord) -> Attempt<bool> {
        self.rows += 1;
        let (options, width, is_short) = (self.options, self.first.len(), row.len() < self.named_columns);
        let is_long = row.iter().skip(width).any(|cell| !cell.trim().is_empty());
        let is_misshapen = is_long || is_short && options.refuses_short_rows;
        if options.ignores_errors && (is_misshapen || !self.has_given_types(row)) {
            self.oddities.faulty += 1;
            return Ok(false);
        }
        if is_misshapen {
            let advice = if is_long { "; a cell that holds the delimiter needs quotes" } else { "" };
            return Err(Fault::new(format!(
                "row {} has {} cells, but the first row has {width}{advice}",
                self.rows,
                row.len()
            )));
        }
        self.oddities.short += usize::from(is_short);
        self.oddities.short_at_end = if is_short { self.oddities.short_at_end + 1 } else { 0 };
        Ok(true)
    }

    fn has_given_types(&self, row: &StringRecord) -> bool {
        let options = self.options;
        let fits = |(place, (name, cell)): (usize, (&str, &str))| {
            let name = options.name_of(place, if self.dialect.has_header { name } else { "" });
            let (Some(given), cell) = (options.type_of(place, &name), cell.trim()) else { return true };
            let number = || Forms::of(cell).numbers[usize::from(options.decimal_separator == Some(','))];
            match given {
                _ if cell.is_empty()
                    || is_null_word(cell)
                    || options.null_values.iter().any(|null| null == cell) =>
                {
                    true
                }
                _ if given.is_integer() => {
                    number().is_some_and(|number| number != Number::Fraction) || cell.parse::<i64>().is_ok()
                }
                _ if given.is_numeric() => number().is_some() || cell.parse::<f64>().is_ok(),
                _ if given.is_temporal() => {
                    Moment::parse(cell, &options.formats, &mut String::new()).is_some()
                }
                DataType::Boolean => {
                    Forms::of(cell).boolean
                        || ["0", "1", "t", "f", "yes", "no"].contains(&&*cell.to_lowercase())
                }
                _ => true,
            }
        };
        options.types.is_empty() || self.first.iter().zip(row).enumerate().all(fits)
    }

    fn read(&mut self, row: &mut StringRecord) -> Attempt<bool> {
        while self.splitter.read_record(row)? {
            let is_alone = self.first.len() == 1;
            if is_alone {
                // The splitter skips an empty line, which may be how a single column says NULL.
                let lines = row.position().map_or(0, |start| self.splitter.position().line() - start.line());
                self.oddities.empty +=
                    (lines as usize).saturating_sub(1 + row.as_slice().matches('\n').count());
            }
            if !self.first.is_empty() && self.dialect.is_comment(row, self.first.len()) {
                self.oddities.comments += 1;
                continue;
            }
            let is_wanted = self.keeps_empty_rows && (row.len() == self.first.len() || self.first.is_empty());
            if !is_blank(row) || is_wanted || is_alone && row.as_slice().is_empty() {
                return Ok(true);
            }
            self.oddities.empty += usize::from(row.len() > 1 || is_alone);
        }
        Ok(false)
    }
}
