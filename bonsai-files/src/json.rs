//! Surveys a JSON file, and reads it. It holds objects one after another, or one array of them.

use std::collections::BTreeSet;
use std::io::BufRead;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use serde::Deserialize;
use serde_json::{Deserializer, Value};

use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};
use crate::survey::{Request, Survey};

struct Objects {
    text: Text,
    is_in_array: bool,
    count: usize,
}

impl Objects {
    fn open(input: &Input, doing: &str) -> Attempt<Self> {
        let mut objects = Self { text: input.open(doing)?, is_in_array: false, count: 0 };
        objects.is_in_array = objects.takes(b'[')?;
        Ok(objects)
    }

    fn peek(&mut self) -> Attempt<Option<u8>> {
        loop {
            match self.text.fill_buf()?.first().copied() {
                Some(byte) if byte.is_ascii_whitespace() => self.text.consume(1),
                next => return Ok(next),
            }
        }
    }

    fn takes(&mut self, byte: u8) -> Attempt<bool> {
        let is_next = self.peek()? == Some(byte);
        self.text.consume(usize::from(is_next));
        Ok(is_next)
    }

    fn next(&mut self) -> Attempt<Option<Value>> {
        let number = self.count + 1;
        if self.is_in_array {
            let is_parted = self.count == 0 || self.takes(b',')?;
            if self.takes(b']')? {
                self.is_in_array = false;
            } else if !is_parted || self.peek()?.is_none() {
                return Err(Fault::new(format!(
                    "the array has neither a comma nor an end after object {}",
                    self.count
                )));
            }
        }
        match self.peek()? {
            None => return Ok(None),
            Some(b'{') => self.count += 1,
            Some(other) => {
                return Err(Fault::new(format!(
                    "object {number} starts with '{}', and not with '{{'",
                    other.escape_ascii()
                )));
            }
        }
        Value::deserialize(&mut Deserializer::from_reader(&mut self.text)).map(Some).map_err(|error| {
            match error.is_io() {
                true => std::io::Error::from(error).into(),
                false => Fault::new(format!("object {number} is not valid JSON: {error} of it")),
            }
        })
    }
}

/// Adds to `notes` whatever its user may not expect.
pub(crate) fn survey(input: &Input, notes: &mut Vec<Fault>) -> Attempt<Survey> {
    let (mut objects, mut failure, mut numeric) = (Objects::open(input, "checking")?, None, BTreeSet::new());
    let values = std::iter::from_fn(|| objects.next().map_err(|fault| failure = Some(fault)).ok().flatten())
        .inspect(|value| {
            for (key, _) in value.as_object().into_iter().flatten().filter(|(_, value)| value.is_number()) {
                if !numeric.contains(key) {
                    numeric.insert(key.clone());
                }
            }
        });
    let schema = infer_json_schema_from_iterator(values.map(Ok));
    let schema = failure.map_or(schema.map_err(Fault::from), Err)?;
    if schema.fields().is_empty() {
        return Err(Fault::new("there is no object with a key"));
    }
    let mixed = schema
        .fields()
        .iter()
        .filter(|field| field.data_type().is_string() && numeric.contains(field.name()));
    notes.extend(mixed.map(|field| {
        Fault::new(format!(
            "column {} is read as text, because only some of its values are numbers",
            field.name()
        ))
    }));
    Ok(Survey { schema, rows: objects.count, layout: None })
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(input: &Input, request: &Request, send: &dyn Fn(RecordBatch) -> bool) -> Attempt<()> {
    let builder = ReaderBuilder::new(Arc::clone(&request.schema)).with_batch_size(request.batch_size);
    let (mut objects, mut decoder) =
        (Objects::open(input, "reading")?, builder.with_coerce_primitive(true).build_decoder()?);
    loop {
        while decoder.len() < request.batch_size
            && let Some(value) = objects.next()?
        {
            decoder.serialize(&[value])?;
        }
        if !decoder.flush()?.is_some_and(send) {
            return Ok(());
        }
    }
}
