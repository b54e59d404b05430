//! Which files beneath a folder a pattern matches.

use datafusion::common::{Result, plan_datafusion_err};

#[derive(Debug, Clone)]
enum Part {
    /// `**`: any number of folders.
    Folders,
    Name(glob::Pattern),
}

/// Its last part is a name.
#[derive(Debug, Clone)]
pub(super) struct Pattern(Vec<Part>);

pub(super) fn has_wildcard(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// Windows and some programs write endings in capitals.
fn with_small_ending(file: &str) -> String {
    file.rsplit_once('.')
        .map_or_else(|| file.to_owned(), |(stem, ending)| format!("{stem}.{}", ending.to_lowercase()))
}

impl Pattern {
    /// One that is empty, or ends in a slash, matches all that lies beneath.
    pub fn parse(text: &str) -> Result<Self> {
        let text = if text.is_empty() || text.ends_with(std::path::is_separator) {
            format!("{text}**")
        } else {
            text.to_owned()
        };
        let (mut parts, mut names) = (
            Vec::new(),
            text.split(std::path::is_separator).filter(|name| !matches!(*name, "" | ".")).peekable(),
        );
        while let Some(name) = names.next() {
            parts.extend(name.starts_with("**").then_some(Part::Folders));
            if name != "**" || names.peek().is_none() {
                let mut letters = Vec::from_iter(name.chars());
                letters.dedup_by(|a, b| *a == '*' && *b == '*');
                let pattern = glob::Pattern::new(&String::from_iter(letters));
                parts.push(Part::Name(
                    pattern.map_err(|error| plan_datafusion_err!("'{name}' is no pattern: {}", error.msg))?,
                ));
            }
        }
        Ok(Self(parts))
    }

    /// With a last name that matches at any depth.
    pub fn deepened(mut self) -> Self {
        self.0.insert(self.0.len().saturating_sub(1), Part::Folders);
        self
    }

    /// The parts that what lies in these `folders` may have to match.
    fn places_after(&self, folders: &[&str]) -> Vec<usize> {
        let closed = |mut places: Vec<usize>| {
            for place in 0..self.0.len() {
                if matches!(self.0[place], Part::Folders) && places.contains(&place) {
                    places.push(place + 1);
                }
            }
            places.sort_unstable();
            places.dedup();
            places
        };
        let next = |place: usize, folder: &str| match self.0.get(place)? {
            Part::Folders => Some(place),
            // A file's name is looked for in Hive's partitions too, as DataFusion does.
            Part::Name(_) if place + 1 == self.0.len() => folder.contains('=').then_some(place),
            Part::Name(name) => name.matches(folder).then_some(place + 1),
        };
        let enter = |places: Vec<usize>, folder: &&str| {
            closed(places.into_iter().filter_map(|place| next(place, folder)).collect())
        };
        folders.iter().fold(closed(vec![0]), enter)
    }

    pub fn may_match_in(&self, folders: &[&str]) -> bool {
        !self.places_after(folders).is_empty()
    }

    pub fn matches(&self, folders: &[&str], file: &str) -> bool {
        matches!(self.0.last(), Some(Part::Name(name)) if name.matches(file) || name.matches(&with_small_ending(file)))
            && self.places_after(folders).contains(&(self.0.len() - 1))
    }

    /// Programs keep drafts and copies in such folders. One is entered only if a part starts as it does, and matches it.
    pub fn hides(&self, folder: &str) -> bool {
        let names = |part: &Part| matches!(part, Part::Name(name) if name.as_str().starts_with(['.', '_']) && name.matches(folder));
        folder.starts_with(['.', '_']) && !folder.contains('=') && !self.0.iter().any(names)
    }
}
