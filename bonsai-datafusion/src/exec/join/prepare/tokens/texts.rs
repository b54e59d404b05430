//! Tokens that are pieces of text. A needle has one, or one for each of its alternatives, and a string has each that it holds in the right place.

use aho_corasick::{AhoCorasick, AhoCorasickKind};
use bonsai_index::internal::Build;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};
use hashbrown::HashTable;

use super::Found;
use crate::Expr;
use crate::encode::{Anchor, Pattern, fold_case, needed_texts};
use crate::eval::{as_strings, evaluate, guarded, slices};
use crate::tasks::each_in_parallel;
use crate::translate::Reading;

/// Rows searched at a time, so that threads can share the work and it can be cancelled.
const SLICE: usize = 1 << 12;
/// Up to this many bytes of needles get the fastest automaton, which takes up to 1 KB for each.
const MOST_BYTES_FOR_A_TABLE: usize = 1 << 16;

pub(super) struct Needles {
    /// Each token's text, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    /// By anchor.
    tables: [Table; 4],
    /// Finds those that may lie anywhere. It has each one's token.
    automaton: Option<(AhoCorasick, Vec<u32>)>,
    ignores_case: bool,
}

#[derive(Default)]
struct Table {
    /// Hashes and tokens.
    entries: HashTable<(u64, u32)>,
    /// Whether there is a text of each length.
    has_length: Vec<bool>,
}

/// Hashes a byte at a time, so that one pass gives those of all of a string's prefixes.
#[derive(Clone, Copy)]
struct Hash(u64);

impl Hash {
    const EMPTY: Self = Self(0x243F_6A88_85A3_08D3);

