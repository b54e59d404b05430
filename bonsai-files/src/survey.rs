//! What reading a file through once has found.

use datafusion::arrow::datatypes::{Field, Schema};

use crate::columns::Finding;
use crate::dialect::Dialect;
use crate::json::Repairs;
use crate::parallel::Divided;
use crate::workbook::Sheet;

/// What a second reading needs to know.
#[derive(Debug)]
pub(crate) enum Layout {
    Csv(Dialect),
    Json(Repairs),
    Bed,
    Gff,
    /// With the names of its samples.
    Vcf(Vec<String>),
}

#[derive(Debug)]
pub(crate) struct Survey {
    /// With plain types.
    pub schema: Schema,
    pub findings: Vec<Finding>,
    pub rows: usize,
    pub layout: Layout,
    /// For notes.
    pub path: String,
    /// `None` if it is read from start to end.
    pub divided: Option<Divided>,
    /// What is read in place of a workbook.
    pub sheet: Option<Sheet>,
}

impl Survey {
    pub fn new(schema: Schema, findings: Vec<Finding>, rows: usize, layout: Layout) -> Self {
        Self { schema, findings, rows, layout, path: String::new(), divided: None, sheet: None }
    }

    /// Of a file that has one column for each finding.
    pub fn of_columns(findings: Vec<Finding>, rows: usize, layout: Layout) -> Self {
        let fields =
            findings.iter().map(|finding| Field::new(finding.path.concat(), finding.plain.clone(), true));
        Self::new(Schema::new(Vec::from_iter(fields)), findings, rows, layout)
    }
}
