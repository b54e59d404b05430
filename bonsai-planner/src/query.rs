//! The set algebra.
//!
//! Every expression is written over the fields of the sets at the leaves. To use a mapped value,
//! a later operator uses the expression that was mapped.

use crate::analysis::Order;
use crate::expr::{ExprId, Side};
use crate::ops::Arena;
use crate::reducer::{Monoid, Reducer};
use crate::spec::TreeSpec;
use crate::value::Value;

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

    pub fn any(self, arena: &mut Arena) -> Query {
        self.aggregate(&[Reducer { monoid: Monoid::Any, value: arena.literal(Value::bool(true)) }])
    }

    pub fn not_any(self, arena: &mut Arena) -> Query {
        self.aggregate(&[Reducer { monoid: Monoid::All, value: arena.literal(Value::bool(false)) }])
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
