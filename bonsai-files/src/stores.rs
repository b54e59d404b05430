//! Opens an object store the first time that a URL names it.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, config_datafusion_err, plan_err};
use datafusion::execution::object_store::{DefaultObjectStoreRegistry, ObjectStoreRegistry};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::azure::{AzureConfigKey, MicrosoftAzureBuilder};
use object_store::gcp::{GcpCredential, GoogleCloudStorageBuilder, GoogleConfigKey};
use object_store::http::HttpBuilder;
use object_store::{ClientOptions, ObjectStore, RetryConfig, StaticCredentialProvider};
use parking_lot::Mutex;
use url::{Position, Url};

use crate::credentials::{Cloud, Variables, is_plain};
use crate::responses::Discreet;

/// With the default of ten, a mistyped host takes a minute to fail.
const MOST_RETRIES: usize = 5;

/// What a session or a worker runs on, with every kind of store.
pub fn resources() -> RuntimeEnvBuilder {
    // A listing that is kept would hide the files that come later.
    RuntimeEnvBuilder::new()
        .with_object_store_registry(Arc::new(Stores::default()))
        .with_object_list_cache_limit(0)
}

#[derive(Default)]
struct Stores {
    registered: DefaultObjectStoreRegistry,
    opened: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
}

/// A store's own text has its credentials.
impl std::fmt::Debug for Stores {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Stores")
    }
}

impl ObjectStoreRegistry for Stores {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        self.registered.register_store(url, store)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if url.scheme() == "file" {
            return self.registered.get_store(url);
        }
        check_for_secrets(url)?;
        let (root, mut opened) = (&url[..Position::BeforePath], self.opened.lock());
        if let Some(store) = opened.get(root) {
            return Ok(Arc::clone(store));
        }
        let store = open(root, url.scheme())?;
        opened.insert(root.to_owned(), Arc::clone(&store));
        Ok(store)
    }
}

/// Plans and errors show a table's URL.
fn check_for_secrets(url: &Url) -> Result<()> {
    let names_container = url.scheme().starts_with("abfs") && url.password().is_none();
    if url.password().is_some() || !url.username().is_empty() && !names_container {
        return plan_err!("a URL may not hold a user or a password; give credentials in the environment");
    }
    if url.query().is_some() {
        return plan_err!("a URL may not have a '?' and parameters, as a signed one has");
    }
    Ok(())
}

fn open(root: &str, scheme: &str) -> Result<Arc<dyn ObjectStore>> {
    if !is_plain(root, ":/[]@") {
        return plan_err!("{root} is not the name of a bucket or a host");
    }
    let retry = RetryConfig { max_retries: MOST_RETRIES, ..RetryConfig::default() };
    // The builders have the same methods, and no trait.
    macro_rules! in_cloud {
        ($cloud:expr, $key:ty, $start:expr) => {{
            let variables = Variables::of($cloud, |name| name.parse::<$key>().is_ok())?;
            let mut builder = $start(&variables).with_url(root).with_retry(retry);
            for (key, value) in variables.settings() {
                if let Ok(key) = key.parse() {
                    builder = builder.with_config(key, value);
                }
            }
            let store = builder.with_http_connector(Discreet(Some($cloud))).build();
            store.map(|store| Arc::new(store) as _).map_err(|error| variables.hidden_in(error.to_string()))
        }};
    }
    let store: Result<Arc<dyn ObjectStore>, String> = match scheme {
        "s3" | "s3a" => in_cloud!(Cloud::Amazon, AmazonS3ConfigKey, |_| AmazonS3Builder::new()),
        "gs" => in_cloud!(Cloud::Google, GoogleConfigKey, for_google),
        "az" | "azure" | "abfs" | "abfss" => {
            in_cloud!(Cloud::Azure, AzureConfigKey, |_| MicrosoftAzureBuilder::new())
        }
        "http" | "https" => {
            let options = ClientOptions::new().with_allow_http(scheme == "http");
            let builder = HttpBuilder::new().with_url(root).with_retry(retry).with_client_options(options);
            let store = builder.with_http_connector(Discreet(None)).build();
            store.map(|store| Arc::new(store) as _).map_err(|error| error.to_string())
        }
        _ => return plan_err!("a URL must start with s3, gs, az, https or http, and not with {scheme}"),
    };
    store.map_err(|cause| config_datafusion_err!("cannot open {root}: {cause}"))
}

/// Its writes would ask the metadata service for credentials, even if they are not to be signed.
fn for_google(variables: &Variables) -> GoogleCloudStorageBuilder {
    let none = Arc::new(StaticCredentialProvider::new(GcpCredential { bearer: String::new() }));
    let builder = GoogleCloudStorageBuilder::new();
    if variables.is_anonymous() { builder.with_credentials(none) } else { builder }
}
