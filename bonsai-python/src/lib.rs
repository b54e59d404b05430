//! The native half of the Python package. `python/bonsai_sql` is the interface.

mod categories;
mod connection;
mod import;
mod parameters;
mod query;
mod reader;
mod rows;
mod tables;
mod variables;
mod waiting;

use pyo3::create_exception;
use pyo3::exceptions::PyException;
use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

create_exception!(bonsai_sql, Error, PyException, "A statement failed.");

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add_class::<connection::Session>()?;
    module.add_class::<query::Query>()?;
    module.add_class::<reader::Reader>()?;
    module.add("CATEGORIES", categories::KEY)?;
    module.add("Error", module.py().get_type::<Error>())?;
    module.add("__version__", env!("CARGO_PKG_VERSION"))
}
