//! Finds the type of each column of a file, from its tally.
//!
//! A column has a *plain* type, which takes only ISO dates, and no word for NULL. Where that is text, it may have a
//! richer one. `merge` chooses, once it has seen all of a table's files.

use datafusion::arrow::datatypes::DataType;

use crate::cells::{Number, has_unit};
use crate::dates::{Dates, unit_for};
use crate::fault::{Attempt, Fault, quoted};
use crate::tally::Tally;

/// What one file says of one column.
#[derive(Debug, Clone)]
pub(crate) struct Finding {
    /// A JSON object's fields have longer ones.
    pub path: Vec<String>,
    pub plain: DataType,
    pub rich: DataType,
    pub decimal_separator: char,
    /// Whether its points were taken to be decimal for want of any sign.
    pub has_guessed_point: bool,
    pub dates: Option<Dates>,
    pub null_word: Option<String>,
    pub has_other_nulls: bool,
    pub has_long_fraction: bool,
    /// If it ends up as text, why its user may not expect that.
    pub surprise: Option<Fault>,
}

/// What a file's other columns say of a number that could be read either way.
#[derive(Clone, Copy)]
pub(crate) struct Custom {
    declared: Option<char>,
    delimiter: u8,
    /// Whether some column has only decimal points, and some only decimal commas.
    shown: [bool; 2],
}

impl Custom {
    /// For a format that has only decimal points.
    pub const POINTS: Self = Self { declared: Some('.'), delimiter: b',', shown: [false; 2] };

    pub fn new(tallies: &[Tally], delimiter: u8, declared: Option<char>) -> Self {
        let shows = |own: usize| {
            tallies.iter().filter(|tally| tally.null_word.is_none()).any(|tally| {
                tally.numbers()[own].is_some()
                    && tally.numbers()[1 - own].is_none()
                    && tally.marked[own].is_some()
            })
        };
        Self { declared, delimiter, shown: [shows(0), shows(1)] }
    }

    /// `None` if that is ambiguous.
    fn has_decimal_comma(self, tally: &Tally) -> Option<bool> {
        let (Self { declared, delimiter, shown }, [points, commas]) =
            (self, tally.marked.each_ref().map(Option::is_some));
        match (declared, tally.numbers().map(|number| number.is_some())) {
            (Some(separator), _) => Some(separator == ','),
            (_, [_, false]) => Some(false),
            _ if !points && !commas => Some(false),
            // Points alone may be those of an address or a version.
            (_, [false, true]) if !commas => {
                Some(shown[1] && tally.marked[0].iter().all(|cell| cell.matches('.').count() != 3))
            }
            // Between commas, '1,2' may as well be a list.
            (_, [false, true]) => (delimiter != b',').then_some(true),
            _ if shown[0] != shown[1] => Some(shown[1]),
            _ => (!commas && delimiter != b';').then_some(false),
        }
    }
}

fn either_separator(cause: String) -> Fault {
    Fault::new(cause)
        .or_if("decimals follow a point", "decimal_separator '.'")
        .or_if("they follow a comma", "decimal_separator ','")
}

impl Finding {
    /// Of a column whose type is given, or is none that a tally can find.
    pub fn of_type(path: Vec<String>, data_type: DataType, tally: &Tally, rows: usize) -> Self {
        let (null_word, words) = tally.null_word.clone().unzip();
        Self {
            path,
            plain: data_type.clone(),
            rich: data_type,
            decimal_separator: '.',
            has_guessed_point: false,
            dates: tally.dates.clone(),
            null_word,
            has_other_nulls: tally.values + words.unwrap_or(0) < rows,
            has_long_fraction: tally.has_long_fraction,
            surprise: None,
        }
    }

    /// Adds to `notes` whatever it has had to assume.
    pub fn of(
        path: Vec<String>,
        tally: &Tally,
        rows: usize,
        custom: Custom,
        notes: &mut Vec<Fault>,
    ) -> Attempt<Self> {
        let (name, forms) = (path.join("."), tally.forms.unwrap_or_default());
        let mut finding =
            Self { surprise: surprise(tally, &name), ..Self::of_type(path, DataType::Null, tally, rows) };
        let example = quoted(tally.marked.iter().flatten().last().map_or("", String::as_str));
        let doubt = || {
            format!(
                "column {name} has numbers such as {example}, whose decimal separator could be a point or a comma"
            )
        };
        let has_comma = match custom.has_decimal_comma(tally) {
            Some(has_comma) => Some(has_comma),
            // Where commas are decimal, they seldom part cells too.
            None if custom.delimiter == b',' && custom.shown == [false; 2] && forms.numbers[0].is_some() => {
                let cause = format!(
                    "in column {name}, the commas of numbers such as {example} are taken to part thousands"
                );
                notes.push(Fault::new(cause).or_if("decimals follow them", "decimal_separator ','"));
                Some(false)
            }
            None if custom.delimiter == b',' || tally.null_word.is_some() => {
                finding.surprise = Some(either_separator(format!("{}, and so is read as text", doubt())));
                None
            }
            None => return Err(either_separator(doubt())),
        };
        let data_type = match has_comma.and_then(|has_comma| forms.numbers[usize::from(has_comma)]) {
            _ if tally.values == 0 => DataType::Null,
            Some(Number::Whole | Number::Long) => DataType::Int64,
            Some(Number::Fraction) => DataType::Float64,
            None if forms.boolean => DataType::Boolean,
            None if forms.date => DataType::Date32,
            None if forms.timestamp || forms.instant => {
                DataType::Timestamp(unit_for(tally.second_digits), forms.instant.then(|| "+00:00".into()))
            }
            None => DataType::Utf8,
        };
        finding.plain = if tally.null_word.is_some() { DataType::Utf8 } else { data_type.clone() };
        finding.rich = match &tally.dates {
            Some(dates) => dates.data_type().unwrap_or(DataType::Utf8),
            None if data_type.is_temporal() => finding.plain.clone(),
            None => data_type,
        };
        finding.decimal_separator = if has_comma == Some(true) { ',' } else { '.' };
        finding.has_guessed_point = custom.declared.is_none()
            && custom.shown == [false; 2]
            && tally.marked[0].is_some()
            && !tally.numbers().contains(&None);
        Ok(finding)
    }
}

/// It suggests no option: the cell may be data, which `null_value` would lose in every column.
fn surprise(tally: &Tally, name: &str) -> Option<Fault> {
    let because =
        |reason: String| Some(Fault::new(format!("column {name} is read as text, because {reason}")));
    match &tally.first_text {
        None if tally.values == 0 => None,
        None => because("its values are written in different ways".to_owned()),
        Some((cell, _)) if cell.bytes().all(|byte| byte.is_ascii_digit()) => None,
        Some((cell, row)) if 2 * tally.typed >= tally.values => {
            because(format!("row {row} has {}", quoted(cell)))
        }
        Some((cell, _)) if has_unit(cell) => {
            because(format!("numbers such as {} have a sign or a unit", quoted(cell)))
        }
        Some(_) => None,
    }
}
