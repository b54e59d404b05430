//! Keeps one side's pieces in a spill file, from which any of them can be read. Each is a message of Arrow's stream format.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom, Write};
use std::sync::Arc;

use bonsai_index::internal::{Build, Span};
use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::arrow::ipc::MetadataVersion;
use datafusion::arrow::ipc::reader::StreamReader;
use datafusion::arrow::ipc::writer::{IpcWriteOptions, StreamWriter};
use datafusion::common::{DataFusionError, Result, internal_datafusion_err, internal_err};
use datafusion::execution::{SpillFile, SpillWriter, TaskContext};
use datafusion::physical_plan::metrics::SpillMetrics;

use super::weight::{Weighed, Weigher};
use crate::eval::{batch_of, compacted};
use crate::tasks::each_in_parallel;

/// One thread's work at a time.
const BLOCK_PIECES: usize = 16;
/// Those that are encoded before any is written.
const BLOCKS_AT_ONCE: usize = 16;
const ALIGNMENT: usize = 16;

/// Some pieces' bytes, and where each ends in those.
type Block = (Vec<u8>, Vec<(Weighed, u64)>);

pub(super) struct Store {
    schema: SchemaRef,
    options: IpcWriteOptions,
    /// The schema's message, which is not in the file.
    header: Vec<u8>,
    file: Arc<dyn SpillFile>,
    writer: parking_lot::Mutex<Box<dyn SpillWriter>>,
    weigher: Weigher,
    metrics: SpillMetrics,
    /// Where each piece ends in the file.
    ends: Vec<u64>,
}

impl Store {
    /// `None` if the host's spill files have no path, and so can be read only from their start.
    pub fn new(
        schema: SchemaRef,
        weigher: Weigher,
        context: &TaskContext,
        metrics: &SpillMetrics,
    ) -> Result<Option<Self>> {
        let file = context.runtime_env().disk_manager.create_tmp_file("BonsaiJoinExec")?;
        if file.path().is_none() {
            return Ok(None);
        }
        let options = IpcWriteOptions::try_new(ALIGNMENT, false, MetadataVersion::V5)?
            .try_with_compression(context.session_config().spill_compression().into())?;
        let mut header = Vec::new();
        StreamWriter::try_new_with_options(&mut header, &schema, options.clone())?;
        let (writer, metrics) = (file.open_writer()?.into(), metrics.clone());
        Ok(Some(Self { schema, options, header, file, writer, weigher, metrics, ends: Vec::new() }))
    }

    pub fn disk_bytes(&self) -> u64 {
        self.ends.last().copied().unwrap_or(0)
    }

    /// Adds a piece for each of some spans of `order`.
    pub fn write(
        &mut self,
        batch: &RecordBatch,
        order: &[u32],
        spans: &[Span],
        build: &Build,
    ) -> Result<Vec<Weighed>> {
        self.metrics.spill_file_count.add(usize::from(self.ends.is_empty()));
        let mut written = Vec::new();
        for some in spans.chunks(BLOCK_PIECES * BLOCKS_AT_ONCE) {
            let blocks = Vec::from_iter(some.chunks(BLOCK_PIECES));
            for (bytes, pieces) in
                each_in_parallel(blocks.len(), build, |at| self.encode(batch, order, blocks[at]))?
            {
                let writer = self.writer.get_mut();
                writer
                    .write_all(&bytes)
                    .and_then(|()| writer.flush())
                    .map_err(|error| self.failure("writing", error))?;
                let start = self.disk_bytes();
                self.ends.extend(pieces.iter().map(|(_, end)| start + end));
                written.extend(pieces.into_iter().map(|(piece, _)| piece));
                self.metrics.spilled_bytes.add(bytes.len());
            }
        }
        self.metrics.spilled_rows.add(batch.num_rows());
        Ok(written)
    }

    pub fn finish(&mut self) -> Result<()> {
        self.writer.get_mut().finish()
    }

    fn encode(&self, batch: &RecordBatch, order: &[u32], spans: &[Span]) -> Result<Block> {
        let (mut bytes, mut pieces, mut stream) = (Vec::new(), Vec::new(), Vec::new());
        for span in spans {
            let rows = UInt32Array::from(order[span.range()].to_vec());
            let columns = batch.columns().iter().map(|column| compacted(&take(column, &rows, None)?));
            let piece = batch_of(&self.schema, columns.collect::<Result<_>>()?, rows.len())?;
            // A writer would leave out a dictionary that it had written already.
            stream.clear();
            StreamWriter::try_new_with_options(&mut stream, &self.schema, self.options.clone())?
                .write(&piece)?;
            bytes.extend_from_slice(&stream[self.header.len()..]);
            pieces.push((self.weigher.weighed(&piece), bytes.len() as u64));
        }
        Ok((bytes, pieces))
    }

    /// A batch for each piece. It is fastest if they ascend.
    pub fn read(&self, pieces: &[u32], build: &Build) -> Result<Vec<RecordBatch>> {
        let blocks = Vec::from_iter(pieces.chunks(4 * BLOCK_PIECES));
        let decode = |at: usize| {
            let bytes = self.bytes(blocks[at])?;
            let reader = StreamReader::try_new(self.header.chain(&bytes[..]), None)?;
            let batches = reader.collect::<Result<Vec<_>, _>>()?;
            if batches.len() == blocks[at].len() {
                Ok(batches)
            } else {
                internal_err!("a spill file lacks pieces")
            }
        };
        Ok(each_in_parallel(blocks.len(), build, decode)?.concat())
    }

    fn bytes(&self, pieces: &[u32]) -> Result<Vec<u8>> {
        let path =
            self.file.path().ok_or_else(|| internal_datafusion_err!("a spill file has lost its path"))?;
        let start_of = |piece: u32| piece.checked_sub(1).map_or(0, |before| self.ends[before as usize]);
        let runs = pieces
            .chunk_by(|a, b| a + 1 == *b)
            .map(|run| start_of(run[0])..self.ends[run[run.len() - 1] as usize]);
        let mut bytes = vec![0; runs.clone().map(|run| (run.end - run.start) as usize).sum()];
        let mut fill = || {
            let (mut file, mut rest) = (File::open(path)?, &mut bytes[..]);
            for run in runs.clone() {
                let own;
                (own, rest) = rest.split_at_mut((run.end - run.start) as usize);
                file.seek(SeekFrom::Start(run.start))?;
                file.read_exact(own)?;
            }
            Ok(())
        };
        fill().map_err(|error| self.failure("reading", error))?;
        Ok(bytes)
    }

    fn failure(&self, action: &str, error: std::io::Error) -> DataFusionError {
        let folder = self.file.path().and_then(|path| path.parent()).unwrap_or("".as_ref());
        DataFusionError::ResourcesExhausted(format!(
            "a join does not fit in memory, and {action} its rows in {} failed: {error}",
            folder.display()
        ))
    }
}
