//! What a user has said of a file. All else is detected.

use std::collections::HashMap;

use chrono::format::StrftimeItems;
use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Result, config_datafusion_err};
use encoding_rs::Encoding;

use crate::moments::Formats;

/// The formats whose files are surveyed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Syntax {
    Csv,
    Json,
    Workbook,
    Bed,
    Gff,
    Vcf,
}

impl Syntax {
    pub const ALL: [Self; 6] = [Self::Csv, Self::Json, Self::Workbook, Self::Bed, Self::Gff, Self::Vcf];

    /// As it follows STORED AS.
    pub fn name(self) -> &'static str {
        ["csv", "json", "xlsx", "bed", "gff3", "vcf"][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Which {
    Name(String),
    Place(usize),
}

impl Which {
    pub fn is(&self, place: usize, name: &str) -> bool {
        match self {
            Self::Name(own) => own.eq_ignore_ascii_case(name),
            Self::Place(own) => *own == place,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Options {
    pub encoding: Option<&'static Encoding>,
    pub delimiter: Option<u8>,
    /// `Some(None)` if a quote is a character like any other.
    pub quote: Option<Option<u8>>,
    pub escape: Option<u8>,
    pub comment: Option<u8>,
    pub has_header: Option<bool>,
    pub decimal_separator: Option<char>,
    pub formats: Formats,
    pub skip_rows: Option<usize>,
    pub skip_footer: Option<usize>,
    pub null_values: Vec<String>,
    pub refuses_short_rows: bool,
    pub ignores_errors: bool,
    pub plain_types: Option<bool>,
    pub is_all_text: bool,
    pub sheet: Option<String>,
    /// Of a sheet's cells, such as `B2:F40`.
    pub range: Option<String>,
    /// Those of the first columns, in place of the header's.
    pub names: Vec<String>,
    /// Whether there are no other columns.
    pub names_all: bool,
    pub types: Vec<(Which, DataType)>,
    /// The types of the table's columns, if its statement lists them.
    pub listed: Option<Vec<DataType>>,
}

/// Those that DataFusion does not know.
const OWN: [&str; 10] = [
    "ignore_errors",
    "null_padding",
    "encoding",
    "decimal_separator",
    "skip_rows",
    "skip_footer",
    "dateformat",
    "timestampformat",
    "plain_types",
    "all_varchar",
];

fn without_prefix(key: &str) -> &str {
    key.strip_prefix("format.").unwrap_or(key)
}

pub(crate) fn is_own(key: &str) -> bool {
    OWN.contains(&without_prefix(key))
}

impl Options {
    /// Those of CREATE EXTERNAL TABLE. `None` if there is one that selects DataFusion's reader.
    pub fn parse(given: &HashMap<String, String>, syntax: Syntax) -> Result<Option<Self>> {
        let (mut options, has_own) = (Self::default(), given.keys().any(|key| is_own(key)));
        let has_stock_reader = matches!(syntax, Syntax::Csv | Syntax::Json) && !has_own;
        for (key, value) in given {
            let name = without_prefix(key);
            if ["compression", "newlines_in_values", "newline_delimited", "schema_infer_max_rec"]
                .contains(&name)
            {
                continue;
            }
            let is_ours = ["delimiter", "has_header", "null_value"].contains(&name)
                || name == "quote" && value.is_empty();
            if has_stock_reader && !(is_ours && syntax == Syntax::Csv) {
                return Ok(None);
            }
            if !options.set(name, value, syntax)? {
                return Err(config_datafusion_err!(
                    "{} files have no option {name}",
                    syntax.name().to_uppercase()
                ));
            }
        }
        Ok(Some(options))
    }

    /// False if the `syntax` has no such option.
    pub fn set(&mut self, name: &str, value: &str, syntax: Syntax) -> Result<bool> {
        let invalid =
            |wanted: &str| config_datafusion_err!("the option {name} must be {wanted}, not '{value}'");
        let count = || value.parse().map(Some).map_err(|_| invalid("a whole number"));
        let flag = || flag(value).ok_or_else(|| invalid("true or false"));
        let character = || match value.as_bytes() {
            [] => Ok(None),
            b"\\t" => Ok(Some(b'\t')),
            &[byte] if !b"\r\n".contains(&byte) => Ok(Some(byte)),
            _ => Err(invalid("one character of ASCII")),
        };
        let format = || {
            // To DuckDB and Python, this is a fraction of a second.
            let format = value.replace(".%f", "%.f").replace(".%g", "%.f");
            let is_valid = format.contains('%') && StrftimeItems::new(&format).parse().is_ok();
            is_valid.then_some(Some(format)).ok_or_else(|| invalid("a format such as '%d/%m/%Y'"))
        };
        let (is_csv, is_table) = (syntax == Syntax::Csv, matches!(syntax, Syntax::Csv | Syntax::Workbook));
        let has_dates = is_table || syntax == Syntax::Json;
        match name {
            "encoding" if syntax != Syntax::Workbook => {
                let encoding =
                    Encoding::for_label_no_replacement(value.replace("latin-", "latin").as_bytes());
                self.encoding =
                    Some(encoding.ok_or_else(|| invalid("a name such as 'windows-1252' or 'shift_jis'"))?);
            }
            "dateformat" if has_dates => self.formats.date = format()?,
            "timestampformat" if has_dates => self.formats.timestamp = format()?,
            "plain_types" if has_dates => self.plain_types = Some(flag()?),
            "has_header" if is_table => self.has_header = Some(flag()?),
            "skip_rows" if is_table => self.skip_rows = count()?,
            "skip_footer" if is_table => self.skip_footer = count()?,
            "null_value" if is_table => self.null_values.push(value.to_owned()),
            "all_varchar" if is_table => self.is_all_text = flag()?,
            "ignore_errors" if is_table => self.ignores_errors = flag()?,
            "sheet" if syntax == Syntax::Workbook => self.sheet = Some(value.to_owned()),
            "range" if syntax == Syntax::Workbook => self.range = Some(value.to_owned()),
            "delimiter" if is_csv => {
                self.delimiter = Some(character()?.ok_or_else(|| invalid("one character of ASCII"))?)
            }
            "quote" if is_csv => self.quote = Some(character()?),
            "escape" if is_csv => self.escape = character()?,
            "comment" if is_csv => self.comment = character()?,
            "null_padding" | "truncated_rows" if is_csv => self.refuses_short_rows = !flag()?,
            "decimal_separator" if is_table => match value {
                "." | "," => self.decimal_separator = value.chars().next(),
                _ => return Err(invalid("'.' or ','")),
            },
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// `cell` is the header's.
    pub fn name_of(&self, place: usize, cell: &str) -> String {
        match (self.names.get(place), cell.trim()) {
            (Some(name), _) => name.clone(),
            (None, "") => format!("column_{}", place + 1),
            (None, name) => name.to_owned(),
        }
    }

    /// `None` if it is to be detected.
    pub fn type_of(&self, place: usize, name: &str) -> Option<DataType> {
        let given = self.types.iter().find(|(which, _)| which.is(place, name));
        given.map(|(_, data_type)| data_type.clone()).or(self.is_all_text.then_some(DataType::Utf8))
    }

    /// Whether what DataFusion writes would be misread with them.
    pub fn are_only_for_reading(&self) -> bool {
        self.encoding.is_some_and(|encoding| encoding != encoding_rs::UTF_8)
            || self.decimal_separator == Some(',')
            || self.skip_rows.max(self.skip_footer) > Some(0)
            || self.quote.is_some_and(|quote| quote != Some(b'"'))
            || self.escape.or(self.comment).is_some()
    }
}

pub(crate) fn flag(value: &str) -> Option<bool> {
    match value.to_lowercase().as_str() {
        "true" | "1" => Some(true),
        "false" | "0" => Some(false),
        _ => None,
    }
}
