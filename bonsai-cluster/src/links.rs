//! Connections to workers. Every error that comes through one names its worker.

use std::collections::HashMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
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
use tonic::transport::Channel;
use tonic::{Code, Status};
use tower::ServiceExt;
use url::Url;

use crate::token::Token;
use crate::{Plan, VERSION, settings};

/// A peer that vanishes closes no connection, so both ends ping.
pub(crate) const PING_INTERVAL: Duration = Duration::from_secs(3);
pub(crate) const PING_TIMEOUT: Duration = Duration::from_secs(15);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Far above one stream's window, so that streams that wait cannot hold up the others.
const CONNECTION_WINDOW_BYTES: u32 = 1 << 30;

#[derive(Debug, Clone)]
pub(crate) struct Links {
    token: Option<Token>,
    channels: Arc<Mutex<HashMap<Url, Channel>>>,
}

impl Links {
    pub fn new(token: Option<Token>) -> Self {
        Self { token, channels: Arc::default() }
    }

    /// Whether a worker is there, takes the token, and is of this version.
    pub async fn check(&self, url: &Url) -> Result<()> {
        let mut link = self.get_worker_client_for_url(url).await?;
        match link.get_worker_info(GetWorkerInfoRequest {}).await?.version {
            version if version == VERSION => Ok(()),
            other => exec_err!("worker {} has version '{other}', and this is {VERSION}", url.authority()),
        }
    }

    fn channel(&self, url: &Url) -> Result<Channel> {
        let mut channels = self.channels.lock();
        if let Some(channel) = channels.get(url) {
            return Ok(channel.clone());
        }
        let channel = Channel::from_shared(url.to_string())
            .map_err(|error| config_datafusion_err!("worker {}: {error}", url.authority()))?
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
        let token = self.token.clone();
        let signed = self.channel(url)?.map_request(move |mut request| {
            token.iter().for_each(|token| token.sign(&mut request));
            request
        });
        let inner = create_worker_client(BoxCloneSyncChannel::new(signed));
        Ok(Box::new(Link { inner, address: url.authority().into() }))
    }
}

struct Link {
    inner: Box<dyn WorkerChannel>,
    address: Arc<str>,
}

impl Link {
    fn blame(&self) -> impl Fn(DataFusionError) -> DataFusionError + use<> {
        let address = Arc::clone(&self.address);
        move |error| {
            let Some(status) = error.source().and_then(|source| source.downcast_ref::<Status>()) else {
                return error.context(format!("Reported by worker {address}"));
            };
            let causes = std::iter::successors(status.source(), |&cause| cause.source());
            let cause = causes.last().map_or_else(|| status.message().to_owned(), ToString::to_string);
            match status.code() {
                Code::Unauthenticated => {
                    exec_datafusion_err!("worker {address} refused the request: {cause}")
                }
                _ => exec_datafusion_err!("worker {address} cannot be reached: {cause}"),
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
        let received = self.inner.coordinator_channel(headers, request, sent, metrics, context).await;
        Ok(with_metrics(received.map_err(self.blame())?, operators).map_err(self.blame()).boxed())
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
