//! One column of a tree: its values in tree order, and its summary for every node.

use std::sync::{Arc, OnceLock};

use arrow::array::{ArrayRef, Float64Array};
use arrow::buffer::{Buffer, NullBuffer};
use arrow::datatypes::DataType;
use bonsai_planner::internal::{Facts, Fold, Kinds, Part, Summary, Type};

use super::{Layout, Ordered};
use crate::build::Build;
use crate::column::{Native, Packed, Values, to_array, with_native};
use crate::error::Result;
use crate::summary::{Beneath, Stored, Summaries, Summarised};

pub struct TreeColumn {
    data_type: DataType,
    facts: Facts,
    values: Packed,
    /// Absent if every value is a number.
    row_kinds: Option<Packed>,
    summarised: Summarised,
    /// Stands in for absent kinds, for a program that was made for other rows too. It has this many.
    all_numbers: (OnceLock<Packed>, usize),
}

impl TreeColumn {
    /// With no `summaries`, it is a column of a list, whose nodes are never tested.
    pub fn new(
        ordered: &Ordered,
        source: &Values,
        summaries: Option<&Summaries>,
        build: &Build,
    ) -> Result<Self> {
        let layout = &*ordered.layout;
        let (mut values, row_kinds) =
            with_native!(source.ty(), T => in_order::<T>(ordered, source, summaries.is_none(), build))?;
        (values.outlines, values.sequences) = (source.outlines().cloned(), source.sequences().cloned());
        let (kinds, nodes, leaf_size) =
            (row_kinds.as_ref().map(Packed::slice), layout.nodes(), layout.leaf_size());
        let rows = Beneath { source, values: &values, kinds, nodes, leaf_size, build };
        let summarised = summaries.map(|all| all.summarise(&rows)).transpose()?.unwrap_or_default();
        let (data_type, all_numbers) =
            (source.data_type().clone(), (OnceLock::new(), layout.rows().max(nodes.len())));
        Ok(Self { data_type, facts: source.facts(), values, row_kinds, summarised, all_numbers })
    }

    /// Of values that are in the layout's order already. None may be NULL or NaN.
    pub fn by_position(
        layout: &Arc<Layout>,
        values: &Values,
        summaries: &Summaries,
        build: &Build,
    ) -> Result<Self> {
        let packed = with_native!(values.ty(), T => Packed::new(values.slice::<T>().to_vec()));
        let ordered =
            Ordered { layout: Arc::clone(layout), keys: vec![(values.clone(), packed)], deal: None };
        Self::new(&ordered, values, Some(summaries), build)
    }

    /// Its values in tree order, as the input of another tree. It must hold no solids.
    pub(super) fn as_source(&self) -> Values {
        let valid = |kinds: &[u8]| {
            kinds[..self.values.len()].iter().map(|&kind| kind != Kinds::NULL.bits()).collect()
        };
        let nulls = self.kinds().filter(|_| self.facts.kinds.intersects(Kinds::NULL)).map(valid);
        Values::of_packed(&self.values, self.data_type.clone(), nulls, self.facts)
    }

    pub fn facts(&self) -> Facts {
        self.facts
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.summarised.stored.iter().map(|(summary, _)| *summary)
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
            Part::RowKind | Part::SubtreeKinds if self.row_kinds.is_none() => {
                let (kinds, len) = &self.all_numbers;
                Some(kinds.get_or_init(|| Packed::new(vec![Kinds::NUMBER.bits(); *len])))
            }
            Part::RowKind => self.row_kinds.as_ref(),
            Part::Word(..) | Part::SubtreeKinds => self.summarised.part(part),
        }
    }

    pub(crate) fn values(&self) -> &Packed {
        &self.values
    }

    pub(crate) fn stored(&self, fold: Fold) -> Option<&Stored> {
        self.summarised.get(Summary::Reduction(fold))
    }

    /// The number at a position, unless it is NULL.
    #[inline]
    pub(crate) fn lane(&self, at: usize) -> Option<u64> {
        (!self.is_null(at)).then(|| self.values.lane(at))
    }

    #[inline]
    pub(crate) fn is_null(&self, at: usize) -> bool {
        self.kinds().is_some_and(|kinds| kinds[at] == Kinds::NULL.bits())
    }

    pub(crate) fn kinds(&self) -> Option<&[u8]> {
        self.row_kinds.as_ref().map(Packed::slice)
    }

    pub(super) fn bytes(&self) -> usize {
        self.values.bytes() + self.row_kinds.as_ref().map_or(0, Packed::bytes) + self.summarised.bytes()
    }
}

/// The values of `source` in tree order, and their kinds unless all are numbers.
fn in_order<T: Native>(
    ordered: &Ordered,
    source: &Values,
    is_list: bool,
    build: &Build,
) -> Result<(Packed, Option<Packed>)> {
    let (layout, input, kind) = (&*ordered.layout, source.slice::<T>(), |row| source.kind::<T>(row).bits());
    let sorted = ordered.values_of(source);
    let kinds = match sorted {
        _ if !source.is_irregular() => None,
        Some(_) => Some(Packed::new(layout.of_subtrees(kind))),
        None => Some(gather(ordered, build, kind)?),
    };
    let Some(solids) = source.solids() else {
        return Ok((sorted.map_or_else(|| gather(ordered, build, |row| input[row]), Ok)?, kinds));
    };
    // A list's rows are read one at a time, and so need no padding.
    let is_in_place = is_list && layout.row_numbers().is_sorted();
    let columns = solids.columns.iter().map(|column| match is_in_place {
        true => Ok(column.inner().clone()),
        false => gather(ordered, build, |row| column[row]).map(Packed::into_buffer),
    });
    Ok((Packed::of_solids(layout.rows(), columns.collect::<Result<Vec<_>>>()?), kinds))
}

fn gather<T: Native>(ordered: &Ordered, build: &Build, read: impl Fn(usize) -> T + Sync) -> Result<Packed> {
    if let Some(deal) = &ordered.deal {
        return deal.dealt(build, read).map(Packed::new);
    }
    let layout = &ordered.layout;
    Packed::staggered(layout.rows(), |values| {
        build.extend(values, layout.row_numbers(), |&row| read(row as usize))
    })
}
