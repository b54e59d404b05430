//! Words the error for a path that names nothing.

use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, plan_datafusion_err};

use super::pattern::has_wildcard;
use super::place::{is_remote, on_disk};

/// Out of 1.
const LEAST_LIKENESS: f64 = 0.5;

/// It names the nearest path that exists, if one is near.
pub fn missing(path: &str) -> DataFusionError {
    let local = on_disk(path);
    let nearest = (!is_remote(path))
        .then(|| nearest(Path::new(&local)))
        .flatten()
        .filter(|nearest| nearest != Path::new(&local));
    let hint = nearest.map(|nearest| format!("; did you mean '{}'?", nearest.display())).unwrap_or_default();
    match () {
        () if is_remote(path) => plan_datafusion_err!("there is no file at {path}"),
        () if Path::new(&local).is_dir() => plan_datafusion_err!("there is no file in the folder '{path}'"),
        () if has_wildcard(path) => plan_datafusion_err!("no file matches '{path}'{hint}"),
        () => plan_datafusion_err!("there is no such file or folder as '{path}'{hint}"),
    }
}

/// Each name that is missing gives way to the likest in its folder, up to any wildcard.
fn nearest(path: &Path) -> Option<PathBuf> {
    let (mut found, mut names) = (PathBuf::new(), path.components());
    while let Some(name) = names.next() {
        let wanted = name.as_os_str().to_string_lossy().to_lowercase();
        if found.join(name).exists() {
            found.push(name);
        } else if has_wildcard(&wanted) {
            found.extend([name].into_iter().chain(names));
            break;
        } else {
            let others = std::fs::read_dir(Path::new(".").join(&found))
                .ok()?
                .filter_map(|entry| Some(entry.ok()?.file_name()));
            let scored =
                others.map(|other| (likeness(&wanted, &other.to_string_lossy().to_lowercase()), other));
            let best = scored.max_by(|a, b| a.0.total_cmp(&b.0).then_with(|| b.1.cmp(&a.1)));
            found.push(best.filter(|(likeness, _)| *likeness >= LEAST_LIKENESS)?.1);
        }
    }
    Some(found)
}

/// A shared ending only breaks ties, or all short names would be alike.
fn likeness(a: &str, b: &str) -> f64 {
    let [(stem, ending), (other_stem, other_ending)] =
        [a, b].map(|name| name.split_once('.').unwrap_or((name, "")));
    strsim::normalized_damerau_levenshtein(stem, other_stem)
        + strsim::normalized_damerau_levenshtein(ending, other_ending) / 100.0
}
