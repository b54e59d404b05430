//! The columns that a scan wants of a file.

use datafusion::arrow::datatypes::{Schema, SchemaRef};

use crate::fault::{Attempt, Fault};

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub schema: SchemaRef,
    /// If the user has listed the table's columns: how many there are, and the places of those that are wanted.
    pub positions: Option<(usize, Vec<usize>)>,
    /// Whether the user has chosen any column's type.
    pub has_given_types: bool,
    pub batch_size: usize,
}

impl Request {
    pub fn places_in(&self, file: &Schema) -> Attempt<Vec<Option<usize>>> {
        match &self.positions {
            None => Ok(self.schema.fields().iter().map(|field| file.index_of(field.name()).ok()).collect()),
            Some((columns, places)) if *columns == file.fields().len() => {
                Ok(places.iter().copied().map(Some).collect())
            }
            Some((columns, _)) => Err(Fault::new(format!(
                "there are {} columns, but the table has {columns}",
                file.fields().len()
            ))),
        }
    }
}
