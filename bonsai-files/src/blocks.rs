//! Cuts a CSV file into *blocks* of whole lines, which threads read side by side.
//!
//! A block starts at a line feed. That ends a row unless it is in quotes, and then the block before it has a quote that
//! is never closed, and the two are read as one.

use std::io::{BufRead, BufReader, Cursor, Read, Seek, SeekFrom};
use std::ops::Range;

use csv::StringRecord;
use encoding_rs::Encoding;

use crate::chunk::{Chunk, ChunkBuilder};
use crate::dialect::{Comments, Dialect};
use crate::fault::{Attempt, Fault};
use crate::input::{Input, as_text};
use crate::records::{Oddities, Records};

/// The first has the header, and so is parsed the slow way.
const FIRST_BYTES: u64 = 1 << 16;
const BYTES: usize = 1 << 20;
/// A file with a longer line, or a longer cell, is read from start to end.
const MOST_BYTES: u64 = 1 << 25;

/// How to read any block of one file.
#[derive(Debug)]
pub(crate) struct Blocks {
    pub dialect: Dialect,
    encoding: &'static Encoding,
    /// The file's first row, whether or not it is a header.
    pub first: StringRecord,
}

impl Blocks {
    /// With where each lies. `None` if the file can only be read from start to end.
    pub fn of(input: &Input, dialect: Dialect) -> Attempt<Option<(Self, Vec<Range<u64>>)>> {
        let first = Records::open(input, dialect, "checking")?.first;
        // In a single column, an empty line may be a NULL.
        let can_cut = first.len() > 1 && dialect.footer_rows == 0;
        let Some(encoding) = input.plain_encoding()?.filter(|_| can_cut) else { return Ok(None) };
        let (file, size) = input.location.open()?;
        let (mut file, mut starts) =
            (BufReader::with_capacity(input.location.stride(1 << 10), file), vec![0]);
        let mut near = FIRST_BYTES;
        while near < size {
            file.seek(SeekFrom::Start(near))?;
            let end = near + (&mut file).take(MOST_BYTES).skip_until(b'\n')? as u64;
            if end == near + MOST_BYTES {
                return Ok(None);
            }
            starts.extend((end < size).then_some(end - 1));
            near = end + input.location.stride(BYTES) as u64;
        }
        let ends = starts[1..].iter().copied().chain([size]);
        let ranges = starts.iter().zip(ends).map(|(&start, end)| start..end).collect();
        Ok(Some((Self { dialect, encoding, first }, ranges)))
    }

    /// Its `wanted` columns.
    pub fn read(&self, input: &Input, range: Range<u64>, wanted: &[bool]) -> Attempt<(Chunk, Oddities)> {
        if range.end - range.start > 2 * MOST_BYTES {
            return Err(Fault::new("a cell is too long"));
        }
        let (mut file, mut bytes) = (input.location.open()?.0, vec![0; (range.end - range.start) as usize]);
        file.seek(SeekFrom::Start(range.start))?;
        file.read_exact(&mut bytes)?;
        let is_plain = range.start > 0 && !self.dialect.is_padded && !input.options.ignores_errors;
        let plain = is_plain.then(|| self.split(input, &bytes, wanted));
        if let Some(chunk) = plain.flatten() {
            return Ok((chunk, Oddities::default()));
        }
        let text = as_text(Box::new(Cursor::new(bytes)), Some(self.encoding));
        let mut records = match range.start {
            0 => Records::of(text, &input.options, self.dialect)?,
            _ => Records::resumed(text, &input.options, self.dialect, self.first.clone()),
        };
        Ok((records.chunk(wanted, usize::MAX)?, records.oddities))
    }

    /// The way through most blocks. `None` if there is a quote, or a row that is blank, may be a comment, or is of another width.
    fn split(&self, input: &Input, bytes: &[u8], wanted: &[bool]) -> Option<Chunk> {
        let Dialect { delimiter, quote, comments, .. } = self.dialect;
        let comment = match comments {
            Comments::None => None,
            Comments::Marked(mark) => Some(mark),
            Comments::Misfits | Comments::Remarks => Some(b'#'),
        };
        let text = self.encoding.decode_without_bom_handling_and_without_replacement(bytes)?;
        (delimiter.is_ascii() && !quote.is_some_and(|quote| text.as_bytes().contains(&quote)))
            .then_some(())?;
        let mut chunk = ChunkBuilder::new(wanted, &input.options.null_values);
        let (mut start, mut row_start, mut column, mut rows, mut last_row) = (0, 0, 0, 0, "");
        let ends = memchr::memchr3_iter(delimiter, b'\n', b'\r', text.as_bytes()).chain([text.len()]);
        for end in ends {
            let ends_row = text.as_bytes().get(end) != Some(&delimiter);
            if !ends_row || end > row_start {
                (ends_row == (column + 1 == wanted.len())).then_some(())?;
                chunk.add(column, &text[start..end]);
                column += 1;
            }
            start = end + 1;
            if ends_row && column > 0 {
                last_row = &text[row_start..end];
                (last_row.bytes().next() != comment).then_some(())?;
                last_row
                    .chars()
                    .find(|&letter| letter != char::from(delimiter) && !letter.is_whitespace())?;
                (column, rows) = (0, rows + 1);
            }
            row_start = if ends_row { start } else { row_start };
        }
        Some(chunk.finish(rows, last_row.split(char::from(delimiter))))
    }
}