    #[inline]
    fn then(self, byte: &u8) -> Self {
        Self((self.0.rotate_left(23) ^ u64::from(*byte)).wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    #[inline]
    fn finish(self) -> u64 {
        self.0 ^ self.0 >> 32
    }

    fn of(text: &[u8], anchor: Anchor) -> u64 {
        match anchor {
            Anchor::End => text.iter().rfold(Self::EMPTY, Self::then).finish(),
            _ => text.iter().fold(Self::EMPTY, Self::then).finish(),
        }
    }
}

/// `text` as it is compared, which may take the `room`.
fn comparable<'a>(text: &'a str, ignores_case: bool, room: &'a mut String) -> &'a [u8] {
    if !ignores_case {
        return text.as_bytes();
    }
    room.clear();
    room.extend(text.chars().map(fold_case));
    room.as_bytes()
}

impl Needles {
    pub fn new(needles: &Expr, reading: Reading, batch: &RecordBatch) -> Result<(Self, Found)> {
        let ignores_case = matches!(reading, Reading::Pattern { ignores_case: true } | Reading::Regex { .. });
        let mut all = Self {
            bytes: Vec::new(),
            ends: vec![0],
            tables: Default::default(),
            automaton: None,
            ignores_case,
        };
        let (mut found, mut pattern, mut room) = (Found::default(), Pattern::default(), String::new());
        let needles = as_strings(&evaluate(&guarded(needles)?, batch)?)?;
        for (row, needle) in (0..).zip(&needles).filter_map(|(row, needle)| Some((row, needle?))) {
            let mut add = |text: &str, anchor| {
                let anchor =
                    if text.is_empty() && anchor == Anchor::Anywhere { Anchor::Start } else { anchor };
                found.push(row, all.add(comparable(text, ignores_case, &mut room), anchor));
            };
            let is_exact = match reading {
                Reading::Literal(anchor) => {
                    add(needle, anchor);
                    true
                }
                Reading::Pattern { .. } => {
                    pattern.read(needle);
                    let (text, anchor, is_exact) = pattern.longest();
                    add(text, anchor);
                    is_exact
                }
                Reading::Regex { ignores_case } => {
                    needed_texts(needle, ignores_case).iter().for_each(|(text, anchor)| add(text, *anchor));
                    false
                }
            };
            found.inexact.extend((!is_exact).then_some(row));
        }
        let tokens =
            Vec::from_iter(all.tables[Anchor::Anywhere as usize].entries.iter().map(|entry| entry.1));
        if !tokens.is_empty() {
            let kind = (all.bytes.len() <= MOST_BYTES_FOR_A_TABLE).then_some(AhoCorasickKind::DFA);
            let automaton =
                AhoCorasick::builder().kind(kind).build(tokens.iter().map(|&token| all.text(token)));
            all.automaton =
                Some((automaton.map_err(|error| DataFusionError::External(error.into()))?, tokens));
        }
        Ok((all, found))
    }

    pub fn count(&self) -> u32 {
        self.ends.len() as u32 - 1
    }

    #[inline]
    fn text(&self, token: u32) -> &[u8] {
        &self.bytes[self.ends[token as usize]..self.ends[token as usize + 1]]
    }

    #[inline]
    fn token(&self, text: &[u8], anchor: Anchor, hash: u64) -> Option<u32> {
        let is_it = |&(own, token): &(u64, u32)| own == hash && self.text(token) == text;
        Some(self.tables[anchor as usize].entries.find(hash, is_it)?.1)
    }

    fn add(&mut self, text: &[u8], anchor: Anchor) -> u32 {
        let hash = Hash::of(text, anchor);
        self.token(text, anchor, hash).unwrap_or_else(|| {
            let (token, table) = (self.count(), &mut self.tables[anchor as usize]);
            table.entries.insert_unique(hash, (hash, token), |entry| entry.0);
            table.has_length.resize(table.has_length.len().max(text.len() + 1), false);
            table.has_length[text.len()] = true;
            self.bytes.extend_from_slice(text);
            self.ends.push(self.bytes.len());
            token
        })
    }

    pub fn find(&self, texts: &Expr, batch: &RecordBatch, build: &Build) -> Result<Found> {
        let (texts, slices) = (guarded(texts)?, Vec::from_iter(slices(batch, SLICE)));
        let search = |slice: usize| {
            let (mut found, mut room, mut tokens) = (Found::default(), String::new(), Vec::new());
            for (row, text) in
                ((slice * SLICE) as u32..).zip(&as_strings(&evaluate(&texts, &slices[slice])?)?)
            {
                text.into_iter().for_each(|text| {
                    self.search(comparable(text, self.ignores_case, &mut room), &mut tokens)
                });
                tokens.drain(..).for_each(|token| found.push(row, token));
            }
            Ok(found)
        };
        let mut all = Found::default();
        each_in_parallel(slices.len(), build, search)?.into_iter().for_each(|found| all.append(found));
        Ok(all)
    }

    fn search(&self, text: &[u8], tokens: &mut Vec<u32>) {
        if let Some((automaton, of_pattern)) = &self.automaton {
            let mut most = 64;
            for found in automaton.find_overlapping_iter(text) {
                tokens.push(of_pattern[found.pattern()]);
                // A text may hold each needle very many times.
                if tokens.len() > most {
                    tokens.sort_unstable();
                    tokens.dedup();
                    most = most.max(2 * tokens.len());
                }
            }
        }
        for anchor in [Anchor::Start, Anchor::End] {
            let mut hash = Hash::EMPTY;
            for (len, &is_wanted) in
                self.tables[anchor as usize].has_length.iter().enumerate().take(text.len() + 1)
            {
                let (piece, newest) = match anchor {
                    Anchor::Start => (&text[..len], text[..len].last()),
                    _ => (&text[text.len() - len..], text[text.len() - len..].first()),
                };
                hash = newest.map_or(hash, |byte| hash.then(byte));
                if is_wanted {
                    tokens.extend(self.token(piece, anchor, hash.finish()));
                }
            }
        }
        if self.tables[Anchor::Whole as usize].has_length.get(text.len()) == Some(&true) {
            tokens.extend(self.token(text, Anchor::Whole, Hash::of(text, Anchor::Whole)));
        }
    }
}
