//! Runs Bonsai's plans on datafusion-distributed's workers.
//!
//! | Stage | Job |
//! | --- | --- |
//! | `coordinator` | Plans as one process would, and hands the plan to datafusion-distributed |
//! | `placement` | Says how each join's inputs reach the workers, and what must stay in one task |
//! | `codec`, `settings` | Write Bonsai's operators and the session's settings, and read them back |
//! | `links`, `token` | Connect to workers, and name them in errors |
//! | `worker` | Serves tasks |

mod codec;
mod coordinator;
mod links;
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
