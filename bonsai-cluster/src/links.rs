//! Connections to workers. Every error that comes through one names its worker.

use std::collections::{HashMap, HashSet};
use std::error::Error;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, config_datafusion_err, exec_datafusion_err, exec_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion_distributed::grpc::{BoxCloneSyncChannel, create_worker_client};
use datafusion_distributed::{
    ChannelResolver, CoordinatorToWorkerMsg, ExecuteTaskRequest, GetWorkerInfoRequest, GetWorkerInfoResponse,
    MaybeEncoded, SetPlanRequest, TaskMetrics, WorkerChannel, WorkerToCoordinatorMsg,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use http::HeaderMap;
use parking_lot::Mutex;
use tonic::transport::{Certificate, Channel, ClientTlsConfig};
use tonic::{Code, Status};
use tower::ServiceExt;
use url::Url;

use crate::token::Token;
use crate::{Plan, VERSION, settings, tls};

/// A peer that vanishes closes no connection, so both ends ping.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(3);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A worker forgets a task that nobody has named for ten minutes, as when a join is still reading its other input.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);
/// Far above one stream's window, so that streams that wait cannot hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

#[derive(Debug, Clone)]
pub(crate) struct Links {
    token: Option<Token>,
    /// With one, every link has TLS.
    authority: Option<Certificate>,
    channels: Arc<Mutex<HashMap<Url, Channel>>>,
    /// The workers whose links have broken since they last answered a check.
    broken: Arc<Mutex<HashSet<Url>>>,
}

impl Links {
    pub fn new(token: Option<Token>, authority: Option<&Path>) -> Result<Self> {
        let authority = authority.map(tls::authority).transpose()?;
        Ok(Self { token, authority, channels: Arc::default(), broken: Arc::default() })
    }

    pub fn is_broken(&self, url: &Url) -> bool {
        self.broken.lock().contains(url)
    }

    /// Whether a worker is there, takes the token, and is of this version.
    pub async fn check(&self, url: &Url) -> Result<()> {
        let mut link = self.get_worker_client_for_url(url).await?;
        let version = link.get_worker_info(GetWorkerInfoRequest {}).await?.version;
        self.broken.lock().remove(url);
        match version {
            version if version == VERSION => Ok(()),
            other => exec_err!("worker {} has version '{other}', and this is {VERSION}", address_of(url)),
        }
    }

    fn client(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        let token = self.token.clone();
        let signed = self.channel(url)?.map_request(move |mut request| {
            token.iter().for_each(|token| token.sign(&mut request));
            request
        });
        Ok(create_worker_client(BoxCloneSyncChannel::new(signed)))
    }

    fn channel(&self, url: &Url) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(url) {
            return Ok(channel.clone());
        }
        let invalid =
            |error: &dyn Error| config_datafusion_err!("worker {}: {}", address_of(url), root_cause(error));
        let scheme = if self.authority.is_some() { "https" } else { "http" };
        let address = format!("{scheme}://{}", address_of(url));
        let mut endpoint = Channel::from_shared(address).map_err(|error| invalid(&error))?;
        if let Some(authority) = self.authority.clone() {
            let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            let tls =
                ClientTlsConfig::new().ca_certificate(authority).domain_name(host).timeout(PING_TIMEOUT);
            endpoint = endpoint.tls_config(tls).map_err(|error| invalid(&error))?;
        }
        let channel = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .connect_lazy();
        channels.insert(url.clone(), channel.clone());
        Ok(channel)
    }
}

#[async_trait]
impl ChannelResolver for Links {
    async fn get_worker_client_for_url(&self, url: &Url) -> Result<Box<dyn WorkerChannel>> {
        Ok(Box::new(Link { inner: self.client(url)?, url: url.clone(), links: self.clone() }))
    }
}

/// A URL leaves out port 80.
pub(crate) fn address_of(url: &Url) -> String {
    format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default())
}

pub(crate) fn root_cause(error: &dyn Error) -> String {
    let causes = std::iter::successors(error.source(), |&cause| cause.source());
    causes.last().map_or_else(|| error.to_string(), ToString::to_string)
}

struct Link {
    inner: Box<dyn WorkerChannel>,
    url: Url,
    links: Links,
}

