//! Sorts the inner side of a merge: by group, and then by one formula. Rows that come in order are only dealt out.

use std::sync::Arc;

use arrow::buffer::NullBuffer;
use bonsai_planner::internal::{Formula, Merge, Side};

use super::directory::Directory;
use super::ordinals::{Evaluator, PIECE, nulls_of};
use crate::build::{Build, PARALLEL_ROWS};
use crate::column::Values;
use crate::error::Result;
use crate::lanes::Span;
use crate::tree::{Groups, Layout, Tree};

/// The sample that tries whether formulas ascend together has this many times the root of the rows.
const SAMPLE_PER_ROOT: usize = 8;
/// Each thread that deals out rows keeps a place in every group, so groups must be this large for each.
const ROWS_PER_PLACE: usize = 16;

pub struct SortedRows {
    /// It has no nodes, and columns only if the merge folds some.
    pub list: Tree,
    /// The last is empty. The rows that match nothing lie beyond it.
    groups: Vec<Span>,
    directories: Vec<(Formula, Directory)>,
    /// The rows that are left out for a NULL.
    nulls: Option<NullBuffer>,
}

/// The rows to sort.
struct Input<'a> {
    columns: &'a [Values],
    rows: usize,
    groups: Option<&'a Groups>,
    nulls: Option<NullBuffer>,
}

impl SortedRows {
    /// `None` unless all the formulas of the merges ascend in one order, and the same rows are NULL to each.
    pub fn new(
        merges: &[Merge],
        columns: &[Values],
        rows: usize,
        groups: Option<&Groups>,
        build: &Build,
    ) -> Result<Option<Self>> {
        let mut of_each = merges.iter().map(|merge| inner_nulls(merge, columns));
        let nulls = of_each.next().flatten();
        if of_each.any(|other| other != nulls) {
            return Ok(None);
        }
        let (input, mut formulas) = (Input { columns, rows, groups, nulls }, Vec::new());
        for formula in merges.iter().flat_map(Merge::inner_formulas) {
            formulas.extend((!formulas.contains(&formula)).then_some(formula));
        }
        let [first, others @ ..] = &formulas[..] else { return Ok(None) };
        if others.iter().any(|other| !input.may_ascend_together(first, other)) {
            return Ok(None);
        }
        let (mut row_numbers, mut ordinals, mut groups) = input.dealt(first, build)?;
        let last = groups.len() - 1;
        groups[last].len = 0;
        sort_groups(&mut row_numbers, &mut ordinals, &groups, build)?;

        let directory = |formula: &Formula, ordinals| {
            Directory::new(ordinals, formula.ty.is_float(), &groups, build)
                .map(|made| (formula.clone(), made))
        };
        let mut directories = vec![directory(first, ordinals)?];
        for other in others {
            let mut ordinals = vec![0; rows];
            build.pieces(&mut ordinals, 1, &|offset, piece| {
                let (mut evaluator, mut computed) = (Evaluator::default(), Vec::new());
                for (piece, rows) in piece.chunks_mut(PIECE).zip(row_numbers[offset..].chunks(PIECE)) {
                    let rows = rows[..piece.len()].iter().map(|&row| row as usize);
                    evaluator.evaluate(other, columns, rows, &mut computed);
                    piece.copy_from_slice(&computed);
                }
            })?;
            if !groups.iter().all(|group| ordinals[group.range()].is_sorted()) {
                return Ok(None);
            }
            directories.push(directory(other, ordinals)?);
        }
        let folded = if merges.iter().any(Merge::has_extremes) { columns } else { &[] };
        let list = Tree::new(&Arc::new(Layout::list(row_numbers)).into(), folded, None, build)?;
        Ok(Some(Self { list, groups, directories, nulls: input.nulls }))
    }

    /// Whether it has all that another merge of the same join needs. Other facts may give other formulas.
    pub fn serves(&self, merge: &Merge, columns: &[Values]) -> bool {
        let has = |wanted: &Formula| self.directories.iter().any(|(held, _)| held == wanted);
        merge.inner_formulas().into_iter().all(has) && inner_nulls(merge, columns) == self.nulls
    }

    /// A group with no rows. No later one has any.
    pub(super) fn no_group(&self) -> u32 {
        self.groups.len() as u32 - 1
    }

    #[inline]
    pub(super) fn rows_of(&self, group: u32) -> Span {
        self.groups[group as usize]
    }

    pub(super) fn directory(&self, formula: &Formula) -> &Directory {
        &self.directories.iter().find(|(held, _)| held == formula).expect("it serves the merge").1
    }
}

