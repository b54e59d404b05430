//! The set algebra.
//!
//! Every expression is written over the fields of the sets at the leaves. To use a mapped value,
//! a later operator uses the expression that was mapped.

use std::fmt;

use crate::analysis::Order;
use crate::expr::{Arena, ExprId, Side, Value};
use crate::spec::TreeSpec;

#[derive(Debug, Clone)]
pub enum Query {
    Set(Side, TreeSpec),
    Filter(ExprId, Box<Query>),
    /// Each element becomes a tuple of these components.
    Map(Vec<ExprId>, Box<Query>),
    /// Folds each component of a mapped set with the monoid in the same position.
    Reduce(Vec<Monoid>, Box<Query>),
    Product(Box<Query>, Box<Query>),
    /// A few elements among which are the best. Whoever receives them sorts them exactly.
    Best(Best, Box<Query>),
    /// The same elements, but a subtree is taken whole only if they agree there on these keys.
    Group(Vec<ExprId>, Box<Query>),
}

/// The first `k` elements in an order. With `k` of 1, this is argmin or argmax.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Best {
    pub order: Order,
    pub k: usize,
    /// Whether all elements that tie with the last are wanted too.
    pub with_ties: bool,
}

impl Query {
    pub fn filter(self, predicate: ExprId) -> Query {
        Query::Filter(predicate, Box::new(self))
    }

    pub fn map(self, components: Vec<ExprId>) -> Query {
        Query::Map(components, Box::new(self))
    }

    /// Maps to the reducers' values, then reduces.
    pub fn aggregate(self, reducers: &[Reducer]) -> Query {
        let (monoids, values) = reducers.iter().map(|r| (r.monoid, r.value)).unzip();
        Query::Reduce(monoids, Box::new(self.map(values)))
    }

    /// Whether the predicate is true of some element.
    pub fn any(self, arena: &mut Arena, predicate: ExprId) -> Query {
        let value = arena.literal(Value::bool(true));
        self.filter(predicate).aggregate(&[Reducer { monoid: Monoid::Any, value }])
    }

    /// Whether all elements fail to make the predicate true.
    pub fn all_not(self, arena: &mut Arena, predicate: ExprId) -> Query {
        let value = arena.literal(Value::bool(false));
        self.filter(predicate).aggregate(&[Reducer { monoid: Monoid::All, value }])
    }

    pub fn best(self, best: Best) -> Query {
        Query::Best(best, Box::new(self))
    }

    pub fn group(self, keys: Vec<ExprId>) -> Query {
        Query::Group(keys, Box::new(self))
    }

    pub fn product(self, inner: Query) -> Query {
        Query::Product(Box::new(self), Box::new(inner))
    }
}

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
