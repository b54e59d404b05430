//! Why a file cannot be read, or may not be read as its user means.

use std::io;

use datafusion::arrow::error::ArrowError;

use crate::decode::Undecodable;
use crate::options::Syntax;
use crate::quotes::BadQuote;

const LONGEST_QUOTE: usize = 40;

pub(crate) struct Fault {
    cause: String,
    /// The option that settles it, with a value.
    remedy: Option<String>,
    is_open_quote: bool,
}

pub(crate) type Attempt<T> = Result<T, Fault>;

impl Fault {
    pub fn new(cause: impl ToString) -> Self {
        Self { cause: cause.to_string(), remedy: None, is_open_quote: false }
    }

    pub fn settled_by(self, option: impl ToString) -> Self {
        Self { remedy: Some(option.to_string()), ..self }
    }

    /// Whether the text has ended inside quotes.
    pub fn is_open_quote(&self) -> bool {
        self.is_open_quote
    }

    pub fn describe(&self, path: &str, syntax: Syntax) -> String {
        let (format, path) = (format!("{syntax:?}").to_uppercase(), path.replace('\'', "''"));
        let remedy = |option| {
            format!(
                ". To settle that, write for instance: CREATE EXTERNAL TABLE t STORED AS {format} LOCATION '{path}' OPTIONS ({option})"
            )
        };
        format!("in '{path}', {}{}", self.cause, self.remedy.as_ref().map(remedy).unwrap_or_default())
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
            let is_open_quote = matches!(cause, BadQuote::NeverClosed { .. });
            return Self { is_open_quote, ..Self::new(cause).settled_by("quote ''") };
        }
        match error.get_ref().and_then(|cause| cause.downcast_ref::<Undecodable>()) {
            Some(cause) => Self::new(cause).settled_by(format!("encoding '{}'", cause.likely.name())),
            None => Self::new(error),
        }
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
