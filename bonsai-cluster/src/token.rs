//! The secret that a cluster's processes share.

use datafusion::common::{Result, config_err};
use http::HeaderValue;
use subtle::ConstantTimeEq;
use tonic::{Request, Status};

/// Not an argument, which other users of a machine could read.
pub(crate) const VARIABLE: &str = "BONSAI_TOKEN";

#[derive(Debug, Clone)]
pub(crate) struct Token(HeaderValue);

impl Token {
    pub fn from_environment() -> Result<Option<Self>> {
        let given = std::env::var_os(VARIABLE).unwrap_or_default();
        let given = given.as_encoded_bytes().trim_ascii();
        if given.is_empty() {
            return Ok(None);
        }
        match HeaderValue::from_bytes(&[b"Bearer ", given].concat()) {
            Ok(mut value) if given.iter().all(u8::is_ascii_graphic) => {
                value.set_sensitive(true);
                Ok(Some(Self(value)))
            }
            _ => config_err!("{VARIABLE} may hold only ASCII letters, digits and punctuation"),
        }
    }

    pub fn sign<Body>(&self, request: &mut http::Request<Body>) {
        request.headers_mut().insert(http::header::AUTHORIZATION, self.0.clone());
    }

    pub fn check(&self, request: &Request<()>) -> Result<(), Status> {
        match request.metadata().get(http::header::AUTHORIZATION.as_str()) {
            Some(given) if given.as_bytes().ct_eq(self.0.as_bytes()).into() => Ok(()),
            Some(_) => Err(Status::unauthenticated(format!("its {VARIABLE} is a different one"))),
            None => Err(Status::unauthenticated(format!("it needs {VARIABLE} to be set"))),
        }
    }
}
