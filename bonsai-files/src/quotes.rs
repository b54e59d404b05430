//! Checks a CSV file's quotes, and drops the spaces outside them. The splitter would read any quotes somehow,
//! and does not say which cells had them.

use std::io::{self, BufRead, Read};

use crate::dialect::{Comments, Dialect};

#[derive(Debug)]
pub(crate) struct BadQuote {
    line: usize,
    /// Otherwise, its cell goes on after it is closed.
    pub is_never_closed: bool,
    /// Whether some cell before it is rightly quoted.
    pub follows_others: bool,
}

impl std::fmt::Display for BadQuote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.is_never_closed {
            true => write!(f, "a quote on line {} is never closed", self.line),
            false => {
                write!(f, "a cell starts with a quote on line {}, and goes on after the next", self.line)
            }
        }
    }
}

impl std::error::Error for BadQuote {}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    CellStart,
    Bare,
    Quoted,
    /// Just after a quote that either ends the cell or is the first of two.
    AtQuote,
    Closed,
    /// In quotes, just after the character that makes the next one plain.
    Escaped,
    /// In a line that the `comment` option marks.
    Comment,
}

pub(crate) struct Tidied<R> {
    text: R,
    dialect: Dialect,
    place: Place,
    /// Those that may turn out to end their cell.
    spaces: usize,
    line: usize,
    line_of_quote: usize,
    /// How many cells have started with a quote.
    quoted_cells: usize,
    is_at_line_start: bool,
    tidy: Vec<u8>,
    consumed: usize,
}

impl<R: BufRead> Tidied<R> {
    pub fn new(text: R, dialect: Dialect) -> Self {
        let (place, line) = (Place::CellStart, dialect.skipped_lines + 1);
        Self {
            text,
            dialect,
            place,
            spaces: 0,
            line,
            line_of_quote: 0,
            quoted_cells: 0,
            is_at_line_start: true,
            tidy: Vec::new(),
            consumed: 0,
        }
    }

    /// False at the end.
    fn tidy_more(&mut self) -> io::Result<bool> {
        let (bytes, Dialect { delimiter, quote, escape, comments, is_padded, .. }) =
            (self.text.fill_buf()?, self.dialect);
        let fault = |line, quoted_cells, is_never_closed| {
            io::Error::other(BadQuote { line, is_never_closed, follows_others: quoted_cells > 1 })
        };
        if bytes.is_empty() && matches!(self.place, Place::Quoted | Place::Escaped) {
            return Err(fault(self.line_of_quote, self.quoted_cells, true));
        }
        self.tidy.clear();
        self.consumed = 0;
        for &byte in bytes {
            self.line += usize::from(byte == b'\n');
            let (is_quote, ends_line) = (Some(byte) == quote, byte == b'\n' || byte == b'\r');
            let starts_line = std::mem::replace(&mut self.is_at_line_start, ends_line);
            self.place = match (self.place, byte) {
                (Place::Quoted, _) if is_quote => Place::AtQuote,
                (Place::Quoted, _) if Some(byte) == escape => {
                    self.place = Place::Escaped;
                    continue;
                }
                (Place::Quoted, _) => Place::Quoted,
                (Place::AtQuote, _) if is_quote => Place::Quoted,
                // The splitter is given a doubled quote. Before anything else, the escape is text.
                (Place::Escaped, _) => {
                    self.tidy.extend(if is_quote { quote } else { escape.filter(|&escape| escape != byte) });
                    Place::Quoted
                }
                (Place::Comment, _) if !ends_line => continue,
                (Place::CellStart, _) if starts_line && comments == Comments::Marked(byte) => {
                    self.place = Place::Comment;
                    continue;
                }
                _ if byte == delimiter || ends_line => Place::CellStart,
                (Place::AtQuote | Place::Closed, b' ') => {
                    self.place = Place::Closed;
                    continue;
                }
                (Place::AtQuote | Place::Closed, _) => {
                    return Err(fault(self.line_of_quote, self.quoted_cells, false));
                }
                (place, b' ') if is_padded => {
                    self.spaces += usize::from(place == Place::Bare);
                    continue;
                }
                (Place::CellStart, _) if is_quote => {
                    (self.line_of_quote, self.quoted_cells) = (self.line, self.quoted_cells + 1);
                    Place::Quoted
                }
                _ => Place::Bare,
            };
            if self.spaces > 0 && self.place == Place::Bare {
                self.tidy.resize(self.tidy.len() + self.spaces, b' ');
            }
            self.spaces = 0;
            self.tidy.push(byte);
        }
        let count = bytes.len();
        self.text.consume(count);
        Ok(count > 0)
    }
}

impl<R: BufRead> Read for Tidied<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.consumed == self.tidy.len() && self.tidy_more()? {}
        (&self.tidy[self.consumed..]).read(out).inspect(|count| self.consumed += count)
    }
}
