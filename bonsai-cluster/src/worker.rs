//! The server that runs a coordinator's tasks.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use bonsai_datafusion::BonsaiExt;
use datafusion::common::{
    Result, config_datafusion_err, config_err, exec_datafusion_err, internal_datafusion_err,
};
use datafusion::execution::SessionState;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use datafusion_distributed::{
    DistributedExt, Worker, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse, WorkerQueryContext,
};
use tonic::service::interceptor::InterceptedService;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tower::{ServiceExt, service_fn};

use crate::codec::Codec;
use crate::lifeline::Lifeline;
use crate::links::{Links, PING_INTERVAL, PING_TIMEOUT, root_cause};
use crate::token::{Token, VARIABLE};
use crate::{VERSION, settings, tls};

/// Serves tasks until the process ends. `announce` is told the address, once it is bound.
/// `identity` is its certificate and key, and `authority` is who must have signed the other workers'.
///
/// # Errors
///
/// If `address` cannot be bound, or is not loopback and there is no token, or a file for TLS is of no use.
pub async fn serve(
    address: &str,
    (identity, authority): (Option<[&Path; 2]>, Option<&Path>),
    runtime: Arc<RuntimeEnv>,
    announce: impl FnOnce(SocketAddr),
) -> Result<()> {
    let token = Token::from_environment()?;
    let cannot_listen = |error| config_datafusion_err!("cannot listen on {address}: {error}");
    let Some(socket) = tokio::net::lookup_host(address).await.map_err(cannot_listen)?.next() else {
        return config_err!("cannot listen on {address}: it has no IP address");
    };
    if token.is_none() && !socket.ip().is_loopback() {
        return config_err!(
            "{address} is not a loopback address, so {VARIABLE} must hold a secret that the cluster's processes share"
        );
    }
    let (mut server, links) = (Server::builder(), Links::new(token.clone(), authority)?);
    if let Some([certificate, key]) = identity {
        server = server.tls_config(tls::server(certificate, key)?).map_err(|error| {
            config_datafusion_err!(
                "{} and {} cannot serve for TLS: {}",
                certificate.display(),
                key.display(),
                root_cause(&error)
            )
        })?;
    }
    let connections = TcpIncoming::bind(socket).map_err(cannot_listen)?.with_nodelay(Some(true));
    announce(connections.local_addr()?);
    exit_on_panic();

    let worker = Worker::from_session_builder(move |query| std::future::ready(session(query, links.clone())));
    let service = worker.with_runtime_env(runtime).with_version(VERSION).into_worker_server();
    let check = move |request| token.iter().try_for_each(|token| token.check(&request)).map(|()| request);
    let service = InterceptedService::new(service, check);
    let service =
        service_fn(move |request| Lifeline::serve(request, |request| service.clone().oneshot(request)));
    server
        .http2_keepalive_interval(Some(PING_INTERVAL))
        .http2_keepalive_timeout(Some(PING_TIMEOUT))
        .serve_with_incoming(service, connections)
        .await
        .map_err(|error| exec_datafusion_err!("the worker stopped: {error}"))
}

/// datafusion-distributed ends the stream of a task that panics as if it were complete.
fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

fn session(query: WorkerQueryContext, links: Links) -> Result<SessionState> {
    let WorkerQueryContext { builder, headers } = query;
    let lifeline =
        Lifeline::current().ok_or_else(|| internal_datafusion_err!("a plan came with no request"))?;
    let tie = move |event: WorkerPlanRewriteEvent<'_>| {
        lifeline.tie(event.plan).map(WorkerPlanRewriteEventResponse::new)
    };
    let mut builder = builder
        .with_distributed_user_codec(Codec)
        .with_distributed_channel_resolver(links)
        .with_distributed_worker_plan_rewrite_handler(tie);
    // Some functions take their time zone when the session is built.
    settings::read(
        &headers,
        settings::OF_DATAFUSION,
        builder.config().get_or_insert_default().options_mut(),
    )?;
    let mut state = SessionContext::new_with_state(builder.build()).with_bonsai()?.state();
    settings::read(&headers, settings::OF_BONSAI, state.config_mut().options_mut())?;
    Ok(state)
}
