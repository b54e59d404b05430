//! Finds how a CSV file is laid out, from its first rows.

use std::collections::HashSet;
use std::io::{BufRead, BufReader, Read};

use csv::{ReaderBuilder, StringRecord};

use crate::cells::is_null_word;
use crate::delimiter::Split;
use crate::fault::{Attempt, Fault};
use crate::header::{FirstRow, is_typed};
use crate::input::{Input, Text};
use crate::options::Options;
use crate::quotes::{BadQuote, Tidied};

const SAMPLE_BYTES: u64 = 1 << 18;
const SAMPLE_ROWS: usize = 1000;

/// Which lines among the rows are comments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Comments {
    None,
    /// All that start with this, as the user has said.
    Marked(u8),
    /// Those that start with `#`, have another number of cells than the header, and look like no row.
    Misfits,
    /// Also those that start with `# `, since the first column holds no text.
    Remarks,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Dialect {
    pub delimiter: u8,
    pub quote: Option<u8>,
    /// What makes a quote within quotes plain, besides another.
    pub escape: Option<u8>,
    pub comments: Comments,
    /// Whether there are spaces round the header's names, and so round every value.
    pub is_padded: bool,
    pub skipped_lines: usize,
    /// How many of those are comments that nobody asked to skip.
    pub comment_lines: usize,
    /// Rows after those that are neither blank nor part of the table.
    pub title_rows: usize,
    pub has_header: bool,
    /// `None` if the user has said whether there is one.
    pub first_row: Option<FirstRow>,
    /// Whether the header lacks a cell for the first column, which has the rows' names.
    pub has_row_names: bool,
    /// Without a header, the first row may be a short one.
    pub least_width: usize,
    pub footer_rows: usize,
}

pub(crate) fn is_blank(row: &StringRecord) -> bool {
    row.iter().all(|cell| cell.trim().is_empty())
}

/// Whether a line starts as a comment does, and as a colour or a rank does not.
pub(crate) fn is_remark(line: &[u8]) -> bool {
    matches!(line, [b'#'] | [b'#', b' ' | b'#' | b'!' | b'\r' | b'\n', ..])
}

fn skip_lines(text: &mut impl BufRead, mut lines: usize) -> std::io::Result<()> {
    while lines > 0
        && let Some(&byte) = text.fill_buf()?.first()
    {
        text.consume(1);
        lines -= usize::from(byte == b'\n' || byte == b'\r' && !text.fill_buf()?.starts_with(b"\n"));
    }
    Ok(())
}

/// The text from each line on.
fn tails(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(text), |&(mut rest)| {
        (!rest.is_empty()).then(|| skip_lines(&mut rest, 1).map_or(&[][..], |()| rest))
    })
}

impl Dialect {
    pub fn detect(input: &Input) -> Attempt<Self> {
        let (options, mut text, mut sample) = (&input.options, input.open("checking")?, Vec::new());
        let mut skipped_lines = options.skip_rows.unwrap_or(0);
        skip_lines(&mut text, skipped_lines)?;
        let is_cut = text.take(SAMPLE_BYTES).read_to_end(&mut sample)? as u64 == SAMPLE_BYTES;
        if is_cut {
            sample.truncate(sample.iter().rposition(|byte| b"\r\n".contains(byte)).unwrap_or(sample.len()));
        }
        let (mut sample, mut declared) = (&sample[..], options.delimiter);
        // Excel's own way to name it.
        if let [b's', b'e', b'p', b'=', delimiter, b'\r' | b'\n', ..] = *sample {
            skip_lines(&mut sample, 1)?;
            (declared, skipped_lines) = (declared.or(Some(delimiter)), skipped_lines + 1);
        }
        let given = Self {
            delimiter: declared.unwrap_or(b','),
            quote: options.quote.unwrap_or(Some(b'"')),
            escape: options.escape,
            comments: options.comment.map_or(Comments::None, Comments::Marked),
            is_padded: false,
            skipped_lines,
            comment_lines: 0,
            title_rows: 0,
            has_header: options.has_header != Some(false),
            first_row: None,
            has_row_names: false,
            least_width: 0,
            footer_rows: options.skip_footer.unwrap_or(0),
        };
        // What an INSERT wrote needs no guess.
        let first = given.splitter(sample).into_records().next().and_then(Result::ok);
        let is_as_listed = options.listed.as_ref().zip(first).is_some_and(|(types, row)| {
            let is_named = !is_remark(sample) && row.iter().skip(1).all(|name| !name.is_empty());
            types.len() == row.len() && (is_named || !given.has_header)
        });
        if is_as_listed {
            return given.with_header(sample, options);
        }
        let finds_title = options.skip_rows.is_none() && options.has_header.is_none();
        let split = |lines: usize| {
            let comment_lines = tails(sample).take(lines).filter(|line| line.starts_with(b"#")).count();
            let dialect = Self { skipped_lines: skipped_lines + lines, comment_lines, ..given };
            let sample = tails(sample).nth(lines).unwrap_or_default();
            Split::of(sample, dialect, declared, finds_title).map(|split| (split, sample))
        };
        let finds_comments = options.skip_rows.is_none() && options.comment.is_none();
        let (found, sample) = if finds_comments { beneath_comments(sample, split) } else { split(0) }?;
        found.dialect.with_quoting(sample, options, is_cut).with_comments(sample).with_header(sample, options)
    }

