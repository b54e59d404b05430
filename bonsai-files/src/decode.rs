//! Reads text as UTF-8, whatever it was saved in. Nothing is guessed, and no byte is replaced.

use std::io::{self, BufRead, Read};

use chardetng::EncodingDetector;
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, Clone)]
pub struct Undecodable {
    line: usize,
    tried: &'static Encoding,
    pub likely: &'static Encoding,
}

impl std::fmt::Display for Undecodable {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "line {} is not valid {}, and may be {}", self.line, self.tried.name(), self.likely.name())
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
            let mut detector = EncodingDetector::new();
            detector.feed(bytes, false);
            self.fault = Some(Undecodable {
                line: self.lines + 1,
                tried: decoder.encoding(),
                likely: detector.guess(None, false),
            });
        }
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
