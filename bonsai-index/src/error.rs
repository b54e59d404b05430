//! Why a tree cannot be built, or a program cannot run on it.

use arrow::datatypes::DataType;
use bonsai_planner::internal::{Form, PlanError};

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IndexError {
    #[error("a tree cannot hold {0} rows; the limit is about 4 billion")]
    TooManyRows(usize),
    #[error("a tree cannot have a key of type {0}")]
    KeyType(DataType),
    #[error("a {form:?} takes structs or fixed-size lists of {} numbers, not {data_type}", form.numbers())]
    ShapeType { form: Form, data_type: DataType },
    #[error("{0}")]
    Invalid(String),
    #[error("the query needs the relation {name} of a {:?} and a {:?}, which was not supplied", forms[0], forms[1])]
    NoRelation { name: String, forms: [Form; 2] },
    #[error(transparent)]
    Plan(#[from] PlanError),
    #[error("the build was cancelled")]
    Cancelled,
    #[error("the program does not fit the tree: {0}")]
    Mismatch(String),
}

pub(crate) type Result<T, E = IndexError> = std::result::Result<T, E>;

/// Returns an [`IndexError::Invalid`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err(format!($($message)*).into())
    };
}
pub(crate) use refuse;

impl From<String> for IndexError {
    fn from(cause: String) -> Self {
        Self::Invalid(cause)
    }
}
