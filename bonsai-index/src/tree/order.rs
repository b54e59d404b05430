//! Puts rows in tree order: by group, then by which keys are NULL or NaN, then by median splits.

use bonsai_planner::internal::Kinds;
use rayon::prelude::*;

use super::Groups;
use super::median_splits::MedianSplitter;
use super::select::{Entry, Scratch};
use crate::build::{Build, PARALLEL_ROWS};
use crate::column::{Native, Packed, Values, with_native};
use crate::error::Result;
use crate::lanes::Span;

/// Later keys are bounded, but never split on. No tree is deep enough to give more a turn each.
const MOST_KEYS: usize = 8;
/// Keeps the difference of two keys finite.
const LARGEST_KEY: f64 = f64::MAX / 4.0;
/// Entries are made this many at a time, in the input's order.
const PIECE: usize = 512;

pub(super) struct Sorted {
    pub row_numbers: Vec<u32>,
    /// Each subtree's group and rows.
    pub subtrees: Vec<(u32, Span)>,
    /// The keys' values in this order, where sorting has carried them along unchanged.
    pub keys: Vec<Option<Packed>>,
}

/// What a tree holds, in the input's order.
#[derive(Clone, Copy)]
pub(super) struct Members<'a> {
    pub count: usize,
    pub groups: Option<&'a Groups>,
    /// Each one's row, unless each row is one member.
    pub rows: Option<&'a [u32]>,
}

impl<'a> Members<'a> {
    pub fn each_row(count: usize, groups: Option<&'a Groups>) -> Self {
        Self { count, groups, rows: None }
    }
}

/// The memory that ordering takes for each row.
pub fn ordering_bytes(keys: usize) -> usize {
    2 * size_of::<u32>() + size_of::<f64>() * keys.next_power_of_two().min(MOST_KEYS)
}

pub(super) fn order(
    members: Members<'_>,
    keys: &[&Values],
    leaf_size: usize,
    build: &Build,
) -> Result<Sorted> {
    let keys = &keys[..keys.len().min(MOST_KEYS)];
    let splitter = MedianSplitter { keys: keys.len(), leaf_size, build };
    match keys.len() {
        0 => order_entries::<0>(members, keys, &splitter),
        1 => order_entries::<1>(members, keys, &splitter),
        2 => order_entries::<2>(members, keys, &splitter),
        3 | 4 => order_entries::<4>(members, keys, &splitter),
        _ => order_entries::<MOST_KEYS>(members, keys, &splitter),
    }
}

/// Entries carry their keys, since fetching those out of order misses the cache.
fn order_entries<const N: usize>(
    members: Members<'_>,
    keys: &[&Values],
    splitter: &MedianSplitter<'_>,
) -> Result<Sorted> {
    let (build, rows) = (splitter.build, members.count);
    let (mut entries, group_rows) = by_group::<N>(members, keys, build)?;
    let irregular: Vec<&Values> = keys.iter().copied().filter(|key| key.is_irregular()).collect();
    let (mut subtrees, mut parts, mut sizes) = (Vec::with_capacity(group_rows.len()), Vec::new(), Vec::new());
    let mut rest = &mut entries[..];
    for (group, Span { mut start, len }) in (0..).zip(group_rows) {
        build.check()?;
        by_signature(&mut rest[..len as usize], &irregular, &mut sizes);
        for len in sizes.drain(..) {
            let part;
            (part, rest) = rest.split_at_mut(len as usize);
            parts.extend((N > 0 && part.len() > splitter.leaf_size).then_some(part));
            subtrees.push((group, Span { start, len }));
            start += len;
        }
    }
    if rows >= PARALLEL_ROWS && build.has_threads() {
        parts
            .into_par_iter()
            .try_for_each_init(Scratch::default, |scratch, part| splitter.order(part, scratch))?;
    } else {
        let mut scratch = Scratch::default();
        parts.into_iter().try_for_each(|part| splitter.order(part, &mut scratch))?;
    }
    let unload = |(index, key): (usize, &&Values)| with_native!(key.ty(), T => unload::<T, N>(&entries, index, key, build));
    let unload_all = || keys.iter().enumerate().map(unload).collect::<Result<_, _>>();
    let (row_numbers, keys) = build.both(rows, || extract(&entries, build, |entry| entry.row), unload_all);
    Ok(Sorted { row_numbers: row_numbers?, subtrees, keys: keys? })
}

