//! Surveys a CSV file, and reads it.

use std::sync::Arc;

use csv::StringRecord;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions, StringBuilder};
use datafusion::arrow::compute::{CastOptions, cast_with_options};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};

use crate::cells::{Number, read_number};
use crate::columns::{Custom, Tally};
use crate::dialect::Dialect;
use crate::fault::{Attempt, Fault, quoted};
use crate::input::Input;
use crate::records::Records;
use crate::survey::{Request, Survey};

const NAMES_OF_TOTALS: [&str; 4] = ["total", "totals", "grand total", "sum"];

#[derive(Debug)]
pub(crate) struct Layout {
    dialect: Dialect,
    pub decimal_separators: Vec<char>,
    /// A column whose points were taken to be decimal for want of any sign.
    pub guessed_point: Option<String>,
}

/// Adds to `notes` whatever its user may not expect.
pub(crate) fn survey(input: &Input, notes: &mut Vec<Fault>) -> Attempt<Survey> {
    let (options, dialect) = (&input.options, Dialect::detect(input)?);
    let mut records = Records::open(input, dialect, "checking")?;
    let given =
        |cell: &str| if options.has_header == Some(false) { String::new() } else { cell.trim().to_owned() };
    let mut names: Vec<String> = records.first.iter().map(given).collect();
    let named = names.iter().rposition(|name| !name.is_empty()).map_or(names.len(), |last| last + 1);
    let mut tallies: Vec<Tally> = names.iter().map(|_| Tally::default()).collect();
    let (mut row, mut is_total) = (StringRecord::new(), false);
    while records.next(&mut row, named)? {
        for (tally, cell) in tallies.iter_mut().zip(&row) {
            records.value(cell).into_iter().for_each(|value| tally.add(value, records.rows));
        }
        let label = row.iter().map(str::trim).find(|cell| !cell.is_empty()).unwrap_or_default();
        is_total = NAMES_OF_TOTALS.iter().any(|name| label.trim_end_matches(':').eq_ignore_ascii_case(name));
    }
    if is_total && options.skip_footer.is_none() {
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
        (records.empty_rows > 0)
            .then(|| Fault::new(format!("rows with no values are skipped: {}", records.empty_rows))),
    );
    Ok(Survey {
        schema: Schema::new(fields),
        rows: records.rows,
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

/// `send` gives false once no more is wanted.
pub(crate) fn read(
    input: &Input,
    file: &Schema,
    layout: &Layout,
    request: &Request,
    send: &dyn Fn(RecordBatch) -> bool,
) -> Attempt<()> {
    let (places, fields) = (request.places_in(file)?, request.schema.fields());
    let (mut records, mut row, mut number) =
        (Records::open(input, layout.dialect, "reading")?, StringRecord::new(), String::new());
    let mut builders: Vec<StringBuilder> = fields.iter().map(|_| StringBuilder::new()).collect();
    loop {
        let mut rows = 0;
        while rows < request.batch_size && records.next(&mut row, 0)? {
            rows += 1;
            for ((builder, field), &place) in builders.iter_mut().zip(fields).zip(&places) {
                let Some((place, value)) =
                    place.and_then(|place| Some((place, records.value(row.get(place)?)?)))
                else {
                    builder.append_null();
                    continue;
                };
                number.clear();
                let (wanted, separator) = (field.data_type(), layout.decimal_separators[place]);
                let cell = value.trim();
                let form =
                    wanted.is_numeric().then(|| read_number(cell, separator, &mut |piece| number += piece));
                builder.append_option(match form.flatten() {
                    Some(Number::Long) if wanted.is_floating() && request.positions.is_none() => {
                        let cause = format!(
                            "column {} has fractions in another file, and {cell} would be rounded",
                            field.name()
                        );
                        return Err(Fault::new(cause));
                    }
                    Some(_) => Some(number.as_str()),
                    None if wanted.is_string() => Some(value),
                    None => Some(cell).filter(|cell| !cell.is_empty()),
                });
            }
        }
        let columns = builders
            .iter_mut()
            .zip(fields)
            .map(|(builder, field)| convert(Arc::new(builder.finish()), field));
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        let batch = RecordBatch::try_new_with_options(
            Arc::clone(&request.schema),
            columns.collect::<Attempt<_>>()?,
            &options,
        )?;
        if rows == 0 || !send(batch) {
            return Ok(());
        }
    }
}

fn convert(texts: ArrayRef, field: &FieldRef) -> Attempt<ArrayRef> {
    if field.data_type().is_binary() {
        return Err(Fault::new(format!("column {} is binary, which CSV cannot hold", field.name())));
    }
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    cast_with_options(&texts, field.data_type(), &strict)
        .map_err(|error| Fault::new(format!("column {}: {error}", field.name())))
}
