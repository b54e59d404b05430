//! Finds where numbers fall among the ascending ones of their groups.
//!
//! A group's range is cut into equal buckets. A greater number never gets an earlier bucket, whatever rounding does,
//! so a search within one bucket is enough. On skewed numbers it is merely longer.

use std::hint::select_unpredictable;

use bonsai_planner::internal::with_widest_vectors;

use crate::build::Build;
use crate::column::Native;
use crate::error::Result;
use crate::lanes::{Span, lanes_where};
use crate::prefetch::prefetch_at;

const ROWS_PER_BUCKET: u32 = 2;
/// A search ends by comparing this many rows at once.
const LAST_ROWS: usize = 4;
const CALLS_BETWEEN_TRIES: u32 = 32;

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

/// A bit for each of a few rows that lies before the cut.
#[inline(always)]
fn lanes_before(rows: &[u64], sought: u64, after_equals: bool) -> u32 {
    let lanes = |holds: fn(&u64, &u64) -> bool| {
        lanes_where(|lane| lane < LAST_ROWS && rows.get(lane).is_some_and(|own| holds(own, &sought)))
    };
    if after_equals { lanes(u64::le) } else { lanes(u64::lt) }
}

/// Takes a step of many searches in turn, with no branch on their outcomes, so that their loads overlap.
#[derive(Default)]
pub(super) struct Finder {
    buckets: Vec<usize>,
    spans: Vec<Span>,
    open: Vec<Search>,
    /// How many more calls of [`Finder::cut_near`] decline, since its last try settled too few.
    rest: u32,
}

#[derive(Clone, Copy, Default)]
struct Search {
    sought: u64,
    within: Span,
    index: u32,
}

impl Search {
    #[inline(always)]
    fn is_long(&self) -> bool {
        self.within.len as usize > LAST_ROWS
    }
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
        with_widest_vectors!(match after_equals {
            true => self.cut_by::<true>(directory, groups, sought, places),
            false => self.cut_by::<false>(directory, groups, sought, places),
        })
    }

    /// As [`Finder::cut`], within `spans`, if every place is among the few rows at their ends, or else at their starts.
    /// That is so for the second limit of rows that have few matches.
    pub fn cut_near(
        &mut self,
        directory: &Directory,
        (spans, at_end): (&[Span], bool),
        sought: &[u64],
        after_equals: bool,
        places: &mut Vec<u32>,
    ) -> Option<u64> {
        if self.rest > 0 {
            self.rest -= 1;
            return None;
        }
        places.resize(sought.len(), 0);
        let (ordinals, mut are_near, mut compared) = (&directory.ordinals[..], true, 0);
        for span in spans {
            let first =
                if at_end { (span.end() as usize).wrapping_sub(LAST_ROWS) } else { span.start as usize };
            prefetch_at(ordinals, first);
            prefetch_at(ordinals, first.wrapping_add(LAST_ROWS - 1));
        }
        with_widest_vectors!(for ((place, span), &sought) in places.iter_mut().zip(spans).zip(sought) {
            let bits = |rows: &[u64]| lanes_before(rows, sought, after_equals);
            let run = if at_end {
                let head = &ordinals[..span.end() as usize];
                let before = head
                    .last_chunk::<LAST_ROWS>()
                    .map_or_else(|| bits(head) << (LAST_ROWS - head.len()), |rows| bits(rows));
                (before << (u32::BITS as usize - LAST_ROWS)).leading_zeros().min(LAST_ROWS as u32)
            } else {
                let tail = &ordinals[span.start as usize..];
                tail.first_chunk::<LAST_ROWS>().map_or_else(|| bits(tail), |rows| bits(rows)).trailing_ones()
            };
            are_near &= (run < LAST_ROWS as u32) | (span.len <= run);
            *place = if at_end { span.end() - run.min(span.len) } else { span.start + run.min(span.len) };
            compared += u64::from(span.len.min(run + 1));
        });
        self.rest = if are_near { 0 } else { CALLS_BETWEEN_TRIES };
        are_near.then_some(compared)
    }

    #[inline(always)]
    fn cut_by<const AFTER_EQUALS: bool>(
        &mut self,
        Directory { ordinals, is_float, scales, starts }: &Directory,
        groups: &[u32],
        sought: &[u64],
        places: &mut Vec<u32>,
    ) -> u64 {
        self.spans.resize(sought.len(), Span::default());
        self.open.resize(sought.len(), Search::default());
        let (spans, open, mut count) = (&mut self.spans[..], &mut self.open[..], 0);
        self.buckets.resize(sought.len(), 0);
        for ((bucket, &group), &sought) in self.buckets.iter_mut().zip(groups).zip(sought) {
            let scale = &scales[group as usize];
            *bucket = scale.offset + scale.bucket(number(sought, *is_float));
            prefetch_at(starts, *bucket);
        }
        for (span, &bucket) in spans.iter_mut().zip(&self.buckets) {
            *span = Span { start: starts[bucket], len: starts[bucket + 1] - starts[bucket] };
            prefetch_at(ordinals, span.start as usize);
            prefetch_at(ordinals, span.start as usize + (LAST_ROWS - 1).max(span.len as usize / 2));
        }
        for (index, (&within, &sought)) in (0..).zip(spans.iter().zip(sought)) {
            let search = Search { sought, within, index };
            open[count] = search;
            count += usize::from(search.is_long());
        }
        let mut compared = 0;
        while count > 0 {
            compared += count as u64;
            for Search { sought, within, .. } in &mut open[..count] {
                let half = within.len / 2;
                let own = ordinals[(within.start + half) as usize];
                let goes_up = if AFTER_EQUALS { own <= *sought } else { own < *sought };
                within.start += select_unpredictable(goes_up, half + 1, 0);
                within.len = select_unpredictable(goes_up, within.len - half - 1, half);
            }
            for at in 0..std::mem::take(&mut count) {
                let search = open[at];
                (spans[search.index as usize], open[count]) = (search.within, search);
                count += usize::from(search.is_long());
            }
        }
        places.resize(sought.len(), 0);
        for ((place, span), &sought) in places.iter_mut().zip(spans.iter()).zip(sought) {
            let bits = |rows: &[u64]| lanes_before(rows, sought, AFTER_EQUALS);
            let rest = &ordinals[span.start as usize..];
            let before = rest.first_chunk::<LAST_ROWS>().map_or_else(|| bits(rest), |rows| bits(rows));
            *place = span.start + before.trailing_ones().min(span.len);
            compared += u64::from(span.len);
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
                for (one, &place) in sought.iter().zip(&places) {
                    for (reach, at_end) in (0..6).flat_map(|reach| [(reach, false), (reach, true)]) {
                        let (start, end) =
                            (place.saturating_sub(reach).max(span.start), span.end().min(place + reach));
                        let within = Span::new(if at_end {
                            span.start as usize..end as usize
                        } else {
                            start as usize..span.end() as usize
                        });
                        let mut near = Vec::new();
                        let found = Finder::default().cut_near(
                            &directory,
                            (&[within], at_end),
                            &[*one],
                            after,
                            &mut near,
                        );
                        assert!(found.map_or(reach as usize >= LAST_ROWS, |_| near == [place]));
                    }
                }
                assert!(places.into_iter().eq(sought.iter().map(|one| span.start + before(one) as u32)));
            }
        }
    }
}
