//! Which of the files at some places are a table's. It says which it leaves out.

use std::collections::HashSet;

use bonsai_datafusion::internal::Lister;
use datafusion::arrow::datatypes::DataType;
use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::listing::helpers::evaluate_partition_prefix;
use datafusion::logical_expr::Expr;
use futures::future::BoxFuture;
use object_store::path::Path;

use super::endings::{LAYER, format_of, is_companion};
use super::hive::Hive;
use super::place::{Found, Place};
use crate::Notify;

const MOST_NAMES_SHOWN: usize = 3;

pub(super) struct Selection {
    pub places: Vec<Place>,
    /// The format whose files are taken. With none, all are.
    pub format: Option<&'static str>,
    /// Whether a pattern takes all that it matches even so.
    pub trusts_patterns: bool,
    pub hive: Hive,
    pub columns: Vec<(String, DataType)>,
    /// Whether a filter on the columns can tell which folder to list.
    pub is_aligned: bool,
    notify: Notify,
}

impl std::fmt::Debug for Selection {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        (&self.places, self.format, self.trusts_patterns, &self.hive).fmt(f)
    }
}

/// What lies at each of a selection's places.
pub(super) struct Candidates(Vec<Vec<Found>>);

impl Candidates {
    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flatten().map(|file| file.shown.as_str())
    }
}

impl Selection {
    /// It takes all files, until it is told otherwise.
    pub async fn new(paths: &[String], hive: Hive, session: &dyn Session, notify: &Notify) -> Result<Self> {
        let mut places: Vec<Place> = Vec::new();
        for path in paths {
            let place = Place::of(path, session).await?;
            if let Some(first) =
                places.first().filter(|first| first.root.object_store() != place.root.object_store())
            {
                return plan_err!(
                    "a table's files must be in one store, and '{}' and '{path}' are not",
                    first.text
                );
            }
            places.push(place);
        }
        let notify = Notify::clone(notify);
        Ok(Self {
            places,
            format: None,
            trusts_patterns: false,
            hive,
            columns: Vec::new(),
            is_aligned: false,
            notify,
        })
    }

    pub async fn candidates(&self, session: &dyn Session, within: Option<&Path>) -> Result<Candidates> {
        let mut all = Vec::new();
        for place in &self.places {
            let mut listing = place.list(&session.runtime_env().object_store(&place.root)?, within).await?;
            self.tell_of(place, "hidden folders", listing.hidden_folders.iter());
            listing.files.retain(|file| place.is_file() || !is_companion(&file.shown));
            all.push(listing.files);
        }
        Ok(Candidates(all))
    }

    /// Has each pattern that matches no file take what lies in the folders that it matches.
    pub async fn first_candidates(&mut self, session: &dyn Session) -> Result<Candidates> {
        let (candidates, mut is_changed) = (self.candidates(session, None).await?, false);
        for (place, _) in self
            .places
            .iter_mut()
            .zip(&candidates.0)
            .filter(|(place, files)| place.has_wildcards && files.is_empty())
        {
            let folders = Place::of(&format!("{}/", place.text), session).await?;
            place.text = std::mem::replace(place, folders).text;
            is_changed = true;
        }
        if is_changed { self.candidates(session, None).await } else { Ok(candidates) }
    }

    /// The first place that has none.
    pub fn empty_place(&self, candidates: &Candidates) -> Option<&str> {
        self.places
            .iter()
            .zip(&candidates.0)
            .find(|(_, files)| files.is_empty())
            .map(|(place, _)| place.text.as_str())
    }

    /// Each once. An empty file has no rows, and no columns.
    pub fn choose(&self, candidates: Candidates) -> Vec<Found> {
        let (mut chosen, mut seen) = (Vec::new(), HashSet::new());
        for (place, files) in self.places.iter().zip(candidates.0) {
            let format =
                self.format.filter(|_| !(place.is_file() || place.has_wildcards && self.trusts_patterns));
            let (taken, mut left): (Vec<_>, Vec<_>) =
                files.into_iter().partition(|file| format.is_none() || format_of(&file.shown) == format);
            left.retain(|file| {
                file.meta.size > 0 && !(format == Some(LAYER) && file.shown.to_lowercase().ends_with(".dbf"))
            });
            self.tell_of(place, "files of other formats", left.iter().map(|file| &file.shown));
            chosen.extend(
                taken
                    .into_iter()
                    .filter(|file| file.meta.size > 0 && seen.insert(file.meta.location.clone())),
            );
        }
        chosen
    }

    fn tell_of<'a>(&self, place: &Place, what: &str, names: impl ExactSizeIterator<Item = &'a String>) {
        let more = names
            .len()
            .checked_sub(MOST_NAMES_SHOWN)
            .filter(|&more| more > 0)
            .map(|more| format!("{more} more"));
        let shown = Vec::from_iter(names.take(MOST_NAMES_SHOWN).map(|name| format!("'{name}'")).chain(more));
        if !shown.is_empty() {
            (self.notify)(format!("in '{}', {what} are left out: {}", place.text, shown.join(", ")));
        }
    }
}

impl Lister for Selection {
    fn list<'a>(
        &'a self,
        session: &'a dyn Session,
        filters: &'a [Expr],
    ) -> BoxFuture<'a, Result<Vec<PartitionedFile>>> {
        Box::pin(async move {
            let within = self.is_aligned.then(|| evaluate_partition_prefix(&self.columns, filters)).flatten();
            let with_values = |file: Found| {
                let partition_values = self.hive.values(&file, &self.columns)?;
                Ok(PartitionedFile { partition_values, ..file.meta.into() })
            };
            self.choose(self.candidates(session, within.as_ref()).await?)
                .into_iter()
                .map(with_values)
                .collect()
        })
    }
}
