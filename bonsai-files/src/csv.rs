//! Surveys a CSV file, and reads it.

use std::collections::HashSet;

use csv::StringRecord;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::DataType;

use crate::chunk::Chunk;
use crate::columns::{Custom, Finding};
use crate::convert::Converter;
use crate::dialect::Dialect;
use crate::fault::{Attempt, Fault, quoted};
use crate::header::FirstRow;
use crate::input::Input;
use crate::options::Options;
use crate::records::{Oddities, Records, named_columns};
use crate::survey::{Layout, Survey};
use crate::tally::Tally;

/// Of a file that is read from start to end.
pub(crate) const CHUNK_ROWS: usize = 8192;
const MOST_FOOTER_ROWS: usize = 50;

/// What the rows of a file, or of some of it, have shown.
pub(crate) struct Census {
    dialect: Dialect,
    /// The file's first row.
    first: StringRecord,
    tallies: Vec<Tally>,
    rows: usize,
    pub oddities: Oddities,
    ends_in_total: bool,
}

impl Census {
    pub fn new(dialect: Dialect, first: StringRecord) -> Self {
        let tallies = first.iter().map(|_| Tally::default()).collect();
        Self { dialect, first, tallies, rows: 0, oddities: Oddities::default(), ends_in_total: false }
    }

    /// Reads the file from start to end.
    pub fn of(input: &Input, dialect: Dialect) -> Attempt<Self> {
        let mut records = Records::open(input, dialect, "checking")?;
        let (wanted, mut census) =
            (vec![true; records.first.len()], Self::new(dialect, records.first.clone()));
        loop {
            let chunk = records.chunk(&wanted, CHUNK_ROWS)?;
            if chunk.rows == 0 {
                return Ok(Self { oddities: records.oddities, ..census });
            }
            census.add(&chunk, &input.options);
        }
    }

    /// The chunk must have all columns.
    pub fn add(&mut self, chunk: &Chunk, options: &Options) {
        self.tallies
            .iter_mut()
            .zip(chunk.columns.iter().flatten())
            .for_each(|(tally, cells)| tally.add_all(cells, self.rows, &options.formats));
        (self.rows, self.ends_in_total) = (self.rows + chunk.rows, chunk.ends_in_total);
    }

    pub fn absorb(&mut self, later: Self) {
        self.tallies.iter_mut().zip(later.tallies).for_each(|(tally, later)| tally.absorb(later, self.rows));
        self.ends_in_total = if later.rows > 0 { later.ends_in_total } else { self.ends_in_total };
        self.oddities.absorb(later.oddities, later.rows);
        self.rows += later.rows;
    }

    /// Its dialect without the footer, if it ends in short rows that start with words where all others have none.
    pub fn above_footer(&self, options: &Options) -> Option<Dialect> {
        let (tally, (words, row)) =
            self.tallies.first().and_then(|tally| Some((tally, tally.first_text.as_ref()?)))?;
        let footer_rows = self.rows + 1 - row;
        let is_footer =
            footer_rows <= self.oddities.short_at_end.min(MOST_FOOTER_ROWS) && words.contains([' ', ':']);
        (is_footer && tally.typed > 0 && options.skip_footer.is_none())
            .then_some(Dialect { footer_rows, ..self.dialect })
    }

    /// A name that is taken gets a number.
    fn names(&self, options: &Options, notes: &mut Vec<Fault>) -> Vec<String> {
        let cells = self.first.iter().map(|cell| if self.dialect.has_header { cell } else { "" });
        let mut names = Vec::from_iter(cells.enumerate().map(|(place, cell)| options.name_of(place, cell)));
        let (given, mut taken) = (HashSet::<String>::from_iter(names.clone()), HashSet::new());
        for name in &mut names {
            if !taken.insert(name.clone()) {
                let mut numbered = (1..).map(|number| format!("{name}_{number}"));
                let other = numbered
                    .find(|other| !given.contains(other) && taken.insert(other.clone()))
                    .unwrap_or_default();
                notes.push(Fault::new(format!(
                    "two columns are called {}, so the later is {}",
                    quoted(name),
                    quoted(&other)
                )));
                *name = other;
            }
        }
        names
    }

