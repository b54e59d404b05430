//! The mark on a column whose text has become dates, or numbers with NULLs. It says how they were written.

use datafusion::arrow::datatypes::{DataType, Field};
use serde::{Deserialize, Serialize};

use crate::moments::Order;

const KEY: &str = "bonsai.written";

#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Written {
    /// A cast keeps a field's metadata, but not its type.
    pub data_type: String,
    pub null_word: Option<String>,
    pub format: Option<String>,
    /// The zone that the format spells, in seconds east of UTC.
    pub offset: Option<i32>,
    /// A column of text that has a format, and no order, holds dates that are ambiguous.
    pub order: Option<Order>,
    pub has_decimal_comma: bool,
    /// Whether all this gives each cell its own text back.
    pub is_exact: bool,
}

impl Written {
    pub fn of(field: &Field) -> Option<Self> {
        let written: Self = serde_json::from_str(field.metadata().get(KEY)?).ok()?;
        (written.data_type == field.data_type().to_string()).then_some(written)
    }

    pub fn is_on(field: &Field) -> bool {
        let has_marked_part = match field.data_type() {
            DataType::Struct(parts) => parts.iter().any(|part| Self::is_on(part)),
            _ => false,
        };
        has_marked_part || field.metadata().contains_key(KEY)
    }

    pub fn mark(self, field: Field) -> Field {
        let mark = serde_json::to_string(&Self { data_type: field.data_type().to_string(), ..self });
        field.with_metadata(mark.map(|mark| (KEY.to_owned(), mark)).into_iter().collect())
    }
}
