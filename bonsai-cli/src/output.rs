//! Prints results to standard output, and everything else to standard error.

use std::fmt::Display;
use std::io::{self, Write};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{JsonArray, JsonFormat, LineDelimited};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_options;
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
    let _ = writeln!(io::stderr(), "{message}");
}

pub fn report(error: &DataFusionError) {
    note(error.strip_backtrace());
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
        match self.format {
            Format::Table if self.rows < self.maxrows => {
                self.shown.push(batch.slice(0, batch.num_rows().min(self.maxrows - self.rows)));
            }
            Format::Table => {}
            Format::Csv | Format::Tsv => write(&self.delimited(batch)?)?,
            Format::Ndjson => write(&json::<LineDelimited>(batch)?)?,
            Format::Json => {
                let mut array = json::<JsonArray>(batch)?;
                // All batches make one array, which `finish` closes.
                array[0] = if self.rows == 0 { b'[' } else { b',' };
                write(&array[..array.len() - 1])?;
            }
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        let empty = RecordBatch::new_empty(Arc::clone(&self.schema));
        match self.format {
            _ if self.schema.fields().is_empty() => Ok(()),
            Format::Csv | Format::Tsv if self.rows == 0 => write(&self.delimited(&empty)?),
            Format::Csv | Format::Tsv | Format::Ndjson => Ok(()),
            Format::Json => write(if self.rows == 0 { b"[]\n" } else { b"]\n" }),
            Format::Table => {
                self.shown.push(empty);
                let options = FormatOptions::new().with_null("NULL");
                let mut text = format!("{}\n", pretty_format_batches_with_options(&self.shown, &options)?);
                if self.rows > self.maxrows {
                    text += &format!("{} of {} rows shown; --maxrows shows more.\n", self.maxrows, self.rows);
                }
                write(text.as_bytes())
            }
        }
    }

    fn delimited(&self, batch: &RecordBatch) -> Result<Vec<u8>> {
        let delimiter = if self.format == Format::Tsv { b'\t' } else { b',' };
        let mut writer =
            csv::WriterBuilder::new().with_header(self.rows == 0).with_delimiter(delimiter).build(Vec::new());
        writer.write(&flattened(batch)?)?;
        Ok(writer.into_inner())
    }
}

fn write(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    Ok(out.write_all(bytes).and_then(|()| out.flush())?)
}

fn json<F: JsonFormat>(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, F>(Vec::new());
    writer.write(batch)?;
    writer.finish()?;
    Ok(writer.into_inner())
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
    let columns = batch.columns().iter().map(flatten).collect::<Result<Vec<_>>>()?;
    let fields = batch.schema_ref().fields().iter().zip(&columns);
    let fields: Vec<_> =
        fields.map(|(field, column)| Field::new(field.name(), column.data_type().clone(), true)).collect();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?)
}
