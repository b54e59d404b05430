//! Says why a store's request failed, and leaves out what the server echoed of it, such as a session's token.

use std::error::Error;
use std::io;

use async_trait::async_trait;
use futures::StreamExt;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};

use crate::credentials::Cloud;

const LONGEST_CODE: usize = 60;

#[derive(Debug)]
pub(crate) struct Discreet(pub Option<Cloud>);

impl HttpConnector for Discreet {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Service { inner: ReqwestConnector::default().connect(options)?, cloud: self.0 }))
    }
}

#[derive(Debug)]
struct Service {
    inner: HttpClient,
    cloud: Option<Cloud>,
}

#[async_trait]
impl HttpService for Service {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.inner.execute(request).await.map_err(with_root_cause)?;
        if response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let start = body.bytes_stream().next().await.and_then(Result::ok).unwrap_or_default();
        let is_refusal = matches!(head.status.as_u16(), 401 | 403);
        let advice = self.cloud.filter(|_| is_refusal).map(|cloud| {
            format!("the credentials are missing or were refused; check {}", cloud.usual_credentials())
        });
        let reasons = Vec::from_iter(code_in(&String::from_utf8_lossy(&start)).into_iter().chain(advice));
        Ok(HttpResponse::from_parts(head, reasons.join(": ").into()))
    }
}

/// Such as `NoSuchBucket`.
fn code_in(body: &str) -> Option<String> {
    let (code, _) = body.split_once("<Code>")?.1.split_once('<')?;
    (code.len() <= LONGEST_CODE && code.chars().all(|letter| letter.is_ascii_alphanumeric()))
        .then(|| code.into())
}

/// The client's own words are only "error sending request".
fn with_root_cause(error: HttpError) -> HttpError {
    match std::iter::successors(error.source(), |&cause| cause.source()).last() {
        Some(cause) => HttpError::new(error.kind(), io::Error::other(cause.to_string())),
        None => error,
    }
}
