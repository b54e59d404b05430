//! The cluster's two roles, or errors in a build that lacks them.

#[cfg(not(feature = "cluster"))]
pub use absent::{Roster, coordinator, serve};
#[cfg(feature = "cluster")]
pub use bonsai_cluster::internal::{Roster, coordinator, serve};

#[cfg(not(feature = "cluster"))]
mod absent {
    use std::net::SocketAddr;
    use std::path::Path;
    use std::sync::Arc;

    use datafusion::common::{Result, config_err};
    use datafusion::execution::runtime_env::RuntimeEnv;
    use datafusion::prelude::{SessionConfig, SessionContext};

    const ADVICE: &str = "this build has no cluster; build it with --features cluster";

    #[derive(Clone)]
    pub enum Roster {}

    impl Roster {
        pub async fn should_retry(&self, _: usize) -> bool {
            match *self {}
        }
    }

    pub fn coordinator(
        _: SessionConfig,
        _: Arc<RuntimeEnv>,
        _: (&[String], Option<&Path>),
        _: fn(String),
    ) -> Result<(SessionContext, Roster)> {
        config_err!("{ADVICE}")
    }

    pub async fn serve(
        _: &str,
        _: (Option<[&Path; 2]>, Option<&Path>),
        _: Arc<RuntimeEnv>,
        _: impl FnOnce(SocketAddr),
    ) -> Result<()> {
        config_err!("{ADVICE}")
    }
}
