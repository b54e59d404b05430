//! VCF. `info` is a struct, and `samples` a map of maps.
//!
//! Files often contradict their own headers. So a key of `info` gets the type that it is declared to have only if all its values fit.

use std::collections::BTreeMap;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use noodles_vcf::header::record::value::map::info::{Number, Type};
use noodles_vcf::{Header, Record};
use serde_json::{Map, Value};

use super::{Rows, each_line, invalid, map_to, measure, position, present};
use crate::fault::{Attempt, Fault};
use crate::input::Input;
use crate::request::Request;
use crate::survey::{Layout, Survey};

const FIXED: [&str; 7] = ["chrom", "pos", "id", "ref", "alt", "qual", "filter"];
const FIRST_SAMPLE: usize = 9;

/// One of `info`.
struct Key {
    /// Of each of its values.
    data_type: DataType,
    is_list: bool,
}

impl Key {
    /// `None` if noodles cannot read the line. Under version 4.2, it does not insist on the reserved keys' meanings.
    fn declared(line: &str) -> Option<(String, Self)> {
        let columns = "#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO";
        let header: Header = format!("##fileformat=VCFv4.2\n{line}\n{columns}\n").parse().ok()?;
        let (name, info) = header.infos().first()?;
        let data_type = match info.ty() {
            Type::Flag => DataType::Boolean,
            Type::Integer => DataType::Int64,
            Type::Float => DataType::Float64,
            Type::Character | Type::String => DataType::Utf8,
        };
        Some((name.clone(), Self { data_type, is_list: !matches!(info.number(), Number::Count(0 | 1)) }))
    }

    fn widen(&mut self, values: &str) {
        self.is_list |= values.contains(',') && !self.data_type.is_string();
        for value in values.split(',').filter(|&value| value != "." && !value.is_empty()) {
            self.data_type = match self.data_type {
                DataType::Boolean | DataType::Int64 if value.parse::<i64>().is_ok() => DataType::Int64,
                DataType::Boolean | DataType::Int64 | DataType::Float64 if value.parse::<f64>().is_ok() => {
                    DataType::Float64
                }
                _ => DataType::Utf8,
            };
        }
    }

    fn field(self, name: String) -> Field {
        let data_type = if self.is_list { DataType::new_list(self.data_type, true) } else { self.data_type };
        Field::new(name, data_type, true)
    }
}

fn entries(info: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let entries = info.split(';').filter(|entry| !entry.is_empty());
    entries.map(|entry| entry.split_once('=').map_or((entry, None), |(key, values)| (key, Some(values))))
}

fn parse(line: &str) -> Attempt<Record> {
    Record::try_from(line.as_bytes())
        .map_err(|_| invalid("VCF", "it needs at least eight cells, with tabs between them and none empty"))
}

pub(crate) fn survey(input: &Input) -> Attempt<Survey> {
    let (mut keys, mut samples, mut rows) = (BTreeMap::<String, Key>::new(), None::<Vec<String>>, 0);
    each_line(input, "checking", |line| {
        if line.starts_with("##INFO=") {
            keys.extend(Key::declared(line));
        } else if line.starts_with("#CHROM") {
            let names = Vec::from_iter(line.split('\t').skip(FIRST_SAMPLE).map(str::to_owned));
            if samples.replace(names.clone()).is_some_and(|earlier| earlier != names) {
                return Err(invalid("VCF", "a second header names other samples"));
            }
        } else if !line.starts_with('#') {
            let named =
                samples.as_ref().ok_or_else(|| invalid("VCF", "no line before it starts with #CHROM"))?.len();
            let record = parse(line)?;
            if record.samples().len() != named {
                return Err(invalid(
                    "VCF",
                    format_args!("it has {} samples, and the header {named}", record.samples().len()),
                ));
            }
            ["pos", "qual"].into_iter().try_for_each(|column| fixed(line, column).map(drop))?;
            for (name, values) in entries(record.info().as_ref()) {
                let key = keys
                    .entry(name.to_owned())
                    .or_insert(Key { data_type: DataType::Boolean, is_list: false });
                values.inspect(|values| key.widen(values));
            }
            rows += 1;
        }
        Ok(true)
    })?;
    let samples =
        samples.ok_or_else(|| Fault::new("no line starts with #CHROM, as a VCF file's header does"))?;
    let fixed = FIXED.map(|name| match name {
        "pos" => Field::new(name, DataType::Int64, true),
        "qual" => Field::new(name, DataType::Float64, true),
        _ => Field::new(name, DataType::Utf8, true),
    });
    let info = Vec::from_iter(keys.into_iter().map(|(name, key)| key.field(name)));
    let info = (!info.is_empty()).then(|| Field::new_struct("info", info, true));
    let genotypes =
        (!samples.is_empty()).then(|| Field::new("samples", map_to(map_to(DataType::Utf8)), true));
    let fields = Vec::from_iter(fixed.into_iter().chain(info).chain(genotypes));
    Ok(Survey::new(Schema::new(fields), Vec::new(), rows, Layout::Vcf(samples)))
}

/// From the line itself, since noodles would round a quality to 32 bits.
fn fixed(line: &str, column: &str) -> Attempt<Value> {
    let cell =
        FIXED.iter().zip(line.split('\t')).find(|(name, _)| **name == column).map_or("", |(_, cell)| cell);
    match column {
        "pos" => position(cell, "VCF").map(Value::from),
        "qual" => measure(cell, "VCF"),
        _ => Ok(present(cell)),
    }
}

fn info(record: &Record, wanted: &DataType) -> Value {
    let (DataType::Struct(fields), text) = (wanted, record.info()) else { return Value::Null };
    let flags = fields.iter().filter(|field| *field.data_type() == DataType::Boolean);
    let mut all = Map::from_iter(flags.map(|flag| (flag.name().clone(), false.into())));
    for (key, values) in entries(text.as_ref()) {
        let value = match (fields.find(key).map(|(_, field)| field.data_type()), values) {
            (Some(DataType::Boolean), _) => true.into(),
            (Some(DataType::List(_)), Some(values)) if values != "." => {
                values.split(',').map(present).collect()
            }
            (_, values) => present(values.unwrap_or_default()),
        };
        all.insert(key.to_owned(), value);
    }
    all.into()
}

fn genotypes(record: &Record, names: &[String]) -> Value {
    let samples = record.samples();
    let values = |text: &str| {
        Map::from_iter(samples.keys().iter().map(str::to_owned).zip(text.split(':').map(present)))
    };
    Map::from_iter(names.iter().cloned().zip(samples.iter().map(|sample| values(sample.as_ref()).into())))
        .into()
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(
    input: &Input,
    samples: &[String],
    request: &Request,
    send: &dyn Fn(RecordBatch) -> bool,
) -> Attempt<()> {
    let mut rows = Rows::new(request, send);
    each_line(input, "reading", |line| match line.starts_with('#') {
        true => Ok(true),
        false => rows.add(|column| match column {
            "info" => Ok(info(&parse(line)?, request.schema.field_with_name(column)?.data_type())),
            "samples" => Ok(genotypes(&parse(line)?, samples)),
            _ => fixed(line, column),
        }),
    })?;
    rows.flush().map(drop)
}
