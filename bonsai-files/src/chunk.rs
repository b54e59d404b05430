//! Some rows of a CSV file, by column, before the columns' types are known.

use datafusion::arrow::array::{Array, Int64Array, NullBufferBuilder, StringArray, StringBuilder};

use crate::cells::plain_whole;

const NAMES_OF_TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

pub(crate) enum Cells {
    /// Each is written just as its number prints, so no text is lost.
    Whole(Int64Array),
    Text(StringArray),
}

pub(crate) struct Chunk {
    pub rows: usize,
    /// `None` for those that are not wanted.
    pub columns: Vec<Option<Cells>>,
    /// Whether its last row is labelled as a total.
    pub ends_in_total: bool,
}

impl Chunk {
    pub fn bytes(&self) -> usize {
        let bytes = |cells: &Cells| match cells {
            Cells::Whole(numbers) => numbers.get_array_memory_size(),
            Cells::Text(texts) => texts.get_array_memory_size(),
        };
        self.columns.iter().flatten().map(bytes).sum()
    }
}

enum Column {
    Unwanted,
    Whole(Vec<i64>, NullBufferBuilder),
    Text(StringBuilder),
}

pub(crate) struct ChunkBuilder<'a> {
    columns: Vec<Column>,
    null_values: &'a [String],
}

impl<'a> ChunkBuilder<'a> {
    pub fn new(wanted: &[bool], null_values: &'a [String]) -> Self {
        let column = |&is_wanted: &bool| match is_wanted {
            true => Column::Whole(Vec::new(), NullBufferBuilder::new(0)),
            false => Column::Unwanted,
        };
        Self { columns: wanted.iter().map(column).collect(), null_values }
    }

    /// Each row must give each column a cell.
    #[inline]
    pub fn add(&mut self, column: usize, cell: &str) {
        let is_null = cell.is_empty() || self.null_values.iter().any(|null| null == cell.trim());
        match &mut self.columns[column] {
            Column::Unwanted => {}
            Column::Text(texts) => texts.append_option((!is_null).then_some(cell)),
            Column::Whole(numbers, nulls) => match if is_null { Some(0) } else { plain_whole(cell) } {
                Some(number) => {
                    numbers.push(number);
                    nulls.append(!is_null);
                }
                None => self.columns[column] = Column::Text(as_text(numbers, nulls, cell)),
            },
        }
    }

    pub fn finish<'b>(self, rows: usize, last_row: impl Iterator<Item = &'b str>) -> Chunk {
        let label = last_row.map(str::trim).find(|cell| !cell.is_empty()).unwrap_or_default();
        let ends_in_total =
            NAMES_OF_TOTALS.iter().any(|name| label.trim_end_matches(':').eq_ignore_ascii_case(name));
        let cells = |column| match column {
            Column::Unwanted => None,
            Column::Whole(numbers, mut nulls) => {
                Some(Cells::Whole(Int64Array::new(numbers.into(), nulls.finish())))
            }
            Column::Text(mut texts) => Some(Cells::Text(texts.finish())),
        };
        Chunk { rows, columns: self.columns.into_iter().map(cells).collect(), ends_in_total }
    }
}

/// The cells so far, and the `next`.
#[cold]
fn as_text(numbers: &[i64], nulls: &NullBufferBuilder, next: &str) -> StringBuilder {
    let mut texts = StringBuilder::new();
    texts.extend(
        numbers.iter().enumerate().map(|(row, number)| nulls.is_valid(row).then(|| number.to_string())),
    );
    texts.append_value(next);
    texts
}
