//! One column of a tree: its values in tree order, and its summary for every node.

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, Float64Array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::DataType;
use bonsai_planner::internal::{Facts, Form, Kinds, Nature, Part, Type};

use super::volumes::volumes;
use super::{Fold, Layout, Ordered};
use crate::build::Build;
use crate::column::{Native, Packed, Solids, Values, to_array, with_native};
use crate::error::Result;

/// What to store for each node.
#[derive(Debug, Clone, Copy)]
pub enum Summary<'a> {
    Nothing,
    BoundsAnd(&'a [Fold]),
}

#[derive(Debug)]
pub struct TreeColumn {
    data_type: DataType,
    facts: Facts,
    values: Packed,
    /// Absent, like `subtree_kinds`, if every value is a number.
    row_kinds: Option<Packed>,
    subtree_kinds: Option<Packed>,
    lo: Option<Packed>,
    hi: Option<Packed>,
    /// Round each node's solids, in place of `lo` and `hi`.
    volumes: Option<(Form, Packed)>,
    reductions: Vec<(Fold, Stored)>,
    /// Stands in for absent kinds, for a program that was made for other rows too.
    all_numbers: OnceLock<Packed>,
}

/// Where a node's reduction is found. Most columns need no room for count, minimum or maximum.
#[derive(Debug)]
pub(crate) enum Stored {
    RowCount,
    Bound(Packed),
    States(Vec<u64>),
}

impl TreeColumn {
    pub fn new(ordered: &Ordered, source: &Values, summary: Summary<'_>, build: &Build) -> Result<Self> {
        with_native!(source.ty(), T => Self::of::<T>(ordered, source, summary, build))
    }

    fn of<T: Native>(
        ordered: &Ordered,
        source: &Values,
        summary: Summary<'_>,
        build: &Build,
    ) -> Result<Self> {
        let (layout, input) = (&*ordered.layout, source.slice::<T>());
        let mut values = match source.solids() {
            Some(solids) => gather_solids(solids, layout, summary, build)?,
            None => ordered.values_of(source).map_or_else(|| gather(layout, build, |row| input[row]), Ok)?,
        };
        values.outlines = source.outlines().cloned();
        let kind = |row: usize| source.kind::<T>(row).bits();
        let kinds = || match ordered.values_of(source) {
            Some(_) => Ok(Packed::new(layout.of_subtrees(kind))),
            None => gather(layout, build, kind),
        };
        let mut column = Self {
            data_type: source.data_type().clone(),
            facts: source.facts(),
            values,
            row_kinds: source.is_irregular().then(kinds).transpose()?,
            subtree_kinds: None,
            lo: None,
            hi: None,
            volumes: None,
            reductions: Vec::new(),
            all_numbers: OnceLock::new(),
        };
        let Summary::BoundsAnd(folds) = summary else { return Ok(column) };
        let union = |kinds: &[u8]| layout.fold(build, 0, |row| kinds[row], |a, b| a | b);
        column.subtree_kinds = column.kinds().map(union).transpose()?.map(Packed::new);
        if let Some(&Solids { form, enclosure, .. }) = source.solids() {
            let volumes = || volumes(form, &column.values.solids, enclosure, layout, build);
            column.volumes = (form.nature() != Nature::Ray)
                .then(volumes)
                .transpose()?
                .map(|packed| (enclosure.form(), packed));
        } else {
            column.store_bounds::<T>(layout, build)?;
            for &fold in folds {
                let stored = column.reduce::<T>(fold, layout, build)?;
                column.reductions.push((fold, stored));
            }
        }
        Ok(column)
    }

    fn store_bounds<T: Native>(&mut self, layout: &Layout, build: &Build) -> Result<()> {
        let (values, kinds) = (self.values.slice::<T>(), self.kinds());
        // Ordinals keep the zeros apart, so that the bounds also serve as minimum and maximum.
        let empty = (T::TOP.ordinal(), T::BOTTOM.ordinal());
        let of_row = |row: usize| match kinds {
            Some(kinds) if kinds[row] != Kinds::NUMBER.bits() => empty,
            _ => (values[row].ordinal(), values[row].ordinal()),
        };
        let ends = layout.fold(build, empty, of_row, |a, b| (a.0.min(b.0), a.1.max(b.1)))?;
        self.lo = Some(Packed::new(ends.iter().map(|end| T::from_ordinal(end.0)).collect()));
        self.hi = Some(Packed::new(ends.iter().map(|end| T::from_ordinal(end.1)).collect()));
        Ok(())
    }

    fn reduce<T: Native>(&self, fold: Fold, layout: &Layout, build: &Build) -> Result<Stored> {
        let lacks = |kinds| !self.facts.kinds.intersects(kinds);
        Ok(match (fold, &self.lo, &self.hi) {
            (Fold::Count, ..) if lacks(Kinds::NULL) => Stored::RowCount,
            (Fold::Min, Some(bound), _) | (Fold::Max, _, Some(bound)) if lacks(Kinds::NAN) => {
                Stored::Bound(bound.clone())
            }
            _ => {
                let of_row = self.row_state::<T>(fold);
                Stored::States(layout.fold(build, fold.identity(), of_row, |a, b| fold.combine(a, b))?)
            }
        })
    }

    pub fn facts(&self) -> Facts {
        self.facts
    }

    /// The form of the volumes round its solids, if it has any.
    pub fn volume(&self) -> Option<Form> {
        self.volumes.as_ref().map(|(form, _)| *form)
    }

    /// The type of [`TreeColumn::take`]'s arrays. Booleans and half floats are held widened.
    pub fn data_type(&self) -> &DataType {
        &self.data_type
    }

