//! `count(DISTINCT)` with a state of two parts: a list of values, and a count of others that no state lists.
//!
//! Whoever has seen all of a group's rows gives only the count, so the final aggregate need not hold each group's values.

use std::sync::{Arc, LazyLock};

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Int64Array, ListArray, UInt32Array, UInt64Array, make_array,
    new_null_array,
};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::{filter, take};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Int64Type, Schema, UInt64Type};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{
    Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature, Volatility,
};
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use parking_lot::Mutex;

use super::reducer::{self, States};
use crate::eval::{decoded, plain_type};

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct DistinctCount;

impl DistinctCount {
    pub fn takes(data_type: &DataType) -> bool {
        !plain_type(data_type).is_nested() && !plain_type(data_type).is_null()
    }

    /// The states that are only these `counts`. `empty` is one of no rows.
    pub fn settled(empty: &States, counts: Vec<i64>) -> States {
        let item = Field::new_list_field(empty[0].as_list::<i32>().value_type(), true);
        vec![Arc::new(ListArray::new_null(item.into(), counts.len())), Arc::new(Int64Array::from(counts))]
    }
}

/// Floats are held as their bits, since DataFusion's own count tells the two zeros apart.
fn held_type(data_type: &DataType) -> DataType {
    match plain_type(data_type) {
        DataType::Float16 => DataType::UInt16,
        DataType::Float32 => DataType::UInt32,
        DataType::Float64 => DataType::UInt64,
        plain => plain.clone(),
    }
}

impl AggregateUDFImpl for DistinctCount {
    fn name(&self) -> &str {
        "count_distinct"
    }

    fn signature(&self) -> &Signature {
        static ANY_ONE: LazyLock<Signature> = LazyLock::new(|| Signature::any(1, Volatility::Immutable));
        &ANY_ONE
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Int64)
    }

    fn is_nullable(&self) -> bool {
        false
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        let item = Field::new_list_field(held_type(call.input_fields[0].data_type()), true);
        Ok(vec![
            Field::new_list(format!("{}[listed]", call.name), item, true).into(),
            Field::new(format!("{}[unlisted]", call.name), DataType::Int64, false).into(),
        ])
    }

    fn accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Ungrouped(Counter::new(held_type(call.expr_fields[0].data_type()))?.into())))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(&self, call: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(Box::new(Counter::new(held_type(call.expr_fields[0].data_type()))?))
    }
}

struct Counter {
    held: DataType,
    /// Pairs of a group and a value.
    listed: Box<dyn GroupValues>,
    unlisted: Vec<i64>,
}

impl std::fmt::Debug for Counter {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Counter({})", self.held)
    }
}

impl Counter {
    fn new(held: DataType) -> Result<Self> {
        let fields = [Field::new("group", DataType::UInt64, false), Field::new("value", held.clone(), true)];
        let listed = new_group_values(Arc::new(Schema::new(fields.to_vec())), &GroupOrdering::None)?;
        Ok(Self { held, listed, unlisted: Vec::new() })
    }

    fn list(&mut self, groups: ArrayRef, values: ArrayRef) -> Result<()> {
        if groups.is_empty() { Ok(()) } else { self.listed.intern(&[groups, values], &mut Vec::new()) }
    }

    /// Removes some groups, and gives their pairs and their unlisted counts.
    fn remove(&mut self, emit: EmitTo) -> Result<(UInt64Array, ArrayRef, Vec<i64>)> {
        let unlisted = emit.take_needed(&mut self.unlisted);
        if self.listed.is_empty() {
            return Ok((UInt64Array::new_null(0), new_null_array(&self.held, 0), unlisted));
        }
        let pairs =
            std::mem::replace(&mut self.listed, Self::new(self.held.clone())?.listed).emit(EmitTo::All)?;
        let (groups, removed) = (pairs[0].as_primitive::<UInt64Type>(), unlisted.len() as u64);
        if self.unlisted.is_empty() {
            return Ok((groups.clone(), Arc::clone(&pairs[1]), unlisted));
        }
        let [goes, stays] =
            [true, false].map(|goes| BooleanArray::from_unary(groups, |at| (at < removed) == goes));
        let renumbered: UInt64Array = groups.unary(|group| group.wrapping_sub(removed));
        self.list(filter(&renumbered, &stays)?, filter(&pairs[1], &stays)?)?;
        Ok((filter(groups, &goes)?.as_primitive().clone(), filter(&pairs[1], &goes)?, unlisted))
    }
}

