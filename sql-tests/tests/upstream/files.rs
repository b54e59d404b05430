//! Finds the suite in the crate that Cargo fetched.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;

use datafusion_sqllogictest::read_dir_recursive;
use tempfile::TempDir;

pub const FOLDER: &str = "test_files";

/// Makes a copy of the suite the working directory, since its files write beside themselves.
/// Returns their paths within [`FOLDER`].
pub fn enter_copy() -> Result<(TempDir, Vec<PathBuf>), Box<dyn Error>> {
    let (source, copy) = (crate_folder()?, TempDir::new()?);
    // The files name some data by paths that go up two levels.
    let root = copy.path().join("datafusion/sqllogictest");
    let mut scripts = Vec::new();
    for file in [read_dir_recursive(source.join(FOLDER))?, read_dir_recursive(source.join("data"))?].concat()
    {
        let target = root.join(file.strip_prefix(&source)?);
        std::fs::create_dir_all(target.parent().unwrap_or(&root))?;
        std::fs::copy(&file, target)?;
        if file.extension().is_some_and(|extension| extension == "slt") {
            scripts.push(file.strip_prefix(source.join(FOLDER))?.to_owned());
        }
    }
    std::env::set_current_dir(root)?;
    Ok((copy, scripts))
}

fn crate_folder() -> Result<PathBuf, Box<dyn Error>> {
    let output = Command::new(env!("CARGO"))
        .args(["metadata", "--format-version=1", "--locked", "--features=upstream"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()?;
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into());
    }
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let manifest = packages
        .find(|package| package["name"] == "datafusion-sqllogictest")
        .and_then(|package| package["manifest_path"].as_str());
    Ok(manifest.map(Path::new).and_then(Path::parent).ok_or("the crate is not a dependency")?.to_owned())
}
