//! What a user has said of a file. All else is detected.

use std::collections::HashMap;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, config_datafusion_err};
use encoding_rs::Encoding;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Syntax {
    Csv,
    Json,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Options {
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
    pub has_header: Option<bool>,
    pub decimal_separator: Option<char>,
    pub skip_rows: Option<usize>,
    pub skip_footer: Option<usize>,
    pub null_value: Option<String>,
    /// Whether a quote is a character like any other.
    pub lacks_quotes: bool,
    /// The types of the table's columns, if they are listed.
    pub listed: Option<Vec<DataType>>,
}

/// Those that DataFusion does not know.
pub(crate) const OWN: [&str; 4] =
    ["format.encoding", "format.decimal_separator", "format.skip_rows", "format.skip_footer"];

impl Options {
    /// `None` if there is one that only DataFusion's reader knows.
    pub fn parse(given: &HashMap<String, String>, syntax: Syntax) -> Result<Option<Self>> {
        let mut options = Self::default();
        for (key, value) in given {
            let name = key.strip_prefix("format.").unwrap_or(key);
            let invalid =
                |wanted: &str| config_datafusion_err!("the option {name} must be {wanted}, not '{value}'");
            let count = || value.parse().map(Some).map_err(|_| invalid("a whole number"));
            match (name, value.as_bytes()) {
                ("encoding", label) => {
                    let encoding = Encoding::for_label_no_replacement(label);
                    options.encoding = Some(
                        encoding.ok_or_else(|| invalid("a name such as 'windows-1252' or 'shift_jis'"))?,
                    );
                }
                ("compression" | "newlines_in_values" | "newline_delimited" | "schema_infer_max_rec", _) => {}
                _ if syntax == Syntax::Json => return Ok(None),
                ("delimiter", &[byte]) => options.delimiter = Some(byte),
                ("delimiter", b"\\t") => options.delimiter = Some(b'\t'),
                ("has_header", _) => {
                    options.has_header =
                        Some(value.to_lowercase().parse().map_err(|_| invalid("true or false"))?)
                }
                ("decimal_separator", &[byte @ (b'.' | b',')]) => {
                    options.decimal_separator = Some(byte.into())
                }
                ("decimal_separator", _) => return Err(invalid("'.' or ','")),
                ("skip_rows", _) => options.skip_rows = count()?,
                ("skip_footer", _) => options.skip_footer = count()?,
                ("quote", b"") => options.lacks_quotes = true,
                ("null_value", _) => options.null_value = Some(value.clone()),
                _ => return Ok(None),
            }
        }
        Ok(Some(options))
    }

    /// Whether what DataFusion writes would be misread with them.
    pub fn are_only_for_reading(&self) -> bool {
        self.encoding.is_some_and(|encoding| encoding != encoding_rs::UTF_8)
            || self.decimal_separator == Some(',')
            || self.skip_rows.max(self.skip_footer) > Some(0)
            || self.lacks_quotes
    }
}
