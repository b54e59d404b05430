//! The harness for SQL tests, which compare Bonsai with stock DataFusion.

mod cramped;
pub mod fuzz;
pub mod parsers;
mod product;
mod session;
mod slt;

pub use cramped::Cramped;
pub use product::register_product;
pub use session::{Mode, Outcome, Session, sorted_lines};
pub use slt::run_script;
