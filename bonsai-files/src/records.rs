//! A CSV file's header and rows, without what lies round them.

use std::collections::VecDeque;
use std::io::{Chain, Read};

use csv::StringRecord;

use crate::dialect::{Dialect, is_blank, splitter};
use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};

/// It follows the text. The splitter takes a quote that is never closed to run to the end, and so swallows this.
const END: &str = "\n\0end\0";

pub(crate) struct Records {
    splitter: csv::Reader<Chain<Text, &'static [u8]>>,
    /// The first row, whether or not it is a header.
    pub first: StringRecord,
    /// Whether there are spaces round the header's names, and so round every value.
    is_padded: bool,
    null_value: Option<String>,
    /// Rows wait here until it is known that they are not the footer.
    waiting: VecDeque<StringRecord>,
    footer_rows: usize,
    pub rows: usize,
    /// Those that have nothing but delimiters.
    pub empty_rows: usize,
}

impl Records {
    pub fn open(input: &Input, dialect: Dialect, doing: &str) -> Attempt<Self> {
        let mut records = Self {
            splitter: splitter(dialect.open(input, doing)?.chain(END.as_bytes()), dialect.delimiter),
            first: StringRecord::new(),
            is_padded: false,
            null_value: input.options.null_value.clone(),
            waiting: VecDeque::new(),
            footer_rows: input.options.skip_footer.unwrap_or(0),
            rows: 0,
            empty_rows: 0,
        };
        let mut first = StringRecord::new();
        for _ in 0..=dialect.title_rows {
            if !records.read(&mut first)? {
                return Err(Fault::new("there are no rows, and no header"));
            }
        }
        if input.options.has_header == Some(false) {
            records.waiting.push_back(first.clone());
        } else {
            records.is_padded = first.iter().any(|name| name != name.trim());
        }
        Ok(Self { first, empty_rows: 0, ..records })
    }

    /// False at the end. A row has a cell for each of the first `columns`, and nothing beyond.
    pub fn next(&mut self, row: &mut StringRecord, columns: usize) -> Attempt<bool> {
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

    /// `None` for NULL.
    pub fn value<'a>(&self, cell: &'a str) -> Option<&'a str> {
        // After a space, the splitter does not see quotes as quotes.
        let unquoted =
            |cell: &'a str| cell.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(cell);
        let value = if self.is_padded && cell != cell.trim() { unquoted(cell.trim()) } else { cell };
        (!value.is_empty() && self.null_value.as_deref() != Some(value.trim())).then_some(value)
    }

    fn read(&mut self, row: &mut StringRecord) -> Attempt<bool> {
        while self.splitter.read_record(row)? && row.as_slice() != &END[1..] {
            if row.as_slice().ends_with(END) {
                return Err(Fault::new(format!(
                    "a quote in row {} is never closed",
                    self.rows + self.waiting.len() + 1
                )));
            }
            // A single column has no other way to write NULL than as two quotes.
            if !is_blank(row) || self.first.len() == 1 && row.as_slice().is_empty() {
                return Ok(true);
            }
            self.empty_rows += usize::from(row.len() > 1);
        }
        Ok(false)
    }
}
