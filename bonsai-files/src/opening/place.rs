//! One path or URL, and the files that it names.

use std::collections::BTreeSet;
use std::path::{Path as DiskPath, is_separator};
use std::sync::Arc;

use bonsai_datafusion::internal::with_home;
use datafusion::catalog::Session;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use url::Url;
use walkdir::WalkDir;

use super::pattern::{Pattern, has_wildcard};

pub(crate) fn is_remote(path: &str) -> bool {
    let is_scheme =
        |scheme: &str| scheme.len() > 1 && scheme.chars().all(|letter| letter.is_ascii_alphanumeric());
    path.split_once("://")
        .is_some_and(|(scheme, _)| is_scheme(scheme) && !scheme.eq_ignore_ascii_case("file"))
}

/// A path on this machine, as its system spells it.
pub(crate) fn on_disk(path: &str) -> String {
    let url = path
        .get(..7)
        .filter(|start| start.eq_ignore_ascii_case("file://"))
        .and_then(|_| Url::parse(path).ok());
    let from_url = url.and_then(|url| url.to_file_path().ok()?.into_os_string().into_string().ok());
    from_url.unwrap_or_else(|| with_home(path))
}

#[derive(Debug, Clone)]
pub(super) struct Place {
    /// As it was given.
    pub text: String,
    /// The file, or the folder that holds all the files.
    pub root: ListingTableUrl,
    /// The root as it was given.
    root_text: String,
    /// `None` for one file.
    pattern: Option<Pattern>,
    pub has_wildcards: bool,
}

#[derive(Debug, Clone)]
pub(super) struct Found {
    pub meta: ObjectMeta,
    /// Its path, starting as its place was given.
    pub shown: String,
    /// How many bytes of that are its place's root.
    pub root_bytes: usize,
}

#[derive(Default)]
pub(super) struct Listing {
    pub files: Vec<Found>,
    pub hidden_folders: BTreeSet<String>,
}

impl Place {
    /// A name that nothing has is taken for a folder's.
    pub async fn of(text: &str, session: &dyn Session) -> Result<Self> {
        let (root, root_text, rest) =
            if is_remote(text) { remote(text, session).await? } else { local(text)? };
        let mut pattern = rest.as_deref().map(Pattern::parse).transpose()?;
        let has_wildcards = rest.is_some_and(|rest| !rest.is_empty());
        if has_wildcards && !session.config_options().execution.listing_table_ignore_subdirectory {
            pattern = pattern.map(Pattern::deepened);
        }
        Ok(Self {
            text: text.to_owned(),
            root: ListingTableUrl::try_new(root, None)?,
            root_text,
            pattern,
            has_wildcards,
        })
    }

    pub fn is_file(&self) -> bool {
        self.pattern.is_none()
    }

    /// In order. `within` narrows a folder to one beneath it.
    pub async fn list(&self, store: &Arc<dyn ObjectStore>, within: Option<&Path>) -> Result<Listing> {
        let Some(pattern) = &self.pattern else {
            let file = Found {
                meta: store.head(self.root.prefix()).await?,
                shown: self.root_text.clone(),
                root_bytes: self.root_text.len(),
            };
            return Ok(Listing { files: vec![file], ..Listing::default() });
        };
        let start =
            Path::from_iter(self.root.prefix().parts().chain(within.into_iter().flat_map(Path::parts)));
        let (files, hidden_folders) =
            match self.root.get_url().to_file_path().ok().filter(|_| self.root.scheme() == "file") {
                Some(root) => {
                    let (start, pattern) = (root.join(within.map_or("", Path::as_ref)), pattern.clone());
                    let walked = SpawnedTask::spawn_blocking(move || walk(&root, &start, &pattern))
                        .join_unwind()
                        .await;
                    let (paths, hidden) =
                        walked.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))??;
                    let heads = Vec::from_iter(paths.iter().map(|path| store.head(path)));
                    (stream::iter(heads).buffered(HEADS_AT_ONCE).try_collect().await?, hidden)
                }
                None => (store.list(Some(&start)).try_collect::<Vec<_>>().await?, BTreeSet::new()),
            };
        let mut listing = Listing { files: Vec::new(), hidden_folders };
        for meta in files {
            let names = Vec::from_iter(self.root.strip_prefix(&meta.location).into_iter().flatten());
            let Some((_, folders)) =
                names.split_last().filter(|(file, folders)| pattern.matches(folders, file))
            else {
                continue;
            };
            match folders.iter().position(|folder| pattern.hides(folder)) {
                Some(depth) => drop(listing.hidden_folders.insert(folders[..=depth].join("/"))),
                None => {
                    let shown = format!("{}{}", self.root_text, names.join("/"));
                    listing.files.push(Found { meta, shown, root_bytes: self.root_text.len() });
                }
            }
        }
        listing.files.sort_by(|a, b| a.shown.cmp(&b.shown));
        Ok(listing)
    }
}

