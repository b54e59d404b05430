//! Tests of the `bonsai` binary, in one test binary.

mod certificates;
#[cfg(feature = "cluster")]
mod cluster;
mod documents;
mod exports;
mod files;
mod folder;
mod large_files;
mod layers;
#[cfg(target_os = "linux")]
mod limits;
mod paths;
#[cfg(target_os = "linux")]
mod prompt;
mod readers;
#[cfg_attr(not(feature = "cluster"), expect(dead_code))]
mod relay;
mod scripts;
mod stores;
mod values;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

const BINARY: &str = env!("CARGO_BIN_EXE_bonsai");

struct Finished {
    status: Option<i32>,
    out: String,
    err: String,
}

impl From<Output> for Finished {
    fn from(output: Output) -> Self {
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Self { status: output.status.code(), out, err }
    }
}

fn bonsai(arguments: &[&str], input: impl AsRef<[u8]>) -> Finished {
    let mut command = Command::new(BINARY);
    let mut child = command
        .args(arguments)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_ref()).unwrap();
    child.wait_with_output().unwrap().into()
}

/// The standard output of statements that must succeed.
fn output(format: &str, sql: &str) -> String {
    let finished = bonsai(&["-q", "--format", format], sql);
    assert_eq!((finished.status, finished.err.as_str()), (Some(0), ""), "{sql}");
    finished.out
}

fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
