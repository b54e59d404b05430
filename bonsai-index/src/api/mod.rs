//! The public interface: an index on record batches, and typed queries that are compiled against it.

mod arrays;
mod compile;
mod error;
mod evaluate;
mod gather;
mod index;
mod run;

pub use arrays::{Parameters, array};
pub use compile::Compiler;
pub use error::Error;
pub use index::{Index, IndexBuilder};
pub use run::{Compiled, Work};
