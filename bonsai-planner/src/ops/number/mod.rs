//! Functions of numbers, whose rules are formulas of the plain operators beside this folder.
//!
//! A rule applies the query's own operation to the ends of intervals wherever the *computed* function is monotone, and
//! so needs no allowance for rounding. Where it is only nearly so, as in the system's library, the ends are widened.

mod angle;
mod calendar;
mod cast;
mod library;

pub use {angle::*, calendar::*, cast::*, library::*};
