//! Where a file's bytes are: on this machine, or in an object store.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use object_store::local::LocalFileSystem;
use object_store::{GetOptions, ObjectMeta, ObjectStore};
use parking_lot::Mutex;
use tokio::runtime::Handle;

/// Detection reads an object's start several times.
const KEPT_BYTES: u64 = 1 << 20;
/// A request costs about as much as reading this many times more from a disk.
const REMOTE_SCALE: usize = 8;

/// `None` for this machine's files.
#[derive(Clone)]
pub(crate) struct Store(Option<Arc<dyn ObjectStore>>);

impl Store {
    pub fn at(url: &ObjectStoreUrl, store: Arc<dyn ObjectStore>) -> Self {
        Self((*url != ObjectStoreUrl::local_filesystem()).then_some(store))
    }

    pub fn of(store: &Arc<dyn ObjectStore>, runtime: &RuntimeEnv) -> Result<Self> {
        let local = runtime.object_store(ObjectStoreUrl::local_filesystem())?;
        Ok(Self((!Arc::ptr_eq(store, &local)).then(|| Arc::clone(store))))
    }

    /// Stores are never closed, so their addresses tell them apart.
    pub fn identity(&self) -> usize {
        self.0.as_ref().map_or(0, |store| Arc::as_ptr(store).addr())
    }

    pub fn locate(&self, file: &ObjectMeta) -> Result<Location> {
        let Some(store) = self.0.clone() else {
            return Ok(Location::Local(LocalFileSystem::new().path_to_filesystem(&file.location)?));
        };
        let object =
            Object { store, file: file.clone(), runtime: Handle::current(), start: Mutex::default() };
        Ok(Location::Remote(Arc::new(object)))
    }
}

#[derive(Clone)]
pub(crate) enum Location {
    Local(PathBuf),
    Remote(Arc<Object>),
    /// Text that has been made from the file with this path.
    Made(String, Arc<[u8]>),
}

pub(crate) trait Bytes: Read + Seek + Send {}

impl<T: Read + Seek + Send> Bytes for T {}

impl Location {
    /// With its size. Reading blocks the thread.
    pub fn open(&self) -> io::Result<(Box<dyn Bytes>, u64)> {
        Ok(match self {
            Self::Local(path) => {
                let file = File::open(path)?;
                let size = file.metadata()?.len();
                (Box::new(file), size)
            }
            Self::Remote(object) => {
                (Box::new(Reader { object: Arc::clone(object), at: 0 }), object.file.size)
            }
            Self::Made(_, bytes) => (Box::new(io::Cursor::new(Arc::clone(bytes))), bytes.len() as u64),
        })
    }

    pub fn path(&self) -> String {
        match self {
            Self::Local(path) => path.to_string_lossy().into_owned(),
            Self::Remote(object) => object.file.location.to_string(),
            Self::Made(path, _) => path.clone(),
        }
    }

    /// How much to read at a time, where `local` bytes would suit a disk.
    pub fn stride(&self, local: usize) -> usize {
        if matches!(self, Self::Remote(_)) { REMOTE_SCALE * local } else { local }
    }
}

pub(crate) struct Object {
    store: Arc<dyn ObjectStore>,
    file: ObjectMeta,
    runtime: Handle,
    /// All of it, if the server cannot send a part.
    start: Mutex<Vec<u8>>,
}

impl Object {
    fn fetch(&self, range: Range<u64>) -> object_store::Result<impl AsRef<[u8]> + use<>> {
        let is_whole = range == (0..self.file.size);
        let options = GetOptions { range: (!is_whole).then(|| range.into()), ..GetOptions::default() };
        self.runtime
            .block_on(async { self.store.get_opts(&self.file.location, options).await?.bytes().await })
    }

    fn read_at(&self, at: u64, out: &mut [u8]) -> io::Result<usize> {
        let mut start = self.start.lock();
        if start.is_empty() {
            let bytes = match self.fetch(0..self.file.size.min(KEPT_BYTES)) {
                Err(object_store::Error::NotSupported { .. }) => self.fetch(0..self.file.size),
                some => some,
            };
            *start = bytes?.as_ref().to_vec();
        }
        if at < start.len() as u64 {
            return (&start[at as usize..]).read(out);
        }
        drop(start);
        self.fetch(at..self.file.size.min(at + out.len() as u64))?.as_ref().read(out)
    }
}

struct Reader {
    object: Arc<Object>,
    at: u64,
}

impl Read for Reader {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if out.is_empty() || self.at >= self.object.file.size {
            return Ok(0);
        }
        self.object.read_at(self.at, out).inspect(|&bytes| self.at += bytes as u64)
    }
}

impl Seek for Reader {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.at = match to {
            SeekFrom::Start(at) => at,
            SeekFrom::Current(step) => self.at.saturating_add_signed(step),
            SeekFrom::End(step) => self.object.file.size.saturating_add_signed(step),
        };
        Ok(self.at)
    }
}
