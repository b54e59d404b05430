//! Shapes in three dimensions: their Arrow types, their functions, and mesh files.

mod constructor;
mod kind;
mod mesh;
mod pairs;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SessionState;
use datafusion::logical_expr::ScalarUDF;

use crate::session::add_functions;
use constructor::Constructor;
pub(crate) use constructor::makes_point;
pub(crate) use kind::Kind;
pub(crate) use pairs::{SolidFunction, SolidTest, solid_axis, solid_tests};

pub(crate) fn register(state: &mut SessionState) -> Result<()> {
    let constructors = Kind::ALL.map(Constructor::new).map(ScalarUDF::from);
    let functions = constructors.into_iter().chain(SolidFunction::all().map(ScalarUDF::from));
    add_functions(state, functions.map(Arc::new), mesh::READ_MESH)
}
