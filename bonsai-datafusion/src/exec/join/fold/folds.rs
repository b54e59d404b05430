//! All that a round's morsels share to fold its terms: the operands, and the states of the inner side's cells.

use std::sync::Arc;

use bonsai_index::internal::{Build, Cell, Cells};
use datafusion::arrow::array::{ArrayRef, Float64Array, UInt32Array, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Decimal256Type, UInt64Type};
use datafusion::common::Result;

use super::operands::{by_position, reached};
use super::products::{Products, WIDE};
use super::sets::{DistinctValues, ValueSets};
use crate::eval::concatenated;
use crate::exec::aggregate::{Algebra, Arguments, MomentLayout, Reducer, Running, States, interleaved};
use crate::exec::join::plan::{Form, Term, Terms};
use crate::exec::join::prepare::{Method, Round};
use crate::exec::join::{Both, Hand};
use crate::tasks::each_in_parallel;

/// Cells whose states one accumulator makes.
const CELLS_AT_ONCE: usize = 1 << 12;
/// The class of a cell whose rows are of several.
pub(super) const MIXED: u32 = u32::MAX;

pub(super) struct Folds {
    pub is_scatter: bool,
    pub cells: Cells,
    pub classes: Option<Classes>,
    pub folds: Vec<Fold>,
    /// Each with its window.
    pub sets: Vec<(usize, ValueSets)>,
    /// For each term: its kept operand, and how its states come from the folds.
    pub recipes: Vec<(Arguments, Recipe)>,
}

pub(super) struct Classes {
    /// By position on the folded side. In a gather, the rest of the cells follow, by number.
    pub of_cell: Vec<u32>,
    /// A position that is of each class.
    pub members: Vec<u32>,
}

/// One sum of states over the folded side.
pub(super) struct Fold {
    pub window: usize,
    pub reducer: Reducer,
    pub rows: Arguments,
    /// In a gather, the states of each tier. That of the rows is a placeholder.
    tiers: Vec<States>,
}

/// The fold that counts the folded rows that pass. With none, all do, and their window's count serves.
pub(super) type Counted = Option<usize>;

pub(super) enum Recipe {
    /// They are this fold's.
    Folded(usize),
    /// The kept row's values come once for each folded row.
    Repeated(Counted),
    /// This fold has a 0 in place of this argument, which is the kept row's value.
    Paired(usize, MomentLayout, usize),
    /// With the fold of each factor that has one. A count needs no products.
    Products(Counted, Option<(Products, Vec<Option<usize>>)>),
    /// The values in this set.
    Distinct(usize),
}

/// Rows and larger cells, each with the slot that it goes into.
#[derive(Default)]
pub(super) struct Hits {
    pub rows: Vec<u32>,
    pub row_slots: Vec<usize>,
    pub cells: Vec<(usize, usize)>,
    pub cell_slots: Vec<usize>,
}

impl Hits {
    #[inline(always)]
    pub fn add(&mut self, cell: Cell, slot: usize) {
        if cell.tier == 0 {
            self.rows.push(cell.index);
            self.row_slots.push(slot);
        } else {
            self.cells.push((cell.tier as usize, cell.index as usize));
            self.cell_slots.push(slot);
        }
    }

    pub fn len(&self) -> usize {
        self.rows.len() + self.cells.len()
    }

    pub fn clear(&mut self) {
        self.rows.clear();
        self.row_slots.clear();
        self.cells.clear();
        self.cell_slots.clear();
    }

    pub fn fold(&self, fold: &Fold, running: &mut Running) -> Result<()> {
        if !self.rows.is_empty() {
            running.update(&fold.rows.take(&UInt32Array::from(self.rows.clone()))?, &self.row_slots)?;
        }
        if !self.cells.is_empty() {
            running.merge(&interleaved(&fold.tiers, &self.cells)?, &self.cell_slots)?;
        }
        Ok(())
    }
}

