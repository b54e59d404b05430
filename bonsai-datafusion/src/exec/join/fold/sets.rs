//! The distinct values in cells, as bit sets. Only a cell with more rows than a set has words keeps one, so each tier
//! takes less room than the rows do, however many values there are.

use bonsai_index::internal::{Build, Cell, Cells};
use datafusion::arrow::array::{ArrayRef, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::Result;

use crate::eval::decoded;
use crate::exec::aggregate::Arguments;
use crate::exec::join::prepare::numbered;
use crate::tasks::index_error;

const ROWS_PER_WORD: usize = 2;
const NONE: u32 = u32::MAX;

pub(super) struct DistinctValues {
    /// By position, or [`NONE`] for a row that adds nothing.
    codes: Vec<u32>,
    /// A position that has each code.
    members: Vec<u32>,
    column: ArrayRef,
}

impl DistinctValues {
    pub fn new(mut operand: Arguments, build: &Build) -> Result<Self> {
        operand.skip_nulls();
        let found = numbered(vec![decoded(&operand.values[0])?], build)?;
        let (mut codes, mut members) = (found.of_row, vec![0; found.count]);
        for (position, code) in (0..).zip(&mut codes) {
            match operand.passes(position) {
                true => members[*code as usize] = position,
                false => *code = NONE,
            }
        }
        Ok(Self { codes, members, column: operand.values.swap_remove(0) })
    }

    pub fn words(&self) -> usize {
        self.members.len().div_ceil(64).max(1)
    }
}

pub(super) struct ValueSets {
    values: DistinctValues,
    /// For each cell after the rows, which of the `sets` is its own, or [`NONE`].
    places: Vec<u32>,
    sets: Vec<u64>,
}

/// A set that is being made.
pub(super) struct Union {
    words: Vec<u64>,
    /// The words that are not 0, until a whole set has been added. With those, a few rows cost little among many values.
    touched: Option<Vec<u32>>,
}

impl ValueSets {
    pub fn new(values: DistinctValues, cells: &Cells, build: &Build) -> Result<Self> {
        let mut all = Self { values, places: Vec::new(), sets: Vec::new() };
        let (mut union, words) = (all.union(), all.values.words());
        for tier in 1..cells.tiers() {
            build.check().map_err(index_error)?;
            for cell in (0..cells.in_tier(tier) as u32).map(|index| Cell { tier, index }) {
                if (cells.rows(cell).len as usize) < ROWS_PER_WORD * words {
                    all.places.push(NONE);
                    continue;
                }
                union.touched = None;
                cells.parts(cell, |part| all.add(cells, part, &mut union));
                all.places.push((all.sets.len() / words) as u32);
                all.sets.extend(union.words.iter_mut().map(std::mem::take));
            }
        }
        Ok(all)
    }

    pub fn count(&self) -> usize {
        self.values.members.len()
    }

    pub fn union(&self) -> Union {
        Union { words: vec![0; self.values.words()], touched: Some(Vec::new()) }
    }

    #[inline]
    pub fn add(&self, cells: &Cells, cell: Cell, union: &mut Union) {
        let (codes, words) = (&self.values.codes, union.words.len());
        if cell.tier == 0 {
            return union.insert(codes[cell.index as usize]);
        }
        match self.places[cells.number(cell) - codes.len()] {
            NONE => codes[cells.rows(cell).range()].iter().for_each(|&code| union.insert(code)),
            place => {
                union.touched = None;
                let set = &self.sets[place as usize * words..][..words];
                union.words.iter_mut().zip(set).for_each(|(own, other)| *own |= other);
            }
        }
    }

    pub fn values_of(&self, codes: &[u32]) -> Result<ArrayRef> {
        let positions = codes.iter().map(|&code| self.values.members[code as usize]);
        Ok(take(&self.values.column, &UInt32Array::from_iter_values(positions), None)?)
    }
}

impl Union {
    #[inline(always)]
    fn insert(&mut self, code: u32) {
        if code != NONE {
            let word = &mut self.words[code as usize / 64];
            if let Some(touched) = self.touched.as_mut().filter(|_| *word == 0) {
                touched.push(code / 64);
            }
            *word |= 1 << (code % 64);
        }
    }

    /// Empties it. `visit` gets each word that may have bits, with the code of its first.
    pub fn drain(&mut self, mut visit: impl FnMut(u32, u64)) {
        match &mut self.touched {
            Some(touched) => {
                touched.drain(..).for_each(|at| visit(at * 64, std::mem::take(&mut self.words[at as usize])))
            }
            None => (0..).zip(&mut self.words).for_each(|(at, word)| visit(at * 64, std::mem::take(word))),
        }
        self.touched.get_or_insert_default();
    }
}
