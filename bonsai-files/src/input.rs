//! Opens a file as text.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use bonsai_datafusion::internal::{Progress, Step};
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;

use crate::decode::Decoded;
use crate::fault::{Attempt, Fault};
use crate::options::Options;

const BUFFER_BYTES: usize = 1 << 16;

pub(crate) type Text = Decoded<BufReader<Box<dyn Read + Send>>>;

pub(crate) struct Input {
    pub path: PathBuf,
    pub options: Options,
    pub progress: Arc<Progress>,
    /// Reading stops once nobody holds this.
    pub interest: Weak<()>,
}

impl Input {
    /// `doing` says what for.
    pub fn open(&self, doing: &str) -> Attempt<Text> {
        let (file, name) = (File::open(&self.path)?, self.path.file_name().unwrap_or_default().display());
        let (size, progress, interest) =
            (file.metadata()?.len(), Arc::clone(&self.progress), self.interest.clone());
        let watched =
            Watched { file, size, read: 0, label: format!("{doing} {name}"), step: None, progress, interest };
        let mut bytes = BufReader::with_capacity(BUFFER_BYTES, watched);
        let compression = match bytes.fill_buf()? {
            [0x1f, 0x8b, ..] => FileCompressionType::GZIP,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => FileCompressionType::ZSTD,
            [0xfd, b'7', b'z', b'X', b'Z', ..] => FileCompressionType::XZ,
            [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => FileCompressionType::BZIP2,
            [b'P', b'K', 3, 4, ..] => {
                return Err(Fault::new("there is a zip archive or a workbook; unpack it, or save it as CSV"));
            }
            _ => FileCompressionType::UNCOMPRESSED,
        };
        let plain = compression.convert_read(bytes).map_err(Fault::new)?;
        Ok(Decoded::new(BufReader::with_capacity(BUFFER_BYTES, plain), self.options.encoding))
    }
}

struct Watched {
    file: File,
    size: u64,
    read: u64,
    label: String,
    step: Option<Step>,
    progress: Arc<Progress>,
    interest: Weak<()>,
}

impl Read for Watched {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.interest.strong_count() == 0 {
            return Err(io::Error::other("reading was cancelled"));
        }
        self.step =
            Some(self.progress.step(format!("{}% {}", 100 * self.read / self.size.max(1), self.label)));
        self.file.read(out).inspect(|&bytes| self.read += bytes as u64)
    }
}
