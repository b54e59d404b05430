//! The join operator.
//!
//! | Folder | Job |
//! | --- | --- |
//! | `plan` | What is known before any data: the keys, the set query, the output |
//! | `prepare` | Turns a chunk of each side into a *round*: two trees and a traversal |
//! | `run` | Reads the inputs, schedules rounds, and shares each among all partitions |
//!
//! *Left* and *right* are the SQL join's sides. *Inner* is the side that is searched, and *outer*
//! the side that searches; which is which is settled at run time.

mod exec;
mod plan;
mod prepare;
mod run;

use std::ops::{Index, IndexMut};

pub(crate) use exec::BonsaiJoinExec;
pub(crate) use plan::{Fused, JoinPlan, JoinSearch, Numbering, StockJoin};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hand {
    Left,
    Right,
}

impl Hand {
    pub const BOTH: [Hand; 2] = [Hand::Left, Hand::Right];

    pub fn other(self) -> Hand {
        Hand::BOTH[1 - self as usize]
    }

    pub fn name(self) -> &'static str {
        ["left", "right"][self as usize]
    }
}

/// A value for each side of a join.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Both<T>(pub [T; 2]);

impl<T> Both<T> {
    pub fn new(value: impl FnMut(Hand) -> T) -> Self {
        Self(Hand::BOTH.map(value))
    }

    pub fn try_new<E>(mut value: impl FnMut(Hand) -> Result<T, E>) -> Result<Self, E> {
        Ok(Self([value(Hand::Left)?, value(Hand::Right)?]))
    }
}

impl<T> Index<Hand> for Both<T> {
    type Output = T;
    fn index(&self, hand: Hand) -> &T {
        &self.0[hand as usize]
    }
}

impl<T> IndexMut<Hand> for Both<T> {
    fn index_mut(&mut self, hand: Hand) -> &mut T {
        &mut self.0[hand as usize]
    }
}
