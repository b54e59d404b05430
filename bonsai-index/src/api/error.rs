use bonsai_planner::internal::PlanError;

use crate::error::IndexError;

/// Why an index could not be built, or a query could not be compiled or run. Its text names the cause.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);

impl Error {
    pub(super) fn of(cause: impl std::fmt::Display) -> Self {
        Self(cause.to_string())
    }
}

/// An error on its way out. As [`Error`]s, the internal ones would become part of the public interface.
pub(super) struct Fault(pub Error);

impl From<PlanError> for Fault {
    fn from(cause: PlanError) -> Self {
        Self(Error::of(cause))
    }
}

impl From<IndexError> for Fault {
    fn from(cause: IndexError) -> Self {
        Self(Error::of(cause))
    }
}

impl From<String> for Fault {
    fn from(cause: String) -> Self {
        Self(Error(cause))
    }
}

pub(super) type Attempt<T> = Result<T, Fault>;
