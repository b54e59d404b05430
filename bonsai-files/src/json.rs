//! Surveys a JSON file, and reads it. It holds objects one after another, or one array of them.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::arrow::json::ReaderBuilder;
use datafusion::arrow::json::reader::infer_json_schema_from_iterator;
use serde_json::Value;

use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};
use crate::request::Request;
use crate::survey::Survey;

struct Objects {
    text: Text,
    is_in_array: bool,
    count: usize,
    /// The text of the last one.
    latest: Vec<u8>,
}

impl Objects {
    fn open(input: &Input, doing: &'static str) -> Attempt<Self> {
        let mut objects = Self { text: input.open(doing)?, is_in_array: false, count: 0, latest: Vec::new() };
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

    /// False at the end.
    fn advance(&mut self) -> Attempt<bool> {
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
            None => return Ok(false),
            Some(b'{') => self.count += 1,
            Some(other) => {
                return Err(Fault::new(format!(
                    "object {number} starts with '{}', and not with '{{'",
                    other.escape_ascii()
                )));
            }
        }
        self.take_object().map(|()| true)
    }

    /// Arrow gets the text itself, since a parsed number has lost digits.
    fn take_object(&mut self) -> Attempt<()> {
        let (mut depth, mut is_in_string, mut is_escaped) = (0_usize, false, false);
        self.latest.clear();
        loop {
            let bytes = self.text.fill_buf()?;
            let end = bytes.iter().position(|&byte| {
                match byte {
                    _ if is_escaped => is_escaped = false,
                    b'\\' => is_escaped = is_in_string,
                    b'"' => is_in_string = !is_in_string,
                    b'{' if !is_in_string => depth += 1,
                    b'}' if !is_in_string => depth -= 1,
                    _ => {}
                }
                depth == 0
            });
            let count = end.map_or(bytes.len(), |end| end + 1);
            self.latest.extend(&bytes[..count]);
            self.text.consume(count);
            if end.is_some() || count == 0 {
                return Ok(());
            }
        }
    }

    fn parse_next(&mut self) -> Attempt<Option<Value>> {
        let parsed = self.advance()?.then(|| serde_json::from_slice(&self.latest)).transpose();
        parsed.map_err(|error| Fault::new(format!("object {} is not valid JSON: {error} of it", self.count)))
    }
}

/// Makes `value` one from which Arrow infers a type that loses nothing. `text` holds it.
fn prepare(value: &mut Value, text: &[u8]) {
    match value {
        Value::Array(items) => {
            items.retain(|item| !item.is_null());
            items.iter_mut().for_each(|item| prepare(item, text));
        }
        Value::Object(fields) => fields.values_mut().for_each(|field| prepare(field, text)),
        Value::Number(number)
            if !number.is_i64() && number.as_f64().is_some_and(|number| number.abs() >= i64::MAX as f64) =>
        {
            let is_written_whole = text
                .split(|byte| !byte.is_ascii_digit())
                .any(|digits| digits.len() > i64::MAX.ilog10() as usize);
            if is_written_whole {
                *value = Value::String(String::new());
            }
        }
        _ => {}
    }
}

/// Adds to `notes` whatever its user may not expect.
pub(crate) fn survey(input: &Input, notes: &mut Vec<Fault>) -> Attempt<Survey> {
    let (mut objects, mut failure) = (Objects::open(input, "checking")?, None);
    if input.options.listed.is_some() {
        while objects.parse_next()?.is_some() {}
        return Ok(Survey { schema: Schema::empty(), rows: objects.count, layout: None, divided: None });
    }
    // For each key with a number, whether one is whole and has more digits than a float keeps.
    let mut numeric = BTreeMap::<String, bool>::new();
    let values = std::iter::from_fn(|| {
        let mut value = objects.parse_next().map_err(|fault| failure = Some(fault)).ok()??;
        for (key, value) in value.as_object().into_iter().flatten().filter(|(_, value)| value.is_number()) {
            let is_long =
                value.as_i64().is_some_and(|whole| whole.unsigned_abs() > 1 << f64::MANTISSA_DIGITS);
            if is_long || !numeric.contains_key(key) {
                numeric.insert(key.clone(), is_long);
            }
        }
        prepare(&mut value, &objects.latest);
        Some(Ok(value))
    });
    let schema = infer_json_schema_from_iterator(values);
    let mut fields = Vec::new();
    for field in failure.map_or(schema.map_err(Fault::from), Err)?.fields() {
        let (name, data_type) = (field.name(), field.data_type());
        let is_text = numeric
            .get(name)
            .is_some_and(|&is_long| data_type.is_string() || is_long && data_type.is_floating());
        notes.extend(is_text.then(|| {
            Fault::new(format!(
                "column {name} is read as text, because no type of number holds all of its values"
            ))
        }));
        fields.push(Field::new(name, if is_text { DataType::Utf8 } else { data_type.clone() }, true));
    }
    Ok(Survey { schema: Schema::new(fields), rows: objects.count, layout: None, divided: None })
}

/// `send` gives false once no more is wanted.
pub(crate) fn read(input: &Input, request: &Request, send: &dyn Fn(RecordBatch) -> bool) -> Attempt<()> {
    let builder = ReaderBuilder::new(Arc::clone(&request.schema)).with_batch_size(request.batch_size);
    let (mut objects, mut decoder) =
        (Objects::open(input, "reading")?, builder.with_coerce_primitive(true).build_decoder()?);
    loop {
        while decoder.len() < request.batch_size && objects.advance()? {
            decoder.decode(&objects.latest)?;
        }
        if !decoder.flush()?.is_some_and(send) {
            return Ok(());
        }
    }
}
