//! Shapes in three dimensions: their Arrow types, their constructors, and mesh files.

mod constructor;
mod kind;
mod mesh;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::{FunctionRegistry, SessionState};

use constructor::Constructor;
use kind::Kind;

/// A name that the session has already keeps its meaning.
pub(crate) fn register(state: &mut SessionState) -> Result<()> {
    for kind in Kind::ALL {
        if !state.scalar_functions().contains_key(kind.name()) {
            state.register_udf(Arc::new(Constructor::new(kind).into()))?;
        }
    }
    if !state.table_functions().contains_key("read_mesh") {
        state.register_udtf("read_mesh", Arc::new(mesh::ReadMesh));
    }
    Ok(())
}
