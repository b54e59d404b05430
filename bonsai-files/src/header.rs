//! Tells a header from data, by the rows beneath it.

use csv::StringRecord;

use crate::cells::{Forms, is_null_word, plain_whole};
use crate::moments::is_date;

const YEARS: std::ops::RangeInclusive<i64> = 1800..=2200;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Number,
    Boolean,
    Date,
    Text,
}

/// `None` for a NULL.
fn kind(cell: &str) -> Option<Kind> {
    let (cell, forms) = (cell.trim(), Forms::of(cell.trim()));
    (!cell.is_empty() && !is_null_word(cell)).then(|| match forms {
        _ if forms.is_number() => Kind::Number,
        Forms { boolean: true, .. } => Kind::Boolean,
        _ if !forms.is_only_text() || is_date(cell) => Kind::Date,
        _ => Kind::Text,
    })
}

fn cells(rows: &[StringRecord], column: usize) -> impl Iterator<Item = &str> {
    rows.iter().filter_map(move |row| row.get(column)).map(str::trim)
}

/// `None` unless it has values, all of one kind, and that is not text.
fn kind_of_column(rows: &[StringRecord], column: usize) -> Option<Kind> {
    let mut kinds = cells(rows, column).filter_map(kind);
    kinds.next().filter(|&first| first != Kind::Text && kinds.all(|kind| kind == first))
}

pub(crate) fn is_typed(rows: &[StringRecord], column: usize) -> bool {
    kind_of_column(rows, column).is_some()
}

/// What a first row seems to be.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FirstRow {
    /// It has a name above numbers or dates.
    Header,
    /// All columns are of text, or nearly so.
    Unknown,
    /// Its numbers are years, and those beneath are not.
    Years,
    /// It counts from 0, as the header of an unnamed frame does.
    Counting,
    Data,
}

impl FirstRow {
    pub fn of(first: &StringRecord, rest: &[StringRecord]) -> Self {
        let typed = (0..first.len()).filter_map(|column| Some((column, kind_of_column(rest, column)?)));
        let (mut fitting, mut has_proof) = (Vec::new(), false);
        for (column, expected) in typed {
            match kind(&first[column]) {
                // A frame's index has no name.
                None if column > 0 => {}
                own if own == Some(expected) => {
                    has_proof |= !cells(rest, column).any(is_null_word);
                    fitting.push(column);
                }
                _ => return Self::Header,
            }
        }
        let numbers: Option<Vec<i64>> =
            fitting.iter().map(|&column| plain_whole(first[column].trim())).collect();
        let is_year = |cell| plain_whole(cell).is_some_and(|number| YEARS.contains(&number));
        let is_above_others =
            |&column: &usize| is_year(first[column].trim()) && !cells(rest, column).all(is_year);
        match numbers {
            _ if !has_proof => Self::Unknown,
            Some(numbers) if numbers.is_sorted_by(|a, b| a < b) && fitting.iter().all(is_above_others) => {
                Self::Years
            }
            Some(numbers)
                if numbers.len() > 1 && (0..).zip(&numbers).all(|(place, &number)| place == number) =>
            {
                Self::Counting
            }
            _ => Self::Data,
        }
    }
}