const HEADS_AT_ONCE: usize = 16;

/// Its root, that as it was given, and the pattern beneath it.
type Parts = (Url, String, Option<String>);

fn local(text: &str) -> Result<Parts> {
    let path = on_disk(text);
    // A name that exists is no pattern, whatever brackets it has.
    let is_plain = |&end: &usize| !has_wildcard(&path[..end]) || DiskPath::new(&path[..end]).exists();
    let mut ends = path.match_indices(is_separator).map(|(at, _)| at + 1).chain([path.len()]);
    let (root, rest) = path.split_at(ends.rfind(is_plain).unwrap_or(0));
    let (whole, is_file) =
        (std::path::absolute(if root.is_empty() { "." } else { root })?, DiskPath::new(root).is_file());
    // A URL takes `..` to undo the name before it, which is wrong after a link.
    let whole = if root.contains("..") { std::fs::canonicalize(&whole).unwrap_or(whole) } else { whole };
    let url = if is_file { Url::from_file_path(whole) } else { Url::from_directory_path(whole) };
    let url = url
        .ok()
        .and_then(|url| Url::parse(url.as_str()).ok())
        .ok_or_else(|| plan_datafusion_err!("'{text}' is no path"))?;
    let slash = if is_file || root.is_empty() || root.ends_with(is_separator) { "" } else { "/" };
    Ok((url, format!("{root}{slash}"), (!is_file).then(|| rest.to_owned())))
}

async fn remote(text: &str, session: &dyn Session) -> Result<Parts> {
    let parse =
        |text: &str| Url::parse(text).map_err(|error| plan_datafusion_err!("a URL is malformed: {error}"));
    let whole = parse(text)?;
    let (store, can_list) =
        (session.runtime_env().object_store_registry.get_store(&whole)?, !whole.scheme().starts_with("http"));
    if let Some(end) = text.find('*').filter(|_| can_list).and_then(|star| text[..star].rfind('/')) {
        return Ok((parse(&text[..=end])?, text[..=end].to_owned(), Some(text[end + 1..].to_owned())));
    }
    let object = Path::from_url_path(whole.path())?;
    if !text.ends_with('/') && !object.as_ref().is_empty() {
        match store.head(&object).await {
            Err(object_store::Error::NotFound { .. }) => {}
            found => return Ok(found.map(|_| (whole, text.to_owned(), None))?),
        }
    }
    if !can_list {
        return plan_err!("there is no file at {text}");
    }
    let folder = format!("{}/", text.trim_end_matches('/'));
    Ok((parse(&folder)?, folder, Some(String::new())))
}

/// The files that match, and the folders that are hidden. Unlike a store's listing, it enters only those that it must.
fn walk(root: &DiskPath, start: &DiskPath, pattern: &Pattern) -> Result<(Vec<Path>, BTreeSet<String>)> {
    let (mut files, mut hidden) = (Vec::new(), BTreeSet::new());
    let mut entries = WalkDir::new(start).min_depth(1).follow_links(true).into_iter();
    while let Some(entry) = entries.next() {
        let path = match &entry {
            Ok(entry) => entry.path(),
            // What lies beneath a link to its own folder has been seen.
            Err(error) if error.loop_ancestor().is_some() => continue,
            Err(_) if !start.exists() => break,
            Err(error) => error.path().unwrap_or(start),
        };
        let beneath = path.strip_prefix(root).unwrap_or(path).to_string_lossy();
        let names = Vec::from_iter(beneath.split(is_separator));
        let Some((name, folders)) = names.split_last() else { continue };
        match &entry {
            Ok(entry) if entry.file_type().is_dir() => {
                let is_hidden = pattern.may_match_in(&names) && pattern.hides(name);
                hidden.extend(is_hidden.then(|| names.join("/")));
                if is_hidden || !pattern.may_match_in(&names) {
                    entries.skip_current_dir();
                }
            }
            Ok(entry) if entry.file_type().is_file() && pattern.matches(folders, name) => {
                files.push(
                    Path::from_absolute_path(path)
                        .map_err(|error| plan_datafusion_err!("cannot read {}: {error}", path.display()))?,
                );
            }
            Err(error) if path.is_dir() || pattern.matches(folders, name) => {
                return plan_err!("cannot list files: {error}");
            }
            _ => {}
        }
    }
    Ok((files, hidden))
}
