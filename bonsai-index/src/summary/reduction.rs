//! Stored reductions. A state is any number of 64-bit words, and the driver's accumulators hold the same states.

use std::sync::Arc;

use bonsai_planner::internal::{Fold, Folder, Kinds, Part, Summary};

use super::{Beneath, PackedNode, Stored, Summarised, Summariser};
use crate::column::{Native, Packed, with_native};
use crate::error::Result;

/// A commutative monoid on states of `WORDS` words. That of floats is associative but for its last bits.
pub(crate) trait Reduce<const WORDS: usize>: Copy + Sync {
    const EMPTY: [u64; WORDS];

    /// The state for one value that is not NULL.
    fn of_value<T: Native>(value: T) -> [u64; WORDS];

    fn merge(a: [u64; WORDS], b: [u64; WORDS]) -> [u64; WORDS];

    /// `state` merged with itself, `times` in all, which is not 0.
    fn repeat(state: [u64; WORDS], times: u32) -> [u64; WORDS];

    /// Gives the state for the row at a position.
    fn of_rows<T: Native>(self, values: &[T], kinds: Option<&[u8]>) -> impl Fn(usize) -> [u64; WORDS] + Sync {
        move |at| match kinds {
            Some(kinds) if kinds[at] == Kinds::NULL.bits() => Self::EMPTY,
            _ => Self::of_value(values[at]),
        }
    }
}

/// A row for each: its words, its empty state, that of a value, its merge and its repetition.
macro_rules! reductions {
    ($($name:ident: $words:literal, $empty:expr, |$value:tt| $of:expr, |$a:tt, $b:tt| $merge:expr, |$state:tt, $times:tt| $repeat:expr;)*) => {$(
        #[derive(Clone, Copy)]
        pub(crate) struct $name;

        impl Reduce<$words> for $name {
            const EMPTY: [u64; $words] = $empty;

            #[inline(always)]
            fn of_value<T: Native>($value: T) -> [u64; $words] {
                $of
            }

            #[inline(always)]
            fn merge($a: [u64; $words], $b: [u64; $words]) -> [u64; $words] {
                $merge
            }

            #[inline(always)]
            fn repeat($state: [u64; $words], $times: u32) -> [u64; $words] {
                $repeat
            }
        }
    )*};
}

reductions! {
    Count: 1, [0], |_| [1], |[a], [b]| [a.wrapping_add(b)], |[a], times| [a.wrapping_mul(times.into())];
    WrappingSum: 1, [0], |value| [value.lane()], |a, b| Count::merge(a, b), |a, times| Count::repeat(a, times);
    WideSum: 2, [0; 2], |value| halves(value.value().as_int()),
        |a, b| halves(wide(a).wrapping_add(wide(b))), |a, times| halves(wide(a).wrapping_mul(times.into()));
    FloatSum: 1, [0], |value| [value.to_float().to_bits()],
        |[a], [b]| [(f64::from_bits(a) + f64::from_bits(b)).to_bits()],
        |[a], times| [(f64::from_bits(a) * f64::from(times)).to_bits()];
    Min: 1, [u64::MAX], |value| [value.ordinal()], |[a], [b]| [a.min(b)], |a, _| a;
    Max: 1, [0], |value| [value.ordinal()], |[a], [b]| [a.max(b)], |a, _| a;
}

/// Runs `$body` with `$reduce` as the [`Reduce`] for `$fold`. Of a user's fold, the driver only counts.
macro_rules! with_reduce {
    ($fold:expr, $reduce:ident => $body:expr) => {
        with_reduce!($fold, $reduce => $body; Fold::Count | Fold::Foreign(..) => Count, Fold::Sum => WrappingSum,
            Fold::WideSum => WideSum, Fold::FloatSum => FloatSum, Fold::Min => Min, Fold::Max => Max)
    };
    ($fold:expr, $reduce:ident => $body:expr; $($pattern:pat => $name:ident),*) => {
        match $fold {
            $($pattern => {
                let $reduce = $crate::summary::$name;
                $body
            })*
        }
    };
}
pub(crate) use with_reduce;

#[inline(always)]
pub(crate) fn wide([low, high]: [u64; 2]) -> i128 {
    i128::from(high) << 64 | i128::from(low)
}

#[inline(always)]
fn halves(number: i128) -> [u64; 2] {
    [number as u64, (number >> 64) as u64]
}

/// Where a node's state is found. Most columns need no room for count, minimum or maximum.
pub(crate) enum NodeStates {
    /// One node's words after another's.
    Own(Vec<u64>),
    RowCount,
    /// In one end of its interval.
    End(Packed),
    /// It is 1, since every node has a row.
    Witness,
}

impl NodeStates {
    #[inline(always)]
    pub fn of<const WORDS: usize>(&self, nodes: &[PackedNode], node: usize) -> [u64; WORDS] {
        match self {
            NodeStates::Own(states) => states.as_chunks().0[node],
            NodeStates::RowCount => [nodes[node].rows.len.into(); WORDS],
            NodeStates::End(ends) => [with_native!(ends.ty(), T => ends.slice::<T>()[node].ordinal()); WORDS],
            NodeStates::Witness => [1; WORDS],
        }
    }
}

impl Summariser for Fold {
    fn summary(&self) -> Summary {
        Summary::Reduction(*self)
    }

    fn summarise(&self, rows: &Beneath<'_>, earlier: &Summarised) -> Result<Stored> {
        fn own<R: Reduce<WORDS>, const WORDS: usize>(reduce: R, rows: &Beneath<'_>) -> Result<NodeStates> {
            let states = with_native!(rows.values.ty(), T => {
                rows.fold(R::EMPTY, reduce.of_rows::<T>(rows.values.slice(), rows.kinds), R::merge)
            });
            Ok(NodeStates::Own(states?.into_flattened()))
        }
        let lacks = |kinds| !rows.source.facts().kinds.intersects(kinds);
        let end = earlier.part(Part::Word(Summary::INTERVAL, usize::from(*self == Fold::Max)));
        Ok(Stored::Reduction(match (self, end) {
            (Fold::Count, _) if lacks(Kinds::NULL) => NodeStates::RowCount,
            (Fold::Min | Fold::Max, Some(end)) if lacks(Kinds::NAN) => NodeStates::End(end.clone()),
            _ => with_reduce!(*self, reduce => own(reduce, rows))?,
        }))
    }
}

/// A user's reduction, with the fold that names it.
impl Summariser for (Fold, Arc<dyn Folder>) {
    fn summary(&self) -> Summary {
        Summary::Reduction(self.0)
    }

    fn summarise(&self, rows: &Beneath<'_>, _: &Summarised) -> Result<Stored> {
        let mut states = self.1.states(rows.nodes.len());
        let is_value = |at: &usize| rows.kinds.is_none_or(|kinds| kinds[*at] != Kinds::NULL.bits());
        for (id, node) in rows.nodes.iter().enumerate() {
            if node.children.len == 0 {
                node.rows.range().filter(is_value).for_each(|at| states.add(id, rows.values.lane(at)));
            }
            node.children.range().for_each(|child| states.merge_within(id, child));
        }
        Ok(Stored::Foreign(states))
    }
}
