//! A shapefile's attributes. The `dbase` crate reads long integers and `F` fields through floats that lose their digits, and
//! skips a deleted record without saying so, which would give its shape to the next.

use chardetng::EncodingDetector;
use datafusion::arrow::datatypes::DataType;
use encoding_rs::{Encoding, UTF_8};

use super::Reading;
use super::columns::{Cell, Column};

const HEADER_BYTES: usize = 32;
const END_OF_FIELDS: u8 = 0x0D;
/// Where the header names its code page.
const LANGUAGE_AT: usize = 29;

pub(super) struct Table<'a> {
    fields: Vec<&'a [u8; HEADER_BYTES]>,
    /// Each starts with a flag.
    records: Vec<&'a [u8]>,
    language: u8,
}

/// From a `.cpg` file, as in `UTF-8`, `1252`, `ANSI 1251` or `88591`.
pub(super) fn named_encoding(name: &str) -> Option<&'static Encoding> {
    let name = name.trim_start_matches('\u{feff}').trim().to_lowercase();
    let number = name.trim_start_matches(|letter: char| !letter.is_ascii_digit());
    let label = match number {
        "65001" => "utf-8".to_owned(),
        "932" => "shift_jis".to_owned(),
        "936" => "gbk".to_owned(),
        "950" => "big5".to_owned(),
        "866" => "ibm866".to_owned(),
        _ => match number.strip_prefix("8859") {
            Some(part) => format!("iso-8859-{}", part.trim_start_matches(['-', '_'])),
            None => format!("windows-{number}"),
        },
    };
    Encoding::for_label_no_replacement(name.as_bytes()).or_else(|| Encoding::for_label(label.as_bytes()))
}

impl<'a> Table<'a> {
    pub fn new(bytes: &'a [u8]) -> Reading<Self> {
        let (header, rest) =
            bytes.split_first_chunk::<HEADER_BYTES>().ok_or("its .dbf file has no header")?;
        let count = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
        let [start, width] = [8, 10].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
        let listed = rest.as_chunks().0.iter().take(start.saturating_sub(HEADER_BYTES) / HEADER_BYTES);
        let fields = Vec::from_iter(listed.take_while(|field| field[0] != END_OF_FIELDS));
        if fields.iter().map(|field| usize::from(field[16])).sum::<usize>() >= width {
            return Err("the fields of its .dbf file are wider than its records".into());
        }
        let records = Vec::from_iter(bytes.get(start..).unwrap_or_default().chunks_exact(width).take(count));
        if records.len() < count {
            return Err(format!("its .dbf file ends after {} of {count} records", records.len()).into());
        }
        Ok(Self { fields, records, language: header[LANGUAGE_AT] })
    }

    /// For each record, whether it has not been deleted.
    pub fn liveness(&self) -> Vec<bool> {
        self.records.iter().map(|record| record[0] != b'*').collect()
    }

    /// For a file that has no `.cpg`: its encoding, and whether that is a guess.
    pub fn encoding(&self) -> (&'static Encoding, bool) {
        let cells =
            self.records.iter().filter(|record| !record.is_ascii()).flat_map(|record| self.cells(record));
        let texts = self.fields.iter().map(|field| &field[..11]).chain(cells).filter(|text| !text.is_ascii());
        // A writer cuts text to its field's width, even within a character.
        let is_utf8 =
            |text: &[u8]| str::from_utf8(text).err().is_none_or(|error| error.error_len().is_none());
        let is_whole_utf8 = |text: &[u8]| str::from_utf8(text).is_ok();
        let page = match self.language {
            _ if texts.clone().all(is_utf8)
                && (texts.clone().any(is_whole_utf8) || texts.clone().next().is_none()) =>
            {
                return (UTF_8, false);
            }
            0x03 | 0x57..=0x59 => "1252",
            0x13 | 0x7B => "932",
            0x26 | 0x65 => "866",
            0x4D | 0x7A => "936",
            0x4E | 0x79 => "949",
            0x4F | 0x78 => "950",
            0x50 | 0x7C => "874",
            0x7D => "1255",
            0x7E => "1256",
            0xC8 => "1250",
            0xC9 => "1251",
            0xCA => "1254",
            0xCB => "1253",
            0xCC => "1257",
            _ => "",
        };
        named_encoding(page).map(|named| (named, false)).unwrap_or_else(|| {
            let mut detector = EncodingDetector::new();
            texts.for_each(|text| _ = detector.feed(text, false));
            (detector.guess(None, false), true)
        })
    }

    fn cells(&self, record: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + Clone {
        self.fields.iter().scan(&record[1..], |rest, field| rest.split_off(..usize::from(field[16])))
    }

    /// Of the records that have not been deleted.
    pub fn columns(&self, encoding: &'static Encoding) -> Reading<Vec<Column>> {
        let text = |bytes: &[u8]| {
            let end = bytes.iter().position(|&byte| byte == 0).unwrap_or(bytes.len());
            encoding.decode_without_bom_handling(bytes[..end].trim_ascii_end()).0.into_owned()
        };
        let (mut columns, mut start) = (Vec::new(), 1);
        for field in &self.fields {
            let (name, kind, width, decimals) =
                (text(&field[..11]), field[11], usize::from(field[16]), field[17]);
            let declared = match kind {
                b'C' | b'M' => DataType::Utf8View,
                b'N' if decimals == 0 => DataType::Int64,
                b'N' | b'F' => DataType::Float64,
                b'D' => DataType::Date32,
                b'L' => DataType::Boolean,
                _ => {
                    return Err(format!(
                        "its field {name} is of the type {:?}, which shapefiles do not have",
                        char::from(kind)
                    )
                    .into());
                }
            };
            let live = self.records.iter().filter(|record| record[0] != b'*');
            let cells = live.map(|record| cell(kind, text(&record[start..start + width]))).collect();
            columns.push(Column { name, declared, cells });
            start += width;
        }
        Ok(columns)
    }
}

/// What does not fit its field's type stays text.
fn cell(kind: u8, text: String) -> Cell {
    let bare = text.trim_start();
    match kind {
        _ if bare.is_empty() => Cell::Null,
        b'N' | b'F' if bare.bytes().all(|byte| byte == b'*') => Cell::Null,
        b'N' | b'F' => match (bare.parse(), bare.parse()) {
            (Ok(whole), _) => Cell::Integer(whole),
            (_, Ok(number)) => Cell::Float(number),
            _ => Cell::Text(text),
        },
        b'D' if bare.bytes().all(|byte| byte == b'0') => Cell::Null,
        b'D' if bare.len() == 8 && bare.is_ascii() => {
            Cell::Text(format!("{}-{}-{}", &bare[..4], &bare[4..6], &bare[6..]))
        }
        b'L' if bare == "?" => Cell::Null,
        b'L' => Cell::Integer(bare.starts_with(['T', 't', 'Y', 'y', '1']).into()),
        _ => Cell::Text(text),
    }
}
