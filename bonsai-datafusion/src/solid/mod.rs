//! Shapes in three dimensions: their Arrow types, their functions, and mesh files.

mod constructor;
mod kind;
mod mesh;
mod pairs;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::ScalarUDF;

use constructor::Constructor;
pub(crate) use constructor::makes_point;
pub(crate) use kind::Kind;
pub(crate) use pairs::{SolidFunction, SolidTest, solid_axis, solid_tests};

/// A name that the session has already keeps its meaning.
pub(crate) fn register(state: &mut SessionState) -> Result<()> {
    let constructors = Kind::ALL.map(Constructor::new).map(ScalarUDF::from);
    for function in constructors.into_iter().chain(SolidFunction::all().map(ScalarUDF::from)) {
        if !state.scalar_functions().contains_key(function.name()) {
            state.register_udf(Arc::new(function))?;
        }
    }
    if !state.table_functions().contains_key("read_mesh") {
        state.register_udtf("read_mesh", Arc::new(mesh::ReadMesh));
    }
    Ok(())
}
