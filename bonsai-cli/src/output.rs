//! Prints results to standard output, and everything else to standard error.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use bonsai_datafusion::internal::geometry_as_text;
use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{JsonArray, JsonFormat, LineDelimited};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches;
use datafusion::common::{DataFusionError, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Table,
    Csv,
    Tsv,
    Json,
    Ndjson,
}

pub fn note(message: impl Display) {
    // There is nowhere left to report that standard error is closed.
    let _ = writeln!(io::stderr(), "{}{}", crate::progress::erasure(), visible(&message.to_string()));
}

/// With each character that a terminal would obey spelled out, as `\x1b` is. Tabs and line feeds only move on.
fn visible(text: &str) -> Cow<'_, str> {
    let is_obeyed = |character: char| character.is_control() && !matches!(character, '\t' | '\n');
    if !text.contains(is_obeyed) {
        return text.into();
    }
    let spelled = |character: char| match character {
        '\r' => r"\r".to_owned(),
        _ if is_obeyed(character) => format!(r"\x{:02x}", u32::from(character)),
        _ => character.to_string(),
    };
    text.chars().map(spelled).collect::<String>().into()
}

/// The message of a diagnostic whose help is the shell's own, and is printed beneath its error.
pub const HELPED: &str = "from the shell";

pub fn report(error: &DataFusionError) {
    note(error.strip_backtrace());
    let own = error.diagnostic().filter(|diagnostic| diagnostic.message == HELPED);
    own.into_iter().flat_map(|diagnostic| &diagnostic.helps).for_each(|help| note(&help.message));
}

pub fn is_closed_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == io::ErrorKind::BrokenPipe)
}

/// Prints one result. Every format but the table is streamed.
pub struct Printer {
    format: Format,
    maxrows: usize,
    schema: SchemaRef,
    rows: usize,
    /// The table's rows, since its widths depend on them all.
    shown: Vec<RecordBatch>,
}

impl Printer {
    pub fn new(format: Format, maxrows: usize, schema: SchemaRef) -> Self {
        Self { format, maxrows, schema, rows: 0, shown: Vec::new() }
    }

    pub fn print(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 || batch.num_columns() == 0 {
            return Ok(());
        }
        let room =
            if self.format == Format::Table { self.maxrows.saturating_sub(self.rows) } else { usize::MAX };
        let printed = self.with_wkt(&batch.slice(0, batch.num_rows().min(room)))?;
        match self.format {
            Format::Table => self.shown.extend((room > 0).then(|| as_visible_text(&printed)).transpose()?),
            Format::Csv | Format::Tsv => write(&self.delimited(&printed)?)?,
            Format::Ndjson => write(&json::<LineDelimited>(&printed)?)?,
            Format::Json => {
                let mut array = json::<JsonArray>(&printed)?;
                // All batches make one array, which `finish` closes.
                array[0] = if self.rows == 0 { b'[' } else { b',' };
                write(&array[..array.len() - 1])?;
            }
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        if self.schema.fields().is_empty() {
            return Ok(());
        }
        let empty = self.with_wkt(&RecordBatch::new_empty(Arc::clone(&self.schema)))?;
        match self.format {
            Format::Csv | Format::Tsv if self.rows == 0 => write(&self.delimited(&empty)?),
            Format::Csv | Format::Tsv | Format::Ndjson => Ok(()),
            Format::Json => write(if self.rows == 0 { b"[]\n" } else { b"]\n" }),
            Format::Table => {
                self.shown.push(as_visible_text(&empty)?);
                let mut text = format!("{}\n", pretty_format_batches(&self.shown)?);
                if self.rows > self.maxrows {
                    text += &format!("{} of {} rows shown; --maxrows shows more.\n", self.maxrows, self.rows);
                }
                write(text.as_bytes())
            }
        }
    }

    fn with_wkt(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.schema.fields().iter().zip(batch.columns());
        let columns = columns.map(|(field, column)| {
            Ok(geometry_as_text(field, column)?.unwrap_or_else(|| Arc::clone(column)))
        });
        with_columns(batch, columns.collect::<Result<_>>()?)
    }

    fn delimited(&self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let delimiter = if self.format == Format::Tsv { b'\t' } else { b',' };
        let mut writer =
            csv::WriterBuilder::new().with_header(self.rows == 0).with_delimiter(delimiter).build(Vec::new());
        writer.write(&flattened(batch)?)?;
        Ok(writer.into_inner())
    }
}

/// A file or a pipe gets the very bytes.
fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    let written = match out.is_terminal() {
        true => out.write_all(visible(&String::from_utf8_lossy(bytes)).as_bytes()),
        false => out.write_all(bytes),
    };
    Ok(written.and_then(|()| out.flush())?)
}

/// A table's names and cells, which must be spelled out before their widths are measured.
fn as_visible_text(batch: &RecordBatch) -> Result<RecordBatch> {
    let column = |(field, column): (&FieldRef, &ArrayRef)| {
        let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?;
        let cells =
            (0..column.len()).map(|row| Some(visible(&formatter.value(row).to_string()).into_owned()));
        Ok((visible(field.name()).into_owned(), Arc::new(cells.collect::<StringArray>()) as ArrayRef, true))
    };
    let columns = batch.schema_ref().fields().iter().zip(batch.columns()).map(column);
    Ok(RecordBatch::try_from_iter_with_nullable(columns.collect::<Result<Vec<_>>>()?)?)
}

fn json<F: JsonFormat>(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, F>(Vec::new());
    writer.write(&with_distinct_names(batch)?)?;
    writer.finish()?;
    Ok(writer.into_inner())
}

/// A join often gives two columns one name, and most readers of JSON would keep only the last.
fn with_distinct_names(batch: &RecordBatch) -> Result<RecordBatch> {
    let given = batch.schema_ref();
    let mut fields: Vec<Field> = Vec::new();
    for field in given.fields() {
        let (mut name, mut repeats) = (field.name().clone(), 0);
        while fields.iter().any(|earlier| *earlier.name() == name)
            || repeats > 0 && given.index_of(&name).is_ok()
        {
            repeats += 1;
            name = format!("{}:{repeats}", field.name());
        }
        fields.push(field.as_ref().clone().with_name(name));
    }
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), batch.columns().to_vec())?)
}

/// Lists, structs and maps as their text, since CSV has no form for them.
fn flattened(batch: &RecordBatch) -> Result<RecordBatch> {
    let flatten = |column: &ArrayRef| -> Result<ArrayRef> {
        if !column.data_type().is_nested() {
            return Ok(Arc::clone(column));
        }
        let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?;
        let texts = (0..column.len())
            .map(|row| column.is_valid(row).then(|| formatter.value(row).try_to_string()).transpose());
        Ok(Arc::new(texts.collect::<Result<StringArray, _>>()?))
    };
    with_columns(batch, batch.columns().iter().map(flatten).collect::<Result<_>>()?)
}

/// Other columns, of any types, under the same names.
fn with_columns(batch: &RecordBatch, columns: Vec<ArrayRef>) -> Result<RecordBatch> {
    let fields = batch.schema_ref().fields().iter().zip(&columns);
    let fields: Vec<_> =
        fields.map(|(field, column)| Field::new(field.name(), column.data_type().clone(), true)).collect();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}
