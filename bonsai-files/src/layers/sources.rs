//! Where a layer's files are. Reading blocks the thread.

use std::io::{Cursor, ErrorKind, Read};
use std::sync::Arc;

use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::ObjectStoreExt;
use object_store::path::Path;
use tokio::runtime::Handle;
use url::Url;
use zip::ZipArchive;
use zip::result::ZipError;

use super::Reading;

/// The most that a shapefile can hold.
const MOST_UNPACKED_BYTES: u64 = 4 << 30;

pub(super) trait Source {
    /// `None` if there is no such file.
    fn fetch(&mut self, path: &str) -> Reading<Option<Vec<u8>>>;

    /// Whether its paths are those of this machine.
    fn is_disk(&self) -> bool {
        false
    }

    fn required(&mut self, path: &str) -> Reading<Vec<u8>> {
        self.fetch(path)?.ok_or_else(|| "there is no such file".into())
    }

    /// The file that has another `ending`, in small letters or in capitals.
    fn beside(&mut self, path: &str, ending: &str) -> Reading<Option<Vec<u8>>> {
        let stem = path.rsplit_once('.').map_or(path, |(stem, _)| stem);
        match self.fetch(&format!("{stem}.{ending}"))? {
            None => self.fetch(&format!("{stem}.{}", ending.to_uppercase())),
            found => Ok(found),
        }
    }
}

pub(super) struct Disk;

impl Source for Disk {
    fn fetch(&mut self, path: &str) -> Reading<Option<Vec<u8>>> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            bytes => Ok(Some(bytes?)),
        }
    }

    fn is_disk(&self) -> bool {
        true
    }
}

pub(super) struct Store {
    pub runtime: Arc<RuntimeEnv>,
    pub tasks: Handle,
}

impl Source for Store {
    fn fetch(&mut self, path: &str) -> Reading<Option<Vec<u8>>> {
        let url = Url::parse(path)?;
        let (store, object) =
            (self.runtime.object_store_registry.get_store(&url)?, Path::from_url_path(url.path())?);
        match self.tasks.block_on(async { store.get(&object).await?.bytes().await }) {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            bytes => Ok(Some(bytes?.into())),
        }
    }
}

pub(super) struct Archive(ZipArchive<Cursor<Vec<u8>>>);

impl Archive {
    pub fn new(bytes: Vec<u8>) -> Reading<Self> {
        Ok(Self(ZipArchive::new(Cursor::new(bytes))?))
    }

    /// In order, and without the shadows that macOS adds.
    pub fn names(&self) -> Vec<String> {
        let names = self.0.file_names().filter_map(|name| Some(name.ok()?.into_owned()));
        let mut names = Vec::from_iter(names.filter(|name| !name.starts_with("__MACOSX/")));
        names.sort();
        names
    }
}

impl Source for Archive {
    fn fetch(&mut self, path: &str) -> Reading<Option<Vec<u8>>> {
        let member = match self.0.by_name(path) {
            Err(ZipError::FileNotFound) => return Ok(None),
            member => member?,
        };
        let (size, mut bytes) = (member.size(), Vec::new());
        if size > MOST_UNPACKED_BYTES {
            return Err(format!("{path} is over {} GiB; unpack it", MOST_UNPACKED_BYTES >> 30).into());
        }
        // One more byte, so that the reader reaches the end and checks its sum.
        if member.take(size + 1).read_to_end(&mut bytes)? as u64 > size {
            return Err(format!("{path} is longer than the archive says").into());
        }
        Ok(Some(bytes))
    }
}
