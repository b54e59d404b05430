//! What all the values at one place in a file's objects have shown.

use std::collections::BTreeMap;

use datafusion::arrow::datatypes::DataType;
use serde_json::Value;

use crate::cells::{Forms, Number, is_null_word};
use crate::columns::{Custom, Finding};
use crate::fault::{Attempt, Fault};
use crate::moments::Formats;
use crate::tally::Tally;

#[derive(Default)]
pub(super) struct Seen {
    /// Whether there has been a single value, a list, and an object.
    shapes: [bool; 3],
    /// Whether there have been two of those, here or beneath. No type holds both.
    pub is_mixed: bool,
    tally: Tally,
    /// Whether some string is neither a date nor a word for NULL. Digits in quotes are such.
    has_text: bool,
    has_number: bool,
    /// Whether some number is whole, and has more digits than a float keeps.
    has_long_number: bool,
    items: Option<Box<Seen>>,
    pub fields: BTreeMap<String, Seen>,
}

impl Seen {
    pub fn add(&mut self, value: &Value, row: usize, formats: &Formats) {
        let shape = match value {
            Value::Null => return,
            Value::Array(items) => {
                let seen = self.items.get_or_insert_default();
                seen.has_text = true;
                items.iter().for_each(|item| seen.add(item, row, formats));
                self.is_mixed |= seen.is_mixed;
                1
            }
            Value::Object(fields) => {
                for (key, value) in fields {
                    if !self.fields.contains_key(key) {
                        self.fields.insert(key.clone(), Self { has_text: self.has_text, ..Self::default() });
                    }
                    let Some(seen) = self.fields.get_mut(key) else { continue };
                    seen.add(value, row, formats);
                    self.is_mixed |= seen.is_mixed;
                }
                2
            }
            single => {
                self.add_single(single, row, formats);
                0
            }
        };
        self.shapes[shape] = true;
        self.is_mixed |= self.shapes.iter().filter(|&&has| has).count() > 1;
    }

    fn add_single(&mut self, value: &Value, row: usize, formats: &Formats) {
        match value {
            Value::Number(number) => {
                let kind = match number.as_i64() {
                    Some(whole) if whole.unsigned_abs() > 1 << f64::MANTISSA_DIGITS => Number::Long,
                    Some(_) => Number::Whole,
                    None => Number::Fraction,
                };
                self.has_text |= is_beyond_integers(number);
                (self.has_number, self.has_long_number) =
                    (true, self.has_long_number || kind == Number::Long);
                self.tally.add_typed(Forms { numbers: [Some(kind), None], ..Forms::default() }, 1);
            }
            Value::String(text) if !self.has_text => {
                self.tally.add(text, row, formats);
                self.has_text =
                    self.tally.dates.is_none() && !text.trim().is_empty() && !is_null_word(text.trim());
            }
            Value::Bool(_) => self.tally.add_typed(Forms { boolean: true, ..Forms::default() }, 1),
            _ => {}
        }
    }

    /// Whether Arrow's type for it, which is `inferred`, would lose a number or hold one as text.
    pub fn has_numbers_as_text(&self, inferred: &DataType) -> bool {
        self.has_number && (inferred.is_string() || self.has_long_number && inferred.is_floating())
    }

    /// Adds one for each value at or beneath `path` that is neither a list nor an object.
    pub fn find(
        &self,
        path: Vec<String>,
        plain: &DataType,
        rows: usize,
        findings: &mut Vec<Finding>,
    ) -> Attempt<()> {
        if let DataType::Struct(parts) = plain {
            for (part, seen) in parts.iter().filter_map(|part| Some((part, self.fields.get(part.name())?))) {
                seen.find(
                    [&path[..], std::slice::from_ref(part.name())].concat(),
                    part.data_type(),
                    rows,
                    findings,
                )?;
            }
            return Ok(());
        }
        let (name, tally) = (path.join("."), &self.tally);
        let because = |reason| Some(Fault::new(format!("column {name} is read as text, because {reason}")));
        let surprise = match () {
            () if self.is_mixed => because("it mixes objects, lists or single values; each is given as JSON"),
            () if self.has_number => because("no type of number holds all of its values"),
            () if tally.typed > 1 => {
                because("some of its values are not dates, or are written in another way")
            }
            () => None,
        };
        let finding = match plain.is_string() && !self.has_text && !self.is_mixed {
            true => Finding::of(path, tally, rows, Custom::POINTS, &mut Vec::new())?,
            false => Finding::of_type(path, plain.clone(), tally, rows),
        };
        findings.push(Finding { plain: plain.clone(), surprise, ..finding });
        Ok(())
    }
}

pub(super) fn is_beyond_integers(number: &serde_json::Number) -> bool {
    !number.is_i64() && number.as_f64().is_some_and(|number| number.abs() >= i64::MAX as f64)
}
