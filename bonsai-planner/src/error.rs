//! Why a query is refused.

use crate::value::Type;

/// A query that is not well formed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PlanError {
    #[error("{operator} does not apply to {operands:?}")]
    Operands { operator: String, operands: Vec<Type> },
    #[error("a filter needs a boolean predicate, not {0}")]
    Predicate(Type),
    #[error("{monoids} reductions were given for elements of {components} components")]
    Components { monoids: usize, components: usize },
    #[error("a reduction gives one value, so no set operator applies to it")]
    NotASet,
    #[error("a reduction is of a field that the query lacks")]
    NoField,
    #[error("a search must want at least one element")]
    NoneWanted,
    #[error("a product needs one outer and one inner set")]
    Sides,
    #[error("an expression is nested more than {0} deep")]
    TooDeep(usize),
}
