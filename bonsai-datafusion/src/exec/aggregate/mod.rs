//! The aggregates that a traversal computes. Each gives partial states, which DataFusion's final aggregate merges.
//!
//! A few are *stored*: a tree keeps their reductions, and the driver folds them. Any other is a [`Call`], whose states are
//! Arrow arrays that its own accumulator merges, so that its types and overflow are DataFusion's. This relies on `eval`.

mod call;
mod distinct_count;
mod moments;
mod reducer;
mod stored;

pub(crate) use call::{Algebra, Call, Operand, is_builtin};
pub(crate) use distinct_count::DistinctCount;
pub(crate) use moments::{ByMoments, MomentLayout};
pub(crate) use reducer::{Arguments, Reducer, Running, States, interleaved};
pub(crate) use stored::{Aggregate, AggregateKind, Folded, repeated_states};
