//! Surveys a CSV file, and reads it.

use csv::StringRecord;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};

use crate::chunk::Chunk;
use crate::columns::{Custom, Tally};
use crate::convert::Converter;
use crate::dialect::Dialect;
use crate::fault::{Attempt, Fault, quoted};
use crate::input::Input;
use crate::options::Options;
use crate::records::Records;
use crate::survey::Survey;

/// Of a file that is read from start to end.
const CHUNK_ROWS: usize = 8192;

#[derive(Debug)]
pub(crate) struct Layout {
    dialect: Dialect,
    pub decimal_separators: Vec<char>,
    /// A column whose points were taken to be decimal for want of any sign.
    pub guessed_point: Option<String>,
}

/// What the rows of a file, or of some of it, have shown.
pub(crate) struct Census {
    dialect: Dialect,
    /// The file's first row.
    first: StringRecord,
    tallies: Vec<Tally>,
    rows: usize,
    pub empty_rows: usize,
    ends_in_total: bool,
}

impl Census {
    pub fn new(dialect: Dialect, first: StringRecord) -> Self {
        let tallies = first.iter().map(|_| Tally::default()).collect();
        Self { dialect, first, tallies, rows: 0, empty_rows: 0, ends_in_total: false }
    }

    /// Reads the file from start to end.
    pub fn of(input: &Input) -> Attempt<Self> {
        let dialect = Dialect::detect(input)?;
        let mut records = Records::open(input, dialect, "checking")?;
        let (wanted, named) =
            (vec![true; records.first.len()], named_columns(&records.first, &input.options));
        let mut census = Self::new(dialect, records.first.clone());
        loop {
            let chunk = records.chunk(&wanted, named, CHUNK_ROWS)?;
            if chunk.rows == 0 {
                return Ok(Self { empty_rows: records.empty_rows, ..census });
            }
            census.add(&chunk);
        }
    }

    /// The chunk must have all columns.
    pub fn add(&mut self, chunk: &Chunk) {
        self.tallies
            .iter_mut()
            .zip(chunk.columns.iter().flatten())
            .for_each(|(tally, cells)| tally.add_all(cells, self.rows));
        (self.rows, self.ends_in_total) = (self.rows + chunk.rows, chunk.ends_in_total);
    }

    pub fn absorb(&mut self, later: Self) {
        self.tallies.iter_mut().zip(later.tallies).for_each(|(tally, later)| tally.absorb(later, self.rows));
        self.ends_in_total = if later.rows > 0 { later.ends_in_total } else { self.ends_in_total };
        (self.rows, self.empty_rows) = (self.rows + later.rows, self.empty_rows + later.empty_rows);
    }
}

fn names_in(first: &StringRecord, options: &Options) -> Vec<String> {
    let given =
        |cell: &str| if options.has_header == Some(false) { String::new() } else { cell.trim().to_owned() };
    first.iter().map(given).collect()
}

/// The cells that every row must have.
pub(crate) fn named_columns(first: &StringRecord, options: &Options) -> usize {
    names_in(first, options).iter().rposition(|name| !name.is_empty()).map_or(first.len(), |last| last + 1)
}

/// Adds to `notes` whatever its user may not expect.
pub(crate) fn survey(census: Census, options: &Options, notes: &mut Vec<Fault>) -> Attempt<Survey> {
    let Census { dialect, first, mut tallies, rows, empty_rows, ends_in_total } = census;
    let (mut names, named) = (names_in(&first, options), named_columns(&first, options));
    if ends_in_total && options.skip_footer.is_none() {
        let fault =
            Fault::new("the last row may be a total; skip_footer 0 keeps it").settled_by("skip_footer 1");
        if options.listed.is_none() {
            return Err(fault);
        }
        notes.push(fault);
    }
    while names.len() > named && tallies.pop_if(|tally| tally.values == 0).is_some() {
        names.pop();
    }
    if options.has_header.is_none() {
        check_header(&names, &tallies)?;
    }

    let (custom, mut fields, mut decimal_separators) = (
        Custom::new(&tallies, dialect.delimiter, options.decimal_separator),
        Vec::<Field>::new(),
        Vec::new(),
    );
    let mut guessed_point = None;
    for (number, (name, tally)) in (1_usize..).zip(names.into_iter().zip(&tallies)) {
        let name = if name.is_empty() { format!("column_{number}") } else { name };
        if fields.iter().any(|field| *field.name() == name) {
            return Err(Fault::new(format!("two columns are called {}", quoted(&name)))
                .settled_by("has_header false, skip_rows 1"));
        }
        let listed = options.listed.as_ref().and_then(|types| types.get(number - 1));
        let (data_type, separator) = match listed {
            Some(data_type) if !data_type.is_numeric() => (data_type.clone(), '.'),
            _ => tally.decide(&name, custom)?,
        };
        notes.extend(tally.surprise(&name).filter(|_| listed.is_none() && data_type == DataType::Utf8));
        guessed_point = guessed_point.or(tally.leaves_point_open(custom).then(|| name.clone()));
        fields.push(Field::new(name, data_type, true));
        decimal_separators.push(separator);
    }
    notes.extend((dialect.title_rows > 0).then(|| {
        Fault::new(format!("the header is taken to be row {}, beneath a title", dialect.title_rows + 1))
            .settled_by("skip_rows 0")
    }));
    notes.extend(
        (empty_rows > 0).then(|| Fault::new(format!("rows with no values are skipped: {empty_rows}"))),
    );
    Ok(Survey {
        schema: Schema::new(fields),
        rows,
        divided: None,
        layout: Some(Layout { dialect, decimal_separators, guessed_point }),
    })
}

fn check_header(names: &[String], tallies: &[Tally]) -> Attempt<()> {
    let mut fits = names.iter().zip(tallies).filter_map(|(name, tally)| tally.could_hold(name)).peekable();
    if fits.peek().is_some() && fits.all(|fits| fits) {
        return Err(Fault::new(
            "the first row may be a header, as has_header true would say, or may be data",
        )
        .settled_by("has_header false"));
    }
    // A frame's index has no name.
    match (1..names.len()).find(|&at| names[at].is_empty() && tallies[at].values > 0) {
        Some(at) => {
            Err(Fault::new(format!("column {} has no name, so the header may be further down", at + 1))
                .settled_by("has_header true, skip_rows 1"))
        }
        None => Ok(()),
    }
}

/// From start to end. `send` gives false once no more is wanted.
pub(crate) fn read(
    input: &Input,
    layout: &Layout,
    converter: &Converter,
    send: &dyn Fn(RecordBatch) -> bool,
) -> Attempt<()> {
    let mut records = Records::open(input, layout.dialect, "reading")?;
    let wanted = converter.wanted(records.first.len());
    loop {
        let chunk = records.chunk(&wanted, 0, CHUNK_ROWS)?;
        if !converter.batches(&chunk)?.into_iter().all(send) || chunk.rows == 0 {
            return Ok(());
        }
    }
}
