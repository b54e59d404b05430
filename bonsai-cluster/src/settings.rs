//! Carries the settings that a session has changed to the workers.

use datafusion::common::{Result, internal_datafusion_err};
use datafusion::config::{ConfigEntry, ConfigOptions};
use http::HeaderMap;
use url::form_urlencoded;

const HEADER: &str = "bonsai-settings";
pub(crate) const OF_DATAFUSION: &str = "datafusion.";
pub(crate) const OF_BONSAI: &str = "bonsai.";

/// A worker keeps its own defaults, such as its number of partitions.
pub(crate) fn write(options: &ConfigOptions, headers: &mut HeaderMap) -> Result<()> {
    let defaults = ConfigOptions::new().entries();
    let mut text = form_urlencoded::Serializer::new(String::new());
    for entry in options.entries().iter().filter(|entry| !defaults.contains(entry)) {
        if let ConfigEntry { key, value: Some(value), .. } = entry {
            text.append_pair(key, value);
        }
    }
    let value = text.finish().parse().map_err(|error| internal_datafusion_err!("{error}"))?;
    headers.insert(HEADER, value);
    Ok(())
}

pub(crate) fn read(headers: &HeaderMap, prefix: &str, options: &mut ConfigOptions) -> Result<()> {
    let settings = headers.get(HEADER).into_iter().flat_map(|text| form_urlencoded::parse(text.as_bytes()));
    settings.filter(|(key, _)| key.starts_with(prefix)).try_for_each(|(key, value)| options.set(&key, &value))
}