impl Link {
    fn blame(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let (url, broken) = (self.url.clone(), Arc::clone(&self.links.broken));
        move |error| {
            let address = address_of(&url);
            let Some(status) = error.source().and_then(|source| source.downcast_ref::<Status>()) else {
                return error.context(format!("Reported by worker {address}"));
            };
            let cause =
                if status.source().is_some() { root_cause(status) } else { status.message().to_owned() };
            let causes = std::iter::successors(status.source(), |&cause| cause.source());
            // That is how rustls reports a certificate or a handshake that it rejects.
            let is_rejected = causes
                .filter_map(|cause| cause.downcast_ref::<std::io::Error>())
                .any(|cause| cause.kind() == ErrorKind::InvalidData);
            if status.code() != Code::Unauthenticated && !is_rejected {
                broken.lock().insert(url.clone());
                return exec_datafusion_err!("worker {address} cannot be reached: {cause}");
            }
            broken.lock().remove(&url);
            match is_rejected {
                true => {
                    exec_datafusion_err!("worker {address} has no TLS that --tls-ca vouches for: {cause}")
                }
                false => exec_datafusion_err!("worker {address} refused the request: {cause}"),
            }
        }
    }

    /// Names a task to its worker until this is dropped, by offering it an empty plan. It keeps the one that it has.
    fn remind(
        &self,
        request: &SetPlanRequest,
        context: &Arc<TaskContext>,
    ) -> impl Future<Output = ()> + use<> {
        let (links, url, context, task_key) =
            (self.links.clone(), self.url.clone(), Arc::clone(context), request.task_key);
        async move {
            loop {
                tokio::time::sleep(REMINDER_INTERVAL).await;
                let reminder = SetPlanRequest {
                    task_key,
                    task_count: 1,
                    plan: MaybeEncoded::Encoded(Vec::new()),
                    work_unit_feed_declarations: Vec::new(),
                    target_worker_url: url.clone(),
                    query_start_time_ns: 0,
                };
                if let Ok(mut client) = links.client(&url) {
                    let (headers, metrics) = Default::default();
                    let _ = client
                        .coordinator_channel(headers, reminder, stream::empty().boxed(), metrics, &context)
                        .await;
                }
            }
        }
    }
}

fn operators(plan: &Plan) -> usize {
    1 + plan.children().into_iter().map(operators).sum::<usize>()
}

#[async_trait]
impl WorkerChannel for Link {
    async fn coordinator_channel(
        &mut self,
        mut headers: HeaderMap,
        request: SetPlanRequest,
        sent: BoxStream<'static, CoordinatorToWorkerMsg>,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<BoxStream<'static, Result<WorkerToCoordinatorMsg>>> {
        settings::write(context.session_config().options(), &mut headers)?;
        let operators = if let MaybeEncoded::Decoded(plan) = &request.plan { operators(plan) } else { 0 };
        let remind = self.remind(&request, context);
        let received = self.inner.coordinator_channel(headers, request, sent, metrics, context).await;
        // These carry no rows. If a lost worker still owes some, whoever reads them fails, and otherwise nothing is amiss.
        let (blame, links, url) = (self.blame(), self.links.clone(), self.url.clone());
        let unless_lost = move |message: Result<_>| {
            std::future::ready(
                Some(message.map_err(&blame)).filter(|message| message.is_ok() || !links.is_broken(&url)),
            )
        };
        let received =
            with_metrics(stream::iter([received]).try_flatten().filter_map(unless_lost).boxed(), operators);
        let reminders = SpawnedTask::spawn(remind);
        let holding = move |_: &_| {
            let _ = &reminders;
        };
        Ok(received.inspect(holding).boxed())
    }

    async fn execute_task(
        &mut self,
        headers: HeaderMap,
        request: ExecuteTaskRequest,
        metrics: ExecutionPlanMetricsSet,
        context: &Arc<TaskContext>,
    ) -> Result<Vec<BoxStream<'static, Result<RecordBatch>>>> {
        let partitions =
            self.inner.execute_task(headers, request, metrics, context).await.map_err(self.blame())?;
        Ok(partitions.into_iter().map(|batches| batches.map_err(self.blame()).boxed()).collect())
    }

    async fn get_worker_info(&mut self, request: GetWorkerInfoRequest) -> Result<GetWorkerInfoResponse> {
        self.inner.get_worker_info(request).await.map_err(self.blame())
    }
}

/// A task whose rows were never asked for sends no metrics, and EXPLAIN ANALYZE would wait for ever.
fn with_metrics(
    messages: BoxStream<'static, Result<WorkerToCoordinatorMsg>>,
    operators: usize,
) -> BoxStream<'static, Result<WorkerToCoordinatorMsg>> {
    let none = TaskMetrics {
        pre_order_plan_metrics: vec![MetricsSet::new(); operators],
        task_metrics: MetricsSet::new(),
    };
    let mut has_metrics = false;
    let is_first = move |message: &WorkerToCoordinatorMsg| {
        let is_metrics = matches!(message, WorkerToCoordinatorMsg::TaskMetrics(_));
        std::future::ready(!is_metrics || !std::mem::replace(&mut has_metrics, true))
    };
    messages.chain(stream::iter([Ok(WorkerToCoordinatorMsg::TaskMetrics(none))])).try_filter(is_first).boxed()
}
