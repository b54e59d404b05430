#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum IndexError {
    #[error("a tree cannot hold {0} rows; the limit is about 4 billion")]
    TooManyRows(usize),
    #[error("a tree cannot have a key of type {0}")]
    KeyType(arrow::datatypes::DataType),
    #[error("the build was cancelled")]
    Cancelled,
    #[error("the program does not fit the tree: {0}")]
    Mismatch(String),
}
