//! Computes a join's [terms](super::plan::Terms) for one round. It relies on `plan` and `prepare`.
//!
//! One side is *folded*: its rows count only as sums of states, one for each class. The other is *kept*: each of its rows
//! gives a row of partial states for each class that it meets. Cursors find the matches as cells of the inner side.
//!
//! | Folded side | Method |
//! | --- | --- |
//! | Inner | *Gather*: every cell's state is made once, and each outer row merges those of its cells |
//! | Outer | *Scatter*: each outer row is added to its cells, whose states are then pushed down to the inner rows |
//!
//! Either way, each matching pair is in just one cell, and so counts once.

mod folds;
mod morsel;
mod operands;
mod output;
mod products;
mod sets;
mod tally;

pub(super) use morsel::{Folding, FoldingMorsel};
pub(super) use output::states_of_rows;
