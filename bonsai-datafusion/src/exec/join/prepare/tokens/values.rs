//! Tokens that are values: keys, and the elements of lists.

use bonsai_index::internal::Build;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;

use super::Found;
use crate::eval::{Lists, concatenated, decoded, evaluate, guarded};
use crate::exec::join::Hand;
use crate::exec::join::plan::{Kind, TokenSource};
use crate::exec::join::prepare::groups::{EqualityKeys, KeyDictionary};

/// The owner of an element of a NULL list.
const NO_ROW: u32 = u32::MAX;

pub(super) struct Dictionary {
    keys: KeyDictionary,
    /// For a test of subsets: how often each token comes. One more token is for the empty set, and every list has it.
    frequencies: Option<Vec<u32>>,
}

/// A side's values.
struct Flattened {
    keys: EqualityKeys,
    /// The row that each belongs to.
    owners: Vec<u32>,
    /// Those of the last source that has lists.
    lists: Option<Lists>,
}

impl Flattened {
    fn new(kind: &Kind, hand: Hand, batch: &RecordBatch) -> Result<Self> {
        let (sources, nulls_are_equal) = match kind {
            Kind::Values { sources, nulls_are_equal } => (sources[hand].clone(), *nulls_are_equal),
            Kind::Subset { lists: sides, .. } | Kind::Text { strings: sides, .. } => {
                (vec![TokenSource::Elements(sides[hand].clone())], true)
            }
        };
        let compute = |expr| decoded(&evaluate(&guarded(expr)?, batch)?);
        let (mut parts, mut owners, mut lists) = (Vec::<Vec<ArrayRef>>::new(), Vec::new(), None);
        for source in &sources {
            match source {
                TokenSource::Key(key) => {
                    parts.push(key.iter().map(compute).collect::<Result<_>>()?);
                    owners.extend(0..batch.num_rows() as u32);
                }
                TokenSource::Elements(list) => {
                    let (own, before) = (Lists::new(&compute(list)?)?, owners.len());
                    for ((row, list), end) in (0..).zip(own.iter()).zip(&own.starts[1..]) {
                        owners.resize(before + end, list.map_or(NO_ROW, |_| row));
                    }
                    parts.push(vec![lists.insert(own).elements.clone()]);
                }
            }
        }
        let column = |at: usize| concatenated(&Vec::from_iter(parts.iter().map(|arrays| arrays[at].clone())));
        let arrays = (0..parts[0].len()).map(column).collect::<Result<Vec<_>>>()?;
        Ok(Self { keys: EqualityKeys::of(&arrays, nulls_are_equal), owners, lists })
    }

    /// `groups` below `count` are tokens.
    fn found(&self, groups: &[u32], count: u32) -> Found {
        let (mut rows, mut tokens, mut kept) = (self.owners.clone(), groups.to_vec(), 0);
        for (&row, &token) in self.owners.iter().zip(groups) {
            (rows[kept], tokens[kept]) = (row, token);
            kept += usize::from(row != NO_ROW && token < count);
        }
        rows.truncate(kept);
        tokens.truncate(kept);
        Found { rows, tokens, inexact: Vec::new() }
    }

    /// Each row whose list is not NULL, and where its elements are.
    fn lists(&self) -> impl Iterator<Item = (u32, std::ops::Range<usize>)> {
        (0..).zip(self.lists.iter().flat_map(Lists::iter)).filter_map(|(row, list)| Some((row, list?)))
    }
}

impl Dictionary {
    pub fn new(kind: &Kind, hand: Hand, batch: &RecordBatch, build: &Build) -> Result<(Self, Found)> {
        let values = Flattened::new(kind, hand, batch)?;
        let (keys, groups) = KeyDictionary::new(&values.keys, build)?;
        let mut found = values.found(&groups.of_row, keys.count());
        let frequencies = matches!(kind, Kind::Subset { .. }).then(|| {
            let mut frequencies = vec![0; keys.count() as usize];
            found.tokens.iter().for_each(|&token| frequencies[token as usize] += 1);
            values.lists().for_each(|(row, _)| found.push(row, keys.count()));
            frequencies
        });
        Ok((Self { keys, frequencies }, found))
    }

    pub fn count(&self) -> u32 {
        self.keys.count() + u32::from(self.frequencies.is_some())
    }

    pub fn look_up(&self, kind: &Kind, hand: Hand, batch: &RecordBatch, build: &Build) -> Result<Found> {
        let values = Flattened::new(kind, hand, batch)?;
        let groups = self.keys.look_up(&values.keys, build)?.of_row;
        let Some(frequencies) = &self.frequencies else {
            return Ok(values.found(&groups, self.keys.count()));
        };
        let mut found = Found::default();
        for (row, list) in values.lists() {
            // An element that no list has is the rarest of all.
            match groups[list.clone()].iter().min_by_key(|&&token| frequencies.get(token as usize)) {
                None => found.push(row, self.keys.count()),
                Some(&token) if token < self.keys.count() => found.push(row, token),
                Some(_) => {}
            }
            found.inexact.extend((list.len() > 1).then_some(row));
        }
        Ok(found)
    }
}