impl Folds {
    /// `None` if these rows must be aggregated pair by pair after all. A scatter has morsels of `morsel_rows`.
    pub fn new(
        round: &Round,
        terms: &Terms,
        folded: Hand,
        morsel_rows: usize,
        build: &Build,
    ) -> Result<Option<Self>> {
        let (is_scatter, inner) = (folded == round.outer.chunk.hand, &round.inner.tree.layout);
        let (mut folds, mut values, mut recipes) = (Vec::new(), Vec::new(), Vec::new());
        for (term, operands) in terms.terms.iter().zip(operands(round, terms, folded, build)?) {
            let mut planner = Planner {
                term,
                folds: &mut folds,
                values: &mut values,
                rows: round.side(folded).positions(),
            };
            let Some(recipe) = planner.recipe(terms, operands, folded, build)? else { return Ok(None) };
            recipes.push(recipe);
        }
        let class_count = round.classes.as_ref().map_or(1, |classes| classes.count);
        let set_words = values.iter().map(|(_, values)| values.words()).max().unwrap_or(1);
        let cells = match round.method {
            Method::Merge(_) if is_scatter => Cells::of_list(inner.rows(), morsel_rows / class_count / 4),
            Method::Merge(_) => {
                Cells::of_list(inner.rows(), inner.rows().min(round.outer.chunk.rows.len()) / 2 / set_words)
            }
            Method::Single | Method::Dual | Method::Tokens(_) => Cells::of_tree(inner),
        };
        // A cell that no pair reaches may overflow a user's state.
        if !is_scatter && summarise(&mut folds, &cells, build).is_err() {
            return Ok(None);
        }
        let sets =
            values.into_iter().map(|(window, values)| Ok((window, ValueSets::new(values, &cells, build)?)));
        let sets = sets.collect::<Result<_>>()?;
        let classes = round.classes.as_ref().map(|classes| {
            let order = round.side(folded).tree.layout.row_numbers();
            let mut of_cell = Vec::from_iter(order.iter().map(|&row| classes.of_row[row as usize]));
            let mut members = vec![0; classes.count];
            (0..).zip(&of_cell).for_each(|(position, &class)| members[class as usize] = position);
            if !is_scatter {
                classify(&mut of_cell, &cells);
            }
            Classes { of_cell, members }
        });
        Ok(Some(Self { is_scatter, cells, classes, folds, sets, recipes }))
    }

    pub fn class_count(&self) -> usize {
        self.classes.as_ref().map_or(1, |classes| classes.members.len())
    }
}

/// Those of each term.
fn operands(round: &Round, terms: &Terms, folded: Hand, build: &Build) -> Result<Vec<Both<Arguments>>> {
    let is_guarded = |term: &Term, hand: Hand| {
        term.can_fail[hand]
            || round.side(hand).chunk.rows.declared().is_some()
                && term.operands[hand].exprs().next().is_some()
    };
    let reach = |window: usize| {
        let needs =
            |term: &Term| term.window == window && Hand::BOTH.into_iter().any(|hand| is_guarded(term, hand));
        terms.terms.iter().any(needs).then(|| reached(round, window, build)).transpose()
    };
    let reached = (0..terms.windows.len()).map(reach).collect::<Result<Vec<_>>>()?;
    each_in_parallel(terms.terms.len(), build, |at| {
        let term = &terms.terms[at];
        Both::try_new(|hand| {
            let mut operand = term.operands[hand].clone();
            if hand == folded && matches!(term.form, Form::Values(None)) {
                operand.values.clear();
            }
            let reached = reached[term.window].as_ref().filter(|_| is_guarded(term, hand));
            by_position(round.side(hand), &operand, reached.map(|reached| &reached[hand]))
        })
    })
}

/// Adds what one term needs of the folded side.
struct Planner<'a> {
    term: &'a Term,
    folds: &'a mut Vec<Fold>,
    values: &'a mut Vec<(usize, DistinctValues)>,
    /// Of the folded side.
    rows: usize,
}

