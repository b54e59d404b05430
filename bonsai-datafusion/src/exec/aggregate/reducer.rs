//! An accumulator of DataFusion's as a commutative monoid, on many states at once.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt32Array, new_null_array};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{interleave, take, take_arrays};
use datafusion::arrow::datatypes::{ArrowNativeTypeOp, ArrowPrimitiveType, DataType};
use datafusion::common::Result;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion_functions_aggregate_common::aggregate::groups_accumulator::prim_op::PrimitiveGroupsAccumulator;

/// The columns of some partial states.
pub(crate) type States = Vec<ArrayRef>;

type Factory = dyn Fn() -> Result<Box<dyn GroupsAccumulator>> + Send + Sync;

/// What an aggregate reads of some rows. Only those that pass the filter count.
#[derive(Debug, Clone)]
pub(crate) struct Arguments {
    pub values: Vec<ArrayRef>,
    /// It has no NULL.
    pub filter: Option<BooleanArray>,
}

impl Arguments {
    pub fn take(&self, rows: &UInt32Array) -> Result<Self> {
        let filter = self.filter.as_ref().map(|filter| take(filter, rows, None)).transpose()?;
        let filter = filter.map(|filter| filter.as_boolean().clone());
        Ok(Self { values: take_arrays(&self.values, rows, None)?, filter })
    }

    /// Makes each row that has a NULL fail the filter.
    pub fn skip_nulls(&mut self) {
        let nulls = self.values.iter().map(|values| values.logical_nulls());
        let all = nulls.fold(self.filter.as_ref().map(passing), |all, own| {
            NullBuffer::union(all.as_ref(), own.as_ref())
        });
        self.filter =
            all.filter(|all| all.null_count() > 0).map(|all| BooleanArray::new(all.into_inner(), None));
    }

    pub fn passes(&self, row: u32) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.value(row as usize))
    }
}

/// The rows for which a filter is true, as the valid ones.
pub(super) fn passing(filter: &BooleanArray) -> NullBuffer {
    NullBuffer::new(filter.nulls().map_or(filter.values().clone(), |nulls| filter.values() & nulls.inner()))
}

#[derive(Clone)]
pub(crate) struct Reducer {
    create: Arc<Factory>,
    /// One state, of no rows.
    empty: States,
    /// Whether a slot that no call names stays empty. DataFusion always names them all, so a user's need not.
    allows_gaps: bool,
}

impl std::fmt::Debug for Reducer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Reducer")
    }
}

impl Reducer {
    /// An error if the accumulator cannot give or merge states.
    pub fn new(
        create: impl Fn() -> Result<Box<dyn GroupsAccumulator>> + Send + Sync + 'static,
        arguments: &[DataType],
        allows_gaps: bool,
    ) -> Result<Self> {
        let nulls = Vec::from_iter(arguments.iter().map(|data_type| new_null_array(data_type, 1)));
        let mut accumulator = create()?;
        accumulator.update_batch(&nulls, &[0], Some(&vec![false].into()), 1)?;
        let empty = accumulator.state(EmitTo::All)?;
        create()?.merge_batch(&empty, &[0], 1)?;
        Ok(Self { create: Arc::new(create), empty, allows_gaps })
    }

    /// Of numbers, which are its states too.
    pub fn of_numbers<T: ArrowPrimitiveType + Send>(
        data_type: DataType,
        start: T::Native,
        merge: impl Fn(T::Native, T::Native) -> T::Native + Copy + Send + Sync + 'static,
    ) -> Result<Self> {
        let arguments = [data_type.clone()];
        let create = move || {
            let fold = move |state: &mut T::Native, value| *state = merge(*state, value);
            Ok(Box::new(PrimitiveGroupsAccumulator::<T, _>::new(&data_type, fold).with_starting_value(start))
                as _)
        };
        Self::new(create, &arguments, true)
    }

    pub fn wrapping_sum<T: ArrowPrimitiveType + Send>(data_type: DataType) -> Result<Self> {
        Self::of_numbers::<T>(data_type, T::Native::ZERO, ArrowNativeTypeOp::add_wrapping)
    }

    pub fn empty(&self) -> &States {
        &self.empty
    }

    /// With this many empty slots.
    pub fn start(&self, slots: usize) -> Result<Running> {
        let mut running = Running { accumulator: (self.create)()?, reducer: self.clone(), slots: 0 };
        running.grow(slots).map(|()| running)
    }

    /// Merges into `total` the state of each row of `arguments`, taken its number of `times`. It doubles states, and so
    /// needs nothing of them but their merge.
    pub fn add_repeated(
        &self,
        total: &mut Running,
        arguments: &Arguments,
        times: &[u64],
        slots: &[usize],
    ) -> Result<()> {
        let mut left = Vec::from_iter(times.iter().copied().zip(slots.iter().copied()));
        let in_order = Vec::from_iter(0..left.len());
        let mut powers = self.start(left.len())?;
        powers.update(arguments, &in_order)?;
        while !left.is_empty() {
            let states = powers.finish()?;
            let having = |test: fn(u64) -> bool| {
                let rows = (0..).zip(&left).filter(|(_, (times, _))| test(*times)).map(|(row, _)| row);
                take_arrays(&states, &UInt32Array::from_iter_values(rows), None)
            };
            let odd = left.iter().filter(|(times, _)| times & 1 == 1).map(|&(_, slot)| slot);
            total.merge(&having(|times| times & 1 == 1)?, &Vec::from_iter(odd))?;
            let halves = having(|times| times > 1)?;
            left.retain_mut(|(times, _)| {
                *times >>= 1;
                *times > 0
            });
            powers = self.start(left.len())?;
            (0..2).try_for_each(|_| powers.merge(&halves, &in_order[..left.len()]))?;
        }
        Ok(())
    }
}

/// A state for each of some slots.
pub(crate) struct Running {
    reducer: Reducer,
    accumulator: Box<dyn GroupsAccumulator>,
    slots: usize,
}

impl Running {
    /// DataFusion's own accumulators take every slot to have a value until they meet a NULL. An empty state has one.
    pub fn grow(&mut self, slots: usize) -> Result<()> {
        if slots > self.slots {
            let new = Vec::from_iter(if self.reducer.allows_gaps { slots - 1 } else { self.slots }..slots);
            let empties = take_arrays(&self.reducer.empty, &UInt32Array::from(vec![0; new.len()]), None)?;
            self.slots = slots;
            self.merge(&empties, &new)?;
        }
        Ok(())
    }

    pub fn update(&mut self, arguments: &Arguments, slots: &[usize]) -> Result<()> {
        if slots.is_empty() {
            return Ok(());
        }
        self.accumulator.update_batch(&arguments.values, slots, arguments.filter.as_ref(), self.slots)
    }

    pub fn merge(&mut self, states: &[ArrayRef], slots: &[usize]) -> Result<()> {
        if slots.is_empty() { Ok(()) } else { self.accumulator.merge_batch(states, slots, self.slots) }
    }

    pub fn finish(mut self) -> Result<States> {
        match self.slots {
            0 => Ok(self.reducer.empty.iter().map(|column| column.slice(0, 0)).collect()),
            _ => self.accumulator.state(EmitTo::All),
        }
    }
}

/// The states at some `places`, each of which is one of the `sources` and a row of it.
pub(crate) fn interleaved(sources: &[States], places: &[(usize, usize)]) -> Result<States> {
    let column = |at: usize| {
        let arrays = Vec::from_iter(sources.iter().map(|states| states[at].as_ref() as &dyn Array));
        Ok(interleave(&arrays, places)?)
    };
    (0..sources[0].len()).map(column).collect()
}
