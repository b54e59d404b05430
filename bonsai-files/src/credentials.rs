//! A cloud's environment variables, as object_store's settings.

use std::collections::BTreeMap;

use datafusion::common::{Result, config_err};
use url::Url;

/// A shorter value is no secret, and may be part of any word.
const SHORTEST_SECRET: usize = 8;
/// The names that Azure's own tools use.
const AZURE_NAMES: [(&str, &str); 6] = [
    ("AZURE_STORAGE_ACCOUNT", "AZURE_STORAGE_ACCOUNT_NAME"),
    ("AZURE_STORAGE_KEY", "AZURE_STORAGE_ACCOUNT_KEY"),
    ("AccountName", "AZURE_STORAGE_ACCOUNT_NAME"),
    ("AccountKey", "AZURE_STORAGE_ACCOUNT_KEY"),
    ("SharedAccessSignature", "AZURE_STORAGE_SAS_TOKEN"),
    ("BlobEndpoint", "AZURE_STORAGE_ENDPOINT"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cloud {
    Amazon,
    Google,
    Azure,
}

impl Cloud {
    fn prefix(self) -> &'static str {
        ["AWS_", "GOOGLE_", "AZURE_"][self as usize]
    }

    pub fn usual_credentials(self) -> &'static str {
        match self {
            Self::Amazon => "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            Self::Google => "GOOGLE_APPLICATION_CREDENTIALS",
            Self::Azure => "AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN",
        }
    }

    /// Parts of the names of variables that give credentials, or say where they are.
    fn signs_of_credentials(self) -> &'static [&'static str] {
        match self {
            Self::Amazon => &["ACCESS_KEY", "WEB_IDENTITY", "CONTAINER_CREDENTIALS"],
            Self::Google => &["SERVICE_ACCOUNT", "APPLICATION_CREDENTIALS"],
            Self::Azure => &[
                "STORAGE_ACCOUNT_KEY",
                "ACCESS_KEY",
                "SAS_",
                "TOKEN",
                "CLIENT_",
                "MSI_",
                "USE_EMULATOR",
                "USE_AZURE_CLI",
            ],
        }
    }
}

pub(crate) struct Variables {
    cloud: Cloud,
    values: BTreeMap<String, String>,
}

impl Variables {
    /// Those whose names, in lower case, the cloud's builder `knows`.
    pub fn of(cloud: Cloud, knows: impl Fn(&str) -> bool) -> Result<Self> {
        let as_text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.to_str()?.trim().to_owned()))
        };
        let is_own = |(name, value): &(String, String)| name.starts_with(cloud.prefix()) && !value.is_empty();
        let mut values = BTreeMap::from_iter(std::env::vars_os().filter_map(as_text).filter(is_own));
        let connection = values.get("AZURE_STORAGE_CONNECTION_STRING").cloned().unwrap_or_default();
        for (theirs, ours) in AZURE_NAMES {
            let part = connection.split(';').find_map(|part| part.strip_prefix(theirs)?.strip_prefix('='));
            if let Some(value) = values.get(theirs).cloned().or(part.map(str::to_owned)) {
                values.entry(ours.to_owned()).or_insert(value);
            }
        }
        values.retain(|name, _| knows(&name.to_lowercase()));
        values.iter().try_for_each(|(name, value)| check(name, value))?;
        Ok(Self { cloud, values })
    }

    /// Later ones override earlier ones.
    pub fn settings(&self) -> Vec<(String, String)> {
        let is_unencrypted =
            |(name, value): (&String, &String)| is_endpoint(name) && value.starts_with("http:");
        // Otherwise a public bucket would wait for a metadata service that most machines lack.
        let defaults = [
            ("skip_signature", !self.has_credentials()),
            ("allow_http", self.values.iter().any(is_unencrypted)),
        ];
        let given = self.values.iter().map(|(name, value)| (name.to_lowercase(), value.clone()));
        defaults.into_iter().map(|(key, value)| (key.to_owned(), value.to_string())).chain(given).collect()
    }

    pub fn is_anonymous(&self) -> bool {
        !self.has_credentials() && !self.values.keys().any(|name| name.ends_with("_SKIP_SIGNATURE"))
    }

    fn has_credentials(&self) -> bool {
        let signs = self.cloud.signs_of_credentials();
        let has_login = |home: std::path::PathBuf| {
            home.join(".config/gcloud/application_default_credentials.json").is_file()
        };
        self.values.keys().any(|name| signs.iter().any(|sign| name.contains(sign)))
            || self.cloud == Cloud::Google && std::env::home_dir().is_some_and(has_login)
    }

    /// `message`, with each variable's name in place of its value.
    pub fn hidden_in(&self, message: String) -> String {
        let secrets = self.values.iter().filter(|(_, value)| value.len() >= SHORTEST_SECRET);
        secrets.fold(message, |message, (name, value)| {
            message.replace(value.trim_matches('"'), &format!("${name}"))
        })
    }
}

/// object_store panics on what cannot be in a URL or a header.
fn check(name: &str, value: &str) -> Result<()> {
    let is_plain_url = value.split_once("://").is_some_and(|(scheme, rest)| {
        matches!(scheme, "http" | "https") && is_plain(rest, ":/[]~") && Url::parse(value).is_ok()
    });
    let is_file = name.starts_with("GOOGLE_") || name.ends_with("_FILE");
    if is_endpoint(name) && !is_plain_url {
        config_err!("{name} must start with https:// or http://, and have no user, password, space or '?'")
    } else if (name.ends_with("_REGION") || name.ends_with("_ACCOUNT_NAME")) && !is_plain(value, "") {
        config_err!("{name} may hold only letters, digits and hyphens")
    } else if !is_file && !value.chars().all(|letter| letter == ' ' || letter.is_ascii_graphic()) {
        config_err!("{name} has a line break, or another character that is not printable ASCII")
    } else {
        Ok(())
    }
}

/// Whether it has only what a host's name may, and `more`.
pub(crate) fn is_plain(text: &str, more: &str) -> bool {
    text.chars()
        .all(|letter| letter.is_ascii_alphanumeric() || "-._".contains(letter) || more.contains(letter))
}

fn is_endpoint(name: &str) -> bool {
    let own = name.split_once('_').map_or(name, |(_, own)| own);
    matches!(own, "ENDPOINT" | "ENDPOINT_URL" | "ENDPOINT_URL_S3" | "STORAGE_ENDPOINT" | "BASE_URL")
}