    /// The values at some positions in the tree.
    pub fn take(&self, positions: &[u32]) -> ArrayRef {
        let valid =
            |kinds: &[u8]| positions.iter().map(|&at| kinds[at as usize] != Kinds::NULL.bits()).collect();
        let nulls = self.kinds().filter(|_| self.facts.kinds.intersects(Kinds::NULL)).map(valid);
        with_native!(self.values.ty(), T => {
            let values = self.values.slice::<T>();
            to_array(&self.data_type, positions.iter().map(|&at| values[at as usize]).collect(), nulls)
        })
    }

    /// Each number of the solids at some positions. `None` if it has no solids, or one is NULL or empty.
    pub fn take_numbers(&self, positions: &[u32]) -> Option<Vec<ArrayRef>> {
        let take = |column: &Buffer| {
            let numbers = column.typed_data::<f64>();
            Arc::new(Float64Array::from_iter_values(positions.iter().map(|&at| numbers[at as usize])))
                as ArrayRef
        };
        let is_plain = self.row_kinds.is_none() && !self.values.solids.is_empty();
        is_plain.then(|| self.values.solids.iter().map(take).collect())
    }

    /// The values for states of [`Fold::Min`] or [`Fold::Max`].
    pub fn extremes(&self, states: &[u64], nulls: Option<NullBuffer>) -> ArrayRef {
        with_native!(self.values.ty(), T => {
            to_array(&self.data_type, states.iter().map(|&state| T::from_ordinal(state)).collect(), nulls)
        })
    }

    /// The padded `f64`s that kernels read for a part: one column of them, or a solid's or a volume's several.
    pub fn floats(&self, part: Part) -> Vec<&[f64]> {
        match self.part(part) {
            Some(packed) if packed.ty() == Type::F64 => vec![packed.slice()],
            packed => packed.iter().flat_map(|packed| packed.solids.iter().map(Buffer::typed_data)).collect(),
        }
    }

    pub(crate) fn part(&self, part: Part) -> Option<&Packed> {
        match part {
            Part::Value => Some(&self.values),
            Part::Lo => self.lo.as_ref(),
            Part::Hi => self.hi.as_ref(),
            Part::Volume(wanted) => {
                self.volumes.as_ref().filter(|(form, _)| *form == wanted).map(|(_, packed)| packed)
            }
            Part::RowKind | Part::SubtreeKinds if self.row_kinds.is_none() => {
                let of_nodes = self.lo.as_ref().or(self.volumes.as_ref().map(|(_, packed)| packed));
                let len = self.values.len().max(of_nodes.map_or(0, Packed::len));
                Some(self.all_numbers.get_or_init(|| Packed::new(vec![Kinds::NUMBER.bits(); len])))
            }
            Part::RowKind => self.row_kinds.as_ref(),
            Part::SubtreeKinds => self.subtree_kinds.as_ref(),
        }
    }

    pub(crate) fn values(&self) -> &Packed {
        &self.values
    }

    pub(crate) fn stored(&self, fold: Fold) -> Option<&Stored> {
        self.reductions.iter().find(|(stored, _)| *stored == fold).map(|(_, stored)| stored)
    }

    /// Gives the state of `fold` for the row at a position.
    pub(crate) fn row_state<T: Native>(&self, fold: Fold) -> impl Fn(usize) -> u64 + Sync {
        let (values, kinds) = (self.values.slice::<T>(), self.kinds());
        move |at| match kinds {
            Some(kinds) if kinds[at] == Kinds::NULL.bits() => fold.identity(),
            _ => fold.lift(values[at]),
        }
    }

    /// The number at a position, unless it is NULL.
    #[inline]
    pub(crate) fn lane(&self, at: usize) -> Option<u64> {
        (!self.is_null(at)).then(|| with_native!(self.values.ty(), T => self.values.slice::<T>()[at].lane()))
    }

    #[inline]
    pub(crate) fn is_null(&self, at: usize) -> bool {
        self.kinds().is_some_and(|kinds| kinds[at] == Kinds::NULL.bits())
    }

    fn kinds(&self) -> Option<&[u8]> {
        self.row_kinds.as_ref().map(Packed::slice)
    }

    pub(super) fn bytes(&self) -> usize {
        let optional = [&self.row_kinds, &self.subtree_kinds, &self.lo, &self.hi];
        let reductions = self.reductions.iter().map(|(_, stored)| match stored {
            Stored::States(states) => size_of_val(&states[..]),
            Stored::RowCount | Stored::Bound(_) => 0,
        });
        optional
            .into_iter()
            .flatten()
            .chain([&self.values])
            .chain(self.volumes.iter().map(|(_, packed)| packed))
            .map(Packed::bytes)
            .chain(reductions)
            .sum()
    }
}

fn gather<T: Native>(layout: &Layout, build: &Build, read: impl Fn(usize) -> T + Sync) -> Result<Packed> {
    let mut values = Packed::vec(layout.rows());
    values.resize(layout.rows(), T::default());
    build.pieces(&mut values, 1, &|offset, piece| {
        let rows = &layout.row_numbers()[offset..];
        piece.iter_mut().zip(rows).for_each(|(value, &row)| *value = read(row as usize));
    })?;
    Ok(Packed::new(values))
}

fn gather_solids(solids: &Solids, layout: &Layout, summary: Summary<'_>, build: &Build) -> Result<Packed> {
    // Probes are read one at a time, and so need no padding.
    let is_in_place = matches!(summary, Summary::Nothing) && layout.row_numbers().is_sorted();
    let columns = solids.columns.iter().map(|column| match is_in_place {
        true => Ok(column.inner().clone()),
        false => gather(layout, build, |row| column[row]).map(Packed::into_buffer),
    });
    Ok(Packed::of_solids(layout.rows(), columns.collect::<Result<Vec<_>, _>>()?))
}
