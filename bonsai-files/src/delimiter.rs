//! Finds the delimiter that makes a table of a file's first rows, and any title above that.

use csv::StringRecord;

use crate::cells::Forms;
use crate::dialect::{Dialect, is_remark};
use crate::fault::{Attempt, Fault};
use crate::header::FirstRow;

/// A tab comes first, since it is never part of a value.
const DELIMITERS: [u8; 4] = *b"\t,;|";
/// For a file of one column.
const NO_DELIMITER: u8 = 0x1f;
const MOST_TITLE_ROWS: usize = 50;

/// How well one delimiter makes a table of the sample.
pub(crate) struct Split {
    pub dialect: Dialect,
    /// The commonest number of cells.
    pub width: usize,
    /// How many rows have that many, unless it is 1.
    agreeing: usize,
    splits_first_row: bool,
    /// Without any, a header looks like every other row.
    has_numbers: bool,
}

impl Split {
    /// By the delimiter that is `declared`, or else by the best.
    pub fn of(sample: &[u8], dialect: Dialect, declared: Option<u8>, finds_title: bool) -> Attempt<Self> {
        let split = |delimiter| Self::new(sample, Dialect { delimiter, ..dialect }, finds_title);
        let best = match declared {
            Some(delimiter) => split(delimiter),
            None => Self::best(DELIMITERS.map(split))?.unwrap_or_else(|| split(NO_DELIMITER)),
        };
        if best.dialect.title_rows > 0 && !best.has_numbers {
            let beneath =
                dialect.skipped_lines + best.dialect.lines_before_row(sample, best.dialect.title_rows);
            // A blank line parts a title from its table, and never a header.
            if best.dialect.has_blank_row_within(sample, best.dialect.title_rows + 1) {
                return Ok(best);
            }
            return Err(Fault::new("the first row may be the header, or a title")
                .or_if("it is the header", "has_header true")
                .or_if("it is a title", format!("skip_rows {beneath}")));
        }
        Ok(best)
    }

    fn new(sample: &[u8], dialect: Dialect, finds_title: bool) -> Self {
        let rows = dialect.rows_of(sample);
        let counted =
            rows.iter().enumerate().filter(|(place, row)| *place == 0 || !is_remark(row[0].as_bytes()));
        let mut widths: Vec<usize> = counted.map(|(_, row)| row.len()).collect();
        widths.sort_unstable();
        let (width, agreeing) = widths
            .chunk_by(PartialEq::eq)
            .map(|run| (run[0], run.len()))
            .max_by_key(|(_, rows)| *rows)
            .unwrap_or((0, 0));

        let filled = |row: &StringRecord| row.iter().map(|cell| !cell.trim().is_empty()).collect::<Vec<_>>();
        let used = rows
            .iter()
            .filter(|row| row.len() == width)
            .filter_map(|row| filled(row).iter().rposition(|&is| is))
            .max()
            .map_or(0, |last| last + 1);
        let has_number = |row: &StringRecord| row.iter().any(|cell| Forms::of(cell.trim()).is_number());
        let is_title = |&at: &usize| {
            let (cells, next) = (filled(&rows[at]), &rows[at + 1]);
            let count = cells.iter().filter(|&&is| is).count();
            let is_short = cells.get(used.saturating_sub(1)) != Some(&true)
                && (count == 1 && cells[0]
                    || 2 * count <= used && count + 1 < used
                    || cells.len() < used && !has_number(next));
            // Such as the names of groups of columns.
            let is_above_header = cells.iter().take(used).skip(1).any(|is| !is)
                && filled(next).iter().take(used).skip(1).all(|&is| is)
                && !has_number(next)
                && FirstRow::of(next, &rows[at + 2..]) == FirstRow::Header;
            used > 1 && (is_short || is_above_header)
        };
        let most_titles = if finds_title { rows.len().saturating_sub(1).min(MOST_TITLE_ROWS) } else { 0 };
        let title_rows = (0..most_titles).take_while(is_title).count();
        // Beneath the name of a single column, decimal commas look like a title and a table.
        let lacks_header = title_rows > 0
            && rows[title_rows]
                .iter()
                .all(|cell| cell.bytes().any(|byte| byte.is_ascii_digit()) && has_number(&rows[title_rows]));
        let is_split = rows.get(title_rows).is_some_and(|header| header.len() > 1);
        let (agreeing, title_rows) =
            if width < 2 || lacks_header || !is_split { (0, 0) } else { (agreeing, title_rows) };
        Self {
            dialect: Dialect { title_rows, ..dialect },
            width,
            agreeing,
            splits_first_row: rows.first().is_some_and(|row| row.len() > 1),
            has_numbers: rows.iter().skip(title_rows + 1).any(has_number),
        }
    }

    /// `None` for a single column.
    fn best(splits: [Split; 4]) -> Attempt<Option<Split>> {
        let most = splits.iter().map(|split| split.agreeing).max().unwrap_or(0);
        let mut best =
            splits.into_iter().filter(|split| split.agreeing == most && (most > 0 || split.splits_first_row));
        match (best.next(), best.next()) {
            (Some(first), Some(second)) if first.dialect.delimiter != b'\t' => {
                let [first, second] = [first, second].map(|split| char::from(split.dialect.delimiter));
                let choice = |fault: Fault, delimiter| {
                    fault.or_if(format!("it is '{delimiter}'"), format!("delimiter '{delimiter}'"))
                };
                let fault = Fault::new(format!("the delimiter could be '{first}' or '{second}'"));
                Err([second, first].into_iter().fold(fault, choice))
            }
            (first, _) => Ok(first),
        }
    }
}