impl Planner<'_> {
    fn recipe(
        &mut self,
        terms: &Terms,
        mut operands: Both<Arguments>,
        folded: Hand,
        build: &Build,
    ) -> Result<Option<(Arguments, Recipe)>> {
        let call = &terms.calls[self.term.call];
        if !matches!(self.term.form, Form::Values(_)) {
            operands.0.iter_mut().for_each(Arguments::skip_nulls);
        }
        let own = operands[folded].clone();
        let recipe = match self.term.form {
            Form::Values(hand) if hand != Some(folded) => Recipe::Repeated(self.counted(&own)?),
            Form::Values(_) if call.is_distinct() => {
                self.values.push((self.term.window, DistinctValues::new(own, build)?));
                Recipe::Distinct(self.values.len() - 1)
            }
            Form::Values(_) => Recipe::Folded(self.fold(call.reducer.clone(), own)),
            Form::Paired(layout, first) => {
                let (mut own, constant) = (own, usize::from(first == folded));
                own.values.insert(constant, Arc::new(Float64Array::from(vec![0.0; self.rows])));
                Recipe::Paired(self.fold(call.reducer.clone(), own), layout, constant)
            }
            Form::Products(_) if call.algebra == Algebra::Count => {
                Recipe::Products(self.counted(&own)?, None)
            }
            Form::Products(ref polynomial) => {
                let Some((products, factors)) = Products::new(polynomial, &operands, folded)? else {
                    return Ok(None);
                };
                let sum = Reducer::wrapping_sum::<Decimal256Type>(WIDE)?;
                let mut fold = |factor: ArrayRef| {
                    self.fold(sum.clone(), Arguments { values: vec![factor], filter: None })
                };
                let sums = factors.into_iter().map(|factor| factor.map(&mut fold)).collect();
                Recipe::Products(self.counted(&own)?, Some((products, sums)))
            }
        };
        Ok(Some((operands[folded.other()].clone(), recipe)))
    }

    fn fold(&mut self, reducer: Reducer, rows: Arguments) -> usize {
        let tiers = vec![reducer.empty().clone()];
        self.folds.push(Fold { window: self.term.window, reducer, rows, tiers });
        self.folds.len() - 1
    }

    fn counted(&mut self, own: &Arguments) -> Result<Counted> {
        let Some(passing) = &own.filter else { return Ok(None) };
        let ones = Arguments { values: vec![cast(passing, &DataType::UInt64)?], filter: None };
        Ok(Some(self.fold(Reducer::wrapping_sum::<UInt64Type>(DataType::UInt64)?, ones)))
    }
}

/// The counts in the states of a [`Counted`] fold.
pub(super) fn counts(states: &States) -> &[u64] {
    states[0].as_any().downcast_ref::<UInt64Array>().map_or(&[], |counts| counts.values())
}

/// Makes the states of every tier.
fn summarise(folds: &mut [Fold], cells: &Cells, build: &Build) -> Result<()> {
    for tier in 1..cells.tiers() {
        let count = if folds.is_empty() { 0 } else { cells.in_tier(tier) };
        let pieces = each_in_parallel(count.div_ceil(CELLS_AT_ONCE).max(1), build, |piece| {
            let (indexes, mut hits) =
                (piece * CELLS_AT_ONCE..count.min((piece + 1) * CELLS_AT_ONCE), Hits::default());
            for (slot, index) in indexes.clone().enumerate() {
                cells.parts(Cell { tier, index: index as u32 }, |part| hits.add(part, slot));
            }
            let states = |fold: &Fold| {
                let mut running = fold.reducer.start(indexes.len())?;
                hits.fold(fold, &mut running)?;
                running.finish()
            };
            folds.iter().map(states).collect::<Result<Vec<_>>>()
        })?;
        for (at, fold) in folds.iter_mut().enumerate() {
            let column = |column: usize| {
                concatenated(&Vec::from_iter(pieces.iter().map(|piece| Arc::clone(&piece[at][column]))))
            };
            fold.tiers.push((0..fold.reducer.empty().len()).map(column).collect::<Result<_>>()?);
        }
    }
    Ok(())
}

/// Adds the classes of the larger cells to those of the rows.
fn classify(of_cell: &mut Vec<u32>, cells: &Cells) {
    for cell in cells.all().skip(cells.in_tier(0)) {
        let mut class = None;
        cells.parts(cell, |part| {
            let own = of_cell[cells.number(part)];
            class = Some(if class.is_none_or(|class| class == own) { own } else { MIXED });
        });
        of_cell.push(class.unwrap_or(MIXED));
    }
}
