//! The public, typed way to write a set query. It names columns, and knows no tree.

mod expr;
mod reduction;
mod set;
mod syntax;

pub use expr::{Axis, Datum, Expr, Number, Scalar, constant, lanes, parameter, point3};
pub use reduction::{Folder, Reduction, States, Sum, folder};
pub use set::{Draft, Element, Ending, Mapped, Outcome, Set, SetQuery, open};
pub use syntax::{Column, Held, Syntax, held};
