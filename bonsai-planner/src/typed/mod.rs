//! The public, typed way to write a set query. It names columns and builds operators, and knows no tree.

mod expr;
mod reduction;
mod set;
mod syntax;

pub use {expr::*, reduction::*, set::*, syntax::*};
