//! Checks a CSV file's quotes, and drops the spaces outside them. The splitter would read any quotes somehow,
//! and does not say which cells had them.

use std::io::{self, BufRead, Read};

use crate::dialect::Dialect;

#[derive(Debug)]
pub(crate) enum BadQuote {
    NeverClosed { line: usize },
    TextAfter { line: usize },
}

impl std::fmt::Display for BadQuote {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::NeverClosed { line } => write!(f, "a quote on line {line} is never closed"),
            Self::TextAfter { line } => {
                write!(f, "a cell starts with a quote on line {line}, and goes on after the next")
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
}

pub(crate) struct Tidied<R> {
    text: R,
    dialect: Dialect,
    place: Place,
    /// Those that may turn out to end their cell.
    spaces: usize,
    line: usize,
    line_of_quote: usize,
    tidy: Vec<u8>,
    consumed: usize,
}

impl<R: BufRead> Tidied<R> {
    pub fn new(text: R, dialect: Dialect) -> Self {
        let (place, line) = (Place::CellStart, dialect.skipped_lines + 1);
        Self { text, dialect, place, spaces: 0, line, line_of_quote: 0, tidy: Vec::new(), consumed: 0 }
    }

    /// False at the end.
    fn tidy_more(&mut self) -> io::Result<bool> {
        let (bytes, Dialect { delimiter, has_quotes, is_padded, .. }) = (self.text.fill_buf()?, self.dialect);
        if bytes.is_empty() && self.place == Place::Quoted {
            return Err(io::Error::other(BadQuote::NeverClosed { line: self.line_of_quote }));
        }
        self.tidy.clear();
        self.consumed = 0;
        for &byte in bytes {
            self.line += usize::from(byte == b'\n');
            self.place = match (self.place, byte) {
                (Place::Quoted, b'"') => Place::AtQuote,
                (Place::Quoted, _) | (Place::AtQuote, b'"') => Place::Quoted,
                _ if byte == delimiter || byte == b'\n' || byte == b'\r' => Place::CellStart,
                (Place::AtQuote | Place::Closed, b' ') => {
                    self.place = Place::Closed;
                    continue;
                }
                (Place::AtQuote | Place::Closed, _) => {
                    return Err(io::Error::other(BadQuote::TextAfter { line: self.line_of_quote }));
                }
                (place, b' ') if is_padded => {
                    self.spaces += usize::from(place == Place::Bare);
                    continue;
                }
                (Place::CellStart, b'"') if has_quotes => {
                    self.line_of_quote = self.line;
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
