//! Excel's and OpenDocument's workbooks. A sheet becomes CSV in memory, so its title, header and types are found in the same way.

use std::fmt::Write;
use std::io::{Cursor, Read};
use std::sync::Arc;

use calamine::{Data, ExcelDateTime, Ods, Range, Reader, SheetType, SheetVisible, Sheets, Xls, Xlsb, Xlsx};

use crate::fault::{Attempt, Fault, quoted};
use crate::input::Input;
use crate::location::Location;
use crate::options::Options;

const SECONDS_IN_A_DAY: f64 = 86_400.0;

#[derive(Debug)]
pub(crate) struct Sheet {
    csv: Arc<[u8]>,
    /// The columns in which no cell is a number. Digits there were typed as text.
    pub textual: Vec<usize>,
}

impl Sheet {
    /// Adds to `notes` whatever its user may not expect.
    pub fn read(input: &Input, notes: &mut Vec<Fault>) -> Attempt<Self> {
        let mut bytes = Vec::new();
        input.location.open()?.0.read_to_end(&mut bytes)?;
        let mut book = open(&bytes, &input.location.path().to_lowercase())?;
        let sheets = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        let (visible, hidden): (Vec<_>, Vec<_>) =
            sheets.cloned().partition(|sheet| sheet.visible == SheetVisible::Visible);
        let names = Vec::from_iter(visible.iter().chain(&hidden).map(|sheet| sheet.name.as_str()));
        let listed = Vec::from_iter(names.iter().map(|name| quoted(name))).join(", ");
        if let Some(wanted) = &input.options.sheet {
            let name = names.iter().find(|name| name.to_lowercase() == wanted.to_lowercase());
            let name = name.ok_or_else(|| {
                Fault::new(format!("there is no sheet {}, but only {listed}", quoted(wanted)))
            })?;
            return Self::of(&book.worksheet_range(name).map_err(Fault::new)?, &input.options);
        }
        for name in &names {
            let cells = book.worksheet_range(name).map_err(Fault::new)?;
            if !cells.is_empty() {
                let note = || {
                    Fault::new(format!(
                        "only sheet {} is read, of {listed}; read_xlsx takes a sheet = 'name'",
                        quoted(name)
                    ))
                };
                notes.extend((names.len() > 1).then(note));
                return Self::of(&cells, &input.options);
            }
        }
        Err(Fault::new("every sheet is empty"))
    }

    fn of(cells: &Range<Data>, options: &Options) -> Attempt<Self> {
        let (Some((_, left)), Some((bottom, right))) = (cells.start(), cells.end()) else {
            return Err(Fault::new("the sheet is empty"));
        };
        // Rows count from the sheet's first, for `skip_rows`.
        let [top, left, bottom, right] = match &options.range {
            None => [0, left, bottom, right],
            Some(range) => {
                let invalid = || {
                    Fault::new(format!("the range must be such as 'B2:F40' or 'B:F', not {}", quoted(range)))
                };
                let (from, to) = range
                    .split_once(':')
                    .and_then(|(from, to)| corner(from).zip(corner(to)))
                    .ok_or_else(invalid)?;
                [from.0.unwrap_or(0), from.1, to.0.map_or(bottom, |row| row.min(bottom)), to.1.min(right)]
            }
        };
        let (mut csv, mut numeric) = (String::new(), vec![false; (left..=right).count()]);
        for row in top..=bottom {
            for (column, is_numeric) in (left..=right).zip(&mut numeric) {
                csv += if column > left { "," } else { "" };
                let cell = cells.get_value((row, column)).unwrap_or(&Data::Empty);
                *is_numeric |= matches!(cell, Data::Int(_) | Data::Float(_));
                write_cell(cell, &mut csv).map_err(Fault::new)?;
            }
            csv.push('\n');
        }
        let textual = (0..numeric.len()).filter(|&column| !numeric[column]).collect();
        Ok(Self { csv: csv.into_bytes().into(), textual })
    }

    /// What is read in place of the `workbook`.
    pub fn as_input(&self, workbook: &Input) -> Input {
        let options = Options {
            encoding: Some(encoding_rs::UTF_8),
            delimiter: Some(b','),
            decimal_separator: Some('.'),
            ..workbook.options.clone()
        };
        Input {
            location: Location::Made(workbook.location.path(), Arc::clone(&self.csv)),
            options,
            ..workbook.clone()
        }
    }
}

fn open<'a>(bytes: &'a [u8], path: &str) -> Attempt<Sheets<Cursor<&'a [u8]>>> {
    let (file, is_zipped) = (Cursor::new(bytes), bytes.starts_with(b"PK"));
    match path.rsplit('.').next() {
        _ if !is_zipped && !bytes.starts_with(b"\xd0\xcf\x11\xe0") => {
            Err(Fault::new("there is no workbook; if the file is text, read it with read_csv"))
        }
        Some("xls") if !is_zipped => Xls::new(file).map(Sheets::Xls).map_err(Fault::new),
        Some("xlsb") => Xlsb::new(file).map(Sheets::Xlsb).map_err(Fault::new),
        Some("ods") => Ods::new(file).map(Sheets::Ods).map_err(Fault::new),
        _ => Xlsx::new(file).map(Sheets::Xlsx).map_err(Fault::new),
    }
}

/// The row, if it has one, and the column of a cell such as `B2`. Both count from 0.
fn corner(cell: &str) -> Option<(Option<u32>, u32)> {
    let cell = cell.trim().replace('$', "").to_uppercase();
    let (letters, digits) = cell.split_at(cell.bytes().take_while(u8::is_ascii_uppercase).count());
    (1..=3).contains(&letters.len()).then_some(())?;
    let column = letters.bytes().fold(0, |column, letter| 26 * column + u32::from(letter - b'A') + 1);
    let row = if digits.is_empty() { None } else { Some(digits.parse::<u32>().ok()?.checked_sub(1)?) };
    Some((row, column - 1))
}

fn write_cell(cell: &Data, csv: &mut String) -> std::fmt::Result {
    match cell {
        Data::String(text) => write!(csv, "\"{}\"", text.replace('"', "\"\"")),
        Data::DateTime(moment) => write_moment(moment, csv),
        // Without an exponent, it would pass for a whole number whose digits must all be kept.
        Data::Float(number) if number.abs() > (1_u64 << f64::MANTISSA_DIGITS) as f64 => {
            write!(csv, "{number:e}")
        }
        other => write!(csv, "{other}"),
    }
}

fn write_moment(moment: &ExcelDateTime, csv: &mut String) -> std::fmt::Result {
    let (days, (year, month, day, hour, minute, second, milli)) =
        (moment.as_f64(), moment.to_ymd_hms_milli());
    if moment.is_duration() || days < 0.0 {
        let (sign, seconds) =
            (if days < 0.0 { "-" } else { "" }, (days.abs() * SECONDS_IN_A_DAY).round() as u64);
        return write!(csv, "{sign}{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    }
    let (has_date, has_time) = (days >= 1.0, days < 1.0 || (hour, minute, second, milli) != (0, 0, 0, 0));
    if has_date {
        write!(csv, "{year:04}-{month:02}-{day:02}{}", if has_time { " " } else { "" })?;
    }
    if has_time {
        write!(csv, "{hour:02}:{minute:02}:{second:02}")?;
    }
    if milli > 0 { write!(csv, ".{milli:03}") } else { Ok(()) }
}
