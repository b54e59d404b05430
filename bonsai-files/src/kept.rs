//! Holds the blocks that a survey has read, until a scan takes them.

use std::collections::VecDeque;

use crate::chunk::Chunk;

/// The oldest go first.
const MOST_BYTES: usize = 256 << 20;

/// A survey's number, and where the block starts.
type Key = (u64, u64);

#[derive(Default)]
pub(crate) struct Kept {
    chunks: VecDeque<(Key, Chunk)>,
    bytes: usize,
    surveys: u64,
}

impl Kept {
    pub fn next_survey(&mut self) -> u64 {
        self.surveys += 1;
        self.surveys
    }

    pub fn keep(&mut self, key: Key, chunk: Chunk) {
        self.bytes += chunk.bytes();
        self.chunks.push_back((key, chunk));
        while self.bytes > MOST_BYTES && self.remove(0).is_some() {}
    }

    pub fn take(&mut self, key: Key) -> Option<Chunk> {
        self.remove(self.chunks.iter().position(|(held, _)| *held == key)?)
    }

    fn remove(&mut self, at: usize) -> Option<Chunk> {
        let (_, chunk) = self.chunks.remove(at)?;
        self.bytes -= chunk.bytes();
        Some(chunk)
    }
}
