//! The objects of a JSON file. They come one after another, or in one array.

use std::io::BufRead;

use serde_json::Value;

use crate::fault::{Attempt, Fault};
use crate::input::{Input, Text};

pub(super) struct Objects {
    text: Text,
    is_in_array: bool,
    pub count: usize,
    /// The text of the last one.
    pub latest: Vec<u8>,
    /// Whether any that was parsed had to be [`mended`].
    pub needs_mending: bool,
}

impl Objects {
    pub fn open(input: &Input, doing: &'static str) -> Attempt<Self> {
        let mut objects = Self {
            text: input.open(doing)?,
            is_in_array: false,
            count: 0,
            latest: Vec::new(),
            needs_mending: false,
        };
        objects.is_in_array = objects.takes(b'[')?;
        Ok(objects)
    }

    fn peek(&mut self) -> Attempt<Option<u8>> {
        loop {
            match self.text.fill_buf()?.first().copied() {
                Some(byte) if byte.is_ascii_whitespace() => self.text.consume(1),
                // A comment, which can start no object.
                Some(b'#' | b'/') => drop(self.text.skip_until(b'\n')?),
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
    pub fn advance(&mut self) -> Attempt<bool> {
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

    pub fn parse_next(&mut self) -> Attempt<Option<Value>> {
        let parsed =
            self.advance()?.then(|| serde_json::from_slice(&self.latest)).transpose().or_else(|error| {
                self.needs_mending = true;
                serde_json::from_slice(&mended(&self.latest, true)).map(Some).map_err(|_| error)
            });
        parsed.map_err(|error| Fault::new(format!("object {} is not valid JSON: {error} of it", self.count)))
    }
}

/// Without commas after last members, and with the NaN and the infinities that Python writes in quotes, where Arrow reads
/// them as floats. If it is only `for_types`, they become any fraction.
pub(super) fn mended(mut object: &[u8], for_types: bool) -> Vec<u8> {
    let (mut text, mut is_in_string) = (Vec::with_capacity(object.len()), false);
    while let [byte, rest @ ..] = object {
        let word = ["NaN", "Infinity", "-Infinity"]
            .into_iter()
            .find(|word| !is_in_string && object.starts_with(word.as_bytes()));
        let taken =
            word.map_or(if is_in_string && *byte == b'\\' { object.len().min(2) } else { 1 }, str::len);
        match (word, byte, (*byte == b',').then(|| rest.trim_ascii_start().first()).flatten()) {
            (Some(_), ..) if for_types => text.extend(b"0.5"),
            (Some(word), ..) => text.extend(format!("\"{word}\"").bytes()),
            (_, b',', Some(b'}' | b']')) if !is_in_string => {}
            _ => text.extend(&object[..taken]),
        }
        is_in_string ^= *byte == b'"';
        object = &object[taken..];
    }
    text
}
