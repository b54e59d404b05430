//! Runs Bonsai's plans on datafusion-distributed's workers.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `coordinator` | Plans as one process would, and hands the plan to datafusion-distributed |
//! | `placement`, `files` | Say how rows and files are shared among tasks, and what must stay in one |
//! | `obstacles` | Finds why a plan must stay in this process |
//! | `codec`, `settings` | Write Bonsai's operators and the session's settings, and read them back |
//! | `links`, `token` | Connect to workers, and name them in errors |
//! | `worker`, `lifeline` | Serve tasks, and stop those that nobody waits for |

mod codec;
mod coordinator;
mod files;
mod lifeline;
mod links;
mod obstacles;
mod placement;
mod settings;
mod token;
mod worker;

/// Internal: shared with the `bonsai` binary, and free to change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::coordinator::coordinator;
    pub use crate::worker::serve;
}

/// Plans mean the same only to processes of one version.
const VERSION: &str = env!("CARGO_PKG_VERSION");

type Plan = std::sync::Arc<dyn datafusion::physical_plan::ExecutionPlan>;