impl Input<'_> {
    /// The group of the rows that match nothing.
    fn last_group(&self) -> usize {
        self.groups.map_or(1, |groups| groups.count)
    }

    #[inline]
    fn group(&self, row: usize) -> usize {
        match &self.nulls {
            Some(nulls) if nulls.is_null(row) => self.last_group(),
            _ => self.groups.map_or(0, |groups| groups.of_row[row] as usize),
        }
    }

    fn may_ascend_together(&self, first: &Formula, second: &Formula) -> bool {
        let step = (self.rows.isqrt() / SAMPLE_PER_ROOT) | 1;
        let rows =
            Vec::from_iter((0..self.rows).step_by(step).filter(|&row| self.group(row) < self.last_group()));
        let [first, second] = [first, second].map(|formula| {
            let mut ordinals = Vec::new();
            Evaluator::default().evaluate(formula, self.columns, rows.iter().copied(), &mut ordinals);
            ordinals
        });
        let mut order =
            Vec::from_iter(rows.iter().zip(first).map(|(&row, first)| (self.group(row), first)).zip(0..));
        order.sort_unstable();
        order.is_sorted_by_key(|&((group, _), at): &(_, usize)| (group, second[at]))
    }

    /// The rows' numbers and ordinals by group, each group in the input's order; and where each group lies.
    fn dealt(&self, formula: &Formula, build: &Build) -> Result<(Vec<u32>, Vec<u64>, Vec<Span>)> {
        let count = self.last_group() + 1;
        let threads = (self.rows / PARALLEL_ROWS.max(count * ROWS_PER_PLACE)).clamp(1, build.threads());
        let share = |thread: usize| thread * self.rows / threads..(thread + 1) * self.rows / threads;
        let mut sizes = vec![vec![0_u32; count]; threads];
        build.pieces(&mut sizes, PARALLEL_ROWS, &|thread, sizes| {
            share(thread).for_each(|row| sizes[0][self.group(row)] += 1);
        })?;

        let (mut row_numbers, mut ordinals) = (vec![0; self.rows], vec![0; self.rows]);
        let (mut numbers_left, mut ordinals_left) = (&mut row_numbers[..], &mut ordinals[..]);
        let mut places = Vec::from_iter((0..threads).map(|_| Vec::with_capacity(count)));
        let mut groups = Vec::with_capacity(count);
        for group in 0..count {
            let start = self.rows - numbers_left.len();
            for (places, sizes) in places.iter_mut().zip(&sizes) {
                let numbers = numbers_left.split_off_mut(..sizes[group] as usize).unwrap_or_default();
                let ordinals = ordinals_left.split_off_mut(..sizes[group] as usize).unwrap_or_default();
                places.push(numbers.iter_mut().zip(ordinals));
            }
            groups.push(Span::new(start..self.rows - numbers_left.len()));
        }
        build.pieces(&mut places, PARALLEL_ROWS, &|thread, places| {
            let (mut evaluator, mut computed, places) =
                (Evaluator::default(), Vec::new(), &mut places[0][..]);
            for start in share(thread).step_by(PIECE).take_while(|_| build.check().is_ok()) {
                let rows = start..share(thread).end.min(start + PIECE);
                evaluator.evaluate(formula, self.columns, rows.clone(), &mut computed);
                for (row, &ordinal) in rows.zip(&computed) {
                    if let Some(place) = places[self.group(row)].next() {
                        (*place.0, *place.1) = (row as u32, ordinal);
                    }
                }
            }
        })?;
        build.check().map(|()| (row_numbers, ordinals, groups))
    }
}

fn inner_nulls(merge: &Merge, columns: &[Values]) -> Option<NullBuffer> {
    nulls_of(merge, Side::Inner, columns).fold(None, |all, one| NullBuffer::union(all.as_ref(), Some(one)))
}

/// Rows that tie keep their order.
fn sort_groups(
    mut row_numbers: &mut [u32],
    mut ordinals: &mut [u64],
    groups: &[Span],
    build: &Build,
) -> Result<()> {
    let weight = ordinals.len() / groups.len() + 1;
    let own = |group: &Span| {
        row_numbers.split_off_mut(..group.len as usize).zip(ordinals.split_off_mut(..group.len as usize))
    };
    let mut parts = Vec::from_iter(groups.iter().filter_map(own).filter(|(rows, _)| rows.len() > 1));
    build.pieces(&mut parts, weight, &|_, parts| {
        for (rows, ordinals) in parts.iter_mut().filter(|(_, ordinals)| !ordinals.is_sorted()) {
            if sort_group(rows, ordinals, build).is_err() {
                return;
            }
        }
    })?;
    build.check()
}

/// `rows` must ascend.
fn sort_group(rows: &mut [u32], ordinals: &mut [u64], build: &Build) -> Result<()> {
    let (least, most) =
        ordinals.iter().fold((u64::MAX, 0), |(least, most), &own| (own.min(least), own.max(most)));
    let row_bits = u32::BITS - rows[rows.len() - 1].leading_zeros();
    // Times and integers seldom use all their bits, and one word sorts twice as fast as two.
    if (most - least).leading_zeros() >= row_bits {
        ordinals
            .iter_mut()
            .zip(&*rows)
            .for_each(|(own, &row)| *own = (*own - least) << row_bits | u64::from(row));
        build.sort(ordinals)?;
        for (row, both) in rows.iter_mut().zip(ordinals) {
            (*row, *both) = ((*both & ((1 << row_bits) - 1)) as u32, least + (*both >> row_bits));
        }
        return Ok(());
    }
    let mut both = Vec::from_iter(
        rows.iter().zip(&*ordinals).map(|(&row, &own)| u128::from(own) << 64 | u128::from(row)),
    );
    build.sort(&mut both)?;
    for ((row, ordinal), both) in rows.iter_mut().zip(ordinals).zip(both) {
        (*row, *ordinal) = (both as u32, (both >> 64) as u64);
    }
    Ok(())
}
