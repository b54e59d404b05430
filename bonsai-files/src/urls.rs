//! Makes a table of a URL in quotes.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use object_store::ObjectStoreExt;
use url::Url;

use crate::format::format_name;

pub(crate) fn is_remote(path: &str) -> bool {
    let is_scheme =
        |scheme: &str| scheme.len() > 1 && scheme.chars().all(|letter| letter.is_ascii_alphanumeric());
    path.split_once("://")
        .is_some_and(|(scheme, _)| is_scheme(scheme) && !scheme.eq_ignore_ascii_case("file"))
}

/// Of one object, or of those in a folder or that match a pattern.
pub(crate) async fn remote_table(path: &str, state: &SessionState) -> Result<Arc<dyn TableProvider>> {
    let parse = |text| Url::parse(text).map_err(|error| plan_datafusion_err!("a URL is malformed: {error}"));
    let whole = parse(path)?;
    let (store, can_list) =
        (state.runtime_env().object_store_registry.get_store(&whole)?, !whole.scheme().starts_with("http"));
    let folder_end = path.find('*').filter(|_| can_list).and_then(|star| path[..star].rfind('/'));
    let mut url = match folder_end {
        Some(end) => ListingTableUrl::try_new(parse(&path[..=end])?, None)?.with_glob(&path[end + 1..])?,
        None => ListingTableUrl::try_new(whole, None)?,
    };
    let mut is_one = !url.is_collection() && !url.prefix().as_ref().is_empty();
    if is_one {
        match store.head(url.prefix()).await {
            Err(object_store::Error::NotFound { .. }) => is_one = false,
            found => drop(found?),
        }
    }
    let first = match (is_one, can_list) {
        (true, _) => url.prefix().to_string(),
        (false, false) => return plan_err!("there is no file at {path}"),
        (false, true) => {
            if !url.is_collection() {
                url = ListingTableUrl::parse(format!("{path}/"))?;
            }
            // Others, such as Spark's `_SUCCESS`, hold no rows.
            let files = url.list_all_files(state, store.as_ref(), "").await?;
            let mut names = files.try_filter_map(|file| {
                std::future::ready(Ok(
                    Some(file.location.to_string()).filter(|name| format_name(name).is_some())
                ))
            });
            names.try_next().await?.ok_or_else(|| plan_datafusion_err!("there is no file at {path}"))?
        }
    };
    let Some(factory) = format_name(&first).and_then(|name| state.get_file_format_factory(name)) else {
        return plan_err!(
            "the name of {path} shows no format; write CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{path}'"
        );
    };
    let ending = first.rfind('.').filter(|_| !is_one).map_or("", |dot| &first[dot..]);
    let options = ListingOptions::new(factory.create(state, &HashMap::new())?).with_file_extension(ending);
    let mut config = ListingTableConfig::new(url).with_listing_options(options);
    if !is_one {
        config = config.infer_partitions_from_path(state).await?;
    }
    Ok(Arc::new(ListingTable::try_new(config.infer_schema(state).await?)?))
}
