//! GFF3. A feature's attributes are a map.

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use noodles_gff::io::Reader;
use noodles_gff::record::attributes::field::Value as Attribute;
use noodles_gff::{Line, Record};
use serde_json::{Map, Value};

use super::{Rows, each_line, invalid, map_to, measure, position, present};
use crate::fault::Attempt;
use crate::input::Input;
use crate::request::Request;
use crate::survey::{Layout, Survey};

fn schema() -> Schema {
    use DataType::{Float64, Int64, Utf8};
    let names = ["chrom", "source", "type", "start", "end", "score", "strand", "phase", "attributes"];
    let types = [Utf8, Utf8, Utf8, Int64, Int64, Float64, Utf8, Int64, map_to(Utf8)];
    Schema::new(Vec::from_iter(
        names.into_iter().zip(types).map(|(name, data_type)| Field::new(name, data_type, true)),
    ))
}

/// Gives `visit` each feature and its cells, until it gives false. noodles would round a score to 32 bits.
fn each_feature(
    input: &Input,
    doing: &'static str,
    mut visit: impl FnMut(&Record, &[&str]) -> Attempt<bool>,
) -> Attempt<()> {
    let mut parsed = Line::default();
    each_line(input, doing, |line| {
        // Sequences come after all the features.
        if line.starts_with("##FASTA") || line.starts_with('>') {
            return Ok(false);
        }
        let mut line = line.trim_end_matches([';', ' ']).to_owned();
        // Its attributes are empty, and the tab before them has been trimmed.
        line += if line.matches('\t').count() == 7 { "\t." } else { "" };
        Reader::new(line.as_bytes()).read_line(&mut parsed)?;
        match parsed.as_record() {
            None => Ok(true),
            Some(Ok(record)) => visit(&record, &Vec::from_iter(line.split('\t'))),
            Some(Err(_)) => Err(invalid("GFF3", "it needs nine cells, with tabs between them")),
        }
    })
}

fn value(record: &Record, cells: &[&str], column: &str) -> Attempt<Value> {
    Ok(match column {
        "chrom" => record.reference_sequence_name().to_string().into(),
        "source" => present(&record.source().to_string()),
        "type" => present(&record.ty().to_string()),
        "start" => position(cells[3], "GFF3")?.into(),
        "end" => position(cells[4], "GFF3")?.into(),
        "score" => measure(cells[5], "GFF3")?,
        "strand" => record.strand().map(|_| present(cells[6])).map_err(|error| invalid("GFF3", error))?,
        "phase" => {
            record.phase().transpose().map(|_| present(cells[7])).map_err(|error| invalid("GFF3", error))?
        }
        "attributes" => attributes(record)?,
        _ => Value::Null,
    })
}

/// The values of a tag that has several are joined by commas, as the format has them.
fn attributes(record: &Record) -> Attempt<Value> {
    let mut all = Map::new();
    for attribute in record.attributes().iter() {
        let (tag, value) =
            attribute.map_err(|_| invalid("GFF3", "its attributes must have the form tag=value"))?;
        let value = match value {
            Attribute::String(text) => text.to_string(),
            Attribute::Array(texts) => Vec::from_iter(texts.iter().map(|text| text.to_string())).join(","),
        };
        let tag = tag.to_string().trim_start_matches([' ', ';']).to_owned();
        let earlier = all.get(&tag).and_then(Value::as_str).map(|earlier| format!("{earlier},"));
        all.insert(tag, (earlier.unwrap_or_default() + &value).into());
    }
    Ok(all.into())
}

pub(crate) fn survey(input: &Input) -> Attempt<Survey> {
    let (schema, mut rows) = (schema(), 0);
    each_feature(input, "checking", |record, cells| {
        rows += 1;
        let mut checked = ["start", "end", "score", "strand", "phase"].into_iter();
        checked.try_for_each(|column| value(record, cells, column).map(drop)).map(|()| true)
    })?;
    Ok(Survey::new(schema, Vec::new(), rows, Layout::Gff))
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(input: &Input, request: &Request, send: &dyn Fn(RecordBatch) -> bool) -> Attempt<()> {
    let mut rows = Rows::new(request, send);
    each_feature(input, "reading", |record, cells| rows.add(|column| value(record, cells, column)))?;
    rows.flush().map(drop)
}
