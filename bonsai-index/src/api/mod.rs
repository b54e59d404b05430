//! The public interface: an index on record batches, and typed queries that are compiled against it.

mod arrays;
mod compile;
mod evaluate;
mod gather;
mod index;
mod run;

pub use arrays::{Parameters, array};
pub use compile::Compiler;
pub use index::{Index, IndexBuilder};
pub use run::{Compiled, Work};

use crate::error::IndexError;

/// Why an index could not be built, or a query could not be compiled or run. Its text names the cause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    /// A `From` would make the internal error part of the public interface.
    fn of(cause: IndexError) -> Self {
        Self(cause.to_string())
    }
}