    /// Backslashes, or no quoting, where the usual way fails.
    fn with_quoting(self, sample: &[u8], options: &Options, is_cut: bool) -> Self {
        let fault = |dialect| {
            let error = std::io::copy(&mut Tidied::new(sample, dialect), &mut std::io::sink()).err()?;
            error.downcast::<BadQuote>().ok().filter(|fault| !(is_cut && fault.is_never_closed))
        };
        let escaped = Self { escape: Some(b'\\'), ..self };
        match fault(self).filter(|_| options.quote.is_none() && options.escape.is_none()) {
            Some(_) if fault(escaped).is_none() => escaped,
            // Most programs that write tabs have no quoting.
            Some(fault) if self.delimiter == b'\t' && !fault.follows_others => Self { quote: None, ..self },
            _ => self,
        }
    }

    fn with_comments(self, sample: &[u8]) -> Self {
        let rows = self.rows_of(sample);
        let Some((first, rest)) = rows.get(self.title_rows..).and_then(<[_]>::split_first) else {
            return self;
        };
        let (marked, others): (Vec<_>, Vec<_>) =
            rest.iter().cloned().partition(|row| row[0].starts_with('#') && !is_null_word(&row[0]));
        let is_like_data =
            |row: &StringRecord| row.len() == first.len() || row.len() > 1 && !is_remark(row[0].as_bytes());
        let mut doubtful = marked.iter().filter(|row| is_like_data(row)).peekable();
        let comments = match self.comments {
            Comments::Marked(_) => self.comments,
            _ if is_typed(&others, 0) && doubtful.clone().all(|row| is_remark(row[0].as_bytes())) => {
                Comments::Remarks
            }
            _ if doubtful.peek().is_none() => Comments::Misfits,
            _ => Comments::None,
        };
        Self { comments, ..self }
    }

    /// `width` is that of the header.
    pub fn is_comment(&self, row: &StringRecord, width: usize) -> bool {
        let is_marked = matches!(self.comments, Comments::Misfits | Comments::Remarks)
            && row.get(0).is_some_and(|cell| cell.starts_with('#') && !is_null_word(cell));
        is_marked
            && match is_remark(row[0].as_bytes()) {
                true => row.len() != width || self.comments == Comments::Remarks,
                false => row.len() == 1 && width > 1,
            }
    }

    fn with_header(mut self, sample: &[u8], options: &Options) -> Attempt<Self> {
        let mut rest = self.rows_of(sample);
        let Some(first) = rest.drain(..rest.len().min(self.title_rows + 1)).nth(self.title_rows) else {
            return Ok(self);
        };
        rest.retain(|row| !self.is_comment(row, first.len()));
        // R quotes its names, or parts them by white space. Otherwise, the extra cell may be a decimal comma's.
        let may_be_from_r =
            self.title_rows == 0 && (sample.starts_with(b"\"") || self.delimiter.is_ascii_whitespace());
        self.has_row_names = self.has_header
            && may_be_from_r
            && rest.iter().all(|row| row.len() == first.len() + 1)
            && rest.iter().any(|row| !row[first.len()].trim().is_empty())
            && HashSet::<&str>::from_iter(rest.iter().map(|row| &row[0])).len() == rest.len().max(2);
        if options.has_header.is_none() && !self.has_row_names {
            let is_named = || {
                options.names.iter().zip(&first).all(|(name, cell)| name.eq_ignore_ascii_case(cell.trim()))
            };
            let first_row = match FirstRow::of(&first, &rest) {
                FirstRow::Unknown | FirstRow::Counting if !is_named() => FirstRow::Data,
                FirstRow::Counting => {
                    return Err(Fault::new("the first row may be a header, or may be data")
                        .or_if("it is data", "has_header false")
                        .or_if("it is a header", "has_header true"));
                }
                other => other,
            };
            (self.has_header, self.first_row) = (first_row != FirstRow::Data, Some(first_row));
        }
        if !self.has_header {
            let used =
                |row: &StringRecord| Vec::from_iter(row).iter().rposition(|cell| !cell.trim().is_empty());
            return Ok(Self {
                least_width: rest.iter().filter_map(used).max().map_or(0, |last| last + 1),
                ..self
            });
        }
        let header = |is_padded| {
            // A byte at a time, so that a fault further down does not stop it.
            let text = Tidied::new(BufReader::with_capacity(1, sample), Self { is_padded, ..self });
            self.splitter(text)
                .into_records()
                .map_while(Result::ok)
                .filter(|row| !is_blank(row))
                .nth(self.title_rows)
        };
        Ok(Self { is_padded: header(true) != header(false), ..self })
    }

