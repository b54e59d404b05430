//! A CSV file's header and rows, without what lies round them.

use std::collections::VecDeque;

use csv::StringRecord;

use crate::chunk::{Chunk, ChunkBuilder};
use crate::dialect::{Dialect, is_blank};
use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};
use crate::options::Options;
use crate::quotes::Tidied;

pub(crate) struct Records {
    splitter: csv::Reader<Tidied<Text>>,
    /// The first row, whether or not it is a header.
    pub first: StringRecord,
    /// In a table that lists its columns, a row may be all NULL.
    keeps_empty_rows: bool,
    null_value: Option<String>,
    /// Rows wait here until it is known that they are not the footer.
    waiting: VecDeque<StringRecord>,
    footer_rows: usize,
    rows: usize,
    /// Those that have nothing but delimiters.
    pub empty_rows: usize,
}

impl Records {
    pub fn open(input: &Input, dialect: Dialect, doing: &'static str) -> Attempt<Self> {
        Self::of(input.open(doing)?, &input.options, dialect)
    }

    /// For text that starts with a row somewhere beneath the `first`.
    pub fn resumed(text: Text, options: &Options, dialect: Dialect, first: StringRecord) -> Self {
        Self::new(dialect.resume(text), options, first)
    }

    fn new(splitter: csv::Reader<Tidied<Text>>, options: &Options, first: StringRecord) -> Self {
        Self {
            splitter,
            first,
            keeps_empty_rows: options.listed.is_some(),
            null_value: options.null_value.clone(),
            waiting: VecDeque::new(),
            footer_rows: options.skip_footer.unwrap_or(0),
            rows: 0,
            empty_rows: 0,
        }
    }

    /// For text from the start of the file.
    pub fn of(text: Text, options: &Options, dialect: Dialect) -> Attempt<Self> {
        let mut records = Self::new(dialect.open(text)?, options, StringRecord::new());
        records.keeps_empty_rows &= options.has_header == Some(false);
        let mut first = StringRecord::new();
        for _ in 0..=dialect.title_rows {
            if !records.read(&mut first)? {
                return Err(Fault::new("there are no rows, and no header"));
            }
        }
        if options.has_header == Some(false) {
            records.waiting.push_back(first.clone());
        }
        Ok(Self { first, keeps_empty_rows: options.listed.is_some(), empty_rows: 0, ..records })
    }

    /// The `wanted` columns of up to `most` more rows. It has none at the end.
    pub fn chunk(&mut self, wanted: &[bool], columns: usize, most: usize) -> Attempt<Chunk> {
        let null_value = self.null_value.clone();
        let mut chunk = ChunkBuilder::new(wanted, null_value.as_deref());
        let (mut row, mut last, mut rows) = (StringRecord::new(), StringRecord::new(), 0);
        while rows < most && self.next(&mut row, columns)? {
            (0..wanted.len()).for_each(|column| chunk.add(column, row.get(column).unwrap_or_default()));
            std::mem::swap(&mut row, &mut last);
            rows += 1;
        }
        Ok(chunk.finish(rows, last.iter()))
    }

    /// False at the end. A row has a cell for each of the first `columns`, and nothing beyond.
    fn next(&mut self, row: &mut StringRecord, columns: usize) -> Attempt<bool> {
        if self.footer_rows > 0 || !self.waiting.is_empty() {
            while self.waiting.len() <= self.footer_rows && self.read(row)? {
                self.waiting.push_back(row.clone());
            }
            let is_ready = self.waiting.len() > self.footer_rows;
            let Some(next) = self.waiting.pop_front_if(|_| is_ready) else { return Ok(false) };
            *row = next;
        } else if !self.read(row)? {
            return Ok(false);
        }
        self.rows += 1;
        if row.len() < columns || row.iter().skip(self.first.len()).any(|cell| !cell.trim().is_empty()) {
            let fault = Fault::new(format!(
                "row {} has {} cells, but the first row has {}",
                self.rows,
                row.len(),
                self.first.len()
            ));
            return Err(fault.settled_by("skip_rows 1, skip_footer 1, delimiter ','"));
        }
        Ok(true)
    }

    fn read(&mut self, row: &mut StringRecord) -> Attempt<bool> {
        while self.splitter.read_record(row)? {
            let is_alone = self.first.len() == 1;
            if is_alone {
                // The splitter skips an empty line, which may be how a single column says NULL.
                let lines = row.position().map_or(0, |start| self.splitter.position().line() - start.line());
                self.empty_rows += (lines as usize).saturating_sub(1 + row.as_slice().matches('\n').count());
            }
            let is_wanted = self.keeps_empty_rows && (row.len() == self.first.len() || self.first.is_empty());
            if !is_blank(row) || is_wanted || is_alone && row.as_slice().is_empty() {
                return Ok(true);
            }
            self.empty_rows += usize::from(row.len() > 1 || is_alone);
        }
        Ok(false)
    }
}
