//! Runs Bonsai's plans on datafusion-distributed's workers.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `coordinator`, `stages` | Plan as one process would, and hand the plan to datafusion-distributed |
//! | `placement`, `files` | Say how rows and files are shared among tasks, and what must stay in one |
//! | `routing`, `cells` | Plan the shuffle of a join of two large sides, and run it |
//! | `obstacles` | Finds why a plan must stay in this process |
//! | `codec`, `messages`, `settings` | Write Bonsai's operators and the session's settings, and read them back |
//! | `roster` | Knows which workers are there, and whether a statement should run again |
//! | `links`, `token`, `tls` | Connect to workers, and name them in errors |
//! | `worker`, `lifeline` | Serve tasks, and stop those that nobody waits for |

mod cells;
mod codec;
mod coordinator;
mod files;
mod lifeline;
mod links;
mod messages;
mod obstacles;
mod placement;
mod roster;
mod routing;
mod settings;
mod stages;
mod tls;
mod token;
mod worker;

/// Internal: shared with the `bonsai` binary, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::coordinator::coordinator;
    pub use crate::roster::Roster;
    pub use crate::worker::serve;
}

/// Plans mean the same only to processes of one version.
const VERSION: &str = env!("CARGO_PKG_VERSION");

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
