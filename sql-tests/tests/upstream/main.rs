//! Runs DataFusion's own sqllogictest files with Bonsai off, and with it forced on and every
//! in-memory table indexed, and compares the outcomes. Arguments select files by part of their path.

mod compare;
mod engine;
mod files;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use futures::StreamExt;

use compare::Tally;

/// Some files nest expressions deeply, and frames are large without optimisation.
const STACK_BYTES: usize = 64 << 20;

fn main() -> ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).collect();
    let (_copy, mut paths) = files::enter_copy().expect("the datafusion-sqllogictest crate can be copied");
    paths.retain(|path| wanted.is_empty() || wanted.iter().any(|part| path.to_string_lossy().contains(part)));
    let file_count = paths.len();
    // Files of one name share a scratch folder, so they take turns.
    let mut by_name: BTreeMap<_, Vec<PathBuf>> = BTreeMap::new();
    paths
        .into_iter()
        .for_each(|path| by_name.entry(path.file_stem().map(ToOwned::to_owned)).or_default().push(path));

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .thread_stack_size(STACK_BYTES)
        .build()
        .unwrap();
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let run_group = |paths: Vec<PathBuf>| async move {
        let mut runs = Vec::new();
        for path in paths {
            runs.push((engine::run_file(&path, false).await, engine::run_file(&path, true).await));
        }
        runs
    };
    let groups = futures::stream::iter(by_name.into_values()).map(|paths| tokio::spawn(run_group(paths)));
    let mut tally = Tally::default();
    runtime.block_on(groups.buffer_unordered(cores).for_each(|runs| {
        runs.expect("a file runs to its end").into_iter().for_each(|(off, on)| tally.add(off, on));
        std::future::ready(())
    }));

    println!("{file_count} files\n{tally}");
    if tally.passes() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
