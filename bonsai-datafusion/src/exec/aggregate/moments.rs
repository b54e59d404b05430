//! Variance, covariance, correlation and regression, from a count, means, and sums of products of deviations.
//!
//! Two states merge by the difference of their means, as in Chan, Golub and LeVeque's update. No large square is formed,
//! so a large mean costs no more digits than it does row by row, and equal values keep a variance of exactly 0.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, BooleanArray, Float64Array, UInt64Array, new_empty_array,
};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::kernels::numeric::add;
use datafusion::arrow::datatypes::{DataType, FieldRef, Float64Type, UInt64Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::function::{AccumulatorArgs, StateFieldsArgs};
use datafusion::logical_expr::{Accumulator, AggregateUDFImpl, EmitTo, GroupsAccumulator, Signature};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;

use super::reducer::{States, passing};

/// Places in a state, by argument.
const MEANS: [usize; 2] = [0, 1];
const SQUARES: [usize; 2] = [2, 3];
const PRODUCTS: usize = 4;

/// Which numbers a function's state has after its count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct MomentLayout(&'static [usize]);

impl MomentLayout {
    /// For one of DataFusion's functions. Its grouped `corr` keeps plain sums.
    pub fn of(name: &str, is_grouped: bool) -> Option<Self> {
        match name {
            "var" | "var_pop" | "stddev" | "stddev_pop" => Some(Self(&[MEANS[0], SQUARES[0]])),
            "covar_samp" | "covar_pop" => Some(Self(&[MEANS[0], MEANS[1], PRODUCTS])),
            "corr" if !is_grouped => Some(Self(&[MEANS[0], SQUARES[0], MEANS[1], SQUARES[1], PRODUCTS])),
            _ => name
                .starts_with("regr_")
                .then_some(Self(&[MEANS[1], MEANS[0], SQUARES[1], SQUARES[0], PRODUCTS])),
        }
    }

    fn is_paired(self) -> bool {
        self.0.contains(&PRODUCTS)
    }

    /// Takes states in which an `argument` was always 0, and makes it always each of `values` instead.
    pub fn with_constant(self, mut states: States, argument: usize, values: &Float64Array) -> Result<States> {
        let no_spread: Float64Array = values.unary(spread_of_one);
        for (column, &place) in states[1..].iter_mut().zip(self.0) {
            if place == MEANS[argument] {
                *column = Arc::new(values.clone());
            } else if place == SQUARES[argument] || place == PRODUCTS {
                *column = add(column, &no_spread)?;
            }
        }
        Ok(states)
    }
}

/// An infinity's deviation from itself is NaN.
#[inline]
fn spread_of_one(value: f64) -> f64 {
    if value.is_finite() { 0.0 } else { f64::NAN }
}

type State = (u64, [f64; 5]);

#[derive(Debug)]
struct Moments<const IS_PAIRED: bool> {
    function: ByMoments,
    states: Vec<State>,
}

impl<const IS_PAIRED: bool> Moments<IS_PAIRED> {
    fn columns(&self, states: &[State]) -> States {
        let counts: ArrayRef = Arc::new(UInt64Array::from_iter_values(states.iter().map(|state| state.0)));
        let column = |&place: &usize| {
            Arc::new(Float64Array::from_iter_values(states.iter().map(|state| state.1[place]))) as ArrayRef
        };
        [counts].into_iter().chain(self.function.layout.0.iter().map(column)).collect()
    }

    /// DataFusion's result for one state.
    fn finish(&self, state: &States) -> Result<ScalarValue> {
        let mut stock = self.function.call.create_accumulator()?;
        stock.merge_batch(state)?;
        stock.evaluate()
    }

    #[inline(always)]
    fn add(&mut self, slot: usize, (more, other): State) {
        let (count, own) = &mut self.states[slot];
        if *count == 0 {
            (*count, *own) = (more, other);
        } else if more > 0 {
            let share = more as f64 / (*count + more) as f64;
            let (weight, gaps) = (*count as f64 * share, MEANS.map(|mean| other[mean] - own[mean]));
            for argument in 0..1 + usize::from(IS_PAIRED) {
                own[MEANS[argument]] += gaps[argument] * share;
                own[SQUARES[argument]] += other[SQUARES[argument]] + gaps[argument] * gaps[argument] * weight;
            }
            if IS_PAIRED {
                own[PRODUCTS] += other[PRODUCTS] + gaps[0] * gaps[1] * weight;
            }
            *count += more;
        }
    }
}

impl<const IS_PAIRED: bool> GroupsAccumulator for Moments<IS_PAIRED> {
    fn update_batch(
        &mut self,
        values: &[ArrayRef],
        slots: &[usize],
        filter: Option<&BooleanArray>,
        count: usize,
    ) -> Result<()> {
        self.states.resize(count, State::default());
        let [first, second] = [0, usize::from(IS_PAIRED)].map(|at| values[at].as_primitive::<Float64Type>());
        let passing = filter.map(passing);
        let counted =
            NullBuffer::union(NullBuffer::union(first.nulls(), second.nulls()).as_ref(), passing.as_ref());
        for (row, &slot) in slots.iter().enumerate() {
            if counted.as_ref().is_none_or(|counted| counted.is_valid(row)) {
                let means = [first.value(row), second.value(row)];
                let squares = means.map(spread_of_one);
                self.add(slot, (1, [means[0], means[1], squares[0], squares[1], squares[0] + squares[1]]));
            }
        }
        Ok(())
    }

    fn merge_batch(&mut self, states: &[ArrayRef], slots: &[usize], count: usize) -> Result<()> {
        self.states.resize(count, State::default());
        let counts = states[0].as_primitive::<UInt64Type>().values();
        // A number that the layout lacks is never given out, so any column will do for it.
        let columns: [&[f64]; 5] = std::array::from_fn(|place| {
            let at = self.function.layout.0.iter().position(|&held| held == place).unwrap_or(0);
            &states[1 + at].as_primitive::<Float64Type>().values()[..]
        });
        for (row, &slot) in slots.iter().enumerate() {
            self.add(slot, (counts[row], columns.map(|column| column[row])));
        }
        Ok(())
    }

    fn state(&mut self, emit: EmitTo) -> Result<States> {
        let states = emit.take_needed(&mut self.states);
        Ok(self.columns(&states))
    }

    fn evaluate(&mut self, emit: EmitTo) -> Result<ArrayRef> {
        let states = GroupsAccumulator::state(self, emit)?;
        let rows = states[0].len();
        if IS_PAIRED {
            let finish = |row| self.finish(&Vec::from_iter(states.iter().map(|column| column.slice(row, 1))));
            let results = (0..rows).map(finish).collect::<Result<Vec<_>>>()?;
            let none = new_empty_array(self.function.call.field().data_type());
            return if rows == 0 { Ok(none) } else { ScalarValue::iter_to_array(results) };
        }
        let mut stock = self.function.call.create_groups_accumulator()?;
        stock.merge_batch(&states, &Vec::from_iter(0..rows), rows)?;
        stock.evaluate(EmitTo::All)
    }

    fn convert_to_state(&self, values: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<States> {
        let (mut each, rows) = (self.function.vectorised(), values[0].len());
        each.update_batch(values, &Vec::from_iter(0..rows), filter, rows)?;
        each.state(EmitTo::All)
    }

    fn size(&self) -> usize {
        self.states.capacity() * size_of::<State>()
    }
}

impl<const IS_PAIRED: bool> Accumulator for Moments<IS_PAIRED> {
    fn update_batch(&mut self, values: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::update_batch(self, values, &vec![0; values[0].len()], None, 1)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> Result<()> {
        GroupsAccumulator::merge_batch(self, states, &vec![0; states[0].len()], 1)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let state = self.columns(&[self.states.first().copied().unwrap_or_default()]);
        state.iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        self.finish(&self.columns(&[self.states.first().copied().unwrap_or_default()]))
    }

    fn size(&self) -> usize {
        GroupsAccumulator::size(self)
    }
}

/// One of DataFusion's functions, with this merge in both stages. Its own merges move the mean of equal values, which then
/// seem to vary, and its grouped `corr` keeps sums of squares, which cancel when the mean is large.
#[derive(Debug, Clone)]
pub(crate) struct ByMoments {
    call: Arc<AggregateFunctionExpr>,
    pub layout: MomentLayout,
}

impl ByMoments {
    /// `call` must be of a built-in function.
    pub fn new(call: &Arc<AggregateFunctionExpr>) -> Option<Self> {
        let layout = MomentLayout::of(call.fun().name(), false).filter(|_| !call.is_distinct())?;
        Some(Self { call: Arc::clone(call), layout })
    }

    fn moments<const IS_PAIRED: bool>(&self) -> Box<Moments<IS_PAIRED>> {
        Box::new(Moments { function: self.clone(), states: Vec::new() })
    }

    pub fn vectorised(&self) -> Box<dyn GroupsAccumulator> {
        if self.layout.is_paired() { self.moments::<true>() } else { self.moments::<false>() }
    }
}

impl PartialEq for ByMoments {
    fn eq(&self, other: &Self) -> bool {
        self.call.fun() == other.call.fun()
    }
}

impl Eq for ByMoments {}

impl Hash for ByMoments {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.call.fun().hash(state);
    }
}

impl AggregateUDFImpl for ByMoments {
    fn name(&self) -> &str {
        "by_moments"
    }

    fn signature(&self) -> &Signature {
        self.call.fun().signature()
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.call.fun().return_type(types)
    }

    fn is_nullable(&self) -> bool {
        self.call.fun().is_nullable()
    }

    fn state_fields(&self, call: StateFieldsArgs<'_>) -> Result<Vec<FieldRef>> {
        self.call.fun().state_fields(call)
    }

    fn accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn Accumulator>> {
        Ok(if self.layout.is_paired() { self.moments::<true>() } else { self.moments::<false>() })
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs<'_>) -> bool {
        true
    }

    fn create_groups_accumulator(&self, _: AccumulatorArgs<'_>) -> Result<Box<dyn GroupsAccumulator>> {
        Ok(self.vectorised())
    }
}