    /// The first that are not blank, whatever faults their quotes have.
    pub fn rows_of(self, sample: &[u8]) -> Vec<StringRecord> {
        let comment = if let Comments::Marked(mark) = self.comments { Some(mark) } else { None };
        let rows = self.builder().escape(self.escape).comment(comment).from_reader(sample).into_records();
        rows.map_while(Result::ok).filter(|row| !is_blank(row)).take(SAMPLE_ROWS).collect()
    }

    /// Whether one of so many `lines` is blank, from the first that is not.
    pub fn has_blank_row_within(self, sample: &[u8], lines: usize) -> bool {
        let is_blank = |line: &&[u8]| {
            line.iter()
                .find(|&&byte| byte != self.delimiter && byte != b' ')
                .is_some_and(|byte| b"\r\n".contains(byte))
        };
        tails(sample).skip_while(is_blank).take(lines).any(|line| is_blank(&line))
    }

    /// Where `row` counts only those that are not blank.
    pub fn lines_before_row(self, sample: &[u8], row: usize) -> usize {
        let rows = self.splitter(sample).into_records().map_while(Result::ok);
        let start = rows.filter(|row| !is_blank(row)).nth(row).and_then(|row| Some(row.position()?.byte()));
        tails(sample).take_while(|tail| ((sample.len() - tail.len()) as u64) < start.unwrap_or(0)).count()
    }

    /// `text` is from the start of the file.
    pub fn open(self, mut text: Text) -> Attempt<csv::Reader<Tidied<Text>>> {
        skip_lines(&mut text, self.skipped_lines)?;
        Ok(self.resume(text))
    }

    /// `text` is from the start of a row.
    pub fn resume(self, text: Text) -> csv::Reader<Tidied<Text>> {
        self.splitter(Tidied::new(text, self))
    }

    fn splitter<R: Read>(self, text: R) -> csv::Reader<R> {
        self.builder().from_reader(text)
    }

    fn builder(self) -> ReaderBuilder {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(self.delimiter).has_headers(false).flexible(true);
        builder.quoting(self.quote.is_some()).quote(self.quote.unwrap_or_default());
        builder
    }
}

/// Of the lines at the top that start with `#`, the last may be the header, and all may be data.
/// `split` is given how many lines to skip.
fn beneath_comments<'a>(
    sample: &'a [u8],
    split: impl Fn(usize) -> Attempt<(Split, &'a [u8])>,
) -> Attempt<(Split, &'a [u8])> {
    let top = tails(sample).take_while(|tail| matches!(tail.first(), Some(b'#' | b'\r' | b'\n')));
    let marked = Vec::from_iter(top.enumerate().filter(|(_, tail)| tail.starts_with(b"#")));
    let Some(&(last, last_line)) = marked.last() else { return split(0) };
    let Some((found, tail)) = split(last).ok().filter(|(found, _)| found.dialect.title_rows == 0) else {
        return split(last + 1);
    };
    let rows = found.dialect.rows_of(tail);
    let fits = |row: &StringRecord| row.len() == found.width;
    let next = rows.get(1).map(|next| FirstRow::of(next, &rows[2..]));
    let are_rows = || {
        !is_remark(marked[0].1)
            && found.dialect.rows_of(sample).iter().take(marked.len()).all(|row| row.len() > 1 || fits(row))
    };
    match next {
        Some(FirstRow::Header) => split(last + 1),
        _ if are_rows() => split(0),
        Some(FirstRow::Unknown) if marked.len() > 1 && is_remark(last_line) => split(last + 1),
        _ if rows.first().is_some_and(fits) && (found.width > 1 || marked.len() == 1) => Ok((found, tail)),
        _ => split(last + 1),
    }
}
