//! What CREATE INDEX says.

use datafusion::common::{Result, TableReference, not_impl_err, plan_err};
use datafusion::logical_expr::{CreateIndex, Expr as LogicalExpr};

use super::keys::label;

pub(crate) struct Definition {
    pub name: Option<String>,
    pub table: TableReference,
    pub method: Option<String>,
    /// The keys, then the INCLUDE columns.
    pub columns: Vec<LogicalExpr>,
    pub key_count: usize,
    pub leaf_size: Option<usize>,
    /// Whether the volumes round 3D shapes are spheres, and not boxes.
    pub has_spheres: bool,
    pub unique: bool,
    pub if_not_exists: bool,
}

impl Definition {
    pub fn new(statement: &CreateIndex) -> Self {
        Self {
            name: statement.name.clone(),
            table: statement.table.clone(),
            method: statement.using.clone(),
            columns: statement.columns.iter().map(|sort| sort.expr.clone()).collect(),
            key_count: statement.columns.len(),
            leaf_size: None,
            has_spheres: false,
            unique: statement.unique,
            if_not_exists: statement.if_not_exists,
        }
    }

    pub(super) fn check(&self) -> Result<()> {
        if self.unique {
            return not_impl_err!("UNIQUE indexes are not supported: a Bonsai index enforces no constraint");
        }
        if let Some(method) = self.method.as_ref().filter(|method| !method.eq_ignore_ascii_case("bonsai")) {
            return not_impl_err!(
                "the index method {method} is not supported; write USING bonsai, or leave it out"
            );
        }
        if self.name.as_deref() == Some("") {
            return plan_err!("an index name must not be empty");
        }
        if self.key_count == 0 {
            return plan_err!("an index needs at least one key");
        }
        match self.columns.iter().enumerate().find(|(at, column)| self.columns[..*at].contains(column)) {
            Some((_, column)) => plan_err!("the index names {} twice", label(column)),
            None => Ok(()),
        }
    }

    pub(super) fn key_labels(&self) -> Vec<String> {
        self.columns[..self.key_count].iter().map(label).collect()
    }

    pub(super) fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| {
            format!("{}_{}_idx", self.table.table(), self.key_labels().join("_"))
                .replace(|c: char| !c.is_alphanumeric(), "_")
        })
    }
}
