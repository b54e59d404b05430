//! Surveys and reads a CSV file's blocks on all cores, and gives their rows in the file's order.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use crate::blocks::Blocks;
use crate::convert::Converter;
use crate::csv::Census;
use crate::dialect::Dialect;
use crate::fault::{Attempt, Fault};
use crate::input::Input;
use crate::kept::Kept;

/// Blocks for each thread that are read ahead of the one that is wanted.
const BLOCKS_AHEAD: usize = 2;

/// What reading may use.
#[derive(Clone)]
pub(crate) struct Means {
    pub threads: usize,
    /// Whether a survey leaves its blocks for the scan. They are not reserved from the pool.
    pub keeps_blocks: bool,
    pub kept: Arc<Mutex<Kept>>,
}

/// A file whose blocks are known to start with rows.
#[derive(Debug)]
pub(crate) struct Divided {
    blocks: Arc<Blocks>,
    ranges: Vec<Range<u64>>,
    survey: u64,
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Attempt<T> + Send + 'static,
) -> Attempt<T> {
    SpawnedTask::spawn_blocking(work).join_unwind().await.map_err(Fault::new)?
}

impl Means {
    fn ahead(&self) -> usize {
        if self.threads > 1 { BLOCKS_AHEAD * self.threads } else { 1 }
    }

    /// `None` if the file must be read from start to end. So must one with a fault, to say where that is.
    pub async fn survey(&self, input: &Arc<Input>) -> Option<(Census, Divided)> {
        let own = Arc::clone(input);
        let (blocks, ranges) = blocking(move || Blocks::of(&own, Dialect::detect(&own)?)).await.ok()??;
        let (blocks, survey, size) = (Arc::new(blocks), self.kept.lock().next_survey(), ranges.last()?.end);
        let count = |range: Range<u64>| {
            let (input, blocks) = (Arc::clone(input), Arc::clone(&blocks));
            blocking(move || {
                let (chunk, oddities) = blocks.read(&input, range, &vec![true; blocks.first.len()])?;
                let mut census = Census::new(blocks.dialect, blocks.first.clone());
                census.add(&chunk, &input.options);
                census.oddities = oddities;
                Ok((census, chunk))
            })
        };
        let mut counts = stream::iter(ranges.clone()).map(&count).buffered(self.ahead());
        let (mut total, mut whole, mut start) =
            (Census::new(blocks.dialect, blocks.first.clone()), Vec::new(), 0);
        for range in ranges {
            let _step = input.step("checking", range.start, size);
            let mut counted = counts.next().await?;
            if start < range.start {
                counted = count(start..range.end).await;
            }
            let (census, chunk) = match counted {
                Err(fault) if fault.is_open_quote() && range.end < size => continue,
                counted => counted.ok()?,
            };
            total.absorb(census);
            if self.keeps_blocks {
                self.kept.lock().keep((survey, start), chunk);
            }
            whole.push(start..range.end);
            start = range.end;
        }
        drop(counts);
        Some((total, Divided { blocks, ranges: whole, survey }))
    }

    pub fn read(
        &self,
        input: Arc<Input>,
        file: &Divided,
        converter: Converter,
    ) -> impl Stream<Item = Attempt<Vec<RecordBatch>>> + use<> {
        let (blocks, survey, size) =
            (Arc::clone(&file.blocks), file.survey, file.ranges.last().map_or(0, |last| last.end));
        let (kept, converter) = (Arc::clone(&self.kept), Arc::new(converter));
        let read = move |range: Range<u64>| {
            let chunk = kept.lock().take((survey, range.start));
            let (input, blocks, converter) =
                (Arc::clone(&input), Arc::clone(&blocks), Arc::clone(&converter));
            blocking(move || {
                let _step = input.step("reading", range.start, size);
                let again =
                    || blocks.read(&input, range, &converter.wanted(blocks.first.len())).map(|read| read.0);
                converter.batches(&chunk.map_or_else(again, Ok)?)
            })
        };
        stream::iter(file.ranges.clone()).map(read).buffered(self.ahead())
    }
}