impl GroupsAccumulator for Counter {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        groups: &[usize],
        passing: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.unlisted.resize(count, 0);
        let plain = decoded(&values[0])?;
        let held = match plain.data_type().is_floating() {
            true => make_array(plain.to_data().into_builder().data_type(self.held.clone()).build()?),
            false => plain,
        };
        let groups = UInt64Array::from_iter_values(groups.iter().map(|&group| group as u64));
        match NullBuffer::union(held.nulls(), passing.map(reducer::passing).as_ref()) {
            Some(counted) => {
                let counted = BooleanArray::new(counted.into_inner(), None);
                self.list(filter(&groups, &counted)?, filter(&held, &counted)?)
            }
            None => self.list(Arc::new(groups), held),
        }
    }

    fn merge_batch(&mut self, states: &[ArrayRef], groups: &[usize], count: usize) -> Result<()> {
        self.unlisted.resize(count, 0);
        let (lists, unlisted) = (states[0].as_list::<i32>(), states[1].as_primitive::<Int64Type>());
        let mut owners = Vec::new();
        for ((&group, length), more) in groups.iter().zip(lists.offsets().lengths()).zip(unlisted.values()) {
            self.unlisted[group] += more;
            owners.extend(std::iter::repeat_n(group as u64, length));
        }
        let values = lists.values().slice(lists.offsets()[0] as usize, owners.len());
        self.list(Arc::new(UInt64Array::from(owners)), values)
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let (groups, _, mut counts) = self.remove(emit)?;
        groups.values().iter().for_each(|&group| counts[group as usize] += 1);
        Ok(Arc::new(Int64Array::from(counts)))
    }

    fn state(&mut self, emit: EmitTo) -> Result<States> {
        let (groups, values, unlisted) = self.remove(emit)?;
        i32::try_from(groups.len()).map_err(|_| exec_datafusion_err!("too many distinct values to list"))?;
        let mut lengths = vec![0; unlisted.len()];
        groups.values().iter().for_each(|&group| lengths[group as usize] += 1);
        let offsets = OffsetBuffer::<i32>::from_lengths(lengths);
        let (mut next, mut order) = (offsets.to_vec(), vec![0; groups.len()]);
        for (pair, &group) in (0..).zip(groups.values()) {
            order[next[group as usize] as usize] = pair;
            next[group as usize] += 1;
        }
        let (item, values) =
            (Field::new_list_field(self.held.clone(), true), take(&values, &UInt32Array::from(order), None)?);
        Ok(vec![
            Arc::new(ListArray::try_new(item.into(), offsets, values, None)?),
            Arc::new(Int64Array::from(unlisted)),
        ])
    }

    fn convert_to_state(&self, values: &[ArrayRef], passing: Option<&BooleanArray>) -> Result<States> {
        let (mut counter, rows) = (Self::new(self.held.clone())?, values[0].len());
        counter.update_batch(values, &Vec::from_iter(0..rows), passing, rows)?;
        counter.state(EmitTo::All)
    }

    fn size(&self) -> usize {
        self.listed.size() + self.unlisted.capacity() * size_of::<i64>()
    }
}

/// A counter of one group. The lock only makes it `Sync`.
#[derive(Debug)]
struct Ungrouped(Mutex<Counter>);

impl Accumulator for Ungrouped {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        self.0.get_mut().update_batch(values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        self.0.get_mut().merge_batch(states, &vec![0; states[0].len()], 1)
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Counter { listed, unlisted, .. } = self.0.get_mut();
        Ok((listed.len() as i64 + unlisted.iter().sum::<i64>()).into())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        self.0.get_mut().unlisted.resize(1, 0);
        let states = self.0.get_mut().state(EmitTo::All)?;
        states.iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn size(&self) -> usize {
        self.0.lock().size()
    }
}
