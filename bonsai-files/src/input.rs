//! Opens a file as text.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::{Arc, Weak};

use bonsai_datafusion::internal::{Progress, Step};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use encoding_rs::Encoding;

use crate::decode::Decoded;
use crate::fault::{Attempt, Fault};
use crate::location::{Bytes, Location};
use crate::options::Options;

const BUFFER_BYTES: usize = 1 << 16;

pub(crate) type Text = Decoded<BufReader<Box<dyn Read + Send>>>;

#[derive(Clone)]
pub(crate) struct Input {
    pub location: Location,
    pub options: Options,
    pub progress: Arc<Progress>,
    /// Reading stops once nobody holds this.
    pub interest: Weak<()>,
}

pub(crate) fn as_text(bytes: Box<dyn Read + Send>, declared: Option<&'static Encoding>) -> Text {
    Decoded::new(BufReader::with_capacity(BUFFER_BYTES, bytes), declared)
}

impl Input {
    /// `doing` says what for.
    pub fn open(&self, doing: &'static str) -> Attempt<Text> {
        let (file, size) = self.location.open()?;
        let watched = Watched { size, file, read: 0, doing, step: None, input: self.clone() };
        let mut bytes = BufReader::with_capacity(self.location.stride(BUFFER_BYTES), watched);
        let plain = compression_of(bytes.fill_buf()?)?.convert_read(bytes).map_err(Fault::new)?;
        Ok(as_text(plain, self.options.encoding))
    }

    /// Its encoding, if it can be read from any line feed on.
    pub fn plain_encoding(&self) -> Attempt<Option<&'static Encoding>> {
        let is_compressed =
            compression_of(BufReader::new(self.location.open()?.0).fill_buf()?)?.is_compressed();
        let mut text = self.open("checking")?;
        text.fill_buf()?;
        Ok(text.encoding().filter(|encoding| !is_compressed && encoding.is_ascii_compatible()))
    }

    /// Shows how far it has been read, for as long as this is held.
    pub fn step(&self, doing: &str, read: u64, size: u64) -> Step {
        let path = self.location.path();
        let name = path.rsplit(std::path::is_separator).next().unwrap_or_default();
        self.progress.step(format!("{}% {doing} {name}", 100 * read / size.max(1)))
    }
}

fn compression_of(start: &[u8]) -> Attempt<FileCompressionType> {
    Ok(match start {
        [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
        [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
        [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
        [b'P', b'K', 3, 4, ..] => {
            return Err(Fault::new(
                "there is a zip archive or a workbook; unpack it, or read it with read_xlsx",
            ));
        }
        _ => FileCompressionType::UNCOMPRESSED,
    })
}

struct Watched {
    file: Box<dyn Bytes>,
    size: u64,
    read: u64,
    doing: &'static str,
    step: Option<Step>,
    input: Input,
}

impl Read for Watched {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.input.interest.strong_count() == 0 {
            return Err(io::Error::other("reading was cancelled"));
        }
        self.step = Some(self.input.step(self.doing, self.read, self.size));
        self.file.read(out).inspect(|&bytes| self.read += bytes as u64)
    }
}
