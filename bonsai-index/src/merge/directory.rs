//! Finds where numbers fall among the ascending ones of their groups.
//!
//! A group's range is cut into equal buckets. A greater number never gets an earlier bucket, whatever rounding does,
//! so a binary search within one bucket is enough. On skewed numbers it is merely longer.

use std::hint::select_unpredictable;

use crate::build::Build;
use crate::column::Native;
use crate::error::Result;
use crate::lanes::Span;

const ROWS_PER_BUCKET: u32 = 4;

pub(super) struct Directory {
    ordinals: Vec<u64>,
    is_float: bool,
    scales: Vec<Scale>,
    /// For each group in turn, where each of its buckets starts, and where the last one ends.
    starts: Vec<u32>,
}

/// How the numbers of one group fall into buckets.
#[derive(Clone, Copy)]
struct Scale {
    least: f64,
    buckets_per_unit: f64,
    last_bucket: u32,
    /// Where its part of the starts begins.
    offset: usize,
}

#[inline(always)]
fn number(ordinal: u64, is_float: bool) -> f64 {
    if is_float { f64::from_ordinal(ordinal) } else { i64::from_ordinal(ordinal) as f64 }
}

impl Scale {
    fn new(ordinals: &[u64], is_float: bool, offset: usize) -> Self {
        let [least, most] =
            [ordinals.first(), ordinals.last()].map(|end| end.map_or(0.0, |&end| number(end, is_float)));
        let last_bucket = ordinals.len() as u32 / ROWS_PER_BUCKET;
        let buckets_per_unit = f64::from(last_bucket) / (most - least);
        // A formula may give NaN for a row that another limit rules out. Like infinities, that leaves one bucket.
        match buckets_per_unit.is_normal() && buckets_per_unit > 0.0 {
            true => Self { least, buckets_per_unit, last_bucket, offset },
            false => Self { least: 0.0, buckets_per_unit: 0.0, last_bucket: 0, offset },
        }
    }

    #[inline(always)]
    fn bucket(&self, number: f64) -> usize {
        (((number - self.least) * self.buckets_per_unit) as u32).min(self.last_bucket) as usize
    }
}

impl Directory {
    /// The `ordinals` of each of the `groups` must ascend.
    pub fn new(ordinals: Vec<u64>, is_float: bool, groups: &[Span], build: &Build) -> Result<Self> {
        let (mut scales, mut count) = (Vec::with_capacity(groups.len()), 0);
        for rows in groups {
            let scale = Scale::new(&ordinals[rows.range()], is_float, count);
            count += scale.last_bucket as usize + 2;
            scales.push(scale);
        }
        let mut starts = vec![0; count];
        let mut rest = &mut starts[..];
        let own = |scale: &Scale| rest.split_off_mut(..scale.last_bucket as usize + 2).unwrap_or_default();
        let mut parts = Vec::from_iter(scales.iter().map(own));
        build.pieces(&mut parts, ordinals.len() / groups.len() + 1, &|first, parts| {
            for ((starts, scale), rows) in parts.iter_mut().zip(&scales[first..]).zip(&groups[first..]) {
                for (end, &ordinal) in (rows.start + 1..).zip(&ordinals[rows.range()]) {
                    starts[scale.bucket(number(ordinal, is_float)) + 1] = end;
                }
                let mut latest = rows.start;
                for start in starts.iter_mut() {
                    latest = latest.max(*start);
                    *start = latest;
                }
            }
        })?;
        Ok(Self { ordinals, is_float, scales, starts })
    }

    pub fn ordinals(&self) -> &[u64] {
        &self.ordinals
    }
}

/// Takes a step of many searches in turn, with no branch on their outcomes, so that their loads overlap.
#[derive(Default)]
pub(super) struct Finder {
    open: Vec<Search>,
}

#[derive(Clone, Copy, Default)]
struct Search {
    sought: u64,
    within: Span,
    index: u32,
}

impl Finder {
    /// Sets `places` to where each of `sought` falls in its group: before its equals, or else after them. Returns how
    /// many rows it compared.
    pub fn cut(
        &mut self,
        directory: &Directory,
        groups: &[u32],
        sought: &[u64],
        after_equals: bool,
        places: &mut Vec<u32>,
    ) -> u64 {
        let Directory { ordinals, is_float, scales, starts } = directory;
        places.resize(sought.len(), 0);
        self.open.resize(sought.len(), Search::default());
        let (open, places, mut count) = (&mut self.open[..], &mut places[..], 0);
        for (index, (&group, &sought)) in groups.iter().zip(sought).enumerate() {
            let scale = &scales[group as usize];
            let bucket = scale.offset + scale.bucket(number(sought, *is_float));
            let within = Span { start: starts[bucket], len: starts[bucket + 1] - starts[bucket] };
            (open[index], places[index]) = (Search { sought, within, index: index as u32 }, within.start);
        }
        for at in 0..open.len() {
            open[count] = open[at];
            count += usize::from(open[at].within.len > 0);
        }
        let mut compared = 0;
        while count > 0 {
            compared += count as u64;
            for Search { sought, within, index } in &mut open[..count] {
                let half = within.len / 2;
                let middle = ordinals[(within.start + half) as usize];
                let is_before = (middle < *sought) | (after_equals & (middle == *sought));
                within.start += select_unpredictable(is_before, half + 1, 0);
                within.len = select_unpredictable(is_before, within.len - half - 1, half);
                places[*index as usize] = within.start;
            }
            for at in 0..std::mem::take(&mut count) {
                open[count] = open[at];
                count += usize::from(open[at].within.len > 0);
            }
        }
        compared
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_are_those_of_a_plain_search_however_the_numbers_are_spread() {
        let spreads: [fn(f64) -> f64; 6] = [
            |n| n - 40.0,
            |n| (n / 7.0).floor(),
            |n| (n * 9.0).exp2(),
            |n| n * 1e-320,
            |n| (n - 50.0) * 1e307,
            |_| 1.0,
        ];
        for (spread, is_float) in spreads.into_iter().flat_map(|spread| [(spread, true), (spread, false)]) {
            let ordinal = |n: f64| if is_float { spread(n).ordinal() } else { (spread(n) as i64).ordinal() };
            let ordinals = Vec::from_iter((0..100).chain(20..23).map(f64::from).map(ordinal));
            let spans = [Span::new(0..100), Span::new(100..100), Span::new(100..103)];
            let directory = Directory::new(ordinals.clone(), is_float, &spans, &Build::default()).unwrap();
            let sought = Vec::from_iter((-10..220).map(|half| ordinal(f64::from(half) / 2.0)));
            for (group, after) in (0..3).flat_map(|group| [(group, false), (group, true)]) {
                let (mut places, span) = (Vec::new(), spans[group as usize]);
                Finder::default().cut(&directory, &vec![group; sought.len()], &sought, after, &mut places);
                let before = |one: &u64| {
                    ordinals[span.range()].iter().filter(|&own| own < one || after && own == one).count()
                };
                assert!(places.into_iter().eq(sought.iter().map(|one| span.start + before(one) as u32)));
            }
        }
    }
}