    fn notes_on_layout(&self, options: &Options) -> impl Iterator<Item = Fault> {
        let (Dialect { title_rows, comment_lines, footer_rows, first_row, .. }, oddities) =
            (self.dialect, self.oddities);
        let counted = |count: usize, what: &str| (count > 0).then(|| Fault::new(format!("{what}: {count}")));
        let kept = |fault: Option<Fault>, option| {
            fault.map(|fault| fault.or_if("they are part of the table", option))
        };
        let named = |fault: &str, condition, option| Some(Fault::new(fault).or_if(condition, option));
        [
            kept(counted(title_rows, "rows above the header are skipped as a title"), "skip_rows 0"),
            counted(comment_lines + oddities.comments, "comment lines are skipped"),
            kept(
                counted(
                    footer_rows - options.skip_footer.unwrap_or(0),
                    "rows beneath the table are skipped as a footer",
                ),
                "skip_footer 0",
            ),
            counted(oddities.empty, "rows with no values are skipped"),
            counted(oddities.faulty, "rows with errors are skipped"),
            counted(oddities.short, "rows that lack their last cells have NULL there"),
            self.dialect.has_row_names.then(|| {
                Fault::new("the header has one cell too few, so the first column is taken to have no name")
            }),
            match first_row.filter(|_| options.names.is_empty()) {
                Some(FirstRow::Data) => {
                    named("the first row is read as data", "it is a header", "has_header true")
                }
                Some(FirstRow::Years) => {
                    named("the first row is read as a header of years", "it is data", "has_header false")
                }
                _ => None,
            },
        ]
        .into_iter()
        .flatten()
    }

    /// Adds to `notes` whatever its user may not expect. The `textual` columns hold no numbers, whatever they look like.
    pub fn survey(mut self, options: &Options, textual: &[usize], notes: &mut Vec<Fault>) -> Attempt<Survey> {
        if self.ends_in_total && options.skip_footer.is_none() {
            let fault = Fault::new("the last row may be a total")
                .or_if("it is data", format!("skip_footer {}", self.dialect.footer_rows))
                .or_if("it is a total", format!("skip_footer {}", self.dialect.footer_rows + 1));
            if options.listed.is_none() {
                return Err(fault);
            }
            notes.push(fault);
        }
        let named = named_columns(&self.first, self.dialect).max(options.names.len());
        while self.tallies.len() > named && self.tallies.pop_if(|tally| tally.is_empty()).is_some() {}
        let (given, width) = (options.names.len(), self.tallies.len());
        if given > width || options.names_all && given < width {
            return Err(Fault::new(format!("there are {width} columns, but {given} names are given")));
        }
        notes.extend(self.notes_on_layout(options));
        let (custom, mut findings) =
            (Custom::new(&self.tallies, self.dialect.delimiter, options.decimal_separator), Vec::new());
        for (place, (name, tally)) in self.names(options, notes).into_iter().zip(&self.tallies).enumerate() {
            let listed = options.listed.as_ref().and_then(|types| types.get(place).cloned());
            let is_textual = textual.contains(&place) && tally.numbers() != [None; 2];
            findings.push(match listed.or_else(|| options.type_of(place, &name)) {
                Some(given) if !given.is_numeric() => {
                    Finding::of_type(vec![name], DataType::Utf8, tally, self.rows)
                }
                None if is_textual => Finding::of_type(vec![name], DataType::Utf8, tally, self.rows),
                _ => Finding::of(vec![name], tally, self.rows, custom, notes)?,
            });
        }
        Ok(Survey::of_columns(findings, self.rows, Layout::Csv(self.dialect)))
    }
}

/// From start to end. `send` gives false once no more is wanted.
pub(crate) fn read(
    input: &Input,
    dialect: Dialect,
    converter: &Converter,
    send: &dyn Fn(RecordBatch) -> bool,
) -> Attempt<()> {
    let mut records = Records::open(input, dialect, "reading")?;
    let wanted = converter.wanted(records.first.len());
    loop {
        let chunk = records.chunk(&wanted, CHUNK_ROWS)?;
        if !converter.batches(&chunk)?.into_iter().all(send) || chunk.rows == 0 {
            return Ok(());
        }
    }
}
