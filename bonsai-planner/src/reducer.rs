//! Reductions of a set, as the planner writes them.

use std::fmt;

use crate::expr::ExprId;
use crate::ops::Arena;

/// A commutative, associative fold. All of them skip NULL.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Monoid {
    Count,
    Sum,
    Min,
    Max,
    Any,
    All,
    /// One with this name, which the host folds.
    Foreign(&'static str),
}

impl Monoid {
    /// Whether a value that comes twice counts as once.
    pub fn is_idempotent(self) -> bool {
        !matches!(self, Monoid::Count | Monoid::Sum | Monoid::Foreign(_))
    }
}

impl fmt::Display for Monoid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Monoid::Foreign(name) => f.write_str(name),
            _ => f.write_str(&format!("{self:?}").to_lowercase()),
        }
    }
}

/// A monoid over one value of each element. The count of a literal is the number of elements.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Reducer {
    pub monoid: Monoid,
    pub value: ExprId,
}

impl Reducer {
    pub fn display(self, arena: &Arena) -> String {
        format!("{}({})", self.monoid, arena.display(self.value))
    }
}
