//! Reads text as UTF-8, whatever it was saved in. Nothing is guessed, and no byte is replaced.

use std::io::{self, BufRead, Read};

use chardetng::EncodingDetector;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const FEW_ACCENTS: usize = 32;

#[derive(Debug, Clone)]
pub struct Undecodable {
    line: usize,
    tried: &'static Encoding,
    /// The likeliest encodings, and how each reads the word. It has none if other letters are valid as they are.
    pub readings: Vec<(&'static Encoding, String)>,
}

impl Undecodable {
    /// `bytes[at - 1]` is in the word.
    fn readings(bytes: &[u8], at: usize) -> Vec<(&'static Encoding, String)> {
        let is_break = |byte: &u8| b"\t\r\n,;\"".contains(byte);
        let start = bytes[..at].iter().rposition(is_break).map_or(0, |before| before + 1);
        let word = bytes[start..].split(is_break).next().unwrap_or_default();
        let mut detector = EncodingDetector::new();
        detector.feed(bytes, false);
        let read = |encoding: &'static Encoding| {
            (encoding, encoding.decode_without_bom_handling(word).0.into_owned())
        };
        let mut readings = vec![read(detector.guess(None, false)), read(WINDOWS_1252)];
        // The detector needs more than a few accents to tell the code pages of Latin letters apart.
        let runs = Vec::from_iter(bytes.split(u8::is_ascii).map(<[u8]>::len).filter(|&run| run > 0));
        if runs.len() < FEW_ACCENTS && runs.iter().all(|&run| run < 3) {
            readings.reverse();
        }
        readings.dedup_by(|later, first| later.1 == first.1);
        readings
    }
}

impl std::fmt::Display for Undecodable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "line {} is not valid {}", self.line, self.tried.name())?;
        match self.readings.first() {
            Some((likely, _)) => write!(f, ", and may be {}", likely.name()),
            None => write!(f, ", though other lines are; mend that one, since no encoding would read both"),
        }
    }
}

impl std::error::Error for Undecodable {}

pub struct Decoded<R> {
    input: R,
    declared: Option<&'static Encoding>,
    decoder: Option<Decoder>,
    text: Vec<u8>,
    consumed: usize,
    lines: usize,
    /// Whether it has read any beyond ASCII.
    has_letters: bool,
    /// It is raised once the text before it has been read.
    fault: Option<Undecodable>,
    has_ended: bool,
}

impl<R: BufRead> Decoded<R> {
    /// A byte-order mark overrides `declared`.
    pub fn new(input: R, declared: Option<&'static Encoding>) -> Self {
        Self {
            input,
            declared,
            decoder: None,
            text: Vec::new(),
            consumed: 0,
            lines: 0,
            has_letters: false,
            fault: None,
            has_ended: false,
        }
    }

    /// It is known once some text has been read.
    pub(crate) fn encoding(&self) -> Option<&'static Encoding> {
        self.decoder.as_ref().map(Decoder::encoding)
    }

    fn decode_more(&mut self) -> io::Result<()> {
        let bytes = self.input.fill_buf()?;
        if self.decoder.is_none()
            && (bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff"))
        {
            return Err(io::Error::other("it is in UTF-32; save it as UTF-8"));
        }
        let decoder = self.decoder.get_or_insert_with(|| {
            let unmarked = match bytes {
                [1..=255, 0, 1..=255, 0, ..] => UTF_16LE,
                [0, 1..=255, 0, 1..=255, ..] => UTF_16BE,
                _ => UTF_8,
            };
            self.declared.unwrap_or(unmarked).new_decoder()
        });
        self.text.resize(decoder.max_utf8_buffer_length(bytes.len()).unwrap_or(usize::MAX), 0);
        let (outcome, read, written) =
            decoder.decode_to_utf8_without_replacement(bytes, &mut self.text, bytes.is_empty());
        self.text.truncate(written);
        self.lines += self.text.iter().filter(|&&byte| byte == b'\n').count();
        if let DecoderResult::Malformed(..) = outcome {
            // A legacy code page's letters are valid UTF-8 only now and then.
            let valid = bytes
                .utf8_chunks()
                .flat_map(|chunk| chunk.valid().chars())
                .filter(|letter| !letter.is_ascii());
            let invalid = bytes.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty());
            let is_mixed =
                decoder.encoding() == UTF_8 && (self.has_letters || valid.count() >= invalid.count());
            let readings = if is_mixed { Vec::new() } else { Undecodable::readings(bytes, read) };
            self.fault = Some(Undecodable { line: self.lines + 1, tried: decoder.encoding(), readings });
        }
        self.has_letters = self.has_letters || !self.text.is_ascii();
        (self.consumed, self.has_ended) = (0, bytes.is_empty());
        self.input.consume(read);
        Ok(())
    }
}

impl<R: BufRead> BufRead for Decoded<R> {
    #[inline]
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.text.len() {
            match &self.fault {
                Some(fault) => return Err(io::Error::new(io::ErrorKind::InvalidData, fault.clone())),
                None if self.has_ended => break,
                None => self.decode_more()?,
            }
        }
        Ok(&self.text[self.consumed..])
    }

    fn consume(&mut self, bytes: usize) {
        self.consumed += bytes;
    }
}

impl<R: BufRead> Read for Decoded<R> {
    #[inline]
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let bytes = self.fill_buf()?.read(out)?;
        self.consume(bytes);
        Ok(bytes)
    }
}
