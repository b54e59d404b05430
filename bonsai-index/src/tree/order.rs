//! Puts rows in tree order: by group, then by which keys are NULL or NaN, then by median splits.

use std::hint::select_unpredictable;

use bonsai_planner::internal::Kinds;

use super::Groups;
use super::distribute::PIECE;
use super::median_splits::MedianSplitter;
use super::select::Entry;
use crate::build::Build;
use crate::column::{Native, Packed, Values, with_native};
use crate::error::Result;
use crate::lanes::{Span, greater, lesser};

/// Later keys are bounded, but never split on. No tree is deep enough to give more a turn each.
const MOST_KEYS: usize = 8;
/// Keeps the difference of two keys finite.
const LARGEST_KEY: f64 = f64::MAX / 4.0;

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
    let read = |first: usize, piece: &mut [Entry<N>]| {
        match members.rows {
            Some(rows) => piece.iter_mut().zip(&rows[first..]).for_each(|(entry, &row)| entry.row = row),
            None => piece.iter_mut().zip(first as u32..).for_each(|(entry, row)| entry.row = row),
        }
        for (index, key) in keys.iter().enumerate() {
            with_native!(key.ty(), T => load::<T, N>(piece, index, key, members.rows.is_none().then_some(first)));
        }
    };
    let irregular: Vec<&Values> = keys.iter().copied().filter(|key| key.is_irregular()).collect();
    let first_varies = keys.first().is_some_and(|key| key.facts().range.lo != key.facts().range.hi);
    let is_one_subtree = members.groups.is_none() && irregular.is_empty();
    let ordered = if is_one_subtree && first_varies { splitter.order_read(rows, &read)? } else { None };
    let (entries, subtrees) = match ordered {
        Some(entries) => (entries, vec![(0, Span::new(0..rows))]),
        None => by_subtree(by_group(members, &read, build)?, &irregular, splitter)?,
    };
    let unload = |(index, key): (usize, &&Values)| with_native!(key.ty(), T => unload::<T, N>(&entries, index, key, build));
    let keys = keys.iter().enumerate().map(unload).collect::<Result<_, _>>()?;
    let mut row_numbers = Vec::with_capacity(entries.len());
    build.extend(&mut row_numbers, &entries, |entry| entry.row)?;
    Ok(Sorted { row_numbers, subtrees, keys })
}

/// Entries, and something about each run of them.
type Runs<const N: usize, Run> = (Vec<Entry<N>>, Vec<Run>);

/// Cuts each group into subtrees, and orders those.
fn by_subtree<const N: usize>(
    (mut entries, group_rows): Runs<N, Span>,
    irregular: &[&Values],
    splitter: &MedianSplitter<'_>,
) -> Result<Runs<N, (u32, Span)>> {
    let (mut subtrees, mut parts, mut sizes) = (Vec::with_capacity(group_rows.len()), Vec::new(), Vec::new());
    let mut rest = &mut entries[..];
    for (group, Span { mut start, len }) in (0..).zip(group_rows) {
        splitter.build.check()?;
        by_signature(&mut rest[..len as usize], irregular, &mut sizes);
        for len in sizes.drain(..) {
            let part;
            (part, rest) = rest.split_at_mut(len as usize);
            parts.extend((N > 0 && part.len() > splitter.leaf_size).then_some(part));
            subtrees.push((group, Span { start, len }));
            start += len;
        }
    }
    splitter.order(parts)?;
    Ok((entries, subtrees))
}

/// The entries sorted by group, and where each group lies among them.
fn by_group<const N: usize>(
    members: Members<'_>,
    read: &impl Fn(usize, &mut [Entry<N>]),
    build: &Build,
) -> Result<Runs<N, Span>> {
    let Members { count: rows, groups, .. } = members;
    let mut spans = vec![Span::new(0..rows)];
    let mut entries = Vec::with_capacity(rows);
    if let Some(groups) = groups {
        spans = vec![Span::default(); groups.count];
        groups.of_row.iter().for_each(|&group| spans[group as usize].len += 1);
        let mut start = 0;
        for span in &mut spans {
            (*span, start) = (Span { start, len: 0 }, start + span.len);
        }
        entries.resize(rows, Entry::BLANK);
    }
    let mut piece = Vec::with_capacity(PIECE);
    for start in (0..rows).step_by(PIECE) {
        build.check()?;
        piece.resize(PIECE.min(rows - start), Entry::BLANK);
        read(start, &mut piece);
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
    let mut left = key.facts().kinds;
    for kind in [Kinds::NUMBER, Kinds::NULL, Kinds::LOW_NAN, Kinds::HIGH_NAN] {
        let alike = match left {
            _ if left == kind => entries.len(),
            _ if left.intersects(kind) => {
                with_native!(key.ty(), T => bring_forward::<T, N>(entries, key, kind))
            }
            _ => 0,
        };
        left = left.without(kind);
        let run;
        (run, entries) = entries.split_at_mut(alike);
        if alike > 0 {
            by_signature(run, later, sizes);
        }
    }
}

/// Puts first the entries whose `key` is of this `kind`, and counts them.
fn bring_forward<T: Native, const N: usize>(entries: &mut [Entry<N>], key: &Values, kind: Kinds) -> usize {
    let (values, nulls, mut alike) = (key.slice::<T>(), key.nulls(), 0);
    for index in 0..entries.len() {
        let row = entries[index].row as usize;
        let is_null = nulls.is_some_and(|nulls| nulls.is_null(row));
        let is_alike = select_unpredictable(is_null, Kinds::NULL, values[row].kind()) == kind;
        entries.swap(select_unpredictable(is_alike, alike, index), index);
        alike += usize::from(is_alike);
    }
    alike
}

/// A key that is NULL or NaN becomes 0. It is so throughout its subtree, and is never split on.
/// `first` is the first entry's row, if the others follow it.
fn load<T: Native, const N: usize>(
    entries: &mut [Entry<N>],
    index: usize,
    key: &Values,
    first: Option<usize>,
) {
    let (values, irregular) = (key.slice::<T>(), key.is_irregular());
    // An integer is measured from the column's least, so that large ones keep their low digits.
    let least = key.facts().range.lo.lane();
    let place = |value: T| match T::TYPE.is_float() {
        true => lesser(greater(value.to_float(), -LARGEST_KEY), LARGEST_KEY),
        false => value.lane().wrapping_sub(least) as f64,
    };
    if let Some(first) = first.filter(|_| !irregular) {
        return entries
            .iter_mut()
            .zip(&values[first..])
            .for_each(|(entry, &value)| entry.keys[index] = place(value));
    }
    for entry in entries {
        let is_number = !irregular || key.kind::<T>(entry.row as usize) == Kinds::NUMBER;
        entry.keys[index] = if is_number { place(values[entry.row as usize]) } else { 0.0 };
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
    let value = |entry: &Entry<N>| T::from_lane(lane(entry.keys[index]));
    Packed::staggered(entries.len(), |values| build.extend(values, entries, value)).map(Some)
}
