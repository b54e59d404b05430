//! Which workers are there, and whether a statement that has failed should run again on the others.

use std::sync::Arc;
use std::time::Duration;

use datafusion::common::{DataFusionError, Result, config_datafusion_err, exec_datafusion_err};
use datafusion_distributed::WorkerResolver;
use futures::future::join_all;
use parking_lot::Mutex;
use url::Url;

use crate::links::{Links, address_of};

/// How long a statement waits for a worker whose link has broken. If it answers later, it serves the next.
const PATIENCE: Duration = Duration::from_secs(1);
const MOST_RETRIES: usize = 3;

/// A session's workers.
#[derive(Debug, Clone)]
pub struct Roster {
    all: Arc<[Url]>,
    links: Links,
    notify: fn(String),
    statement: Arc<Mutex<Statement>>,
}

/// The latest one.
#[derive(Debug)]
struct Statement {
    workers: Vec<Url>,
    may_run_again: bool,
}

impl Roster {
    pub(crate) fn new(addresses: &[String], links: Links, notify: fn(String)) -> Result<Self> {
        let all: Vec<Url> = addresses.iter().map(|address| url_of(address.trim())).collect::<Result<_>>()?;
        let statement = Arc::new(Mutex::new(Statement { workers: all.clone(), may_run_again: false }));
        Ok(Self { all: all.into(), links, notify, statement })
    }

    /// Finds the workers for a statement, and counts them. One that is there and cannot serve is an error, and so is none.
    pub(crate) async fn call(&self) -> Result<usize> {
        let (before, mut present, mut absent) =
            (self.statement.lock().workers.clone(), Vec::new(), Vec::new());
        for (url, answer) in self.all.iter().zip(join_all(self.all.iter().map(|url| self.check(url))).await) {
            match answer {
                Ok(()) => present.push(url.clone()),
                Err(error) if self.links.is_broken(url) => absent.push((url, error)),
                Err(error) => return Err(error),
            }
        }
        if present.is_empty() && !absent.is_empty() {
            return Err(absent.swap_remove(0).1);
        }
        for (_, error) in absent.iter().filter(|(url, _)| before.contains(url)) {
            (self.notify)(format!(
                "{}; {} of {} workers go on",
                error.message(),
                present.len(),
                self.all.len()
            ));
        }
        let count = present.len();
        self.statement.lock().workers = present;
        Ok(count)
    }

    async fn check(&self, url: &Url) -> Result<()> {
        if !self.links.is_broken(url) {
            return self.links.check(url).await;
        }
        let (links, own) = (self.links.clone(), url.clone());
        match tokio::time::timeout(PATIENCE, tokio::spawn(async move { links.check(&own).await })).await {
            Ok(answer) => answer.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?,
            Err(_) => {
                Err(exec_datafusion_err!("worker {} cannot be reached: it does not answer", address_of(url)))
            }
        }
    }

    pub(crate) fn allow_retry(&self, is_allowed: bool) {
        self.statement.lock().may_run_again = is_allowed;
    }

    /// Whether the link to one of the statement's workers has broken.
    pub(crate) fn has_lost_one(&self) -> bool {
        self.statement.lock().workers.iter().any(|url| self.links.is_broken(url))
    }

    /// Whether a statement that has just failed, after this many `retries`, has lost a worker and can do without it.
    /// The caller must have passed on none of its rows.
    pub async fn should_retry(&self, retries: usize) -> bool {
        if !std::mem::take(&mut self.statement.lock().may_run_again) || retries >= MOST_RETRIES {
            return false;
        }
        // The error may be another worker's report, and the one that was lost may be back already.
        let (has_lost_one, before) = (self.has_lost_one(), self.statement.lock().workers.clone());
        let retries = self.call().await.is_ok()
            && (has_lost_one || before.iter().any(|url| !self.statement.lock().workers.contains(url)));
        if retries {
            (self.notify)("a worker was lost, so the statement runs again".to_owned());
        }
        retries
    }
}

impl WorkerResolver for Roster {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.statement.lock().workers.clone())
    }
}

fn url_of(address: &str) -> Result<Url> {
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let url = Url::parse(&format!("http://{address}")).ok();
    url.filter(|_| has_port && !address.contains(['/', '@', '?', '#']))
        .ok_or_else(|| config_datafusion_err!("a worker's address must be HOST:PORT, not '{address}'"))
}