fn extract<T, const N: usize>(
    entries: &[Entry<N>],
    build: &Build,
    part: impl Fn(&Entry<N>) -> T,
) -> Result<Vec<T>> {
    let mut parts = Packed::vec(entries.len());
    for piece in entries.chunks(PARALLEL_ROWS) {
        build.check()?;
        parts.extend(piece.iter().map(&part));
    }
    Ok(parts)
}

/// The entries sorted by group, and where each group lies among them.
fn by_group<const N: usize>(
    members: Members<'_>,
    keys: &[&Values],
    build: &Build,
) -> Result<(Vec<Entry<N>>, Vec<Span>)> {
    let Members { count: rows, groups, .. } = members;
    let mut spans = vec![Span::new(0..rows)];
    let (blank, mut entries) = (Entry { keys: [0.0; N], row: 0 }, Vec::with_capacity(rows));
    if let Some(groups) = groups {
        spans = vec![Span::default(); groups.count];
        groups.of_row.iter().for_each(|&group| spans[group as usize].len += 1);
        let mut start = 0;
        for span in &mut spans {
            (*span, start) = (Span { start, len: 0 }, start + span.len);
        }
        entries.resize(rows, blank);
    }
    let mut piece = Vec::with_capacity(PIECE);
    for start in (0..rows).step_by(PIECE) {
        build.check()?;
        piece.clear();
        let row = |member: usize| members.rows.map_or(member as u32, |rows| rows[member]);
        piece.extend((start..rows.min(start + PIECE)).map(|member| Entry { row: row(member), ..blank }));
        for (index, key) in keys.iter().enumerate() {
            with_native!(key.ty(), T => load::<T, N>(&mut piece, index, key));
        }
        match groups {
            None => entries.extend_from_slice(&piece),
            Some(groups) => piece.iter().zip(&groups.of_row[start..]).for_each(|(entry, &group)| {
                let span = &mut spans[group as usize];
                entries[span.end() as usize] = *entry;
                span.len += 1;
            }),
        }
    }
    Ok((entries, spans))
}

/// Brings together the rows whose `keys` are of the same kinds, and adds the size of each run.
fn by_signature<const N: usize>(mut entries: &mut [Entry<N>], keys: &[&Values], sizes: &mut Vec<u32>) {
    let [key, later @ ..] = keys else {
        return sizes.extend((!entries.is_empty()).then_some(entries.len() as u32));
    };
    for kind in [Kinds::NUMBER, Kinds::NULL, Kinds::LOW_NAN, Kinds::HIGH_NAN] {
        let mut alike = 0;
        with_native!(key.ty(), T => for index in 0..entries.len() {
            if key.kind::<T>(entries[index].row as usize) == kind {
                entries.swap(alike, index);
                alike += 1;
            }
        });
        let run;
        (run, entries) = entries.split_at_mut(alike);
        if alike > 0 {
            by_signature(run, later, sizes);
        }
    }
}

/// A key that is NULL or NaN stays 0. It is so throughout its subtree, and is never split on.
fn load<T: Native, const N: usize>(entries: &mut [Entry<N>], index: usize, key: &Values) {
    let (values, irregular) = (key.slice::<T>(), key.is_irregular());
    // An integer is measured from the column's least, so that large ones keep their low digits.
    let least = key.facts().range.lo.lane();
    for entry in
        entries.iter_mut().filter(|entry| !irregular || key.kind::<T>(entry.row as usize) == Kinds::NUMBER)
    {
        let value = values[entry.row as usize];
        entry.keys[index] = match T::TYPE.is_float() {
            true => value.to_float().clamp(-LARGEST_KEY, LARGEST_KEY),
            false => value.lane().wrapping_sub(least) as f64,
        };
    }
}

/// Undoes [`load`], unless that lost something.
fn unload<T: Native, const N: usize>(
    entries: &[Entry<N>],
    index: usize,
    key: &Values,
    build: &Build,
) -> Result<Option<Packed>> {
    let range = key.facts().range;
    let is_exact = match T::TYPE.is_float() {
        true => -LARGEST_KEY <= range.lo.as_float() && range.hi.as_float() <= LARGEST_KEY,
        false => range.hi.as_int() - range.lo.as_int() < 1 << f64::MANTISSA_DIGITS,
    };
    if !is_exact || key.facts().kinds.intersects(Kinds::NAN) {
        return Ok(None);
    }
    let least = range.lo.lane();
    let lane =
        |key: f64| if T::TYPE.is_float() { key.to_bits() } else { (key as i64 as u64).wrapping_add(least) };
    Ok(Some(Packed::new(extract(entries, build, |entry| T::from_lane(lane(entry.keys[index])))?)))
}
