//! Why a file cannot be read, or may not be read as its user means.

use std::io;

use datafusion::arrow::error::ArrowError;
use encoding_rs::Encoding;

use crate::decode::Undecodable;
use crate::options::Syntax;
use crate::quotes::BadQuote;

const LONGEST_QUOTE: usize = 40;

#[derive(Debug, Clone)]
pub(crate) struct Fault {
    cause: String,
    /// What the file may mean, and the options that say so. None may lose data where its condition holds.
    choices: Vec<(String, String)>,
    is_open_quote: bool,
}

pub(crate) type Attempt<T> = Result<T, Fault>;

impl Fault {
    pub fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), choices: Vec::new(), is_open_quote: false }
    }

    /// The choice that keeps most comes first.
    pub fn or_if(mut self, condition: impl ToString, options: impl ToString) -> Self {
        self.choices.push((condition.to_string(), options.to_string()));
        self
    }

    pub fn on_line(self, line: usize) -> Self {
        Self { cause: format!("line {line} {}", self.cause), ..self }
    }

    /// Whether the text has ended inside quotes.
    pub fn is_open_quote(&self) -> bool {
        self.is_open_quote
    }

    pub fn describe(&self, path: &str, syntax: Syntax) -> String {
        let (format, path) = (syntax.name().to_uppercase(), path.replace('\'', "''"));
        let mut text = format!("in '{path}', {}", self.cause);
        for (place, (condition, options)) in self.choices.iter().enumerate() {
            text += &match place {
                0 => format!(
                    ". If {condition}, write CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{path}' OPTIONS ({options})"
                ),
                _ => format!("; if {condition}, OPTIONS ({options})"),
            };
        }
        text
    }
}

/// A cell, for a message.
pub(crate) fn quoted(cell: &str) -> String {
    let shown: String = cell
        .chars()
        .take(LONGEST_QUOTE)
        .map(|character| if character.is_control() { '\u{fffd}' } else { character })
        .collect();
    format!("'{}'", shown.replace('\'', "''"))
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        if let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<BadQuote>()) {
            let fault = Self { is_open_quote: cause.is_never_closed, ..Self::new(cause) };
            // Cells that are rightly quoted would keep their quotes, and be cut at their delimiters.
            return if cause.follows_others {
                fault
            } else {
                fault.or_if("quotes are characters like any other", "quote ''")
            };
        }
        let Some(cause) = error.get_ref().and_then(|cause| cause.downcast_ref::<Undecodable>()) else {
            return Self::new(error);
        };
        let read_as = |fault: Self, (encoding, word): &(&'static Encoding, String)| {
            fault.or_if(format!("it should read {}", quoted(word)), format!("encoding '{}'", encoding.name()))
        };
        cause.readings.iter().fold(Self::new(cause), read_as)
    }
}

impl From<csv::Error> for Fault {
    fn from(error: csv::Error) -> Self {
        let whole = Self::new(&error);
        if let csv::ErrorKind::Io(error) = error.into_kind() { error.into() } else { whole }
    }
}

impl From<ArrowError> for Fault {
    fn from(error: ArrowError) -> Self {
        Self::new(error)
    }
}
