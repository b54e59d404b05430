//! The states that queries have computed for a segment's subtrees, kept for later ones.
//!
//! A segment's rows never change, so a state stays right for as long as the segment lives. All are reserved from the pool,
//! and any may be missing.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, UInt32Array};
use datafusion::arrow::compute::take_arrays;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use parking_lot::Mutex;

use crate::Expr;
use crate::eval::{concatenated, same_expr, sizes};

/// A segment keeps those of the aggregates that were planned last.
const MOST_AGGREGATES: usize = 32;
/// Larger states, such as lists of many values, are not worth their room.
const MOST_BYTES_PER_STATE: usize = 1024;
const BYTES_PER_PLACE: usize = 16;

/// What an aggregate computes, over the table's schema.
pub(crate) struct Identity {
    pub function: Arc<AggregateFunctionExpr>,
    /// Its filter, if it has one, and then its arguments and sort keys.
    pub exprs: Vec<Expr>,
    /// A user's function may have other states then.
    pub is_grouped: bool,
}

impl Identity {
    fn is(&self, other: &Self) -> bool {
        let traits = |Self { function, exprs, is_grouped }: &Self| {
            let order = Vec::from_iter(function.order_bys().iter().map(|key| key.options));
            (
                function.is_distinct(),
                function.ignore_nulls(),
                function.expressions().len(),
                order,
                exprs.len(),
                *is_grouped,
            )
        };
        self.function.fun() == other.function.fun()
            && traits(self) == traits(other)
            && self.exprs.iter().zip(&other.exprs).all(|(a, b)| same_expr(a, b))
    }
}

#[derive(Default)]
pub(crate) struct KeptStates(Mutex<Vec<(Identity, Arc<NodeStates>)>>);

impl KeptStates {
    /// With whether it had been asked for before.
    pub fn of(&self, identity: Identity, memory: &MemoryReservation) -> (Arc<NodeStates>, bool) {
        let mut all = self.0.lock();
        let known = all.iter().position(|(held, _)| held.is(&identity)).map(|at| all.remove(at).1);
        let was_known = known.is_some();
        let states = known
            .unwrap_or_else(|| Arc::new(NodeStates { held: Mutex::default(), memory: memory.new_empty() }));
        all.insert(0, (identity, Arc::clone(&states)));
        all.truncate(MOST_AGGREGATES);
        (states, was_known)
    }
}

/// One aggregate's.
#[derive(Debug)]
pub(crate) struct NodeStates {
    held: Mutex<Held>,
    memory: MemoryReservation,
}

#[derive(Debug, Default)]
struct Held {
    /// Each node's row of the columns.
    places: HashMap<u32, u32>,
    columns: Vec<ArrayRef>,
    are_too_large: bool,
}

impl NodeStates {
    pub fn are_too_large(&self) -> bool {
        self.held.lock().are_too_large
    }

    pub fn has(&self, node: u32) -> bool {
        self.held.lock().places.contains_key(&node)
    }

    /// It must have each of them, and there must be at least one.
    pub fn get(&self, nodes: impl Iterator<Item = u32>) -> Result<Vec<ArrayRef>> {
        let held = self.held.lock();
        Ok(take_arrays(
            &held.columns,
            &UInt32Array::from_iter_values(nodes.map(|node| held.places[&node])),
            None,
        )?)
    }

    /// Keeps a state for each of `nodes`, if there is room.
    pub fn keep(&self, nodes: &[u32], states: &[ArrayRef]) -> Result<()> {
        let bytes: usize = states.iter().map(sizes).map(|(own, viewed)| own + viewed).sum();
        let mut held = self.held.lock();
        held.are_too_large |= bytes > MOST_BYTES_PER_STATE * nodes.len();
        let is_new = nodes.iter().any(|node| !held.places.contains_key(node));
        if held.are_too_large
            || !is_new
            || self.memory.try_grow(bytes + BYTES_PER_PLACE * nodes.len()).is_err()
        {
            return Ok(());
        }
        let first = held.columns.first().map_or(0, |column| column.len() as u32);
        let longer = |(at, more): (usize, &ArrayRef)| {
            concatenated(&Vec::from_iter(held.columns.get(at).into_iter().chain([more]).cloned()))
        };
        held.columns = states.iter().enumerate().map(longer).collect::<Result<_>>()?;
        held.places.extend(nodes.iter().copied().zip(first..));
        Ok(())
    }
}
