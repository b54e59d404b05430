//! BED, GFF3 and VCF. Coordinates stay as each file has them.

pub(crate) mod bed;
pub(crate) mod gff;
pub(crate) mod vcf;

use std::io::BufRead;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field};
use datafusion::arrow::json::ReaderBuilder;
use serde_json::{Map, Value};

use crate::fault::{Attempt, Fault, quoted};
use crate::input::Input;
use crate::request::Request;

/// Gives `visit` each line that is not blank, until it gives false. A fault of its is told which line it is on.
fn each_line(
    input: &Input,
    doing: &'static str,
    mut visit: impl FnMut(&str) -> Attempt<bool>,
) -> Attempt<()> {
    let (mut text, mut piece, mut number) = (input.open(doing)?, String::new(), 0);
    while text.read_line(&mut piece)? > 0 {
        for line in piece.trim_end_matches(['\r', '\n']).split('\r').map(str::trim_end) {
            number += 1;
            if !line.is_empty() && !visit(line).map_err(|fault| fault.on_line(number))? {
                return Ok(());
            }
        }
        piece.clear();
    }
    Ok(())
}

/// The start of a line's fault.
fn invalid(format: &str, cause: impl std::fmt::Display) -> Fault {
    Fault::new(format!("is not valid {format}: {cause}"))
}

fn position(cell: &str, format: &str) -> Attempt<i64> {
    let number = cell.trim().parse().ok().filter(|&number| number >= 0);
    number.ok_or_else(|| invalid(format, format_args!("{} is no position", quoted(cell))))
}

/// It stays text, which Arrow reads without rounding it twice.
fn measure(cell: &str, format: &str) -> Attempt<Value> {
    match cell.parse::<f64>() {
        Err(_) if cell != "." => Err(invalid(format, format_args!("{} is no number", quoted(cell)))),
        _ => Ok(present(cell)),
    }
}

/// All three write a point for NULL.
fn present(cell: &str) -> Value {
    if cell == "." || cell.is_empty() { Value::Null } else { cell.into() }
}

fn map_to(values: DataType) -> DataType {
    let entries = vec![Field::new("key", DataType::Utf8, false), Field::new("value", values, true)];
    DataType::Map(Arc::new(Field::new_struct("entries", entries, false)), false)
}

/// Makes batches of rows that have maps and structs.
struct Rows<'a> {
    request: &'a Request,
    rows: Vec<Map<String, Value>>,
    send: &'a dyn Fn(RecordBatch) -> bool,
}

impl<'a> Rows<'a> {
    fn new(request: &'a Request, send: &'a dyn Fn(RecordBatch) -> bool) -> Self {
        Self { request, rows: Vec::new(), send }
    }

    /// `value` is asked only for the columns that are wanted. False once no more rows are.
    fn add(&mut self, mut value: impl FnMut(&str) -> Attempt<Value>) -> Attempt<bool> {
        let names = self.request.schema.fields().iter().map(|field| field.name());
        self.rows.push(names.map(|name| Ok((name.clone(), value(name)?))).collect::<Attempt<_>>()?);
        if self.rows.len() < self.request.batch_size { Ok(true) } else { self.flush() }
    }

    fn flush(&mut self) -> Attempt<bool> {
        let builder = ReaderBuilder::new(Arc::clone(&self.request.schema)).with_coerce_primitive(true);
        let mut decoder = builder.build_decoder()?;
        decoder.serialize(&std::mem::take(&mut self.rows))?;
        Ok(decoder.flush()?.is_none_or(self.send))
    }
}
